"""Stored datasets as a pool: in memory if they fit, else on disk, or on Dask workers."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.files.writing import writing_to
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.stored import Stored
from jpji_bids.parallel.pool import LocalPool, Pool
from jpji_bids.parallel.resources import usable_cores
from jpji_bids.parallel.threads import in_threads, with_progress
from jpji_bids.runtime.memory import stored_mb
from jpji_bids.runtime.scratch import scratch_folder
from jpji_bids.settings import Settings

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
    cohort: Cohort, load: Callable[[Stored, int], PrincipalComponents], settings: Settings, spare_mb: float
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
