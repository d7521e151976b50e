"""Where the maps that are tested wait. They are made dataset by dataset, and tested source by source."""

import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jpji_bids.errors import MissingInput
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.settings import Settings


@contextmanager
def scratch_folder(cohort: Cohort, settings: Settings) -> Iterator[Path]:
    """It is not made yet. Dask's workers may not see --work-dir, which is often a machine's own disk."""
    parent = settings.output_dir if settings.scheduler else settings.work_dir or settings.output_dir
    # The name is the same each time, so what a killed job left is cleared by the next.
    top = parent / f".scratch-{zlib.crc32(bytes(cohort.outputs['record'])):08x}"
    shutil.rmtree(top, ignore_errors=True)
    try:
        yield top / uuid.uuid4().hex[:8]  # no job can take another's files for its own
    finally:
        shutil.rmtree(top, ignore_errors=True)


class InMemory:
    """A layer is one source's maps, datasets x voxels. They are put there `batch` datasets at a time."""

    batch = 1

    def __init__(self, layers: int, shape: tuple[int, int]) -> None:
        self.maps = np.empty((layers, *shape), np.float32)

    def put(self, start: int, maps: np.ndarray) -> None:
        self.maps[:, start : start + maps.shape[1]] = maps

    def layer(self, number: int) -> np.ndarray:
        return self.maps[number]


@dataclass(frozen=True)
class InFiles:
    """The same, in a file for each batch. Some voxels of one layer lie together there."""

    folder: Path
    shape: tuple[int, int]
    batch: int
    number: int = 0  # of the layer that is read

    def put(self, start: int, maps: np.ndarray) -> None:
        with transaction(shared=True) as files, files.open(self.folder / f"{start}.raw") as file:
            for layer in maps:
                file.write(layer.T.tobytes())

    def layer(self, number: int) -> "InFiles":
        return replace(self, number=number)

    def __getitem__(self, where: tuple[slice, slice]) -> np.ndarray:
        voxels = range(self.shape[1])[where[1]]
        maps = np.empty((self.shape[0], len(voxels)), np.float32)
        for start in range(0, len(maps), self.batch):
            own, path = maps[start : start + self.batch], self.folder / f"{start}.raw"
            before = own.itemsize * len(own) * (self.number * self.shape[1] + voxels.start)
            try:
                own[:] = np.fromfile(path, np.float32, own.size, offset=before).reshape(own.T.shape).T
            except (OSError, ValueError) as error:
                raise MissingInput(
                    f"The scratch file {path} is gone or damaged. All Dask workers must see that folder."
                ) from error
        return maps[where[0]]
