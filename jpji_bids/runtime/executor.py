"""Where work runs, on this machine or on Dask's workers, and where large arrays wait meanwhile."""

import logging
import math
import mmap
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import MissingInput
from jpji_bids.files.writing import writing_to
from jpji_bids.parallel.pool import LocalPool, Pool
from jpji_bids.parallel.resources import usable_cores
from jpji_bids.parallel.threads import Item, Result, in_processes, in_threads, with_progress
from jpji_bids.settings import Settings

if TYPE_CHECKING:
    from jpji_bids.parallel.dask_pool import Workers

# Without --mem-mb, more goes to scratch files. The system keeps those in memory too, as far as it has room.
MOST_IN_MEMORY_MB = 500

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Executor:
    """It gives all results in order. The `label` names the step in the lines of progress."""

    cores: int = 1
    at_once: int | None = None  # the most jobs that fit in this machine's memory together
    forks: bool = False  # else threads
    workers: "Workers | None" = None

    def map(self, label: str, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        if self.workers:
            results = self.workers.run(partial(function, item) for item in items)
        else:
            results = (in_processes if self.forks else in_threads)(function, items, self.cores, self.at_once)
        return with_progress(label, results, len(items))

    def load_pool(
        self, load: Callable, items: Sequence[tuple], orders: Sequence[int], store: "Store"
    ) -> Pool:
        """Dataset k is `load(*items[k])`. It stays with its worker, or on this machine in the `store`."""
        if self.workers:
            from jpji_bids.parallel.dask_pool import DaskPool

            return DaskPool.of(self.workers, load, items, orders)

        entries = list(self.map("Read dataset", lambda item: _with_maps(store.keep, load(*item)), items))
        cores = 1 if self.forks else self.cores  # on small arrays, threads mostly wait for each other
        if store.folder is None:
            return LocalPool(entries, orders, cores)
        return LocalPool(entries, orders, cores, partial(_with_maps, lambda maps: maps[:]))


def _with_maps(convert: Callable, dataset: PrincipalComponents) -> PrincipalComponents:
    """Its large arrays are converted, to or from those of a store."""
    arrays = {name: getattr(dataset, name) for name in ("maps", "sample", "relative_noise")}
    return replace(dataset, **{name: convert(array) for name, array in arrays.items() if array is not None})


@contextmanager
def open_executor(settings: Settings, forks: bool) -> Iterator[Executor]:
    if not settings.scheduler:
        yield Executor(usable_cores(settings.nprocs), forks=forks)
        return
    from jpji_bids.parallel.dask_pool import connect  # Dask is optional

    with connect(settings.scheduler) as workers:
        yield Executor(workers=workers)


@dataclass(frozen=True)
class DiskArray:
    """Rows x columns of float32 in a scratch file. Several machines may each write their rows."""

    path: Path
    shape: tuple[int, ...]

    def __setitem__(self, row: int, values: np.ndarray) -> None:
        """Several rows go from this one on."""
        # A file that is open for writing alone makes NFS send only these bytes, and not whole pages.
        with writing_to(self.path), os.fdopen(os.open(self._found(), os.O_WRONLY), "wb") as file:
            file.seek(4 * row * self.shape[1])
            file.write(np.ascontiguousarray(values, np.float32).data)

    def __getitem__(self, where: Any) -> np.ndarray:
        """A view that cannot be changed. It takes memory only as long as it is kept."""
        return np.asarray(np.memmap(self._found(), np.float32, "r", shape=self.shape)[where])

    def _found(self) -> Path:
        if not self.path.exists():
            raise MissingInput(
                f"The scratch file {self.path} is gone. All Dask workers must see that folder."
            )
        return self.path


@dataclass(frozen=True)
class Store:
    """Scratch space for float32 arrays: in files, or without a folder in memory."""

    folder: Path | None = None

    def empty(self, shape: tuple[int, ...]) -> np.ndarray | DiskArray:
        """The executor's jobs may fill it in, wherever they run."""
        size = 4 * math.prod(shape)
        if self.folder is None:
            return np.ndarray(shape, np.float32, mmap.mmap(-1, size))  # forks share this memory
        path = self.folder / uuid.uuid4().hex
        with writing_to(path):
            self.folder.mkdir(parents=True, exist_ok=True)
            path.touch()
            os.truncate(path, size)
        return DiskArray(path, shape)

    def keep(self, array: np.ndarray) -> np.ndarray | DiskArray:
        if self.folder is None:
            return array
        kept = self.empty(array.shape)
        kept[0] = array
        return kept


@contextmanager
def open_store(content: str, needed_mb: float, spare_mb: float, settings: Settings) -> Iterator[Store]:
    """In memory if the `content`, a plural noun, fits in what is spare."""
    # Dask's workers may not see --work-dir, which is often a machine's own disk.
    parent = settings.output_dir if settings.scheduler else settings.work_dir or settings.output_dir
    # The name is the same each time, so what a killed job left is cleared by the next.
    folder = parent / f".scratch-{settings.output_dir.stat().st_ino:x}-{content}"
    shutil.rmtree(folder, ignore_errors=True)
    if needed_mb <= (spare_mb if settings.mem_mb else min(spare_mb, MOST_IN_MEMORY_MB)):
        yield Store()
        return
    log.info("The %s take %.0f MB, and are streamed from %s.", content, needed_mb, folder)
    try:
        yield Store(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
