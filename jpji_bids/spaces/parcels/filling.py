"""Estimates of the parcels that a dataset lacks, from those that it has.

Zeros in their place would weaken the person's networks there, and look like a difference from the others.
The estimate is the expected value under the covariance between parcels that the whole cohort shows. It is
linear, so it is the same whether it is made for the volumes or for their principal components.
"""

from collections.abc import Iterable

import numpy as np

RIDGE = 0.05  # of a parcel's variance; a small cohort's covariance would else be fitted to its noise


def pooled_covariance(datasets: Iterable[np.ndarray]) -> np.ndarray:
    """Parcels x parcels, from components x parcels arrays that are zero in the parcels that they lack.

    Each pair is averaged over the datasets that have both, and each dataset has the same weight.
    """
    total, counts = np.zeros(()), np.zeros(())
    for scores in datasets:
        present, products = scores.any(axis=0), scores.T @ scores
        total = total + products / products.diagonal()[present].mean()
        counts = counts + np.outer(present, present)
    return total / np.maximum(counts, 1)


def precision_of(covariance: np.ndarray) -> np.ndarray:
    """The inverse. Each volume was centred on the dataset's own parcels, so its mean is left free."""
    variances, axes = np.linalg.eigh(covariance + 1)
    return axes / (np.maximum(variances, 0) + RIDGE) @ axes.T


def filled(maps: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Maps x parcels, with an estimate in each column that has a NaN."""
    missing = np.isnan(maps).any(axis=0)
    if not missing.any():
        return maps
    weights = np.linalg.solve(precision[np.ix_(missing, missing)], -precision[np.ix_(missing, ~missing)])
    maps = maps.copy()
    maps[:, missing] = maps[:, ~missing] @ weights.T
    return maps
