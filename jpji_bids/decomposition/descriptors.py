"""What is reported about sources, whichever algorithm found them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import polar

from jpji_bids.decomposition.cumulants import feature_term
from jpji_bids.decomposition.projections import contribution, projection
from jpji_bids.decomposition.reduction import PrincipalComponents

FEWEST_SPARE = 5


@dataclass(frozen=True)
class MapMeasures:
    """Of each map of one dataset."""

    skews: np.ndarray
    variances: np.ndarray  # the share of the dataset's variance
    features: np.ndarray  # 0 if it is individual


def held_weights(unmixing: np.ndarray, ids: np.ndarray, shared: int) -> np.ndarray:
    """Shared sources x components: the dataset's row for each source that it holds, or zeros."""
    return (np.arange(shared)[:, None] == ids) @ unmixing


def courses_of(dataset: PrincipalComponents, unmixing: np.ndarray) -> np.ndarray:
    """Time x maps, by least squares."""
    return dataset.mixing @ np.linalg.pinv(unmixing)


def measure(
    dataset: PrincipalComponents, unmixing: np.ndarray, ids: np.ndarray, sums: np.ndarray, sizes: np.ndarray
) -> MapMeasures:
    """`sums` are those of the members' maps of each shared source, and `sizes` their numbers."""
    maps = contribution(dataset, unmixing)
    skews = np.array([(row_map * row_map) @ row_map for row_map in maps]) / maps.shape[1]
    # Correlated maps would count their overlap twice. The nearest uncorrelated ones divide it.
    variances = np.sum((dataset.mixing @ polar(unmixing)[0].T) ** 2, axis=0) / dataset.variances.sum()
    features = np.zeros(len(maps))
    for row in np.flatnonzero(ids < len(sums)):
        partners = int(sizes[ids[row]]) - 1
        features[row] = partners * feature_term(maps[row], (sums[ids[row]] - maps[row]) / partners)
    return MapMeasures(skews, variances, features)


def share_left_out(dataset: PrincipalComponents, order: int, shared_maps: np.ndarray) -> np.ndarray:
    """How much of each group map lies in the components just beyond the dataset's order."""
    projected = projection(dataset.leading(order + max(FEWEST_SPARE, order // 4)), shared_maps)
    return np.sum(projected[:, order:] ** 2, axis=1)
