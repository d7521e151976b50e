"""The MNI152 tissue maps that come with nilearn."""

from functools import cache

import nibabel as nib
import numpy as np
from scipy import ndimage

BLUR_MM = 3.0  # a standard deviation: people's folds are not the template's
STEP = 2  # the maps have voxels of 1 mm
MARGIN = 4


@cache
def tissue_maps() -> tuple[dict[str, np.ndarray], np.ndarray]:
    from nilearn.datasets import GM_MNI152_FILE_PATH, WM_MNI152_FILE_PATH  # slow to import

    images = [nib.Nifti1Image.from_filename(path) for path in (GM_MNI152_FILE_PATH, WM_MNI152_FILE_PATH)]
    grey, white = (np.asarray(one.dataobj)[::STEP, ::STEP, ::STEP] / np.float32(255) for one in images)
    closed = ndimage.binary_closing(np.pad(grey + white > 0.5, MARGIN), iterations=MARGIN - 1)
    brain = ndimage.binary_fill_holes(closed)[3 * (slice(MARGIN, -MARGIN),)].astype(np.float32)
    maps = {"grey": grey, "white": white, "brain": brain}
    blurred = {name: ndimage.gaussian_filter(own, BLUR_MM / STEP) for name, own in maps.items()}
    return blurred, images[0].affine[:3, 3]


def tissues_at(positions: np.ndarray) -> dict[str, np.ndarray]:
    """The probabilities of `grey` and `white` matter, and of lying within the `brain`'s outline."""
    maps, origin = tissue_maps()
    indices = ((positions - origin) / STEP).T
    return {name: ndimage.map_coordinates(own, indices, order=1) for name, own in maps.items()}
