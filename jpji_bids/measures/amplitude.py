"""How large each source's part of a dataset is."""

from operator import attrgetter

import numpy as np

from jpji_bids.decomposition.ica import voxel_sample
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.measures.definition import Measure, equal_stretches

MEDIAN_VOXELS = 10_000  # are enough for a median
LEAST_REST = 1e-4  # of the data's variance; noise-free data leave none
LEAST_MAP = 0.5  # the variance of a dataset's map, where the group's has 1
# Combinations of time courses that are this much smaller than the largest would only amplify noise.
SMALLEST_COURSE = 0.02


def contributions(courses: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Each time course's standard deviation, times the size of the dataset's own map less its noise.

    `courses` is time x sources, and `mixing` the data as time x principal components. The course alone would
    be smaller the less the dataset's map is like the group's.
    """
    courses = courses - courses.mean(axis=0)
    mixing = mixing - mixing.mean(axis=0)
    sizes = np.maximum(courses.std(axis=0), 1e-3 * courses.std() + 1e-30)
    weights = np.linalg.pinv(courses / sizes, SMALLEST_COURSE) / sizes[:, None]  # of dual regression
    maps = weights @ mixing
    free = min(len(mixing) - 1, mixing.shape[1]) - len(weights)
    noise = np.sum(weights**2, axis=1) * np.sum((mixing - courses @ maps) ** 2) / free if free > 0 else 0
    return courses.std(axis=0) * np.sqrt(np.maximum(np.sum(maps**2, axis=1) - noise, LEAST_MAP))


def amplitudes(dataset: PrincipalComponents, courses: np.ndarray, shared_maps: np.ndarray) -> np.ndarray:
    """The size of each source's part of the data, over that of what they all leave in the median voxel.

    `courses` is time x sources, and `shared_maps` sources x voxels.
    Unlike the total variance or the other amplitudes, that unit does not move when a source does.
    """
    both = np.hstack([dataset.mixing, -courses])
    factor = np.linalg.qr(both - both.mean(axis=0)).R.astype(np.float32)
    left = factor @ np.vstack([voxel_sample(maps, MEDIAN_VOXELS) for maps in (dataset.maps, shared_maps)])
    rest = np.median(np.sum(left**2, axis=0)) + dataset.variances[len(dataset.maps) :].sum()
    unit = np.sqrt(max(rest, LEAST_REST * dataset.variances.sum()) / len(courses))
    return contributions(courses, dataset.mixing) / unit


def logarithm(sizes: np.ndarray) -> np.ndarray:
    """It stays finite for a source that has no amplitude at all."""
    return np.log(np.maximum(sizes, 1e-6))


def window_shift(courses: np.ndarray, mixing: np.ndarray, window: int) -> np.ndarray:
    """How the logarithms of the amplitudes change if they are measured in windows."""
    stretches = [slice(None), *equal_stretches(len(courses), window)]
    whole, *parts = np.log([contributions(courses[rows], mixing[rows]) + 1e-30 for rows in stretches])
    return np.mean(parts, axis=0) - whole


MEASURE = Measure(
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
