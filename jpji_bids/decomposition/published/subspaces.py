"""COBE, CNFE and JIVE: each finds a joint subspace, and leaves an individual rest in every dataset."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from scipy.linalg import eigh, null_space, polar

from jpji_bids.decomposition.ica import CUMULANT_WEIGHTS
from jpji_bids.decomposition.published.paper import feature_terms, features_of
from jpji_bids.decomposition.published.paper_typing import MEMBER_CORRELATION
from jpji_bids.decomposition.reduction import BLOCK_VOXELS, PrincipalComponents, principal_axes
from jpji_bids.decomposition.separation import Separation, number_components
from jpji_bids.parallel.threads import slices

THIN_ICA_TOLERANCE = 1e-4
THIN_ICA_STEPS = 500


def thin_ica(data: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Thin ICA (Cruces and Cichocki, 2003) of whitened maps x voxels: the rotation and each step's change.

    It maximises the squared cumulants. Each of a cumulant's four arguments has its own copy of the matrix.
    Renewing the oldest copy while the other three stay fixed is a quadratic problem, which a thin SVD solves.
    """
    if len(data) < 2:
        return np.eye(len(data)), [0.0]
    # Whitening has used up the plain covariance, so order 2 looks at neighbouring voxels.
    lagged = data[:, 1:] @ data[:, :-1].T / data.shape[1]
    lagged = (lagged + lagged.T) / 2
    copies = deque([np.eye(len(data))] * 4, maxlen=4)  # oldest first
    outputs = deque([data] * 3, maxlen=3)  # of the newest three
    changes: list[float] = []
    for _ in range(THIN_ICA_STEPS):
        oldest = copies[0]
        terms = [
            (3 * CUMULANT_WEIGHTS[0], copies[-1] @ lagged),
            *_higher_orders(data, list(outputs), list(copies)[1:]),
        ]
        ascent = sum(weight * rows * np.sum(rows * oldest, axis=1, keepdims=True) for weight, rows in terms)
        copies.append(polar(ascent)[0])
        outputs.append(copies[-1].astype(np.float32) @ data)
        changes.append(float(np.abs(copies[-1] - oldest).max()))
        if changes[-1] < THIN_ICA_TOLERANCE:
            break
    return copies[-1], changes


def _higher_orders(
    data: np.ndarray, outputs: list[np.ndarray], copies: list[np.ndarray]
) -> list[tuple[float, np.ndarray]]:
    """Weights and cumulants cum(z, a, b) and cum(z, a, b, c), with one row for each output."""
    (a, b, c) = outputs
    (u, v, w) = copies
    ab = a * b
    *third, fourth = (product @ data.T / data.shape[1] for product in (ab, a * c, b * c, ab * c))
    # The data are white, so the covariance of z and an output is that output's row of the copy.
    for first, second, other in ((u, v, w), (u, w, v), (v, w, u)):
        fourth = fourth - np.sum(first * second, axis=1, keepdims=True) * other
    return [*((CUMULANT_WEIGHTS[1], rows) for rows in third), (CUMULANT_WEIGHTS[2], fourth)]


# Datasets agree fully on a joint direction, and by half on a blend of two sources that split them.
MEAN_AGREEMENT = 0.75
LEAST_AGREEMENT = MEMBER_CORRELATION**2
LEAST_SIGNAL_SHARE = 1 / 3  # or anything would be joint among datasets of pure noise

log = logging.getLogger(__name__)


def _stacked_correlations(reduced: Sequence[PrincipalComponents]) -> np.ndarray:
    """Between all principal components of all datasets, stacked in order."""
    voxels = reduced[0].maps.shape[1]
    blocks = (
        np.concatenate([dataset.maps[:, block] for dataset in reduced], dtype=float)
        for block in slices(voxels, BLOCK_VOXELS)
    )
    return np.asarray(sum(block @ block.T for block in blocks)) / voxels


def _by_dataset(rows: np.ndarray, reduced: Sequence[PrincipalComponents]) -> list[np.ndarray]:
    """Splits stacked components x anything into each dataset's rows."""
    return np.split(rows, np.cumsum([len(dataset.maps) for dataset in reduced])[:-1])


