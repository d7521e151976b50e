"""Permutation inference, with one correction over all the tests of a contrast.

The adjusted regressor is rearranged, not the data (Smith's scheme, in Winkler et al., 2014), so a
permutation of a whole map is one matrix product, with or without covariates. That and the joint
correction are why nilearn's permuted_ols, which this is tested against, is not used.
"""

from collections.abc import Mapping

import numpy as np

from jpji_bids.parallel.threads import in_threads
from jpji_bids.stats.linear import Model

TIE = 1e-5  # correlations this close are equal but for rounding
BLOCK_VOXELS = 2048
BLOCK_DESIGNS = 256  # a block of results stays in the processor's cache


def rearranged_designs(model: Model, count: int, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal regressors, (1 + count) x tested x participants. The first are the real ones.

    Participants change places; in a one-sample test they change sign.
    """
    tested = model.adjusted(model.tested.astype(float))
    if model.is_one_sample:
        others = rng.choice([-1.0, 1.0], (count, len(tested), 1))
    else:
        others = tested[rng.permuted(np.tile(np.arange(len(tested)), (count, 1)), axis=1)]
    adjusted = model.adjusted(np.concatenate([tested[None], others]))
    bases, sizes, _ = np.linalg.svd(adjusted, full_matrices=False)
    # A rearrangement may coincide with a covariate, and then has nothing left to test.
    bases *= (sizes > 1e-8 * np.linalg.norm(tested))[:, None, :]
    return np.ascontiguousarray(bases.transpose(0, 2, 1), np.float32)


def partial_correlations(designs: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """designs x columns: the unsigned partial correlation of each with each."""
    products = designs.reshape(-1, designs.shape[-1]) @ residuals.astype(np.float32, copy=False)
    if designs.shape[1] == 1:
        return np.abs(products, out=products)
    products = products.reshape(len(designs), designs.shape[1], -1)
    return np.sqrt(np.einsum("dtc,dtc->dc", products, products))


def largest_correlations(designs: np.ndarray, residuals: np.ndarray, cores: int = 1) -> np.ndarray:
    """For each design, the largest over the voxels."""

    def of_block(start: int) -> np.ndarray:
        block = np.ascontiguousarray(residuals[:, start : start + BLOCK_VOXELS])
        parts = (designs[first : first + BLOCK_DESIGNS] for first in range(0, len(designs), BLOCK_DESIGNS))
        return np.concatenate([partial_correlations(part, block).max(axis=1) for part in parts])

    return np.max(list(in_threads(of_block, range(0, residuals.shape[1], BLOCK_VOXELS), cores)), axis=0)


def exceedance(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The share of the designs, the real one included, that reach each observed value."""
    return np.maximum(1, len(null) - np.searchsorted(np.sort(null), observed - TIE)) / len(null)


class Family:
    """Corrects over all of a contrast's tests; `nulls` has designs x tests for each kind of test.

    Within a kind the largest correlation counts. Across kinds the smallest p counts (Westfall and
    Young), since the largest of many voxels would otherwise drown the tests of single numbers.
    """

    def __init__(self, nulls: Mapping[str, np.ndarray]) -> None:
        self.largest = {kind: null.max(axis=1) for kind, null in nulls.items()}
        self.smallest_p = np.sort(np.min([exceedance(own, own) for own in self.largest.values()], axis=0))

    def corrected_p(self, kind: str, observed: np.ndarray) -> np.ndarray:
        within_kind = exceedance(self.largest[kind], observed)
        reached = np.searchsorted(self.smallest_p, within_kind, side="right") / len(self.smallest_p)
        return np.maximum(reached, within_kind)
