"""What else differs along a split of the people: a contrast, the subgroups, or who lacks a source.

Every split is a linear model, and every confound goes through the same test in it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import orth
from scipy.sparse import csr_array

from jpji_bids.stats.design import TASK, Contrast
from jpji_bids.stats.linear import Model, between_participants, fit, parametric_p

# The p for what often differs between people (motion, noise, length, covariates), and that for each of the
# dozen other measures, which together then give a false caution in under 5% of the studies.
LIKELY_P, RARE_P = 0.01, 0.003
LEAST_SHARE = 0.1  # of a split's variance, for a covariate to follow it
# Standard deviations between the sides of a split, Cohen's medium effect. In a large study any p is small.
LEAST_APART = 0.5
MOST_NAMED_CONFOUNDS = 2
# Lengths count as equal within this share, or within about one standard error.
UNEQUAL, UNEQUAL_P = 0.02, 0.3
KEPT_BY_LENGTH = 0.85  # of t. Windows cost about as much.
LENGTH = "n_volumes"


@dataclass(frozen=True)
class Confound:
    """Something other than the brain's networks that could set people apart."""

    cause: str  # completes "may be explained by"
    values: np.ndarray  # a row for each dataset, of one number or several; NaN if unknown
    least: float | None  # the smallest difference that matters; None for a covariate, which has no known unit
    advice: str | None = None
    p: float = LIKELY_P
    vague: bool = False  # it is named after the others
    source: int | None = None  # a source that it cannot explain, being that source's own size

    @property
    def words(self) -> str:
        return f"{self.cause} ({self.advice})" if self.advice else self.cause


def covariate_confound(name: str, values: pd.Series) -> Confound:
    """From each dataset's amount or level."""
    numbers = pd.get_dummies(values) if values.dtype == "category" else values.to_frame()
    known = numbers.astype(float).mask(values.isna(), axis=0)
    return Confound(f"the column {name!r}", known.to_numpy(), None)


def caution_of(causes: Sequence[str]) -> str | None:
    return f"may be explained by {'; '.join(causes)}" if causes else None


def name_confounds(confounds: Iterable[Confound]) -> list[str]:
    """The words for the first few causes, and for every covariate."""
    words = {confound.cause: (confound.words, confound.least is None) for confound in confounds}
    measures = [text for text, is_covariate in words.values() if not is_covariate]
    return [text for text, is_covariate in words.values() if is_covariate] + measures[:MOST_NAMED_CONFOUNDS]


def _shift(model: Model, values: np.ndarray) -> tuple[float, float]:
    """How far the participants' values move along the tested regressors, and its p."""
    values = np.round(values, 4)[:, None]
    tested = model.adjusted(model.tested.astype(float))
    explained = tested @ np.linalg.lstsq(tested, values)[0]
    p = parametric_p(model, fit(model, values).statistic)[0]
    return max(np.ptp(explained), np.abs(explained).max()), p


def _clearest_column(model: Model, values: np.ndarray, confound: Confound) -> tuple[float, np.ndarray] | None:
    """Of a measure's columns that move beyond chance, the furthest: by how many `least`, and its values."""
    moves = [(*_shift(model, column), column) for column in values.T]
    found = [
        (size / (confound.least or 1), column) for size, p, column in moves if p < confound.p / len(moves)
    ]
    return max((move for move in found if move[0] > 1), key=lambda move: move[0], default=None)


def _closest_mixture(model: Model, values: np.ndarray, confound: Confound) -> tuple[float, np.ndarray] | None:
    """The mix of a covariate's columns that comes closest to the split, if an F test finds it close."""
    basis = orth(np.round(model.adjusted(values / np.abs(values).max().clip(1e-30)), 9), 1e-6)
    used = basis.shape[1]
    tested = model.adjusted(model.tested.astype(float))
    free = len(values) - model.nuisance_basis.shape[1] - used
    if not used or free < 1:
        return None
    shares = np.sum((basis.T @ tested) ** 2, axis=0) / np.sum(tested**2, axis=0)
    share = min(shares.max(), 1 - 1e-9)
    p = special.fdtrc(used, free, share / (1 - share) * free / used) * len(shares)
    close = basis @ (basis.T @ tested[:, shares.argmax()])
    return (share / LEAST_SHARE, close) if p < confound.p and share > LEAST_SHARE else None


def _differing(model: Model, weights: csr_array, confounds: Iterable[Confound]) -> list[Confound]:
    """The confounds that follow the model's split, the likeliest first, each with one value for each person.

    `weights` are people x datasets.
    """
    found = []
    for confound in confounds:
        values = weights @ confound.values.reshape(weights.shape[1], -1)
        known = np.isfinite(values).all(axis=1)
        of_known = model if known.all() else model.of(known)
        judge = _closest_mixture if confound.least is None else _clearest_column
        if values.size and of_known.is_estimable and (result := judge(of_known, values[known], confound)):
            column = np.full(len(values), np.nan)
            column[known] = result[1]
            found.append(((confound.vague, -result[0]), replace(confound, values=column)))
    return [confound for _, confound in sorted(found, key=lambda pair: pair[0])]


