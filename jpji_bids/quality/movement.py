"""How an image changes when the head moves a little, from which small movements can be read."""

import numpy as np

from jpji_bids.spaces.interface import Space

SHORTEST_STEP_MM = 4.0  # slopes over shorter steps would follow folds that people do not share


def slopes(image: np.ndarray, space: Space, points: np.ndarray) -> np.ndarray:
    """Points x 3: a volume's change per mm along x, y and z. Zero where a step would leave the mask."""
    step = max(SHORTEST_STEP_MM, float(np.cbrt(space.extents()[0])))
    ends = points[:, None] + step * np.array([1, -1])[:, None, None, None] * np.eye(3)
    ahead, behind = space.sampler(image, smooth=True)(ends)
    inside = space.sampler(np.ones(space.size), smooth=True)(ends).min(axis=0) > 0.99
    return np.where(inside, (ahead - behind) / (2 * step), 0)


def movement_patterns(image: np.ndarray, space: Space, points: np.ndarray) -> np.ndarray:
    """Points x 12: what shifts, turns, stretches and shears add to the image at the points.

    This is the first-order expansion that realignment uses (Friston et al., 1995). The first three
    columns are shifts of 1 mm along x, y and z. The others move the typical point by about as much.
    """
    offsets = points - points.mean(axis=0)
    offsets /= np.maximum(offsets.std(axis=0), 1e-6)
    along = -slopes(image, space, points)
    return np.hstack([along, *(along * offsets[:, [axis]] for axis in range(3))])


def displacement(amounts: np.ndarray) -> np.ndarray:
    """From ... x 12 amounts of the patterns to the root mean square movement of the points, in mm."""
    return np.linalg.norm(amounts, axis=-1)
