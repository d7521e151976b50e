"""The linear model behind every test. Its rows are participants, or a few contrasts of each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import orth

FEWEST_PARTICIPANTS = 3
LARGEST_T = 1000.0  # stands for infinity, when the model fits exactly
WHOLE_GROUP = 0.3  # a group of one has over half of a regressor, and a lone dropout far less
CONSTANT = 1e-5  # a residual this small a part of its values is rounding error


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
        if self.nuisance.shape[1] == 0:
            return self.nuisance
        return orth(self.nuisance / np.linalg.norm(self.nuisance, axis=0).clip(1e-300), 1e-8)

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns: the adjusted regressors, then the nuisance."""
        regressors = self.adjusted(self.tested.astype(float))
        tested = regressors / np.linalg.norm(regressors) if regressors.shape[1] == 1 else orth(regressors)
        return np.hstack([tested, self.nuisance_basis])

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
        return self.block_sums(self.basis[:, : self.tested.shape[1]].T ** 2).sum(axis=0)

    @cached_property
    def leverages(self) -> np.ndarray:
        """For each block, the share of its error along the regressors that the fit takes up."""
        regressors = self.basis[:, : self.tested.shape[1]].T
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
    return Model(tested, np.column_stack([np.ones(len(tested)), covariates - covariates.mean(axis=0)]))


def one_sample(covariates: np.ndarray) -> Model:
    """Is the mean zero, at the covariates' mean?"""
    return Model(np.ones((len(covariates), 1)), covariates - covariates.mean(axis=0))


def fit(model: Model, values: np.ndarray) -> Fit:
    """Fit participants x columns of float32 or float64 values."""
    residuals = model.adjusted(values)
    lengths = column_lengths(residuals)
    varies = lengths > CONSTANT * column_lengths(values)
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


def column_lengths(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("pc,pc->c", values, values))


def parametric_p(model: Model, statistic: np.ndarray) -> np.ndarray:
    """Two-sided, for t."""
    tested, free = model.degrees_of_freedom
    return stats.f.sf(statistic.astype(float) ** 2 if tested == 1 else statistic, tested, free)


def false_discoveries(model: Model, statistic: np.ndarray, rate: float) -> np.ndarray:
    """The voxels that Benjamini and Hochberg's rule keeps."""
    tested, free = model.degrees_of_freedom
    # Only p below the rate can pass, and p is slow to compute.
    candidates = (statistic**2 if tested == 1 else statistic) >= stats.f.isf(rate, tested, free)
    p = np.ones(len(statistic))
    p[candidates] = parametric_p(model, statistic[candidates])
    return stats.false_discovery_control(p) <= rate
