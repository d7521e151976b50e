"""A brain mask, computed from a run."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

CLIP_FRACTION = 0.3  # of the brain's median brightness
BASELINE_TO_RANGE = 1.5  # below this, the mean has been removed and says nothing of where the brain is


def compute_mask(volumes: Iterable[np.ndarray], skull_stripped: bool) -> np.ndarray:
    """The voxels that vary; of an image that still shows the whole head, the bright ones among them."""
    stream = iter(volumes)
    low = next(stream).astype(np.float32)
    high = low.copy(order="K")
    for volume in stream:
        np.minimum(low, volume, out=low)
        np.maximum(high, volume, out=high)
    varying = np.isfinite(low) & np.isfinite(high) & (high > low)
    if skull_stripped or not varying.any():
        return varying
    level = np.where(varying, low, 0) / 2 + np.where(varying, high, 0) / 2
    bright = level > clip_level(level[varying])
    if not bright.any() or np.median(level[bright]) < BASELINE_TO_RANGE * np.median(
        high[bright] - low[bright]
    ):
        return varying
    pieces, _ = ndimage.label(bright)
    sizes = np.bincount(pieces[bright])
    return varying & ndimage.binary_fill_holes((sizes >= sizes.max() / 10)[pieces])


def clip_level(values: np.ndarray) -> float:
    """The level that is a fixed fraction of the median of the values above it."""
    level = CLIP_FRACTION * float(np.percentile(values, 98))
    for _ in range(10):
        if (values > level).any():
            level = CLIP_FRACTION * float(np.median(values[values > level]))
    return level
