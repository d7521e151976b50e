"""The common sources: an ICA of what the datasets share, once the partial sources are taken out."""

import numpy as np

from jpji_bids.decomposition.jpji.group_ica import sparse_and_uneven
from jpji_bids.decomposition.jpji.independence import independent_rows
from jpji_bids.decomposition.projections import Templates, imitated_products, imitating_weights, summed
from jpji_bids.decomposition.reduction import whitened
from jpji_bids.decomposition.stacking import Stack
from jpji_bids.parallel.pool import Pool


def remainder(stack: Stack, partial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stack's principal axes without the `partial` sources' maps: their shares, and rows of weights."""
    rest = np.eye(len(stack.maps))
    if len(partial):
        taken = whitened(partial)[0] @ stack.maps.T / stack.maps.shape[1]
        rest -= taken.T @ taken
    lowest = min(stack.shares[-1], 0)  # what is taken out must come last
    shares, axes = np.linalg.eigh(rest * (stack.shares - lowest) @ rest)
    return shares[::-1] + lowest, axes.T[::-1]


def common_sources(pool: Pool, stack: Stack, axes: np.ndarray) -> Templates:
    """The ICA of these `axes`, which are orthonormal rows of weights on the stack's maps."""
    if len(axes) > 1:
        axes = independent_rows(axes.astype(np.float32) @ stack.maps) @ axes
        maps = axes.astype(np.float32) @ stack.maps
        axes = sparse_and_uneven(maps, np.array(pool.map(imitated_products, maps=maps))) @ axes
    return summed(pool, pool.map(imitating_weights, maps=axes.astype(np.float32) @ stack.probes))