def confounded_by(contrast: Contrast, confounds: Iterable[Confound]) -> list[Confound]:
    """The confounds that follow the contrast."""
    return [] if contrast.kind == TASK else _differing(contrast.model, contrast.weights, confounds)


def _split_by(sides: pd.Series, people: pd.Series) -> tuple[Model, csr_array]:
    """The model and weights that compare the datasets' `sides`, of which NaN is none.

    A person counts once on each side, however many datasets they have there.
    """
    placed = np.flatnonzero(sides.notna())
    rows, pairs = pd.MultiIndex.from_arrays([people.iloc[placed], sides.iloc[placed]]).factorize()
    weights = csr_array((1 / np.bincount(rows)[rows], (rows, placed)), (len(pairs), len(sides)))
    levels = pd.get_dummies(pairs.get_level_values(1), drop_first=True).to_numpy(float)
    return between_participants(levels, np.empty((len(pairs), 0))), weights


def confounds_of_split(sides: pd.Series, people: pd.Series, confounds: Iterable[Confound]) -> list[Confound]:
    """The confounds that set the datasets' `sides` well apart."""
    if sides.nunique() < 2:
        return []
    model, weights = _split_by(sides, people)

    def is_large(values: np.ndarray) -> bool:
        known = np.isfinite(values)
        return _shift(model.of(known), values[known])[0] > LEAST_APART * values[known].std()

    return [confound for confound in _differing(model, weights, confounds) if is_large(confound.values)]


def absence_confounds(
    held: np.ndarray, strengths: np.ndarray, people: pd.Series, confounds: Sequence[Confound]
) -> list[Confound]:
    """What else differs between the datasets that lack a source and those that hold it.

    `held` is 1, 0 or NaN for each dataset. If an artefact weakens the source in many scans and only a few
    of them lack it, those few prove nothing. So a confound also counts if it follows the source's strength in
    all scans, and the few lie on its weak side.
    """
    sides = pd.Series(held if np.any(held == 1) else np.where(held == 0, 0, 1))
    if sides.nunique() < 2:
        return []
    found = confounds_of_split(sides, people, confounds)
    everybody = _split_by(pd.Series(0, people.index), people)[1]
    strength = everybody @ strengths
    lacking = everybody @ (held == 0) > 0
    model = between_participants(strength[:, None], np.empty((len(strength), 0)))
    measures = (confound for confound in confounds if confound.least is not None)
    following = _differing(model, everybody, measures)
    return found + [confound for confound in following if _lie_on_weak_side(confound, lacking, strength)]


def _lie_on_weak_side(confound: Confound, lacking: np.ndarray, strength: np.ndarray) -> bool:
    """Are those who lack a source well apart from the others, on the side where the source is weak?"""
    known = np.isfinite(confound.values)
    values = confound.values[known]
    lacking = lacking[known]
    strength = strength[known]
    if lacking.all() or not lacking.any():
        return False
    apart = (values[~lacking].mean() - values[lacking].mean()) * np.sign(np.cov(values, strength)[0, 1])
    return bool(apart > max(confound.least or 0, LEAST_APART * values.std()))


def with_lengths_matched(contrast: Contrast, volumes: np.ndarray) -> Contrast:
    """Every measure is slightly biased in a short scan, so lengths must not differ along a contrast.

    If they differ loosely, their logarithm becomes a covariate. If that would cost too much, the contrast
    gets a `window`: the longest stretch of volumes at which they no longer differ.
    """

    def differ(longest: int) -> bool:
        size, p = _shift(contrast.model, contrast.weights @ np.log(np.minimum(volumes, longest)))
        return size >= UNEQUAL and p <= UNEQUAL_P

    lengths = np.unique(volumes[contrast.weights.indices])[::-1]
    if contrast.kind == TASK or not differ(lengths[0]):
        return contrast
    adjusted = contrast.model.adjusting_for(contrast.weights @ np.log(volumes))
    if adjusted.can_be_tested and share_left(contrast.model, adjusted) > KEPT_BY_LENGTH:
        return replace(
            contrast,
            model=adjusted,
            nuisance_columns=[*contrast.nuisance_columns, [LENGTH]],
            length_adjusted=True,
        )
    return replace(
        contrast, window=int(next((length for length in lengths if not differ(length)), lengths[-1]))
    )


def share_left(model: Model, adjusted: Model) -> float:
    """Of the length of the tested regressors, and so of t, once the model has further covariates."""
    tested = model.tested_basis
    return float(np.linalg.svd(adjusted.adjusted(tested), compute_uv=False).min())
