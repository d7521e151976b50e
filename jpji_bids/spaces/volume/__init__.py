"""Voxels on a grid, in NIfTI files."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nibabel.processing import resample_from_to
from scipy import ndimage
from scipy.sparse import csr_array

from jpji_bids.errors import BadData
from jpji_bids.files.content import mni152_file
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.interface import Image, Mismatch, Sampler, Space
from jpji_bids.spaces.volume import nifti, smoothing

GRID_TOLERANCE = 0.05  # of a voxel; affines that differ by rounding stay within it
ALIGNED = 2  # NIfTI's code for an unnamed space
CLIP_FRACTION = 0.3  # of the brain's median brightness
BASELINE_TO_RANGE = 1.5  # below this, the mean has been removed and says nothing of where the brain is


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

    def write(self, files: Transaction, path: Path, maps: np.ndarray, names: Sequence[str] = ()) -> None:
        self._write(files, path, maps if maps.dtype == bool else maps.astype(np.float32, copy=False))

    def write_components(self, files: Transaction, path: Path, maps: np.ndarray) -> None:
        """As 16-bit integers with a scale, which take half the disk and half the time to unpack."""
        slope = np.float32(max(maps.max(), -maps.min()) / np.iinfo(np.int16).max)
        integers = np.array([np.rint(row / slope).astype(np.int16) for row in maps])
        self._write(files, path, integers, slope=float(slope))

    def write_series(self, files: Transaction, path: Path, data: np.ndarray, repetition_time: float) -> None:
        self._write(files, path, data.astype(np.float32, copy=False), step=repetition_time)

    def _write(
        self, files: Transaction, path: Path, maps: np.ndarray, slope: float = 1.0, step: float = 0.0
    ) -> None:
        header = nib.Nifti1Header()
        header.set_data_shape((*self.mask.shape, *maps.shape[:-1]))
        header.set_data_dtype(np.uint8 if maps.dtype == bool else maps.dtype)
        header.set_slope_inter(slope, 0)
        header.set_qform(self.affine, self.space_code)
        header.set_sform(self.affine, self.space_code)
        header.set_xyzt_units("mm", "sec" if step else None)
        header["pixdim"][4] = step or 1
        volumes = (self.filled(row, header.get_data_dtype()).T for row in np.atleast_2d(maps))
        with files.open(path) as file:
            nifti.write_volumes(file, volumes, header)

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
        _require_volume(image)
        return super().read(image)

    def nearest_values(self, image: Image) -> np.ndarray:
        grid = _require_volume(image)
        values = np.nan_to_num(image.only_volume().astype(np.float32))
        if image.space.matches(self):
            return values
        source = nib.Nifti1Image(values, grid.affine)
        return np.asarray(resample_from_to(source, (self.mask.shape, self.affine), order=0).dataobj)

    def covered_by(self, other: Space) -> Space:
        everywhere = self.within(np.ones(self.mask.shape, bool)).positions()
        shares = other.sampler(np.ones(other.size), smooth=True)(everywhere)
        return self.within(shares.reshape(self.mask.shape) > 0.9)

    def interpolated(self, values: np.ndarray, other: Space) -> np.ndarray:
        """By cubic splines, which add next to no blur."""
        assert isinstance(other, Volume)
        return sample(other.filled(values, np.float32), other.affine, 3, self.positions())

    def brain_mask(self, run: Image, skull_stripped: bool) -> np.ndarray:
        return compute_mask(run.stream(), skull_stripped)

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
        places = np.flatnonzero(padded)
        numbers = np.full(padded.size, -1, np.int32)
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
        return apply_affine(self.affine, np.argwhere(self.mask))

    def extents(self) -> np.ndarray:
        return np.full(self.size, abs(np.linalg.det(self.affine[:3, :3])))

    def voxel_affine(self) -> np.ndarray:
        return self.affine

    def sampler(self, values: np.ndarray, smooth: bool) -> Sampler:
        return partial(sample, self.filled(values, np.float32), self.affine, int(smooth))


def _require_volume(image: Image) -> Volume:
    if not isinstance(image.space, Volume):
        raise BadData(f"{image.path} is not a volume, as the runs are: give a NIfTI image.")
    return image.space


def open_nifti(path: Path) -> Image:
    loaded, shape, unit = nifti.read_nifti_header(path)
    code = int(loaded.header["sform_code"]) or int(loaded.header["qform_code"]) or ALIGNED
    space = Volume(np.broadcast_to(True, shape[:3]), nifti.in_millimetres(loaded), code)
    image = nifti.Nifti(path, space, shape[3], float(loaded.header["pixdim"][4]), unit, loaded.dataobj)
    nifti.check_length(image)
    return image


def sample(volume: np.ndarray, affine: np.ndarray, order: int, points: np.ndarray) -> np.ndarray:
    """A volume's values at ... x 3 points in mm, by splines of this `order`; zero outside it."""
    indices = np.moveaxis(apply_affine(np.linalg.inv(affine), points), -1, 0)
    return ndimage.map_coordinates(volume, indices, np.float32, order, "grid-constant")


@cache
def mni_brain() -> Sampler:
    """The MNI152 brain that comes with nilearn, as grey levels."""
    image = nib.Nifti1Image.from_filename(mni152_file("t1"))
    dimmed = (205 * np.arange(256) / 255).astype(np.uint8)
    return partial(sample, dimmed[np.asarray(image.dataobj)], image.affine, 1)


def compute_mask(volumes: Iterable[np.ndarray], skull_stripped: bool) -> np.ndarray:
    """The voxels that vary; of an image that still shows the whole head, the bright ones among them.

    Bright is above the clip level, which is a fixed fraction of the median of the values above it. Small
    pieces are dropped, and holes filled.
    """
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
    values = level[varying]
    clip = CLIP_FRACTION * float(np.percentile(values, 98))
    for _ in range(10):
        if (values > clip).any():
            clip = CLIP_FRACTION * float(np.median(values[values > clip]))
    bright = level > clip
    ranges = high[bright] - low[bright]
    if not bright.any() or np.median(level[bright]) < BASELINE_TO_RANGE * np.median(ranges):
        return varying
    pieces, _ = ndimage.label(bright)
    sizes = np.bincount(pieces[bright])
    return varying & ndimage.binary_fill_holes((sizes >= sizes.max() / 10)[pieces])
