"""NIfTI images, checked on opening, and read and written one volume at a time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from jpji_bids.dataset.tables import require_content
from jpji_bids.errors import BadData

MAX_VOXELS = 2**27  # in one volume: 512 x 512 x 512
MAX_VOLUMES = 20_000
GRID_TOLERANCE = 0.05  # of a voxel; affines that differ by rounding stay within it
GZIP_BEST_RATIO = 1032
ALIGNED = 2  # NIfTI's code for an unnamed space
READ_ERRORS: tuple[Any, ...] = (OSError, EOFError, isal_zlib.error)


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: np.ndarray
    space_code: int = ALIGNED

    @property
    def voxel_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def matches(self, other: "Grid") -> bool:
        corners = np.array([[*corner, 1] for corner in product(*((0, size) for size in self.shape))])
        apart = np.linalg.norm(corners @ (self.affine - other.affine).T, axis=1).max()
        return self.shape == other.shape and apart < GRID_TOLERANCE * self.voxel_sizes.min()

    def __str__(self) -> str:
        sizes = "x".join(f"{size:.3g}" for size in self.voxel_sizes)
        origin = ", ".join(f"{value:.4g}" for value in self.affine[:3, 3])
        axes = "".join(map(str, nib.aff2axcodes(self.affine)))
        return f"{'x'.join(map(str, self.shape))} voxels of {sizes} mm, {axes}, from ({origin})"


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose header has been read."""

    path: Path
    grid: Grid
    volumes: int
    time_step: float  # the header's, in `time_unit`
    time_unit: str
    dtype: np.dtype
    offset: int
    slope: float
    intercept: float

    @property
    def volume_bytes(self) -> int:
        return math.prod(self.grid.shape) * self.dtype.itemsize


def damaged(path: Path, reason: object) -> BadData:
    return BadData(
        f"{path} is damaged or cut short ({reason}): copy it again, or rerun the step that made it."
    )


def open_image(path: Path) -> Image:
    """Read and check the header, and that the file is as long as the header says."""
    require_content(path)
    try:
        nifti: Any = nib.load(path, mmap=False)
        header, proxy, affine = nifti.header, nifti.dataobj, nifti.affine
        unit, codes = header.get_xyzt_units()[1], int(header["sform_code"]) or int(header["qform_code"])
    except Exception as error:  # nibabel raises many kinds on a broken header
        raise damaged(path, f"no NIfTI header: {error}") from error
    shape = (*map(int, proxy.shape), 1, 1, 1)
    if math.prod(shape[:3]) > MAX_VOXELS or shape[3] > MAX_VOLUMES or min(shape) < 1:
        raise BadData(
            f"{path} claims the shape {proxy.shape}; the limits are {MAX_VOXELS:,} voxels and "
            f"{MAX_VOLUMES:,} volumes. Its header is probably damaged: copy the file again."
        )
    if math.prod(shape[4:]) > 1 or proxy.dtype.kind not in "fiu":
        raise BadData(f"{path} is not a 3-D or 4-D image of real numbers: leave it out or convert it.")
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise damaged(path, "its affine is not valid")
    grid = Grid(shape[:3], affine, codes or ALIGNED)
    step = float(header["pixdim"][4])
    image = Image(path, grid, shape[3], step, unit, proxy.dtype, proxy.offset, proxy.slope, proxy.inter)
    check_length(image)
    return image


def check_length(image: Image) -> None:
    expected, size = image.offset + image.volumes * image.volume_bytes, image.path.stat().st_size
    compressed = image.path.suffix == ".gz"
    if expected > size * (GZIP_BEST_RATIO if compressed else 1):
        raise damaged(image.path, f"{size:,} bytes cannot hold the {expected:,} that its header promises")
    if compressed:
        with image.path.open("rb") as file:
            file.seek(-4, 2)
            recorded = int.from_bytes(file.read(), "little")  # gzip ends with the length of its content
        if recorded != expected % 2**32:  # truncated, or written in several parts: reading tells which
            for _ in read_volumes(image):
                pass


def read_volumes(image: Image) -> Iterator[np.ndarray]:
    """Each volume in turn, scaled. The array is only valid until the next one is asked for."""
    raw = np.empty(image.volume_bytes, np.uint8)
    volume = raw.view(image.dtype).reshape(image.grid.shape, order="F")
    try:
        with igzip.open(image.path) if image.path.suffix == ".gz" else image.path.open("rb") as file:
            file.read(image.offset)
            for _ in range(image.volumes):
                if file.readinto(raw.data) != raw.size:
                    raise EOFError("it ends early")
                scaled = (image.slope, image.intercept) != (1, 0)
                yield volume * np.float64(image.slope) + image.intercept if scaled else volume
            file.read(1)  # gzip verifies its checksum at the end
    except READ_ERRORS as error:
        raise damaged(image.path, error) from error


def read_volume(image: Image) -> np.ndarray:
    if image.volumes != 1:
        raise BadData(f"{image.path} has {image.volumes} volumes: a 3-D image is needed here.")
    return [volume.copy() for volume in read_volumes(image)][0]  # noqa: RUF015 (reads on to the checksum)


def fortran_indices(mask: np.ndarray) -> np.ndarray:
    """Where the mask's cells, taken in C order, lie in a volume as NIfTI stores it."""
    return np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")


def read_maps(image: Image, mask: np.ndarray, most: int | None = None) -> np.ndarray:
    """volumes x voxels, as float32; of the first volumes only if `most` is given."""
    indices = fortran_indices(mask)
    maps = np.empty((min(image.volumes, most or image.volumes), len(indices)), np.float32)
    for index, volume in enumerate(islice(read_volumes(image), most)):
        maps[index] = volume.ravel(order="F").take(indices)
    return maps


def write_maps(file: IO[bytes], maps: np.ndarray, mask: np.ndarray, grid: Grid) -> None:
    """Rows of in-mask values as a 4-D image, or one row as a 3-D image; zero outside the mask."""
    indices, volume = fortran_indices(mask), np.zeros(mask.size, np.float32)

    def volumes() -> Iterator[np.ndarray]:
        for row in np.atleast_2d(maps):
            volume[indices] = row
            yield volume

    write_volumes(file, volumes(), (*grid.shape, *maps.shape[:-1]), np.float32, grid)


def write_mask(file: IO[bytes], mask: np.ndarray, grid: Grid) -> None:
    write_volumes(file, [mask.ravel(order="F").astype(np.uint8)], grid.shape, np.uint8, grid)


def write_volumes(
    file: IO[bytes], volumes: Iterable[np.ndarray], shape: tuple[int, ...], dtype: type, grid: Grid
) -> None:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(grid.affine, grid.space_code)
    header.set_sform(grid.affine, grid.space_code)
    header.set_xyzt_units("mm")
    # No name and no time in the gzip header: the same result gives the same bytes.
    # isal's levels 1 and 2 now and then do not, and level 3 takes twice as long.
    with igzip.IGzipFile(filename="", mode="wb", compresslevel=0, fileobj=file, mtime=0) as compressed:
        header.write_to(compressed)
        for volume in volumes:
            compressed.write(volume.data)
