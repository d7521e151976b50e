"""The linear model behind every test, and a t that holds under unequal variances and in families.

The model's rows are participants, or a few contrasts of each.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy  # its slow `stats` then loads only when it is used
from scipy import special
from scipy.linalg import orth

from jpji_bids.parallel.threads import slices

FEWEST_PARTICIPANTS = 3
LARGEST_T = 1000.0  # stands for infinity, when the model fits exactly
WHOLE_GROUP = 0.3  # a group of one has over half of a regressor, and a lone dropout far less
CONSTANT = 1e-5  # a residual this small a part of its values is rounding error
MOST_LEVERAGE = 0.9
MODERATION = 1 / 3
COVERAGE = 0.95
VALUES_AT_ONCE = 2**18  # so that they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Model:
    tested: np.ndarray  # participants x 1 for a t test, more columns for an F test
    nuisance: np.ndarray  # participants x any number
    blocks: np.ndarray | None = None  # equal for participants who are not independent
    signs_only: bool = False  # the rows are changes within people, and nothing between people is tested

    def of(self, chosen: np.ndarray) -> "Model":
        return Model(self.tested[chosen], self.nuisance[chosen], self.block_numbers[chosen], self.signs_only)

    def adjusting_for(self, values: np.ndarray) -> "Model":
        return replace(self, nuisance=np.column_stack([self.nuisance, np.round(values, 6)]))

    @property
    def is_one_sample(self) -> bool:
        return self.signs_only or bool(np.all(self.tested == 1))

    @cached_property
    def degrees_of_freedom(self) -> tuple[int, int]:
        tested = self.tested.shape[1]
        return tested, len(self.tested) - tested - self.nuisance_basis.shape[1]

    @cached_property
    def is_estimable(self) -> bool:
        """Does the nuisance leave something of every tested regressor, and a degree of freedom?"""
        if len(self.tested) < FEWEST_PARTICIPANTS:
            return False
        left = np.linalg.svd(self.adjusted(orth(self.tested, 1e-8)), compute_uv=False)
        return self.degrees_of_freedom[1] >= 1 and np.sum(left > 1e-6) == self.tested.shape[1]

    @cached_property
    def can_be_tested(self) -> bool:
        """Nor may one block make up a whole group, whose variance could then not be known."""
        return self.is_estimable and not np.any((self.leverages > 0.999) & (self.shares > WHOLE_GROUP))

    @cached_property
    def nuisance_basis(self) -> np.ndarray:
        """Participants x rank: orthonormal columns that span the nuisance."""
        if self.nuisance.shape[1] == 0:
            return self.nuisance
        return orth(self.nuisance / np.linalg.norm(self.nuisance, axis=0).clip(1e-300), 1e-8)

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns: the adjusted regressors, then the nuisance."""
        regressors = self.adjusted(self.tested.astype(float))
        tested = regressors / np.linalg.norm(regressors) if regressors.shape[1] == 1 else orth(regressors)
        return np.hstack([tested, self.nuisance_basis])

    @property
    def tested_basis(self) -> np.ndarray:
        """Participants x tested regressors: the first columns of the `basis`."""
        return self.basis[:, : self.tested.shape[1]]

    def adjusted(self, values: np.ndarray) -> np.ndarray:
        """What the nuisance columns do not explain."""
        basis = self.nuisance_basis.astype(values.dtype)
        return values - basis @ (basis.T @ values)

    @cached_property
    def block_numbers(self) -> np.ndarray:
        """From 0, in order of appearance."""
        return np.arange(len(self.tested)) if self.blocks is None else pd.factorize(self.blocks)[0]

    @cached_property
    def has_blocks(self) -> bool:
        return bool(self.block_numbers.max() + 1 < len(self.tested))

    def block_sums(self, rows: np.ndarray) -> np.ndarray:
        """From any rows x participants to rows x blocks."""
        if not self.has_blocks:
            return rows
        order = np.argsort(self.block_numbers, kind="stable")
        return np.add.reduceat(rows[:, order], np.unique(self.block_numbers[order], return_index=True)[1], 1)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each block's part of the adjusted regressors' squares, which sum to their number."""
        return self.block_sums(self.tested_basis.T**2).sum(axis=0)

    @cached_property
    def leverages(self) -> np.ndarray:
        """For each block, the share of its error along the regressors that the fit takes up."""
        regressors = self.tested_basis.T
        taken = sum(
            np.sum(self.block_sums(self.basis.T * regressor) ** 2, axis=0) for regressor in regressors
        )
        return taken / np.maximum(self.shares, 1e-12)


@dataclass(frozen=True)
class Fit:
    """By ordinary least squares, with one entry for each column of the values."""

    effect: np.ndarray  # the coefficient; for an F test, the share of variance explained
    statistic: np.ndarray  # t or F, which assume equal variances
    residuals: np.ndarray  # the adjusted values, each column of unit length or zero
    lengths: np.ndarray  # of those columns, before they were scaled


def between_participants(tested: np.ndarray, covariates: np.ndarray) -> Model:
    """Do people differ along the `tested` columns, beyond an intercept and the covariates?"""
    return Model(tested, np.column_stack([np.ones(len(tested)), covariates - covariates.mean(axis=0)]))


def one_sample(covariates: np.ndarray) -> Model:
    """Is the mean zero, at the covariates' mean?"""
    return Model(np.ones((len(covariates), 1)), covariates - covariates.mean(axis=0))


