"""The principal components of all datasets together: the stack."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.projections import clarity, imitating_weights, prominence, weighted
from jpji_bids.decomposition.reduction import PrincipalComponents, whitened
from jpji_bids.parallel.pool import Pool
from jpji_bids.parallel.products import Factors

# As usual for a randomised PCA (Halko et al., 2011). The weakest sources of real scans move with it.
POWER_STEPS = 3


class TooManySources(ValueError):
    def __init__(self, asked: int, most: int) -> None:
        super().__init__(f"n_sources is {asked}, but these datasets allow at most {most}.")
        self.most = most


@dataclass(frozen=True)
class Stack:
    maps: np.ndarray  # dimensions x voxels, uncorrelated, the best reproduced first
    probes: np.ndarray  # likewise: the datasets' imitations of these add up to the maps
    shares: np.ndarray  # of each map, what a dataset reproduces on average


def stack_of(pool: Pool, dimensions: int) -> Stack:
    """The maps that the datasets reproduce best, by subspace iteration.

    Each component counts by its prominence, so no model order has a say. About the first half of the
    `dimensions` are accurate. Fewer come back if the datasets together have no more.
    """
    seeds = np.argsort(np.argsort(pool.map(clarity))).tolist()  # whatever the order of the datasets
    maps = whitened(pool.sum(first_guess, seeds, dimensions=dimensions))[0]
    for _ in range(POWER_STEPS):
        probes = maps
        maps, whitener, eigenvalues = whitened(pool.sum(imitation, maps=probes))
    # A map of one dataset alone has an eigenvalue of up to 1.
    shares = (eigenvalues - 1) / max(len(seeds) - 1, 1)
    return Stack(maps, whitener.astype(np.float32) @ probes, shares)


def first_guess(dataset: PrincipalComponents, seed: int, dimensions: int) -> Factors:
    """Dimensions x voxels: random mixtures of the dataset's prominent components."""
    weights = np.random.default_rng(seed).standard_normal((len(dataset.maps), dimensions)).T
    return weighted(dataset, weights * prominence(dataset) ** 2)


def imitation(dataset: PrincipalComponents, maps: np.ndarray) -> Factors:
    """Maps x voxels: the dataset's ridge regression of each map."""
    return weighted(dataset, imitating_weights(dataset, maps))
