"""The grids that sources are drawn on."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import binary_fill_holes, distance_transform_edt, gaussian_filter, map_coordinates

from jpji_bids.spaces.volume.smoothing import FWHM_PER_SIGMA

SLICE_WIDTH = 192.0  # mm
# The field of view of the MNI152NLin2009cAsym template, in mm.
MNI_ORIGIN = np.array([-96.0, -132.0, -78.0])
MNI_EXTENT = np.array([192.0, 228.0, 192.0])
BRAIN_LEVEL = 0.2  # of the template's brightest voxel


@dataclass(frozen=True, eq=False)
class Canvas:
    mask: np.ndarray  # 2-D or 3-D; its True cells, in C order, are the voxels
    origin: np.ndarray  # of the first cell, in mm
    voxel_size: float

    @property
    def positions(self) -> np.ndarray:
        """voxels x axes, in mm. The first axis runs from left to right, and is 0 at the midline."""
        return self.origin + self.voxel_size * np.argwhere(self.mask)

    @property
    def depths(self) -> np.ndarray:
        """Each voxel's distance from the edge of the mask, in mm."""
        return self.voxel_size * distance_transform_edt(self.mask)[self.mask]

    @property
    def affine(self) -> np.ndarray:
        affine = np.diag([self.voxel_size] * 3 + [1.0])
        affine[: len(self.origin), 3] = self.origin
        return affine

    def smooth_noise(self, volumes: int, fwhm: float, rng: np.random.Generator) -> np.ndarray:
        sigma = fwhm / FWHM_PER_SIGMA / self.voxel_size
        fields = (rng.standard_normal(self.mask.shape, np.float32) for _ in range(volumes))
        return np.array([gaussian_filter(field, sigma, mode="wrap")[self.mask] for field in fields])


@cache
def slice_space(voxel_size: float) -> Canvas:
    """A disc that fills a square image, as in SimTB."""
    axis = np.linspace(-1, 1, round(SLICE_WIDTH / voxel_size))
    origin = np.full(2, -voxel_size * (len(axis) - 1) / 2)
    return Canvas(np.hypot(axis[:, None], axis) <= 1, origin, voxel_size)


@cache
def brain_space(voxel_size: float) -> Canvas:
    """The outline of the MNI template that comes with nilearn."""
    from nilearn.datasets import load_mni152_template  # slow to import, and a slice does without it

    template = load_mni152_template()
    cells = np.moveaxis(np.indices(tuple((MNI_EXTENT // voxel_size + 1).astype(int))), 0, -1)
    in_template = MNI_ORIGIN + voxel_size * cells - template.affine[:3, 3]  # its voxels are 1 mm
    brightness = map_coordinates(np.asarray(template.dataobj), np.moveaxis(in_template, -1, 0), order=1)
    return Canvas(binary_fill_holes(brightness > BRAIN_LEVEL * brightness.max()), MNI_ORIGIN, voxel_size)
