"""Where the maps that are tested wait. They are made dataset by dataset, and tested source by source.

Stored datasets as a pool: in memory if they fit, else on disk, or on Dask workers.

Where jobs run, and where the maps to test lie: on this machine, or with Dask's workers.
"""

import logging
import operator
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import MissingInput
from jpji_bids.files.writing import transaction, writing_to
from jpji_bids.outputs.stored import Cohort, StoredDataset
from jpji_bids.parallel.pool import LocalPool, Pool, batches
from jpji_bids.parallel.resources import maps_mb, usable_cores
from jpji_bids.parallel.threads import Item, Job, Result, in_threads, with_progress
from jpji_bids.runtime.memory import LIBRARIES_MB, piece_mb, stored_mb, testing_job_mb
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


log = logging.getLogger(__name__)


class OnDisk(Sequence):
    """Datasets whose maps wait in scratch files, uncompressed, until they are asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.without_maps: list[PrincipalComponents] = []

    def append(self, dataset: PrincipalComponents) -> None:
        with writing_to(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            np.save(self.folder / f"{len(self)}.npy", dataset.maps)
        self.without_maps.append(replace(dataset, maps=np.empty(0)))

    def __len__(self) -> int:
        return len(self.without_maps)

    def __getitem__(self, k: Any) -> Any:
        maps = np.load(self.folder / f"{k}.npy", mmap_mode="r")
        return replace(self.without_maps[k], maps=np.asarray(maps))


@contextmanager
def open_pool(
    cohort: Cohort,
    load: Callable[[StoredDataset, int], PrincipalComponents],
    settings: Settings,
    spare_mb: float,
) -> Iterator[Pool]:
    """`load` takes a dataset and its order. `spare_mb` is the memory that the datasets may take."""
    cores = usable_cores(settings.nprocs)
    pairs = list(zip(cohort.datasets, cohort.orders, strict=True))
    if settings.scheduler:
        from jpji_bids.parallel.dask_pool import DaskPool
        from jpji_bids.parallel.dask_workers import connect

        with connect(settings.scheduler) as workers:
            yield DaskPool.of(workers, load, pairs, cohort.orders)
        return
    needed_mb = stored_mb(cohort)
    with scratch_folder(cohort, settings) as scratch:
        datasets: list[PrincipalComponents] | OnDisk = [] if needed_mb <= spare_mb else OnDisk(scratch)
        if needed_mb > spare_mb:
            log.info("The datasets take %.0f MB, and are streamed from %s.", needed_mb, scratch.parent)
        for dataset in with_progress("Read", in_threads(lambda pair: load(*pair), pairs, cores), len(pairs)):
            datasets.append(dataset)
        yield LocalPool(datasets, cohort.orders, cores)


FEWEST_FILES = 64  # so that many cores can write them

Runner = Callable[[Sequence[Job]], Iterable]  # gives the jobs' results, in order


@dataclass(frozen=True)
class Workspace:
    store: InMemory | InFiles
    run: Runner
    in_turn: Runner  # for jobs that start `threads` of their own
    threads: int


def for_each(
    verb: str, function: Callable[[Item], Result], items: Sequence[Item], settings: Settings
) -> list[Result]:
    """Quick work on many items, which go in batches to this machine's cores or to Dask's workers."""
    work, parts = partial(on_batch, function), [[items[k] for k in own] for own in batches(len(items))]
    if settings.scheduler:
        from jpji_bids.parallel.dask_pool import on_workers

        results = on_workers(settings.scheduler, work, parts)
    else:
        results = in_threads(work, parts, usable_cores(settings.nprocs))
    return list(with_progress(verb, chain.from_iterable(results), len(items)))


def on_batch(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [function(item) for item in items]


@contextmanager
def open_workspace(cohort: Cohort, layers: int, settings: Settings, spare_mb: float) -> Iterator[Workspace]:
    """`spare_mb` goes to more threads first. The `layers` of maps stay in memory if they fit in the rest."""
    count, voxels = len(cohort.datasets), cohort.space.size
    job_mb, each_mb = testing_job_mb(cohort, settings), maps_mb(layers, voxels)
    batch = max(1, min(int(4 * piece_mb(cohort) / each_mb), count // FEWEST_FILES))
    with scratch_folder(cohort, settings) as folder:
        store: InMemory | InFiles = InFiles(folder, (count, voxels), batch)
        where = f"The maps to test take {count * each_mb:.0f} MB, and wait in {folder.parent}."
        if settings.scheduler:
            from jpji_bids.parallel.dask_workers import connect

            log.info("%s A worker needs %d MB, and %.0f MB more a thread.", where, LIBRARIES_MB, job_mb)
            with connect(settings.scheduler) as workers:
                yield Workspace(store, workers.run, workers.run, 1)
            return
        cores = usable_cores(settings.nprocs)
        threads = min(cores, 1 + max(0, int(spare_mb / job_mb)))
        if count * each_mb <= spare_mb - (threads - 1) * job_mb:
            store = InMemory(layers, (count, voxels))
        else:
            log.info("%s", where)
        run = partial(in_threads, operator.call, cores=cores, most=threads)
        yield Workspace(store, run, partial(map, operator.call), threads)
