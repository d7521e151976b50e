"""The maps that are tested: the personal maps, from a ridge regression on all the time courses."""

import numpy as np

from jpji_bids.decomposition.ica import voxel_sample
from jpji_bids.decomposition.personal import ridge_weights
from jpji_bids.decomposition.reduction import standardise
from jpji_bids.measures.definition import Activity, Measure, equal_stretches

MEDIAN_VOXELS = 10_000  # are enough for a median


def maps_to_test(activity: Activity) -> np.ndarray:
    """Sources x voxels, as float32. The map of a source that is lacking is zero, and what is missing NaN.

    Each z-scored map loses its median. Zero mean pushes a map's background below zero by the size of its
    blobs, and a test would report that offset as a difference all over the brain.
    """
    assert activity.mixing is not None and activity.components is not None
    stretches = equal_stretches(len(activity.courses), activity.window)
    maps = np.zeros((activity.courses.shape[1], activity.components.shape[1]), np.float32)
    for rows in stretches:
        weights = ridge_weights(activity.courses[rows]) @ activity.mixing[rows]
        maps += standardise(weights.astype(np.float32) @ activity.components) / len(stretches)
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
