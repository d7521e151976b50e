"""Tests of faint, widespread differences: sums of squared effects over many values at once.

Such a sum needs only the people x people matrix of inner products. A person's product with themself holds
their noise, which grows with a short scan or a noisy site. So only the products between different people
count, as in Chen and Qin's two-sample test, and the sum is zero on average whatever the variances are.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import strmm
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from jpji_bids.parallel.threads import slices
from jpji_bids.stats.linear import Model

# A difference in one network, or in one pair's coupling, is no difference of the whole brain.
STRONGEST_LEFT_OUT = 2
LEAST_RESIDUAL_SHARE = 0.05  # of a person's variance that the covariates leave
FLIPS_AT_ONCE = 512


@dataclass(frozen=True)
class Pattern:
    """What is known of one source's pattern, or of the whole brain's."""

    null: np.ndarray  # z for each row of signs; the first is the observed one
    projections: np.ndarray  # rows x tested regressors, on the effects in the other people; NaN if left out


def gram_matrix(model: Model, pieces: Iterable[Sequence[np.ndarray]]) -> np.ndarray:
    """Rows x rows, of what the nuisance leaves of rows x columns of values, which come in pieces.

    A piece has the values, and then any baseline values. All columns share one slope on those, since
    the errors of a slope for each would add up.
    """
    count = len(model.tested)
    total = np.zeros(())
    for piece in pieces:
        both = np.vstack([_residuals(model, part) for part in piece])
        total = total + both @ both.T
    if len(total) == count:
        return total
    crossed = total[:count, count:]
    squared = total[count:, count:]
    tested = model.tested_basis
    along, spread = (np.trace(part) - np.sum(tested * (part @ tested)) for part in (crossed, squared))
    slope = along / spread if spread > 1e-12 else 0
    return total[:count, :count] - slope * (crossed + crossed.T) + slope**2 * squared


def _residuals(model: Model, values: np.ndarray) -> np.ndarray:
    """A column with gaps is fitted to the rows that have it, and is zero in the others."""
    known = np.isfinite(values)
    filled = values if known.all() else np.nan_to_num(values)
    residuals = model.adjusted(filled)
    for column in np.flatnonzero(~known.all(axis=0)):
        rows = known[:, column]
        residuals[:, column] = 0
        if rows.any():
            residuals[rows, column] = model.of(rows).adjusted(values[rows, column])
    # Or the rounding error of constant values would be scaled up and tested.
    varies = np.linalg.norm(residuals, axis=0) > 1e-5 * np.linalg.norm(filled, axis=0)
    return residuals * varies


@dataclass(frozen=True, eq=False)
class PatternModel:
    """A model, with what all sources' tests need of it."""

    model: Model

    @cached_property
    def _related(self) -> tuple[np.ndarray, ...]:
        """The pairs of rows that belong to one person or family, with each row and itself."""
        return np.nonzero(self.model.block_numbers[:, None] == self.model.block_numbers)

    def between_people(self, matrix: np.ndarray) -> np.ndarray:
        """The part of a rows x rows `gram_matrix` that no person's or family's variance can explain.

        With M the residual-forming matrix of the nuisance, independent errors of covariance D give inner
        products of M D M on average. This subtracts the M D M that leaves zeros for related rows.
        """
        basis = self.model.nuisance_basis
        first, second = self._related
        starts = np.searchsorted(first, np.arange(len(basis)))

        def taken(entries: np.ndarray) -> np.ndarray:
            """Rows x nuisance. With it as T and the basis as B, M D M is D - T B' - B T'."""
            along = np.add.reduceat(entries[:, None] * basis[second], starts)
            return along - basis @ (basis.T @ along) / 2

        def expected(entries: np.ndarray) -> np.ndarray:
            """M D M at the related pairs, without forming it."""
            half = taken(entries)
            return entries - np.sum(half[first] * basis[second] + basis[first] * half[second], axis=1)

        system = LinearOperator((len(first), len(first)), expected, dtype=float)
        least = 1e-9 * matrix.diagonal().max()
        half = taken(cg(system, matrix[first, second], rtol=1e-7, atol=least, maxiter=200)[0])
        left = matrix + np.hstack([half, basis]) @ np.hstack([basis, half]).T
        left[first, second] = 0
        return left

    @cached_property
    def pair_weights(self) -> np.ndarray:
        """Rows x rows. The statistic is the sum of these times the inner products."""
        tested = self.model.tested_basis
        return self.between_people(tested @ tested.T)

    @cached_property
    def _residual_shares(self) -> np.ndarray:
        """For each block, the share of its variance that the nuisance leaves if all vary alike."""
        model = self.model
        tested = model.tested_basis.T
        taken = sum(np.sum(model.block_sums(model.nuisance_basis.T * row) ** 2, axis=0) for row in tested)
        return np.maximum(1 - taken / np.maximum(model.shares, 1e-12), LEAST_RESIDUAL_SHARE)

    def _restoring(self, products: np.ndarray) -> np.ndarray:
        """For each block, the factor by which its errors are larger than its residuals.

        A block that varies more than the others loses more to the nuisance: up to its share squared.
        """
        model = self.model
        shares = self._residual_shares
        variances = np.bincount(model.block_numbers, np.diag(products)) / shares
        variances /= np.bincount(model.block_numbers)
        others = np.minimum(np.median(variances) / np.maximum(variances, 1e-300), 1)
        return (shares * (shares + (1 - shares) * others)) ** -0.5

    def test(self, parts: Sequence[tuple[np.ndarray, float]], signs: np.ndarray) -> Pattern | None:
        """Each of the `parts` is one measure's `gram_matrix` and its weight. None if nothing varies.

        The parts are scaled to one size and added. The `signs`, which are flips x rows, give the null.
        """
        whole, between = np.zeros((2, *self.pair_weights.shape))
        for products, weight in parts:
            left = self.between_people(products)
            if (size := np.linalg.norm(left)) > 1e-5 * np.linalg.norm(products):
                whole = whole + weight / size * products
                between = between + weight / size * left
        if not between.any() or np.linalg.norm(self.pair_weights) < 1e-4:
            return None
        return Pattern(
            self._flipped(self.pair_weights * between, self._restoring(whole), signs),
            self._left_out_projections(whole),
        )

    def _flipped(self, terms: np.ndarray, restoring: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """The sum of rows x rows of terms under each flip, as z.

        A sum that few directions dominate has a long tail, which would hide the other sources. The cube root
        (Wilson and Hilferty) evens that out, from the flips' exact variance and skewness.
        """
        model = self.model
        errors = model.block_sums(model.block_sums(terms).T) * np.outer(restoring, restoring)
        spread = max(np.sqrt(2) * np.linalg.norm(errors), 1e-300)
        errors = (errors / spread).astype(np.float32, order="F")
        signs = signs[:, np.unique(model.block_numbers, return_index=True)[1]]
        batches = (signs[flips].astype(np.float32) for flips in slices(len(signs), FLIPS_AT_ONCE))
        # The matrix is symmetric, so one triangle gives the sum in half the time.
        sums = np.concatenate(
            [2 * np.einsum("bf,fb->f", strmm(1, errors, batch.T), batch) for batch in batches]
        )
        sums = np.where(np.ptp(signs, axis=1) == 0, terms.sum() / spread, sums)
        skewness = max(8 * float(np.sum(errors * (errors @ errors))), 0.01)
        # The straight line below zero spares the sums the cube root's step at its own zero.
        bent = 6 / skewness * (np.cbrt(1 + skewness * np.maximum(sums, 0) / 2) - 1)
        return bent + np.minimum(sums, 0) + skewness / 6

    @cached_property
    def _left_out_residuals(self) -> list[np.ndarray]:
        """Rows x rows of weights that give each block's residuals from a fit to the other blocks.

        The first is for the nuisance alone, and the second for the whole model.
        """
        found = []
        blocks = self.model.block_numbers
        for basis in (self.model.nuisance_basis, self.model.basis):
            weights = np.eye(len(blocks)) - basis @ basis.T
            for rows in (np.flatnonzero(blocks == block) for block in range(blocks.max() + 1)):
                sizes, axes = np.linalg.eigh(weights[np.ix_(rows, rows)])
                weights[rows] = axes / np.where(sizes > 1e-8, sizes, np.inf) @ axes.T @ weights[rows]
            found.append(weights)
        return found

    def _left_out_projections(self, products: np.ndarray) -> np.ndarray:
        """Rows x regressors: each row's inner product with the effects that the other blocks show.

        The nuisance, such as the sites' means, is learnt from the other blocks too.
        """
        of_nuisance, of_model = self._left_out_residuals
        coefficients = np.linalg.pinv(self.model.adjusted(self.model.tested.astype(float))).T
        projected = of_nuisance @ products
        (first, second) = self._related
        # Leaving a block out moves a coefficient by its weights times its left-out residuals.
        moved = csr_array((np.einsum("pr,pr->p", projected[first], of_model[second]), (first, second)))
        return projected @ coefficients - moved @ coefficients


def in_common_units(model: Model) -> Model:
    """With orthonormal tested regressors, so that an F test's projections can be added and compared."""
    return replace(model, tested=model.tested_basis)


def whole_brain(patterns: Sequence[Pattern]) -> Pattern:
    """The sum of the sources' z, in each flip without the strongest. Most sources always count."""
    kept = len(patterns) - min(STRONGEST_LEFT_OUT, (len(patterns) - 1) // 2)
    null = np.sort([pattern.null for pattern in patterns], axis=0)[:kept].sum(axis=0)
    projections = np.ma.masked_invalid([pattern.projections for pattern in patterns]).sum(axis=0)
    return Pattern((null - null.mean()) / max(null.std(), 1e-12), projections.filled(np.nan))


def scores_of(model: Model, projections: np.ndarray) -> np.ndarray:
    """One out-of-sample score for each row, in standard deviations. High is like the contrast's first side.

    An F test has several patterns. Each block is scored on the mix that differs most among the others.
    """
    known = np.isfinite(projections[:, 0])
    scores = projections[:, 0].copy()
    if projections.shape[1] > 1:
        tested = in_common_units(model).tested
        blocks = model.block_numbers
        shares = np.einsum("ra,rb->rab", tested, np.nan_to_num(projections))
        shares += shares.transpose(0, 2, 1)
        total = shares.sum(axis=0) / 2
        leading = np.linalg.eigh(total).eigenvectors[:, -1]
        leading *= np.sign(leading[np.abs(leading).argmax()])
        for rows in (blocks == block for block in np.unique(blocks)):
            mix = np.linalg.eigh(total - shares[rows].sum(axis=0)).eigenvectors[:, -1]
            scores[rows] = projections[rows] @ mix * np.sign(mix @ leading)
    return scores / max(scores[known].std(), 1e-300)
