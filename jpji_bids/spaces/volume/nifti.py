"""NIfTI images, checked on opening, and read and written one volume at a time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from jpji_bids.errors import BadData
from jpji_bids.files.content import damaged
from jpji_bids.parallel.threads import read_ahead
from jpji_bids.spaces.interface import Image

MAX_VOXELS = 2**27  # in one volume: 512 x 512 x 512
MAX_VOLUMES = 20_000
MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
GZIP_BEST_RATIO = 1032
READ_ERRORS: tuple[Any, ...] = (OSError, EOFError, isal_zlib.error)


@dataclass(frozen=True, eq=False)
class Nifti(Image):
    """nibabel reads the header. isal unpacks the volumes, three times as fast as its gzip would."""

    proxy: Any  # nibabel's, for the type, offset and scaling of the data

    @property
    def volume_bytes(self) -> int:
        return self.space.mask.size * self.proxy.dtype.itemsize

    def stream(self) -> Iterator[np.ndarray]:
        """Each volume has its own memory, so they can be read ahead."""
        for values in self._unscaled():
            yield self._scaled(values).reshape(self.space.mask.shape, order="F")

    def columns(self, places: np.ndarray) -> np.ndarray:
        maps = np.empty((self.volumes, len(places)), np.float32)
        for index, values in enumerate(self._unscaled()):
            maps[index] = self._scaled(values.take(places))
        return maps

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        slope = np.float64(self.proxy.slope)
        intercept = self.proxy.inter
        return values if (slope, intercept) == (1, 0) else values * slope + intercept

    def _unscaled(self) -> Iterator[np.ndarray]:
        try:
            with igzip.open(self.path) if self.path.suffix == ".gz" else self.path.open("rb") as file:
                file.read(self.proxy.offset)
                for _ in range(self.volumes):
                    if len(content := file.read(self.volume_bytes)) != self.volume_bytes:
                        raise EOFError("it ends early")
                    yield np.frombuffer(content, self.proxy.dtype)
                file.read(1)  # gzip verifies its checksum at the end
        except READ_ERRORS as error:
            raise damaged(self.path, error) from error


def read_nifti_header(path: Path) -> tuple[Any, tuple[int, ...], str]:
    """The checked image as nibabel has it, its shape in four dimensions, and its unit of time."""
    try:
        nifti: Any = nib.load(path, mmap=False)
        proxy = nifti.dataobj
        affine = nifti.affine
        unit = nifti.header.get_xyzt_units()[1]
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
    return nifti, shape[:4], unit


def in_millimetres(nifti: Any) -> np.ndarray:
    """The affine. A unit that would make the voxels absurdly large or small is a wrong label."""
    factor = MM_PER_UNIT.get(nifti.header.get_xyzt_units()[0], 1.0)
    size = factor * np.linalg.norm(nifti.affine[:3, :3], axis=0).mean()
    return np.diag([factor, factor, factor, 1]) @ nifti.affine if 0.02 <= size <= 50 else nifti.affine


def check_length(image: Nifti) -> None:
    expected = image.proxy.offset + image.volumes * image.volume_bytes
    size = image.path.stat().st_size
    compressed = image.path.suffix == ".gz"
    if expected > size * (GZIP_BEST_RATIO if compressed else 1):
        raise damaged(image.path, f"{size:,} bytes cannot hold the {expected:,} that its header promises")
    if compressed:
        with image.path.open("rb") as file:
            file.seek(-4, 2)
            recorded = int.from_bytes(file.read(), "little")  # gzip ends with the length of its content
        if recorded != expected % 2**32:  # truncated, or written in several parts: reading tells which
            for _ in image.stream():
                pass


def write_volumes(file: IO[bytes], volumes: Iterable[np.ndarray], header: nib.Nifti1Header) -> None:
    # No name and no time in the gzip header: the same result gives the same bytes.
    # isal's levels 1 and 2 now and then do not, and level 3 takes twice as long.
    with igzip.IGzipFile(filename="", mode="wb", compresslevel=0, fileobj=file, mtime=0) as compressed:
        header.write_to(compressed)
        with read_ahead(volumes) as filled:
            for volume in filled:
                compressed.write(volume.data)
