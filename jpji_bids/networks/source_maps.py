"""Every dataset gets a map for every shared source, so that everybody enters the tests."""

import numpy as np

ENOUGH_VOXELS = 10_000  # for a median


def above_background(maps: np.ndarray) -> np.ndarray:
    """Each map less its median. Zero mean pushes a map's background below zero by the size of its blobs,
    and a test would report that offset as a difference all over the brain.
    """
    return maps - np.median(maps[:, :: max(1, maps.shape[1] // ENOUGH_VOXELS)], axis=1, keepdims=True)


def source_weights(components: np.ndarray, source_ids: np.ndarray, shared_maps: np.ndarray) -> np.ndarray:
    """sources x components: `weights @ components` are the dataset's maps of the shared sources.

    A member's is its own component. A non-member's is the part of the group map that its individual
    components reproduce, in a regression on all its components. That is near zero unless the source
    was narrowly missed, and has nothing of the dataset's other shared sources in it.
    """
    covariance = (components @ components.T).astype(float)
    weights = np.linalg.lstsq(covariance, components @ shared_maps.T)[0].T
    rows = np.flatnonzero(source_ids < len(shared_maps))
    weights[:, rows] = 0
    weights[source_ids[rows]] = np.eye(len(components))[rows]
    return weights.astype(np.float32)
