"""One GIFTI file, read and written by nibabel. Its parser believes any size, so it gets limits here."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from nibabel.gifti.parse_gifti_fast import GiftiImageParser
from nibabel.openers import ImageOpener

from jpji_bids.errors import BadData
from jpji_bids.files.content import damaged
from jpji_bids.spaces.volume.nifti import MAX_VOLUMES

SIDES, SIDE_FIELD = ("CortexLeft", "CortexRight"), "AnatomicalStructurePrimary"
MOST_VERTICES = 2**21
GIFTI_AXES = 6  # GIFTI's own limit
GIFTI_VALUE_LIMIT = 2**31  # in one file
LONGEST_NUMBER = 64  # characters, with the space around it


def _declared_size(array: Mapping[str, str]) -> int:
    """From the attributes of a DataArray. A mesh has twice as many triangles as vertices."""
    if not 1 <= (dimensions := int(array.get("Dimensionality", 1))) <= GIFTI_AXES:
        raise ValueError(f"it claims {dimensions} dimensions")
    shape = [int(array[f"Dim{axis}"]) for axis in range(dimensions)]
    if min(shape) < 1 or shape[0] > 2 * MOST_VERTICES or math.prod(shape[1:]) > MAX_VOLUMES:
        raise ValueError(f"it claims an array of the shape {shape}")
    return math.prod(shape)


class BoundedParser(GiftiImageParser):
    def __init__(self, path: Path, only_first: bool) -> None:
        super().__init__(mmap=False)
        self.only_first = only_first
        self.folder = path.parent
        self.arrays = self.values = self.room = 0

    def StartElementHandler(self, name: str, attrs: dict[str, str]) -> None:
        if name == "DataArray":
            if self.only_first and self.arrays:
                raise StopIteration
            size = _declared_size(attrs)
            self.arrays += 1
            self.values += size
            # Packed data that are far longer than their shape allows could unpack to any size.
            self.room = 4096 + size * (LONGEST_NUMBER if attrs.get("Encoding") == "ASCII" else 16)
            if self.arrays > MAX_VOLUMES or self.values > GIFTI_VALUE_LIMIT:
                raise ValueError(f"it claims over {MAX_VOLUMES:,} arrays or {GIFTI_VALUE_LIMIT:,} values")
            if attrs.get("Encoding") == "ExternalFileBinary":
                outside = self.folder / attrs.get("ExternalFileName", "")
                if not outside.is_file() or outside.stat().st_size < size:
                    raise ValueError(f"{outside.name} does not hold its data")
        super().StartElementHandler(name, attrs)

    def CharacterDataHandler(self, data: str) -> None:
        if self.write_to == "Data":
            self.room -= len(data)
            if self.room < 0:
                raise ValueError("an array holds more than its shape allows")
        super().CharacterDataHandler(data)


def load_gifti(path: Path) -> GiftiImage:
    return _parsed_image(path, BoundedParser(path, only_first=False))


def load_gifti_start(path: Path) -> tuple[GiftiImage, int]:
    """The image with its first array alone, and the number of arrays that it declares."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 256))
        if b"</GIFTI>" not in file.read():
            raise damaged(path, "it ends early")
    image = _parsed_image(path, parser := BoundedParser(path, only_first=True))
    return image, parser.expected_numDA or 0


def _parsed_image(path: Path, parser: BoundedParser) -> GiftiImage:
    if ".gii" not in path.name.lower():
        raise BadData(f"{path} is not a GIFTI file: convert it, as with mris_convert.")
    try:
        with ImageOpener(str(path)) as file, suppress(StopIteration):
            parser.parse(fptr=file)
    except Exception as error:  # nibabel raises many kinds on a broken file
        raise damaged(path, error) from error
    if not parser.arrays:
        raise damaged(path, "it holds no data")
    return parser.img


def gifti_bytes(side: str, arrays: Iterable[GiftiDataArray]) -> bytes:
    return GiftiImage(meta=GiftiMetaData({SIDE_FIELD: side}), darrays=list(arrays)).to_bytes()


def require_side(path: Path, fields: dict[str, str], side: str) -> None:
    if (stated := fields.get(SIDE_FIELD)) in SIDES and stated != side:
        raise BadData(f"{path} stands for {side}, but says that it is {stated}: check which file is which.")
