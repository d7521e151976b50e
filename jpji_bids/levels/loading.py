"""Stored datasets as a pool: in memory if they fit, else on disk, or on Dask workers."""

import logging
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components
from jpji_bids.files.writing import writing_to
from jpji_bids.levels.planning import too_many_components
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.stored import Stored
from jpji_bids.parallel.pool import LocalPool, Pool
from jpji_bids.parallel.resources import maps_mb, usable_cores
from jpji_bids.parallel.threads import in_threads, with_progress
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space

log = logging.getLogger(__name__)


def load_reduced(stored: Stored, order: int, space: Space) -> PrincipalComponents:
    """Whiten again: the stored components are white on their own mask, not on the common one."""
    reduced = principal_components(stored.scores(space))
    if reduced.rank < order:
        raise too_many_components(stored.name, reduced.rank, order)
    not_stored = stored.record["Variances"][stored.record["StoredComponents"] :]
    variances = np.append(reduced.variances, not_stored)
    return PrincipalComponents(reduced.maps, stored.time_courses(reduced.mixing), variances)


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
def open_pool(cohort: Cohort, settings: Settings, spare_mb: float) -> Iterator[Pool]:
    """`spare_mb` is the memory that the datasets themselves may take."""
    voxels, cores = cohort.space.size, usable_cores(settings.nprocs)
    pairs = zip(cohort.datasets, cohort.orders, strict=True)
    loaders = [partial(load_reduced, stored, order, cohort.space) for stored, order in pairs]
    if settings.scheduler:
        from jpji_bids.parallel.dask_pool import DaskPool, connect

        with connect(settings.scheduler) as client:
            yield DaskPool(client, loaders, cohort.orders)
        return
    # The name is the same each time, so what a killed job left is cleared by the next.
    name = f".scratch-{zlib.crc32(bytes(cohort.outputs['record'])):08x}"
    scratch = (settings.work_dir or settings.output_dir) / name
    needed_mb = maps_mb(sum(one.record["StoredComponents"] for one in cohort.datasets), voxels)
    datasets: list[PrincipalComponents] | OnDisk = [] if needed_mb <= spare_mb else OnDisk(scratch)
    if needed_mb > spare_mb:
        log.info("The datasets take %.0f MB, and are streamed from %s.", needed_mb, scratch)
    try:
        for dataset in with_progress("Read", in_threads(lambda load: load(), loaders, cores), len(loaders)):
            datasets.append(dataset)
        yield LocalPool(datasets, cohort.orders, cores)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
