"""What sources are drawn on: a slice, a brain, or the cortex with a few subcortical structures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_fill_holes, distance_transform_edt, gaussian_filter, map_coordinates

from jpji_bids.spaces.mesh import BrainModels, Structure
from jpji_bids.spaces.surface import Surface, smoothing
from jpji_bids.spaces.surface.cifti import Cifti
from jpji_bids.spaces.surface.gifti import Gifti, whole_hemispheres
from jpji_bids.spaces.surface.meshes import DENSITIES, from_files, fsaverage5, medial_wall
from jpji_bids.spaces.volume import Volume
from jpji_bids.spaces.volume.smoothing import FWHM_PER_SIGMA

SLICE_WIDTH = 192.0  # mm
# The field of view of the MNI152NLin2009cAsym template, in mm.
MNI_ORIGIN = np.array([-96.0, -132.0, -78.0])
MNI_EXTENT = np.array([192.0, 228.0, 192.0])
BRAIN_LEVEL = 0.2  # of the template's brightest voxel
MNI_CODE = 4  # in a NIfTI header
# Ellipsoids in about the right places of the right hemisphere: their centres and radii, in mm.
SUBCORTEX = {
    "THALAMUS": ((12, -18, 7), (10, 16, 10)),
    "PUTAMEN": ((28, 2, 0), (6, 16, 11)),
    "CEREBELLUM": ((25, -62, -38), (23, 22, 16)),
}
OUTLINE_MM = 5.0


@dataclass(frozen=True, eq=False)
class Canvas:
    mask: np.ndarray  # 2-D or 3-D; its True cells, in C order, are the voxels
    origin: np.ndarray  # of the first cell, in mm
    voxel_size: float

    @cached_property
    def positions(self) -> np.ndarray:
        """voxels x axes, in mm. The first axis runs from left to right, and is 0 at the midline."""
        return self.origin + self.voxel_size * np.argwhere(self.mask)

    @cached_property
    def depths(self) -> np.ndarray:
        """Each voxel's distance from the edge of the mask, in mm."""
        return self.voxel_size * distance_transform_edt(self.mask)[self.mask]

    @property
    def affine(self) -> np.ndarray:
        affine = np.diag([self.voxel_size] * 3 + [1.0])
        affine[: len(self.origin), 3] = self.origin
        return affine

    @property
    def space(self) -> Volume | Surface:
        """Which writes its files."""
        return Volume(self.mask, self.affine, MNI_CODE)

    def smooth_noise(self, volumes: int, fwhm: float, rng: np.random.Generator) -> np.ndarray:
        """Volumes x voxels of white noise, smoothed in space by a Gaussian of `fwhm` mm."""
        sigma = fwhm / FWHM_PER_SIGMA / self.voxel_size
        fields = (rng.standard_normal(self.mask.shape, np.float32) for _ in range(volumes))
        return np.array([gaussian_filter(field, sigma, mode="wrap")[self.mask] for field in fields])


@cache
def slice_canvas(voxel_size: float) -> Canvas:
    """A disc that fills a square image, as in SimTB."""
    axis = np.linspace(-1, 1, round(SLICE_WIDTH / voxel_size))
    origin = np.full(2, -voxel_size * (len(axis) - 1) / 2)
    return Canvas(np.hypot(axis[:, None], axis) <= 1, origin, voxel_size)


@cache
def brain_canvas(voxel_size: float) -> Canvas:
    """The outline of the MNI template that comes with nilearn."""
    from nilearn.datasets import load_mni152_template  # slow to import, and a slice does without it

    template = load_mni152_template()
    cells = np.moveaxis(np.indices(tuple((MNI_EXTENT // voxel_size + 1).astype(int))), 0, -1)
    in_template = MNI_ORIGIN + voxel_size * cells - template.affine[:3, 3]  # its voxels are 1 mm
    brightness = map_coordinates(np.asarray(template.dataobj), np.moveaxis(in_template, -1, 0), order=1)
    return Canvas(binary_fill_holes(brightness > BRAIN_LEVEL * brightness.max()), MNI_ORIGIN, voxel_size)


@dataclass(frozen=True, eq=False)
class CortexCanvas(Canvas):
    """Its mask is a row of places, as in the files."""

    surface: Surface
    template: str

    @cached_property
    def positions(self) -> np.ndarray:
        return self.surface.positions()

    @cached_property
    def depths(self) -> np.ndarray:
        """Below the outline of the brain."""
        brain = brain_canvas(OUTLINE_MM)
        depths = np.zeros(brain.mask.shape)
        depths[brain.mask] = brain.depths
        return map_coordinates(depths, (self.positions - brain.origin).T / OUTLINE_MM, order=1)

    @property
    def space(self) -> Surface:
        return self.surface

    def smooth_noise(self, volumes: int, fwhm: float, rng: np.random.Generator) -> np.ndarray:
        white = self.surface.filled(rng.standard_normal((volumes, self.surface.size), np.float32))
        kernel = self.surface.kernel(fwhm / FWHM_PER_SIGMA)
        return smoothing.smooth_table(white, self.mask, kernel)[self.mask].T


def cortex_canvas(subcortex: bool, voxel_size: float, meshes: Sequence[Path] = ()) -> CortexCanvas:
    """On the fsaverage5 that comes with nilearn, or on the `meshes`."""
    source = from_files("", meshes[:1], meshes[-1:]) if meshes else fsaverage5()
    models = whole_hemispheres(*(len(mesh.points) for mesh in source.load()))
    names = {10242: "fsaverage5", 40962: "fsaverage6"} | dict.fromkeys(DENSITIES["fsLR"], "fsLR")
    template = names.get(models.structures[0].mesh_size, "custom")
    pairs = zip(models.structures, source.load(), strict=True)
    cortex = [~medial_wall(template, hemisphere, mesh) for hemisphere, mesh in pairs]
    surface: Surface = Gifti(np.concatenate(cortex), models, source)
    if subcortex:
        grid = Canvas(np.ones((MNI_EXTENT // voxel_size + 1).astype(int), bool), MNI_ORIGIN, voxel_size)
        kept = zip(models.structures, cortex, strict=True)
        sheets = [Structure(whole.name, np.flatnonzero(mask), whole.mesh_size) for whole, mask in kept]
        models = BrainModels((*sheets, *_ellipsoids(grid)), grid.mask.shape, grid.affine)
        surface = Cifti(np.ones(models.size, bool), models, source)
    return CortexCanvas(surface.mask, MNI_ORIGIN, voxel_size, surface, template)


def _ellipsoids(grid: Canvas) -> Iterator[Structure]:
    for name, (centre, radii) in SUBCORTEX.items():
        for side, mirror in (("LEFT", [-1, 1, 1]), ("RIGHT", [1, 1, 1])):
            is_inside = np.linalg.norm((grid.positions * mirror - centre) / radii, axis=1) < 1
            if len(voxels := np.argwhere(grid.mask)[is_inside]):
                yield Structure(f"{name}_{side}", voxels[np.lexsort(voxels.T)])
