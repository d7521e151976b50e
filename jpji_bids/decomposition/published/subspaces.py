"""What COBE, CNFE and JIVE have in common: a joint subspace, and an individual rest in each dataset."""

import logging
from collections.abc import Sequence
from itertools import count, zip_longest

import numpy as np
from scipy.linalg import eigh, null_space, polar

from jpji_bids.decomposition.published.paper_engine import feature_terms, features_of
from jpji_bids.decomposition.published.paper_typing import MEMBER_CORRELATION
from jpji_bids.decomposition.published.thin_ica import TOLERANCE, thin_ica
from jpji_bids.decomposition.reduction import PrincipalComponents, voxel_blocks
from jpji_bids.decomposition.separation import Separation

# Datasets agree fully on a joint direction, and by half on a blend of two sources that split them.
MEAN_AGREEMENT = 0.75
LEAST_AGREEMENT = MEMBER_CORRELATION**2
LEAST_SIGNAL_SHARE = 1 / 3  # or anything would be joint among datasets of pure noise

log = logging.getLogger(__name__)


def correlations(reduced: Sequence[PrincipalComponents]) -> np.ndarray:
    """Between all principal components of all datasets, stacked in order."""
    voxels = reduced[0].maps.shape[1]
    blocks = (
        np.concatenate([own.maps[:, block] for own in reduced], dtype=float) for block in voxel_blocks(voxels)
    )
    return np.asarray(sum(block @ block.T for block in blocks)) / voxels


def by_dataset(rows: np.ndarray, reduced: Sequence[PrincipalComponents]) -> list[np.ndarray]:
    return np.split(rows, np.cumsum([len(own.maps) for own in reduced])[:-1])


def common_directions(
    reduced: Sequence[PrincipalComponents], stacked: np.ndarray, epsilon: float | None = None
) -> np.ndarray:
    """COBE's basis, as weights on the stacked components: stacked components x joint directions.

    `stacked` are the `correlations`. The direction nearest to all subspaces is their leading
    eigenvector. With `epsilon` it is joint if its mean squared distance from them is at most that,
    as published; otherwise `all_agree` decides.
    """
    most = min(len(own.maps) for own in reduced)
    values, vectors = eigh(stacked, subset_by_index=(len(stacked) - most, len(stacked) - 1))
    values, vectors = values[::-1], vectors[:, ::-1]
    if len(reduced) == 1:
        joint = np.zeros(most, bool)
    elif epsilon is None:
        joint = all_agree(reduced, by_dataset(vectors * np.sqrt(values), reduced))
    else:
        joint = 1 - values / len(reduced) <= epsilon
    kept = np.logical_and.accumulate(joint)
    return vectors[:, kept] / np.sqrt(values[kept])


def all_agree(reduced: Sequence[PrincipalComponents], loadings: Sequence[np.ndarray]) -> np.ndarray:
    """Do the datasets hold each direction about as fully as their noise allows, and does none lack it?"""
    agreements = []
    for own, loading in zip(reduced, loadings, strict=True):
        held = np.sum(loading**2, axis=0)
        # The direction is made from the datasets, so each holds 1/K of it even if nothing is shared.
        beyond_chance = (len(reduced) * held - 1) / (len(reduced) - 1)
        signal_share = signal_shares(own) @ loading**2 / np.maximum(held, 1e-12)
        agreements.append(beyond_chance / np.maximum(signal_share, LEAST_SIGNAL_SHARE))
    return (np.mean(agreements, axis=0) >= MEAN_AGREEMENT) & (np.min(agreements, axis=0) >= LEAST_AGREEMENT)


def signal_shares(own: PrincipalComponents) -> np.ndarray:
    """How much of each component's variance stands above the mean of those that were left out."""
    kept, left_out = np.split(own.variances, [len(own.maps)])
    return 1 - (left_out.mean() if len(left_out) else 0.0) / kept


def maps_of(weights: np.ndarray, reduced: Sequence[PrincipalComponents]) -> np.ndarray:
    """The maps that these columns of weights on the stacked components make."""
    parts = zip(by_dataset(weights.astype(np.float32), reduced), reduced, strict=True)
    return np.asarray(sum(part.T @ own.maps for part, own in parts))


def complete(
    reduced: Sequence[PrincipalComponents],
    joint_maps: np.ndarray,
    changes: list[float],
    rng: np.random.Generator,
) -> Separation:
    """Give each dataset its nearest version of the joint maps, and unmix its rest by Thin ICA."""
    unmixing, ids, histories, fresh = [], [], [changes], count(len(joint_maps))
    for k, own in enumerate(reduced):
        joint, rest = np.empty((0, len(own.maps))), np.eye(len(own.maps))
        if len(joint_maps):
            joint = polar((joint_maps @ own.maps.T).astype(float))[0]
            rest = null_space(joint).T
        rotation, history = thin_ica(rest.astype(np.float32) @ own.maps)
        unmixing.append(np.concatenate([joint, rotation @ rest]))
        ids.append(np.array([*range(len(joint)), *(next(fresh) for _ in rest)]))
        histories.append(history)
        log.info("[%d/%d] %d joint and %d other sources", k + 1, len(reduced), len(joint), len(rest))
    maps = [rows.astype(np.float32) @ own.maps for rows, own in zip(unmixing, reduced, strict=True)]
    largest = [max(step) for step in zip_longest(*histories, fillvalue=0.0)]
    converged = all(history[-1] < TOLERANCE for history in histories)
    return Separation(unmixing, ids, features_of(feature_terms(maps, rng)), largest, converged)
