"""Stored datasets as a pool: in memory if they fit, else on disk, or on Dask workers."""

import logging
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids import resources
from jpji_bids.dataset.cohort import Cohort
from jpji_bids.dataset.planning import too_many_components
from jpji_bids.dataset.store import Stored
from jpji_bids.dataset.writing import writing_to
from jpji_bids.decomposition.pool import LocalPool, Pool, in_threads
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components
from jpji_bids.settings import Settings

log = logging.getLogger(__name__)


def load_reduced(stored: Stored, order: int, mask: np.ndarray) -> PrincipalComponents:
    """Whiten again: the stored components are white on their own mask, not on the common one."""
    reduced = principal_components(stored.scores(mask))
    if reduced.rank < order:
        raise too_many_components(stored.name, reduced.rank, order)
    not_stored = stored.record["Variances"][stored.record["StoredComponents"] :]
    return PrincipalComponents(
        reduced.maps, stored.time_courses(reduced.mixing), np.append(reduced.variances, not_stored)
    )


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
        return replace(
            self.without_maps[k], maps=np.asarray(np.load(self.folder / f"{k}.npy", mmap_mode="r"))
        )


@contextmanager
def open_pool(cohort: Cohort, settings: Settings, spare_mb: float) -> Iterator[Pool]:
    """`spare_mb` is the memory that the datasets themselves may take."""
    voxels, cores = int(cohort.mask.sum()), resources.cores(settings)
    loaders: list[Callable[[], PrincipalComponents]] = [
        partial(load_reduced, stored, order, cohort.mask)
        for stored, order in zip(cohort.datasets, cohort.orders, strict=True)
    ]
    if settings.scheduler:
        from jpji_bids.cluster import DaskPool, connect

        with connect(settings.scheduler) as client:
            yield DaskPool(client, loaders, cohort.orders, voxels)
        return
    # The name is the same each time, so what a killed job left is cleared by the next.
    name = f".scratch-{zlib.crc32(bytes(cohort.outputs['record'])):08x}"
    scratch = (settings.work_dir or settings.output_dir) / name
    needed_mb = resources.maps_mb(sum(one.record["StoredComponents"] for one in cohort.datasets), voxels)
    datasets: list[PrincipalComponents] | OnDisk = [] if needed_mb <= spare_mb else OnDisk(scratch)
    if needed_mb > spare_mb:
        log.info("The datasets take %.0f MB, and are streamed from %s.", needed_mb, scratch)
    try:
        for dataset in resources.with_progress(
            "Read", in_threads(lambda load: load(), loaders, cores), len(loaders)
        ):
            datasets.append(dataset)
        yield LocalPool(datasets, cohort.orders, voxels, cores)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
