"""Every dataset gets a map for every shared source, so that everybody enters the tests."""

import numpy as np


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
