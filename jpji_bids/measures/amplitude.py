"""How large each source's part of a dataset is."""

from operator import attrgetter

import numpy as np

from jpji_bids.decomposition.ica import voxel_sample
from jpji_bids.decomposition.personal import ridge_weights
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.measures.definition import Measure, equal_stretches

MEDIAN_VOXELS = 10_000  # are enough for a median
LEAST_REST = 1e-4  # of the data's variance; noise-free data leave none
# Half of a filtered scan can have fewer dimensions than sources. From 0.1 to 0.5 the power is the same.
HALVES_RIDGE = 0.25


def amplitudes(
    dataset: PrincipalComponents, courses: np.ndarray, shared_maps: np.ndarray, window: int | None = None
) -> np.ndarray:
    """The size of each source's part of the data, over that of what they all leave in the median voxel.

    `courses` is time x sources, and `shared_maps` sources x voxels. A size is the course's standard deviation
    times the size of the dataset's own map. Unlike the total variance or the other amplitudes, the unit does
    not move when a source does. With a `window`, it is the geometric mean over stretches of so many volumes.
    """
    components, shared = (voxel_sample(maps, MEDIAN_VOXELS) for maps in (dataset.maps, shared_maps))
    shared = shared.astype(np.float32, copy=False)
    left = components - components @ shared.T @ np.linalg.pinv(shared @ shared.T, 1e-4) @ shared
    volumes, count = dataset.mixing.shape
    stored, unstored = np.split(dataset.variances, [count])
    # The halves' noise cancels only over all components, so the part of the unstored ones is taken off.
    products = left @ left.T / left.shape[1] - np.diag(dataset.unstored_noise / stored)
    found = []
    for rows in equal_stretches(volumes, window):
        mixing = dataset.mixing[rows] - dataset.mixing[rows].mean(axis=0)
        factor = np.linalg.qr(mixing).R.astype(np.float32)
        rest = np.median(np.sum((factor @ left) ** 2, axis=0)) / len(mixing) + unstored.sum() / volumes
        unit = np.sqrt(max(rest, LEAST_REST * dataset.variances.sum() / volumes))
        found.append(courses[rows].std(axis=0) * _map_sizes(courses[rows], mixing, products) / unit)
    return np.exp(logarithm(np.array(found)).mean(axis=0))


def _map_sizes(courses: np.ndarray, mixing: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The standard deviation of each of the dataset's own maps, where the group's has 1.

    A time course alone is smaller the less the dataset's map is like the group's. Each half of the time x
    components `mixing` gives the map's departure from the group's. Their product is its variance, free of
    noise, whatever the scan's length or filter. `products` is the covariance of the components' departures.
    """
    departures = []
    for half in np.array_split(np.arange(len(courses)), 2):
        weights = ridge_weights(courses[half], HALVES_RIDGE)
        shrinkage = np.sum(weights * courses[half].T, axis=1, keepdims=True)
        departures.append(weights @ mixing[half] / np.where(shrinkage > 0, shrinkage, np.inf))
    return np.sqrt(1 + np.maximum(np.sum(departures[0] @ products * departures[1], axis=1), 0))


def logarithm(sizes: np.ndarray) -> np.ndarray:
    """It stays finite for a source that has no amplitude at all."""
    return np.log(np.maximum(sizes, 1e-6))


AMPLITUDE = Measure(
    name="amplitude",
    compute=attrgetter("log_amplitude"),  # the decomposition stores the `amplitudes`, as it has the maps
    subject="Its amplitude",
    meaning="its log amplitude",
    column="log_amplitude",
    axis="log amplitude",
    rank=30,
    is_log_size=True,
    pattern_weight=0.4,
)