def fit(model: Model, values: np.ndarray) -> Fit:
    """Fit participants x columns of float32 or float64 values."""
    residuals = model.adjusted(values)
    lengths = _column_lengths(residuals)
    varies = lengths > CONSTANT * _column_lengths(values)
    residuals *= np.divide(1, lengths, out=np.zeros_like(lengths), where=varies)
    regressors = model.adjusted(model.tested.astype(float))
    tested, free = model.degrees_of_freedom
    projections = (model.basis[:, :tested].T.astype(values.dtype) @ residuals).astype(float)
    explained = np.minimum((projections**2).sum(axis=0), 1)
    ratio = np.minimum(explained / np.maximum(1 - explained, 1e-300) * free / tested, LARGEST_T**2)
    if tested > 1:
        return Fit(explained, ratio, residuals, lengths)
    effect = projections[0] * lengths / np.linalg.norm(regressors)
    return Fit(effect, np.sign(effect) * np.sqrt(ratio), residuals, lengths)


def _column_lengths(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("pc,pc->c", values, values))


def parametric_p(model: Model, statistic: np.ndarray) -> np.ndarray:
    """Two-sided, for t."""
    tested, free = model.degrees_of_freedom
    return special.fdtrc(tested, free, statistic.astype(float) ** 2 if tested == 1 else statistic)


def false_discoveries(model: Model, statistic: np.ndarray, rate: float) -> np.ndarray:
    """The voxels that Benjamini and Hochberg's rule keeps."""
    tested, free = model.degrees_of_freedom
    # Only p below the rate can pass, and p is slow to compute.
    candidates = (statistic**2 if tested == 1 else statistic) >= scipy.stats.f.isf(rate, tested, free)
    p = np.ones(len(statistic))
    p[candidates] = parametric_p(model, statistic[candidates])
    return scipy.stats.false_discovery_control(p) <= rate


