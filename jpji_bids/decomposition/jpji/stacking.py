"""The principal components of all datasets together, and the common sources among them."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.decoys import decoy_share, group_order
from jpji_bids.decomposition.jpji.independence import robust_rows
from jpji_bids.decomposition.presence import chance_share
from jpji_bids.decomposition.projections import Templates, contribution, projection, prominence
from jpji_bids.decomposition.reduction import PrincipalComponents, covariance, principal_axes, project
from jpji_bids.parallel.pool import Pool

POWER_STEPS = 3


@dataclass(frozen=True)
class Stack:
    basis: Templates  # uncorrelated
    shares: np.ndarray  # of each of these maps, what a dataset reproduces on average
    chance: float  # the share that a map may reach without being a source
    most_common: int  # an order that the user gave limits the number of common sources


def stack_of(pool: Pool, decoys: Templates, fixed_orders: bool) -> Stack:
    """By subspace iteration, on twice as many components of each dataset as the group's order."""
    order = group_order(pool)
    maps, _, _ = whitened(pool.sum(first_guess, order=order))
    for _ in range(POWER_STEPS - 1):
        maps, _, _ = whitened(pool.sum(reproduced, maps=maps, order=order))
    weights = pool.map(reproducing_weights, maps=maps, order=order)
    maps, whitener, eigenvalues = whitened(pool.sum(contribution, weights))
    # A map of one dataset alone has an eigenvalue of up to 1.
    shares = (eigenvalues - 1) / max(len(weights) - 1, 1)
    basis = Templates(maps, [whitener @ own for own in weights])
    matched = pool.map(decoy_share, decoys.weights, decoys=decoys.maps, most=2 * order)
    return Stack(basis, shares, chance_share(float(np.mean(matched))), order if fixed_orders else len(maps))


def first_guess(dataset: PrincipalComponents, order: int) -> np.ndarray:
    """Twice as many maps as are wanted, which hastens the iteration. Nothing in them is random."""
    maps = dataset.maps[:order]
    guess = np.zeros((2, order, maps.shape[1]), np.float32)
    guess[0, : len(maps)], guess[1, : len(maps)] = maps, np.abs(maps)
    return guess.reshape(2 * order, -1)


def reproducing_weights(dataset: PrincipalComponents, maps: np.ndarray, order: int) -> np.ndarray:
    return projection(dataset, maps) * prominence(dataset) * (np.arange(len(dataset.maps)) < 2 * order)


def reproduced(dataset: PrincipalComponents, maps: np.ndarray, order: int) -> np.ndarray:
    dataset = dataset.leading(2 * order)
    return contribution(dataset, reproducing_weights(dataset, maps, order))


def whitened(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The principal components of the maps, the matrix that gives them, and their standard deviations."""
    variances, axes = principal_axes(covariance(maps))
    whitener = (axes / np.sqrt(variances)).T
    return project(whitener, maps), whitener, np.sqrt(variances)


def common_sources(stack: Stack, partial: np.ndarray) -> Templates:
    """An ICA of what the datasets share beyond chance, once the `partial` sources' maps are taken out."""
    maps = stack.basis.maps
    rest = np.eye(len(maps))
    if len(partial):
        taken = whitened(partial)[0] @ maps.T / maps.shape[1]
        rest -= taken.T @ taken
    shares, axes = np.linalg.eigh(rest * stack.shares @ rest)
    rows = axes[:, shares > stack.chance].T[::-1][: stack.most_common]
    span = stack.basis.mixed(rows)
    return span.mixed(robust_rows(span.maps))
