"""nibabel's GIFTI parser, which believes any size that a file declares, with limits."""

import math
from collections.abc import Mapping
from pathlib import Path

from nibabel.gifti.parse_gifti_fast import GiftiImageParser

from jpji_bids.spaces.volume.nifti import MAX_VOLUMES

MOST_VERTICES = 2**21
MOST_DIMENSIONS = 6  # GIFTI's own limit
MOST_VALUES = 2**31  # in one file
LONGEST_NUMBER = 64  # characters, with the space around it


def declared_shape(array: Mapping[str, str]) -> list[int]:
    """From the attributes of a DataArray. A mesh has twice as many triangles as vertices."""
    if not 1 <= (dimensions := int(array.get("Dimensionality", 1))) <= MOST_DIMENSIONS:
        raise ValueError(f"it claims {dimensions} dimensions")
    shape = [int(array[f"Dim{axis}"]) for axis in range(dimensions)]
    stated = [int(array.get(f"Dim{axis}", 1)) for axis in range(MOST_DIMENSIONS)]
    if min(shape) < 1 or max(stated) > 2 * MOST_VERTICES or math.prod(shape[1:]) > MAX_VOLUMES:
        raise ValueError(f"it claims an array of the shape {stated}")
    return shape


class BoundedParser(GiftiImageParser):
    def __init__(self, path: Path) -> None:
        super().__init__(mmap=False)
        self.folder = path.parent
        self.arrays = self.values = self.room = 0

    def StartElementHandler(self, name: str, attrs: dict[str, str]) -> None:
        if name == "DataArray":
            size = math.prod(declared_shape(attrs))
            self.arrays, self.values = self.arrays + 1, self.values + size
            # Packed data that are far longer than their shape allows could unpack to any size.
            self.room = 4096 + size * (LONGEST_NUMBER if attrs.get("Encoding") == "ASCII" else 16)
            if self.arrays > MAX_VOLUMES or self.values > MOST_VALUES:
                raise ValueError(f"it claims over {MAX_VOLUMES:,} arrays or {MOST_VALUES:,} values")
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