def _projections_and_errors(model: Model, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of participants' values, its size along the tested regressor, and that size's error.

    With several regressors it is the combination of them that fits the row best.
    """
    tested, free = model.degrees_of_freedom
    basis = model.basis.astype(rows.dtype)
    fitted = rows @ basis
    residuals = rows - fitted @ basis.T
    usual = np.einsum("rp,rp->r", residuals, residuals) / free
    if tested == 1:
        sizes = fitted[:, 0]
        along = basis[:, 0]
    else:
        sizes = np.linalg.norm(fitted[:, :tested], axis=1)
        along = fitted[:, :tested] / np.maximum(sizes, 1e-20)[:, None] @ basis[:, :tested].T
    residuals *= along
    parts = model.block_sums(residuals)
    weights = 1 / (1 - np.minimum(model.leverages, MOST_LEVERAGE))
    return sizes, np.sqrt(np.maximum(usual, np.square(parts, out=parts) @ weights.astype(rows.dtype)))


def robust_t(model: Model, rows: np.ndarray) -> np.ndarray:
    """For each row of participants' values, t with the larger of the usual and the sandwich (HC2) error.

    For two groups that is the smaller of Student's t and Welch's. Welch's alone is huge wherever a small
    group happens to agree, which costs a map test much of its power. With several regressors it is unsigned,
    and its square is their number times F.
    """
    sizes, errors = _projections_and_errors(model, rows)
    return sizes / np.maximum(errors, np.maximum(np.abs(sizes) / LARGEST_T, 1e-20))


def flipped_t(model: Model, signs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Flips x columns: `robust_t` of one regressor, for participants x columns under each row of `signs`.

    The flipped values are never formed. With f their fit to the basis, a block's part of the sandwich is
    (s a - c f)², where a and c sum the regressor times the values and times the basis. As s² = 1, the sum
    over the blocks needs only products of the signs with fixed matrices.
    """
    basis = model.basis.astype(values.dtype)
    dtype = values.dtype
    count, width = basis.shape
    signs = signs[:, np.unique(model.block_numbers, return_index=True)[1]] if model.has_blocks else signs
    weights = (1 / (1 - np.minimum(model.leverages, MOST_LEVERAGE))).astype(dtype)
    c = model.block_sums(basis.T * basis[:, 0])
    t = np.empty((len(signs), values.shape[1]), dtype)
    for columns in slices(values.shape[1], 1 + VALUES_AT_ONCE // basis.size):
        block = values[:, columns]
        parts = model.block_sums((basis.T[:, None] * block.T).reshape(-1, count)).reshape(
            width, -1, len(weights)
        )
        a = parts[0]
        both = np.concatenate([parts, c[:, None] * (weights * a)]).reshape(-1, len(weights))
        for flips in slices(len(signs), 1 + VALUES_AT_ONCE // max(both.shape)):
            f, crossed = (both @ signs[flips].astype(dtype).T).reshape(2, width, len(a), -1)
            crossed = np.tensordot((c * weights) @ c.T, f, 1) - 2 * crossed
            sandwich = (a**2 @ weights)[:, None] + np.einsum("wcf,wcf->cf", f, crossed)
            left = np.sum(block**2, axis=0)[:, None] - np.einsum("wcf,wcf->cf", f, f)
            errors = np.sqrt(np.maximum(np.maximum(sandwich, left / model.degrees_of_freedom[1]), 1e-30))
            t[flips, columns] = np.clip(f[0] / errors, -LARGEST_T, LARGEST_T).T
    return t


def t_or_f(model: Model, t: np.ndarray) -> np.ndarray:
    """t, or F for several regressors."""
    tested = model.degrees_of_freedom[0]
    return t if tested == 1 else np.where(t < LARGEST_T * 0.999, t**2 / tested, LARGEST_T**2)


def as_z(model: Model, t: np.ndarray) -> np.ndarray:
    """Nearly the normal deviate of the same p, so that tests of more and of fewer people can be ranked."""
    free = model.degrees_of_freedom[1]
    return np.sqrt((free - 0.5) * np.log1p(t**2 / free))


def variance_moderation(spreads: np.ndarray) -> np.ndarray:
    """Factors on z for tests of one kind, from the standard deviations of their values.

    Most of the largest t of a null study come from values that happen to vary little. So each test's spread
    is drawn a little towards the typical one, as in a moderated t. Signs change no spread.
    """
    usual = np.median(spreads[spreads > 0]) if np.any(spreads > 0) else 1
    return (np.clip(np.nan_to_num(spreads) / usual, 0.5, 2) ** MODERATION).astype(np.float32)


def effective_freedom(model: Model) -> float:
    """Satterthwaite's, were the variances equal: little more than its size if one group is small."""
    shares = model.shares
    free = shares.sum() ** 2 / np.sum(shares**2 / (1 - np.minimum(model.leverages, MOST_LEVERAGE)))
    return float(np.clip(free, 1, model.degrees_of_freedom[1]))


def effect_estimates(
    model: Model, values: np.ndarray, unit: float | None = None, out_of_sample: bool = False
) -> pd.DataFrame:
    """A row for each of participants x columns of values: its statistic, and its effect with the intervals.

    The effect size is the effect of a step of `unit` in the regressor, in residual standard deviations.
    `parametric_p` is below 0.05 just where the interval excludes zero. Scores that were each learnt from the
    other people count every pair of people twice, which can double the variance of their effect.
    """
    plain = fit(model, values)
    tested, free = model.degrees_of_freedom
    widening = np.sqrt(2) if out_of_sample else 1
    effect = plain.effect
    statistic = t_or_f(model, robust_t(model, plain.residuals.T) / widening)
    freedom = effective_freedom(model) if tested == 1 else free
    size = margin = np.full(len(effect), np.nan)
    if tested > 1:  # the lower limit is one-sided, like the test
        low = np.minimum(_share_explained(statistic, tested, free, COVERAGE), effect)
        high = np.maximum(_share_explained(plain.statistic, tested, free, (1 - COVERAGE) / 2), effect)
    else:
        regressor = model.tested[:, 0]
        error = widening * _projections_and_errors(model, values.T)[1]
        error /= np.linalg.norm(model.adjusted(regressor))
        reach = special.stdtrit(freedom, (1 + COVERAGE) / 2)
        low = effect - reach * error
        high = effect + reach * error
        if unit is None:  # a slope is for one standard deviation of its score
            unit = regressor.std(ddof=1) if len(np.unique(regressor)) > 2 else 1
        deviation = _column_lengths(values - model.basis @ (model.basis.T @ values)) / np.sqrt(free)
        has_size = plain.residuals.any(axis=0) & (np.abs(statistic) <= LARGEST_T * 0.999) & (deviation > 0)
        scale = unit / np.where(has_size, deviation, np.nan)
        size = effect * scale
        margin = reach * np.sqrt((error * scale) ** 2 + size**2 / (2 * free))
    low, high = np.where(plain.residuals.any(axis=0), [low, high], np.nan)
    p = special.fdtrc(tested, freedom, statistic**2 if tested == 1 else statistic)
    columns = {"effect": effect, "effect_low": low, "effect_high": high, "statistic": statistic}
    sizes = {"effect_size": size, "effect_size_low": size - margin, "effect_size_high": size + margin}
    return pd.DataFrame(columns | sizes | {"parametric_p": p})


def _share_explained(f: np.ndarray, tested: int, free: int, below: float) -> np.ndarray:
    """The true share of variance for which each F has so much of its noncentral distribution below it."""
    centrality = f * tested * (special.fdtr(tested, free, f) > below)
    solved = (centrality > 0) & (centrality < 5000)
    centrality[solved] = special.ncfdtrinc(tested, free, below, f[solved])
    return centrality / (centrality + tested + free + 1)