def _common_directions(
    reduced: Sequence[PrincipalComponents], stacked: np.ndarray, epsilon: float | None = None
) -> np.ndarray:
    """COBE's basis, as weights on the stacked components: stacked components x joint directions.

    `stacked` are the `correlations`. The direction nearest to all subspaces is their leading
    eigenvector. With `epsilon` it is joint if its mean squared distance from them is at most that,
    as published; otherwise `_all_agree` decides.
    """
    most = min(len(dataset.maps) for dataset in reduced)
    values, vectors = eigh(stacked, subset_by_index=(len(stacked) - most, len(stacked) - 1))
    values = values[::-1]
    vectors = vectors[:, ::-1]
    if len(reduced) == 1:
        joint = np.zeros(most, bool)
    elif epsilon is None:
        joint = _all_agree(reduced, _by_dataset(vectors * np.sqrt(values), reduced))
    else:
        joint = 1 - values / len(reduced) <= epsilon
    kept = np.logical_and.accumulate(joint)
    return vectors[:, kept] / np.sqrt(values[kept])


def _all_agree(reduced: Sequence[PrincipalComponents], loadings: Sequence[np.ndarray]) -> np.ndarray:
    """Do the datasets hold each direction about as fully as their noise allows, and does none lack it?"""
    agreements = []
    for dataset, loading in zip(reduced, loadings, strict=True):
        held = np.sum(loading**2, axis=0)
        # The direction is made from the datasets, so each holds 1/K of it even if nothing is shared.
        beyond_chance = (len(reduced) * held - 1) / (len(reduced) - 1)
        signal_share = signal_shares(dataset) @ loading**2 / np.maximum(held, 1e-12)
        agreements.append(beyond_chance / np.maximum(signal_share, LEAST_SIGNAL_SHARE))
    return (np.mean(agreements, axis=0) >= MEAN_AGREEMENT) & (np.min(agreements, axis=0) >= LEAST_AGREEMENT)


def signal_shares(dataset: PrincipalComponents) -> np.ndarray:
    """How much of each component's variance stands above the mean of those that were left out."""
    kept, left_out = np.split(dataset.variances, [len(dataset.maps)])
    return 1 - (left_out.mean() if len(left_out) else 0.0) / kept


def _stacked_maps(weights: np.ndarray, reduced: Sequence[PrincipalComponents]) -> np.ndarray:
    """The maps that these columns of weights on the stacked components make."""
    parts = zip(_by_dataset(weights.astype(np.float32), reduced), reduced, strict=True)
    return np.asarray(sum(part.T @ dataset.maps for part, dataset in parts))


def _with_individual_sources(
    reduced: Sequence[PrincipalComponents],
    joint_maps: np.ndarray,
    changes: list[float],
    rng: np.random.Generator,
) -> Separation:
    """Give each dataset its nearest version of the joint maps, and unmix its rest by Thin ICA."""
    unmixing = []
    histories = [changes]
    for k, dataset in enumerate(reduced):
        joint = np.empty((0, len(dataset.maps)))
        rest = np.eye(len(dataset.maps))
        if len(joint_maps):
            joint = polar((joint_maps @ dataset.maps.T).astype(float))[0]
            rest = null_space(joint).T
        rotation, history = thin_ica(rest.astype(np.float32) @ dataset.maps)
        unmixing.append(np.concatenate([joint, rotation @ rest]))
        histories.append(history)
        log.info("[%d/%d] %d joint and %d other sources", k + 1, len(reduced), len(joint), len(rest))
    maps = [rows.astype(np.float32) @ dataset.maps for rows, dataset in zip(unmixing, reduced, strict=True)]
    n_joint = len(joint_maps)
    ids = number_components([np.arange(n_joint)] * len(maps), [len(rows) for rows in maps], n_joint)
    largest = [max(step) for step in zip_longest(*histories, fillvalue=0.0)]
    converged = all(history[-1] < THIN_ICA_TOLERANCE for history in histories)
    return Separation(unmixing, ids, features_of(feature_terms(maps, rng)), largest, converged)


