"""Joint and individual variation explained (Lock et al. 2013), followed by Thin ICA."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jpji_bids.decomposition.published import subspaces
from jpji_bids.decomposition.published.thin_ica import thin_ica
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_axes
from jpji_bids.decomposition.separation import Separation

TOLERANCE = 1e-6
MAX_ROUNDS = 1000


def separate(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    """COBE gives the joint rank and the start: JIVE's own test of rank takes any sharing for joint."""
    stacked = subspaces.correlations(reduced)
    weights, settled = subspaces.common_directions(reduced, stacked), True
    if weights.size:
        # All maps lie in the span of the stacked components, so the fit needs no voxels.
        variances, axes = principal_axes(stacked)
        coordinates = axes * np.sqrt(variances)
        blocks = [
            np.linalg.norm(own.mixing, axis=0)[:, None] / np.linalg.norm(own.mixing) * rows
            for own, rows in zip(reduced, subspaces.by_dataset(coordinates, reduced), strict=True)
        ]
        joint, settled = joint_basis(blocks, coordinates.T @ weights)
        weights = axes / np.sqrt(variances) @ joint
    basis = subspaces.maps_of(weights, reduced)
    rotation, changes = thin_ica(basis)
    separation = subspaces.complete(reduced, rotation.astype(np.float32) @ basis, changes, rng)
    return replace(separation, converged=separation.converged and settled)


def joint_basis(blocks: Sequence[np.ndarray], start: np.ndarray) -> tuple[np.ndarray, bool]:
    """Fit X_k = J_k + A_k + E_k by least squares: orthonormal columns that span every J_k, and success.

    Each A_k is orthogonal to them, and has the rank that its block has left.
    """
    basis = np.linalg.qr(start)[0]
    for _ in range(MAX_ROUNDS):
        rest = np.concatenate([block - individual_part(block, basis) for block in blocks])
        # One power step towards the rest's leading singular vectors lowers the error as an SVD would.
        old, basis = basis, np.linalg.qr(rest.T @ (rest @ basis))[0]
        if np.linalg.norm(basis - old @ (old.T @ basis)) < TOLERANCE:
            return basis, True
    return basis, False


def individual_part(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    outside = block - block @ basis @ basis.T
    leading = np.linalg.eigh(outside @ outside.T)[1][:, basis.shape[1] :]
    return leading @ (leading.T @ outside)
