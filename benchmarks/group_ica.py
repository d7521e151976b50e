"""The usual method, as a bare script: concatenated group ICA, dual regression and max-statistic tests."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.stats import zscore
from sklearn.covariance import ledoit_wolf
from sklearn.decomposition import FastICA
from sklearn.utils.extmath import randomized_svd

Scans = list[np.ndarray]  # each time x voxels or parcels

MOST_FOR_COVARIANCE = 3000  # columns
BLOCK = 5000  # columns that are permuted at once


def group_maps(scans: Scans, order: int) -> np.ndarray:
    """FastICA of the principal components of all scans together: `order` x columns, z-scored."""
    centred = [scan - scan.mean(axis=1, keepdims=True) for scan in scans]
    if scans[0].shape[1] <= MOST_FOR_COVARIANCE:
        pooled = sum(np.cov(scan.T) for scan in centred)
        principal = np.linalg.eigh(pooled).eigenvectors.T[-order:]
    else:
        principal = randomized_svd(np.vstack(centred), order, random_state=0)[2]
    principal = zscore(principal, axis=1)
    ica = FastICA(whiten=False, max_iter=1000, random_state=0).fit(principal.T)
    return zscore(ica.components_ @ principal, axis=1)


def dual_regression(scans: Scans, maps: np.ndarray) -> tuple[Scans, Scans]:
    """Each scan's time x sources courses, and its sources x columns maps."""
    unmixing = np.linalg.pinv(maps)
    courses = [scan @ unmixing for scan in scans]
    return courses, [np.linalg.pinv(series) @ scan for series, scan in zip(courses, scans, strict=True)]


def partial_correlations(courses: np.ndarray) -> np.ndarray:
    """From time x sources to a value for each pair, after Ledoit and Wolf's shrinkage."""
    precision = np.linalg.inv(ledoit_wolf(zscore(courses))[0])
    scale = np.sqrt(np.diag(precision))
    return -(precision / np.outer(scale, scale))[np.triu_indices(len(scale), 1)]


def max_statistic_p(
    values: np.ndarray, people: pd.DataFrame, term: str, permutations: int, rng: np.random.Generator
) -> float:
    """Of the largest partial correlation of people x values with the term, by flipping its residuals."""
    nuisance = orth(pd.get_dummies(people.drop(columns=term).assign(intercept=1), dtype=float).to_numpy())
    regressor = pd.get_dummies(people[[term]], dtype=float).to_numpy()[:, :1]

    def residuals(columns: np.ndarray) -> np.ndarray:
        left = columns - nuisance @ (nuisance.T @ columns)
        return (left / np.linalg.norm(left, axis=0).clip(1e-12)).astype(np.float32)

    signs = np.column_stack([np.ones(len(people)), rng.choice([-1, 1], (len(people), permutations))])
    flipped = residuals(signs * residuals(regressor)).T
    blocks = np.split(values, range(BLOCK, values.shape[1], BLOCK), axis=1)
    largest = np.max([np.abs(flipped @ residuals(block)).max(axis=1) for block in blocks], axis=0)
    return float(np.mean(largest >= largest[0]))


def corrected_p(
    scans: Scans,
    maps: np.ndarray,
    people: pd.DataFrame,
    terms: Sequence[str],
    permutations: int,
    rng: np.random.Generator,
) -> list[float]:
    """For each term, adjusted for the other columns of `people`, the smallest p of three kinds of test.

    Amplitudes, partial correlations and personal maps each get a third of the error rate.
    """
    courses, personal_maps = dual_regression(scans, maps)
    amplitudes = np.array([series.std(axis=0) for series in courses])
    kinds = [
        np.log(amplitudes),
        np.arctanh([partial_correlations(series) for series in courses]),
        (np.array(personal_maps) * amplitudes[:, :, None]).reshape(len(scans), -1),
    ]
    return [
        len(kinds) * min(max_statistic_p(values, people, term, permutations, rng) for values in kinds)
        for term in terms
    ]
