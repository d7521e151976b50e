"""How an image changes when the head moves a little, from which small movements can be read."""

import numpy as np

from jpji_bids.spaces.interface import Space

SHORTEST_STEP_MM = 4.0  # slopes over shorter steps would follow folds that people do not share


def nearest_columns(space: Space, points: np.ndarray) -> np.ndarray:
    """For ... x 3 points in mm, the column of a volume in which each lies; -1 outside the mask."""
    return space.sampler(1 + np.arange(space.size), smooth=False)(points).astype(int) - 1


def movement_patterns(image: np.ndarray, space: Space, columns: np.ndarray) -> np.ndarray:
    """Columns x 12: what shifts, turns, stretches and shears add to a volume's image in these columns.

    This is the first-order expansion that realignment uses (Friston et al., 1995). The first three are
    shifts of 1 mm along x, y and z, and the others move the typical voxel by about as much. They are zero
    at the mask's edge, where the image's slope is not known.
    """
    positions, step = space.positions(), max(SHORTEST_STEP_MM, float(np.cbrt(space.extents()[0])))
    points = positions[columns]
    ahead, behind = nearest_columns(
        space, points[:, None] + step * np.array([np.eye(3), -np.eye(3)])[:, None]
    )
    apart = positions[ahead, range(3)] - positions[behind, range(3)]
    known = (ahead >= 0) & (behind >= 0) & (apart > 0)
    along = np.divide(image[behind] - image[ahead], apart, out=np.zeros(apart.shape), where=known)
    offsets = points - points.mean(axis=0)
    offsets /= np.maximum(offsets.std(axis=0), 1e-6)
    return np.hstack([along, *(along * offsets[:, [axis]] for axis in range(3))])


def displacement(amounts: np.ndarray) -> np.ndarray:
    """From ... x 12 amounts of the patterns to the root mean square movement of the points, in mm."""
    return np.linalg.norm(amounts, axis=-1)
