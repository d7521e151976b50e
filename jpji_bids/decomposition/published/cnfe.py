"""Common non-negative feature extraction (Zhou et al. 2016): non-negative maps in COBE's subspace.

As published, the time courses are non-negative too, and that is what makes the maps unique. Cleaned
fMRI has time courses of zero mean, so here the maps are held uncorrelated instead.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import polar

from jpji_bids.decomposition.published.subspaces import common_directions, complete, correlations, maps_of
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.decomposition.separation import Separation

STARTS = 5
TOLERANCE = 1e-5
MAX_ROUNDS = 2000


def separate(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    basis = maps_of(common_directions(reduced, correlations(reduced)), reduced)
    if len(basis) < 2:
        return complete(reduced, basis, [0.0], rng)
    # Centring has pushed the background, where most voxels lie, below zero.
    grounded = basis - np.median(basis, axis=1, keepdims=True)
    fits = [factorise(grounded, rng) for _ in range(STARTS)]
    rotation, changes = min(fits, key=lambda fit: np.sum(np.minimum(fit[0] @ grounded, 0) ** 2))
    return complete(reduced, rotation @ basis, changes, rng)


def factorise(basis: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, list[float]]:
    """Minimise |basis - M' F| over maps F >= 0 and orthogonal M, in turn. Returns M and its changes."""
    rotation = polar(rng.standard_normal((len(basis), len(basis)), np.float32))[0]
    changes: list[float] = []
    for _ in range(MAX_ROUNDS):
        old, rotation = rotation, polar(np.maximum(rotation @ basis, 0) @ basis.T)[0]
        changes.append(float(np.abs(rotation - old).max()))
        if changes[-1] < TOLERANCE:
            break
    return rotation, changes
