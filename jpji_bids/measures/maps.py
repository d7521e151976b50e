"""The maps that are tested: those of dual regression.

A component or a personal map grows more like the template as a scan gets longer, and changes with the
sources that overlap it. A regression on all time courses at once only gets less noisy.
"""

import numpy as np

from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.measures.windows import windows

ENOUGH_VOXELS = 10_000  # for a median
# Combinations of time courses that are this much smaller than the largest would only amplify noise.
SMALLEST_COURSE = 0.02


def regression_weights(courses: np.ndarray, window: int | None = None) -> np.ndarray:
    """Sources x time: `weights @ data` are the maps, on the scale of the group's, whatever the amplitudes."""
    weights, stretches = np.zeros(courses.T.shape), windows(len(courses), window)
    for rows in stretches:
        piece = courses[rows] - courses[rows].mean(axis=0)
        sizes = np.maximum(piece.std(axis=0), 1e-3 * piece.std() + 1e-30)
        weights[:, rows] += np.linalg.pinv(piece / sizes, SMALLEST_COURSE) / sizes[:, None]
    return weights / len(stretches)


def above_background(maps: np.ndarray) -> np.ndarray:
    """Each map less its median. Zero mean pushes a map's background below zero by the size of its blobs,
    and a test would report that offset as a difference all over the brain.
    """
    return maps - np.median(maps[:, :: max(1, maps.shape[1] // ENOUGH_VOXELS)], axis=1, keepdims=True)


def regression_maps(activity: Activity) -> np.ndarray:
    """Sources x voxels, as float32. The map of a source that is lacking is zero, and what is missing NaN."""
    assert activity.mixing is not None and activity.components is not None
    weights = regression_weights(activity.courses, activity.window) * ~activity.lacks[:, None]
    maps = above_background((weights @ activity.mixing).astype(np.float32) @ activity.components)
    if activity.unseen is not None:
        maps[np.ix_(~activity.lacks, np.asarray(activity.missing))] = maps[activity.unseen] = np.nan
    return maps


MEASURE = Measure(
    name="map",
    compute=regression_maps,
    of="voxels",
    subject="Its map",
    meaning="its map",
    axis="the map at its peak",
    rank=40,
)
