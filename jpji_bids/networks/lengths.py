"""Comparing conditions of unequal length.

A longer dataset shows every source more clearly, so a plain comparison would find differences where there
are none. Each person's datasets are therefore cut to one length, and measured again against the group maps.
"""

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.stats.contrasts import Contrast

UNEQUAL = 0.02  # of the mean length


def needs_matching(contrast: Contrast, volumes: np.ndarray) -> bool:
    """An interaction needs none, since the lengths differ alike in both groups."""
    difference = abs(np.mean(contrast.weights @ volumes))
    return contrast.kind == "conditions" and difference > UNEQUAL * np.mean(volumes)


def matched_sizes(weights: csr_array, volumes: np.ndarray, orders: np.ndarray) -> dict[int, tuple[int, int]]:
    """For each dataset in the contrast, its participant's fewest volumes and highest order."""
    sizes: dict[int, tuple[int, int]] = {}
    for own in np.split(weights.indices, weights.indptr[1:-1]):
        sizes |= dict.fromkeys(own.tolist(), (int(volumes[own].min()), int(orders[own].max())))
    return sizes


def closest_maps(whitened: np.ndarray, shared_maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dataset's closest match to each group map, and its correlation with that map: the strength."""
    weights = shared_maps @ whitened.T / whitened.shape[1]
    return standardise(weights @ whitened), np.linalg.norm(weights, axis=1)
