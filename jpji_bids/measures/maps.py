"""The maps that are tested, from a prewhitened regression of each dataset on all its time courses."""

import numpy as np

from jpji_bids.decomposition.ica import voxel_sample
from jpji_bids.decomposition.personal import ridge_weights
from jpji_bids.decomposition.reduction import standardise
from jpji_bids.measures.definition import Activity, Measure, equal_stretches

MEDIAN_VOXELS = 10_000  # are enough for a median
# It is lighter than the personal maps' ridge. With more, a map takes in the sources whose time courses follow
# its own, and their variation between people hides a local change.
TEST_RIDGE = 0.1
# Of the noise, between successive volumes. All scans get one filter, so that none can pass for a difference.
AUTOCORRELATION = 0.3


def _prewhitened(series: np.ndarray) -> np.ndarray:
    """Time x anything, less its first-order autoregression. It is one volume shorter."""
    return series[1:] - AUTOCORRELATION * series[:-1]


def maps_to_test(activity: Activity, relative_noise: np.ndarray | None = None) -> np.ndarray:
    """Sources x voxels, as float32. The map of a source that is lacking is zero, and what is missing NaN.

    Each z-scored map loses its median. Zero mean pushes a map's background below zero by the size of its
    blobs, and a test would report that offset as a difference all over the brain.

    The data were divided by their own noise, whose estimate takes in some of a weak source. That would dent
    the other maps in those who hold it. So the `relative_noise` is put back, and all have the study's scale.
    """
    assert activity.mixing is not None and activity.components is not None
    stretches = equal_stretches(len(activity.courses), activity.window)
    maps = np.zeros((activity.courses.shape[1], activity.components.shape[1]), np.float32)
    for rows in stretches:
        courses = _prewhitened(activity.courses[rows])
        weights = ridge_weights(courses, TEST_RIDGE) @ _prewhitened(activity.mixing[rows])
        fitted = weights.astype(np.float32) @ activity.components
        maps += standardise(fitted if relative_noise is None else fitted * relative_noise) / len(stretches)
    maps -= np.median(voxel_sample(maps, MEDIAN_VOXELS), axis=1, keepdims=True)
    maps[activity.lacks] = 0
    if activity.unseen is not None:
        maps[np.ix_(~activity.lacks, np.asarray(activity.missing))] = maps[activity.unseen] = np.nan
    return maps


MEASURE = Measure(
    name="map",
    compute=maps_to_test,
    of="voxels",
    subject="Its map",
    meaning="its map",
    axis="the map at its peak",
    rank=52,  # after connectivity, since a ridge map takes in the sources that follow its time course
)
