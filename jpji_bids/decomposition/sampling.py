"""Searching for sources on a coarser grid.

At 2 mm, maps are so smooth that every second voxel along each axis holds nearly all of them. A source is a
set of weights on the datasets' components, so what is found on that sample carries over to the whole grid.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jpji_bids.decomposition.projections import ridge_shrinkage
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.parallel.pool import Pool

FINE_GRID = 100_000  # voxels in the mask; above counting.py's `SMALL_MASK`, whose shifts need every voxel
# Of the covariance between strong components. More means that some source is too small for the sample.
MOST_DISTORTION = 0.1


def lattice_columns(mask: np.ndarray) -> np.ndarray:
    """The numbers of the mask's voxels that are even along every axis."""
    return np.flatnonzero(np.all(np.array(np.nonzero(mask)) % 2 == 0, axis=0))


def lattice_sample(dataset: PrincipalComponents, mask: np.ndarray | None) -> np.ndarray | None:
    """Components x `lattice_columns`, whitened with the least rotation; None if no sample will do."""
    if mask is None or mask.ndim != 3 or mask.sum() < FINE_GRID:
        return None
    sample = dataset.maps.take(lattice_columns(mask), axis=1)
    sample -= sample.mean(axis=1, keepdims=True)
    covariance = (sample @ sample.T).astype(float) / sample.shape[1]
    variances, axes = np.linalg.eigh(covariance)
    weights = np.sqrt(ridge_shrinkage(dataset))
    distortion = (covariance - np.eye(len(sample))) * np.outer(weights, weights)
    if np.abs(distortion).max() > MOST_DISTORTION or variances[0] < MOST_DISTORTION:
        return None
    return (axes / np.sqrt(variances) @ axes.T).astype(np.float32) @ sample


@dataclass(frozen=True)
class _SampledPool:
    """A pool in which each dataset's maps are its sample."""

    pool: Pool

    @property
    def orders(self) -> Sequence[int]:
        return self.pool.orders

    def map(self, function: Callable, *each: Sequence, **shared: Any) -> list:
        return self.pool.map(partial(_on_sample, function), *each, **shared)

    def sum(self, function: Callable, *each: Sequence, **shared: Any) -> np.ndarray:
        return self.pool.sum(partial(_on_sample, function), *each, **shared)

    def subset(self, chosen: Sequence[int]) -> Pool:
        return _SampledPool(self.pool.subset(chosen))


def sampled_pool(pool: Pool) -> Pool:
    """The datasets' samples if all have one, and otherwise the pool itself."""
    return _SampledPool(pool) if all(pool.map(_has_sample)) else pool


def _has_sample(dataset: PrincipalComponents) -> bool:
    return dataset.sample is not None


def _on_sample(function: Callable, dataset: PrincipalComponents, /, *arguments: Any, **keywords: Any) -> Any:
    assert dataset.sample is not None
    return function(replace(dataset, maps=dataset.sample), *arguments, **keywords)