def separate_cobe(
    reduced: Sequence[PrincipalComponents], rng: np.random.Generator, *, epsilon: float | None = None
) -> Separation:
    """Common orthogonal basis extraction (Zhou et al., 2016), followed by Thin ICA.

    `epsilon` is the published, fixed threshold; by default the threshold follows the noise.
    """
    basis = _stacked_maps(_common_directions(reduced, _stacked_correlations(reduced), epsilon), reduced)
    rotation, changes = thin_ica(basis)
    return _with_individual_sources(reduced, rotation.astype(np.float32) @ basis, changes, rng)


CNFE_STARTS = 5
CNFE_TOLERANCE = 1e-5
CNFE_ROUNDS = 2000


def separate_cnfe(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    """Common non-negative feature extraction (Zhou et al., 2016): non-negative maps in COBE's subspace.

    As published, the time courses are non-negative too, and that is what makes the maps unique. Cleaned
    fMRI has time courses of zero mean, so here the maps are held uncorrelated instead.
    """
    basis = _stacked_maps(_common_directions(reduced, _stacked_correlations(reduced)), reduced)
    if len(basis) < 2:
        return _with_individual_sources(reduced, basis, [0.0], rng)
    # Centring has pushed the background, where most voxels lie, below zero.
    grounded = basis - np.median(basis, axis=1, keepdims=True)
    fits = [factorise(grounded, rng) for _ in range(CNFE_STARTS)]
    rotation, changes = min(fits, key=lambda fit: np.sum(np.minimum(fit[0] @ grounded, 0) ** 2))
    return _with_individual_sources(reduced, rotation @ basis, changes, rng)


def factorise(basis: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, list[float]]:
    """Minimise |basis - M' F| over maps F >= 0 and orthogonal M, in turn. Returns M and its changes."""
    rotation = polar(rng.standard_normal((len(basis), len(basis)), np.float32))[0]
    changes: list[float] = []
    for _ in range(CNFE_ROUNDS):
        old = rotation
        rotation = polar(np.maximum(rotation @ basis, 0) @ basis.T)[0]
        changes.append(float(np.abs(rotation - old).max()))
        if changes[-1] < CNFE_TOLERANCE:
            break
    return rotation, changes


JIVE_TOLERANCE = 1e-6
JIVE_ROUNDS = 1000


def separate_jive(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    """Joint and individual variation explained (Lock et al., 2013), followed by Thin ICA.

    COBE gives the joint rank and the start, since JIVE's test of rank takes any sharing for joint.
    """
    stacked = _stacked_correlations(reduced)
    weights = _common_directions(reduced, stacked)
    settled = True
    if weights.size:
        # All maps lie in the span of the stacked components, so the fit needs no voxels.
        variances, axes = principal_axes(stacked)
        coordinates = axes * np.sqrt(variances)
        blocks = [
            np.linalg.norm(dataset.mixing, axis=0)[:, None] / np.linalg.norm(dataset.mixing) * rows
            for dataset, rows in zip(reduced, _by_dataset(coordinates, reduced), strict=True)
        ]
        joint, settled = joint_basis(blocks, coordinates.T @ weights)
        weights = axes / np.sqrt(variances) @ joint
    basis = _stacked_maps(weights, reduced)
    rotation, changes = thin_ica(basis)
    separation = _with_individual_sources(reduced, rotation.astype(np.float32) @ basis, changes, rng)
    return replace(separation, converged=separation.converged and settled)


def joint_basis(blocks: Sequence[np.ndarray], start: np.ndarray) -> tuple[np.ndarray, bool]:
    """Fit X_k = J_k + A_k + E_k by least squares: orthonormal columns that span every J_k, and success.

    Each A_k is orthogonal to them, and has the rank that its block has left.
    """
    basis = np.linalg.qr(start)[0]
    for _ in range(JIVE_ROUNDS):
        rest = np.concatenate([block - _individual_part(block, basis) for block in blocks])
        # One power step towards the rest's leading singular vectors lowers the error as an SVD would.
        old = basis
        basis = np.linalg.qr(rest.T @ (rest @ basis))[0]
        if np.linalg.norm(basis - old @ (old.T @ basis)) < JIVE_TOLERANCE:
            return basis, True
    return basis, False


def _individual_part(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """JIVE's A: the best fit of low rank to what a components x dimensions block has outside the `basis`."""
    outside = block - block @ basis @ basis.T
    leading = np.linalg.eigh(outside @ outside.T)[1][:, basis.shape[1] :]
    return leading @ (leading.T @ outside)
