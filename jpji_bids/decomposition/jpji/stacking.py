"""Candidates from an ICA of all datasets together, which finds common sources however weak."""

import numpy as np

from jpji_bids.decomposition.jpji.independence import rotate
from jpji_bids.decomposition.jpji.templates import contribution, projection
from jpji_bids.decomposition.pool import Pool
from jpji_bids.decomposition.reduction import PrincipalComponents, covariance, principal_axes, project

POWER_STEPS = 3
# A map of one dataset alone has the eigenvalue 1; two maps that correlate at r have 1 + r.
SHARED_EIGENVALUE = 1.4
ROTATION_STEPS = 100


def stacked_candidates(pool: Pool) -> list[np.ndarray]:
    """Each dataset's weights. The stack's principal components come from subspace iteration."""
    order = int(np.quantile(pool.orders, 0.1))  # nearly all datasets have room for this many
    basis, eigenvalues = whitened(pool.sum(first_guess, order=order))
    for _ in range(POWER_STEPS):
        basis, eigenvalues = whitened(pool.sum(closest_maps, basis=basis))
    basis = basis[:order][eigenvalues[:order] > SHARED_EIGENVALUE]
    sources = rotate(basis, np.eye(len(basis)), ROTATION_STEPS).astype(np.float32) @ basis
    return pool.map(projection, templates=sources)


def first_guess(dataset: PrincipalComponents, order: int) -> np.ndarray:
    """Twice as many maps as are wanted, which hastens the iteration. Nothing in them is random."""
    maps = dataset.maps[:order]
    guess = np.zeros((2, order, maps.shape[1]), np.float32)
    guess[0, : len(maps)], guess[1, : len(maps)] = maps, np.abs(maps)
    return guess.reshape(2 * order, -1)


def closest_maps(dataset: PrincipalComponents, basis: np.ndarray) -> np.ndarray:
    return contribution(dataset, projection(dataset, basis))


def whitened(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal components of the maps, and their standard deviations."""
    variances, axes = principal_axes(covariance(maps))
    return project((axes / np.sqrt(variances)).T, maps), np.sqrt(variances)
