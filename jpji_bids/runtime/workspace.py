"""Where jobs run, and where the maps to test lie: on this machine, or with Dask's workers."""

import logging
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain

from jpji_bids.outputs.cohort import Cohort
from jpji_bids.parallel.pool import batches
from jpji_bids.parallel.resources import maps_mb, usable_cores
from jpji_bids.parallel.threads import Item, Job, Result, in_threads, with_progress
from jpji_bids.runtime.memory import LIBRARIES_MB, piece_mb, testing_job_mb
from jpji_bids.runtime.scratch import InFiles, InMemory, scratch_folder
from jpji_bids.settings import Settings

FEWEST_FILES = 64  # so that many cores can write them

Runner = Callable[[Sequence[Job]], Iterable]  # gives the jobs' results, in order

log = logging.getLogger(__name__)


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
