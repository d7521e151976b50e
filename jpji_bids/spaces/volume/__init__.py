"""Voxels on a grid, in NIfTI files."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nibabel.processing import resample_from_to
from scipy import ndimage
from scipy.sparse import csr_array

from jpji_bids.errors import BadData
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.interface import Image, Mismatch, Sampler, Space
from jpji_bids.spaces.volume import masks, nifti, smoothing
from jpji_bids.spaces.volume.packing import Packing

GRID_TOLERANCE = 0.05  # of a voxel; affines that differ by rounding stay within it
ALIGNED = 2  # NIfTI's code for an unnamed space


@dataclass(frozen=True, eq=False)
class Volume(Space):
    affine: np.ndarray
    space_code: int = ALIGNED
    extension = ".nii.gz"
    extent_power = 0.5
    noun = "voxels"
    all_tissues = True
    mismatch = Mismatch(
        "grid", "lie on another grid", "resample them all with --voxel-size", "for all with one --voxel-size"
    )

    @property
    def located(self) -> bool:
        return True

    @property
    def voxel_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def filled(self, values: np.ndarray, dtype: type) -> np.ndarray:
        volume: np.ndarray = np.zeros(self.mask.size, dtype)
        volume[self.stored_places] = values
        return volume.reshape(self.mask.shape, order="F")

    def header(self, maps: np.ndarray) -> nib.Nifti1Header:
        header = nib.Nifti1Header()
        header.set_data_shape((*self.mask.shape, *maps.shape[:-1]))
        header.set_data_dtype(np.uint8 if maps.dtype == bool else np.float32)
        header.set_qform(self.affine, self.space_code)
        header.set_sform(self.affine, self.space_code)
        header.set_xyzt_units("mm")
        return header

    @cached_property
    def packing(self) -> Packing:
        return Packing.of(self.stored_places, self.mask.size)

    def write(self, files: Transaction, path: Path, maps: np.ndarray, names: Sequence[str] = ()) -> None:
        header, rows = self.header(maps), np.atleast_2d(maps)
        with files.open(path) as file:
            # Masks and thresholded maps do shrink.
            if maps.dtype == bool or np.count_nonzero(rows[0]) < self.size / 2:
                volumes = (self.filled(row, header.get_data_dtype()).T for row in rows)
                nifti.write_volumes(file, volumes, header)
            else:
                start = io.BytesIO()
                header.write_to(start)
                self.packing.write(file, start.getvalue(), rows)

    def write_series(self, files: Transaction, path: Path, data: np.ndarray, repetition_time: float) -> None:
        """A run, compressed as a pipeline would, so that it is as slow to read."""
        header = self.header(data)
        header.set_zooms((*self.voxel_sizes, repetition_time))
        header.set_xyzt_units("mm", "sec")
        with files.open(path) as file:
            nifti.write_volumes(file, (self.filled(row, np.float32).T for row in data), header)

    def matches(self, other: Space) -> bool:
        if not isinstance(other, Volume) or self.mask.shape != other.mask.shape:
            return False
        corners = np.array([[*corner, 1] for corner in product(*((0, size) for size in self.mask.shape))])
        apart = np.linalg.norm(corners @ (self.affine - other.affine).T, axis=1).max()
        return apart < GRID_TOLERANCE * self.voxel_sizes.min()

    def __str__(self) -> str:
        sizes = "x".join(f"{size:.3g}" for size in self.voxel_sizes)
        origin = ", ".join(f"{value:.4g}" for value in self.affine[:3, 3])
        axes = "".join(map(str, nib.aff2axcodes(self.affine)))
        return f"{'x'.join(map(str, self.mask.shape))} voxels of {sizes} mm, {axes}, from ({origin})"

    def read(self, image: Image) -> np.ndarray:
        volume_of(image)
        return super().read(image)

    def nearest_values(self, image: Image) -> np.ndarray:
        grid = volume_of(image)
        values = np.nan_to_num(image.only_volume().astype(np.float32))
        if image.space.matches(self):
            return values
        source, target = nib.Nifti1Image(values, grid.affine), (self.mask.shape, self.affine)
        return np.asarray(resample_from_to(source, target, order=0).dataobj)

    def covered_by(self, other: Space) -> Space:
        everywhere = self.within(np.ones(self.mask.shape, bool)).positions()
        shares = other.sampler(np.ones(other.size), smooth=True)(everywhere)
        return self.within(shares.reshape(self.mask.shape) > 0.9)

    def interpolated(self, values: np.ndarray, other: Space) -> np.ndarray:
        """By cubic splines, which add next to no blur."""
        assert isinstance(other, Volume)
        return sample(other.filled(values, np.float32), other.affine, 3, self.positions())

    def brain_mask(self, run: Image, skull_stripped: bool) -> np.ndarray:
        return masks.compute_mask(run.stream(), skull_stripped)

    def resampled(self, size: float | None) -> "Volume":
        shape, affine = smoothing.resampled_grid(self.mask.shape, self.affine, size)
        return Volume(np.broadcast_to(True, shape), affine, self.space_code)

    def smooth(self, run: Image, fwhm: float, size: float | None) -> tuple[np.ndarray, Space, np.ndarray]:
        volumes = run.stream()
        data, mask, level = smoothing.smooth_series(volumes, run.volumes, self.mask, self.affine, fwhm, size)
        return data, self.resampled(size).within(mask), level

    def neighbours(self) -> csr_array:
        """They share a face."""
        padded = np.pad(self.mask, 1)
        places, numbers = np.flatnonzero(padded), np.full(padded.size, -1, np.int32)
        numbers[places] = np.arange(self.size)
        steps = np.cumprod([1, *padded.shape[:0:-1]])
        around = numbers[places[:, None] + np.append(-steps[::-1], steps)]
        ends = np.append(0, np.cumsum((inside := around >= 0).sum(axis=1))).astype(np.int32)
        return csr_array((np.ones(ends[-1], bool), around[inside], ends), (self.size, self.size))

    def edge(self, depth: float) -> np.ndarray:
        thick = np.array(self.mask.shape) > 2  # a single slice has no edge above or below
        padded = np.pad(self.mask, [(int(t), int(t)) for t in thick])
        depths = ndimage.distance_transform_edt(padded, self.voxel_sizes)[padded]
        return depths <= max(depth, self.voxel_sizes[thick].max(initial=0)) * 1.001

    def positions(self) -> np.ndarray:
        return (self.affine[:3, :3] @ np.array(np.nonzero(self.mask), float) + self.affine[:3, 3:]).T

    def extents(self) -> np.ndarray:
        return np.full(self.size, abs(np.linalg.det(self.affine[:3, :3])))

    def voxel_affine(self) -> np.ndarray:
        return self.affine

    def sampler(self, values: np.ndarray, smooth: bool) -> Sampler:
        return partial(sample, self.filled(values, np.float32), self.affine, int(smooth))


def volume_of(image: Image) -> Volume:
    if not isinstance(image.space, Volume):
        raise BadData(f"{image.path} is not a volume, as the runs are: give a NIfTI image.")
    return image.space


def open_nifti(path: Path) -> Image:
    loaded, shape, unit = nifti.read_header(path)
    code = int(loaded.header["sform_code"]) or int(loaded.header["qform_code"]) or ALIGNED
    space = Volume(np.broadcast_to(True, shape[:3]), nifti.in_millimetres(loaded), code)
    image = nifti.Nifti(path, space, shape[3], float(loaded.header["pixdim"][4]), unit, loaded.dataobj)
    nifti.check_length(image)
    return image


def sample(volume: np.ndarray, affine: np.ndarray, order: int, points: np.ndarray) -> np.ndarray:
    indices = np.moveaxis(apply_affine(np.linalg.inv(affine), points), -1, 0)
    return ndimage.map_coordinates(volume, indices, np.float32, order, "grid-constant")


@cache
def mni_brain() -> Sampler:
    """The MNI152 brain that comes with nilearn, as grey levels."""
    from nilearn.datasets import load_mni152_template  # slow to import

    image = load_mni152_template(resolution=1)
    return partial(sample, (205 * np.asarray(image.dataobj)).astype(np.uint8), image.affine, 1)
