"""Jobs and datasets on a Dask cluster, whose workers come and go. They must see the same paths."""

import logging
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids._version import __version__
from jpji_bids.errors import AppError, MissingInput, UsageError
from jpji_bids.parallel.pool import Factors, batches, sum_of_products, total
from jpji_bids.parallel.threads import Job, Passes, Result, with_progress

try:
    import cloudpickle
    import distributed
except ImportError as error:
    raise UsageError(
        "--scheduler needs Dask: install jpji-bids with its extra, `pip install '.[dask]'`."
    ) from error

CONNECT_SECONDS = 20
CHECK_SECONDS = 2
REMINDER_SECONDS = 300
PATIENCE_SECONDS = 1800  # for a queue to replace the last worker
SPARE_JOBS = 32  # sent beyond the workers' threads, so that none waits and newcomers find some
TASKS_A_THREAD = 8  # in a pass. Each costs the scheduler some milliseconds, so one may take many batches.
OTHER_RELEASE = f"A Dask worker lacks jpji-bids {__version__}: start all from the same image."

Arguments = dict[int, dict[int, tuple]]  # by batch, and by a dataset's place in it

log = logging.getLogger(__name__)


class WorkerLost(Exception):
    """Tasks that are tied to it would wait for ever."""


@contextmanager
def connect(scheduler: str) -> Iterator["Workers"]:
    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise MissingInput(
            f"--scheduler {scheduler} is neither a scheduler file nor an address like tcp://host:8786."
        )
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        client = distributed.Client(**where, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise MissingInput(
            f"No Dask scheduler answers at {scheduler}: start it, or check --scheduler."
        ) from error
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # the templates
        try:
            yield Workers(client)
        except distributed.KilledWorker as error:
            raise AppError(
                "Several Dask workers died on one task, probably for lack of memory: give them more (see "
                "--dry-run), and run the same command again."
            ) from error
        except Exception as error:
            if client.status != "running":
                raise AppError(
                    f"The Dask scheduler at {scheduler} was lost: start it again, and run the same command."
                ) from error
            if str(error) == OTHER_RELEASE:
                raise UsageError(OTHER_RELEASE) from error
            raise


@dataclass(frozen=True)
class _Shared:
    """A function that workers pass on as plain bytes.

    Dask would leave its arrays unaligned in memory, and NumPy rounds the products of those differently.
    """

    function: Callable

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple:
        return _unpacked, (cloudpickle.dumps(self.function),)


def _unpacked(packed: bytes) -> _Shared:
    return _Shared(cloudpickle.loads(packed))


class Workers:
    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        self.known: set[str] = set()

    def threads(self) -> dict[str, int]:
        """Of each worker that is there now. If there is none, it waits: for the first, without limit."""
        start = reminder = time.monotonic()
        while not (threads := self.client.nthreads()):
            if self.known and time.monotonic() - start > PATIENCE_SECONDS:
                raise AppError(
                    "All Dask workers are gone, and none came back. Their logs say why, often a limit of "
                    "time or memory. Start new ones, and run the same command again."
                )
            if time.monotonic() >= reminder:
                reminder += REMINDER_SECONDS
                until = time.localtime(time.time() + start + PATIENCE_SECONDS - time.monotonic())
                if self.known:
                    log.info(
                        time.strftime("All Dask workers are gone. Waiting for another until %H:%M.", until)
                    )
                else:
                    log.info("Waiting for the first Dask worker.")
            time.sleep(CHECK_SECONDS)
        if threads.keys() != self.known:
            joined = len(threads.keys() - self.known)
            lost = len(self.known - threads.keys())
            log.info("Dask workers: %d (%d joined, %d lost).", len(threads), joined, lost)
            self.known = set(threads)
        return threads

    def submit(
        self, job: Callable, *held: distributed.Future, worker: str | None = None
    ) -> distributed.Future:
        """`job` gets what the futures hold. It travels as bytes, so that the scheduler needs only Dask."""
        release = __version__
        complaint = OTHER_RELEASE

        # It is local, so that a worker without the package can say so.
        def jpji(packed: bytes, *values: Any) -> Any:
            import pickle

            try:
                from jpji_bids import _version
                from jpji_bids.parallel.threads import in_threads
            except ImportError as error:
                raise ImportError(complaint) from error
            if _version.__version__ != release:
                raise ImportError(complaint)
            (result,) = in_threads(lambda call: call(*values), [pickle.loads(packed)], cores=1)
            return result

        return self.client.submit(
            jpji, cloudpickle.dumps(job), *held, workers=worker and [worker], pure=False
        )

    def finished(self, futures: Collection[distributed.Future], needed: Iterable[str] = ()) -> Iterator[int]:
        """Yields how many more are done, until all are. Some are tied to the `needed` workers."""
        while futures:
            with suppress(TimeoutError):
                distributed.wait(futures, CHECK_SECONDS)
            waiting = [future for future in futures if not future.done()]
            for future in futures:
                if future.status in ("error", "cancelled"):
                    future.result()
            if len(waiting) < len(futures):
                yield len(futures) - len(waiting)
            if futures := waiting:
                self.require(needed)

    def gather(self, futures: Sequence[distributed.Future], needed: Iterable[str] = ()) -> list:
        """A worker may yet die with a result, which Dask would then wait for."""

        async def fetch(seconds: float) -> list:
            return await distributed.utils.wait_for(self.client.gather(futures, asynchronous=True), seconds)

        for attempt in count(1):
            with suppress(TimeoutError):
                results = self.client.sync(fetch, CHECK_SECONDS * attempt)
                break
            self.require(needed)
        return results

    def require(self, needed: Iterable[str]) -> None:
        if not self.threads().keys() >= set(needed):
            raise WorkerLost

    def run(self, jobs: Iterable[Job[Result]]) -> Iterator[Result]:
        """Results in order. Few jobs are sent ahead, to spare the scheduler; Dask repeats a dead worker's."""
        unsent = enumerate(jobs)
        running: dict[distributed.Future, int] = {}
        results: dict[int, Result] = {}
        for turn in count():
            while turn not in results:
                room = sum(self.threads().values()) + SPARE_JOBS - len(running)
                running |= {self.submit(job): number for number, job in islice(unsent, max(0, room))}
                if not running:
                    return
                with suppress(TimeoutError):
                    done = list(distributed.wait(list(running), CHECK_SECONDS, "FIRST_COMPLETED").done)
                    results |= zip(map(running.pop, done), self.gather(done), strict=True)
            yield results.pop(turn)


def _load_batch(items: Sequence[tuple], load: Callable) -> list:
    return [load(*item) for item in items]


def _map_batches(each: Arguments, function: Callable, *held: list) -> dict[int, list]:
    pairs = zip(each.items(), held, strict=True)
    return {
        n: [function(datasets[k], *values) for k, values in batch.items()] for (n, batch), datasets in pairs
    }


def _sum_batches(each: Arguments, function: Callable, *held: list) -> np.ndarray:
    pairs = zip(each.values(), held, strict=True)
    terms = ((function(datasets[k], *values) for k, values in batch.items()) for batch, datasets in pairs)
    return total(map(sum_of_products, terms))


def _subtotal(*parts: np.ndarray) -> np.ndarray:
    return total(parts)


def moves(holders: Sequence[str], threads: Mapping[str, int]) -> dict[int, str]:
    """The batches to move, and where, so that every thread has about as many."""
    held = {worker: [n for n, holder in enumerate(holders) if holder == worker] for worker in threads}
    moved: dict[int, str] = {}
    while True:
        giver = max(held, key=lambda worker: len(held[worker]) / threads[worker])
        taker = min(held, key=lambda worker: (len(held[worker]) + 1) / threads[worker])
        if (len(held[taker]) + 1) / threads[taker] >= len(held[giver]) / threads[giver]:
            return moved
        held[taker].append(batch := held[giver].pop())
        moved[batch] = taker


class Batches:
    """A batch stays with the worker that read it, until that one dies or a newcomer takes its share."""

    def __init__(self, workers: Workers, load: Callable, items: Sequence[tuple]) -> None:
        self.workers = workers
        self.load = workers.submit(lambda: _Shared(load))  # sent once to each worker
        self.jobs = [partial(_load_batch, [items[k] for k in batch]) for batch in batches(len(items))]
        self.data = [workers.submit(job, self.load) for job in self.jobs]
        self.tied: dict[int, str] = {}  # the batches that were moved; Dask itself replaces the others
        self.passes = Passes()

    def holders(self) -> list[str]:
        """Each batch's worker, once all are read and evenly spread."""
        while True:
            threads = self.workers.threads()
            self.read_again({n: None for n, worker in self.tied.items() if worker not in threads})
            unread = [data for data in self.data if data.status != "finished"]
            with suppress(WorkerLost):
                counts = self.workers.finished(unread, self.tied.values())
                list(with_progress("Read batch", counts, len(unread), size=int))
                where = self.workers.client.who_has(self.data)
                threads = self.workers.threads()
                holders = [min(where.get(data.key) or [""]) for data in self.data]
                if threads.keys() >= set(holders):
                    if not (moved := moves(holders, threads)):
                        return holders
                    self.read_again(moved)

    def shared_out(self, chosen: Iterable[int]) -> list[tuple[str, list[int]]]:
        """The worker and the batches of each task of a pass."""
        holders = self.holders()
        held = defaultdict(list)
        for n in chosen:
            held[holders[n]].append(n)
        threads = self.workers.threads()
        counts = {
            worker: min(len(numbers), TASKS_A_THREAD * threads.get(worker, 1))
            for worker, numbers in held.items()
        }
        return [(worker, held[worker][k::count]) for worker, count in counts.items() for k in range(count)]

    def read_again(self, places: Mapping[int, str | None]) -> None:
        for n, worker in places.items():
            self.data[n] = self.workers.submit(self.jobs[n], self.load, worker=worker)
        self.tied = {n: worker for n, worker in {**self.tied, **places}.items() if worker}


@dataclass(frozen=True)
class DaskPool:
    batches: Batches
    orders: Sequence[int]
    places: dict[int, dict[int, int]]  # by batch, from a dataset's place in it to its place in the pool

    @classmethod
    def of(
        cls, workers: Workers, load: Callable, items: Sequence[tuple], orders: Sequence[int]
    ) -> "DaskPool":
        """Dataset k is `load(*items[k])`."""
        places = {n: dict(enumerate(batch)) for n, batch in enumerate(batches(len(items)))}
        return cls(Batches(workers, load, items), orders, places)

    def map(self, function: Callable[..., Result], *each: Sequence, **shared: Any) -> list[Result]:
        found = {
            n: results
            for part in self.run(_map_batches, function, each, shared)
            for n, results in part.items()
        }
        return [result for n in self.places for result in found[n]]

    def sum(self, function: Callable[..., Factors], *each: Sequence, **shared: Any) -> np.ndarray:
        return total(self.run(_sum_batches, function, each, shared)).astype(np.float32)

    def subset(self, chosen: Sequence[int]) -> "DaskPool":
        new = {k: place for place, k in enumerate(chosen)}
        places = {n: {at: new[k] for at, k in batch.items() if k in new} for n, batch in self.places.items()}
        return DaskPool(
            self.batches, [self.orders[k] for k in chosen], {n: batch for n, batch in places.items() if batch}
        )

    def run(
        self, task: Callable, function: Callable, each: Sequence[Sequence], shared: dict[str, Any]
    ) -> list:
        """Tasks are tied to the worker that has their data, or Dask would move data to idle workers."""
        workers = self.batches.workers
        data = self.batches.data
        common = workers.submit(lambda: _Shared(partial(function, **shared)))  # sent once to each worker
        arguments = {
            n: {at: tuple(values[k] for values in each) for at, k in places.items()}
            for n, places in self.places.items()
        }
        while True:
            by_worker = defaultdict(list)
            futures = []
            for worker, numbers in self.batches.shared_out(self.places):
                job = partial(task, {n: arguments[n] for n in numbers})
                futures.append(workers.submit(job, common, *(data[n] for n in numbers), worker=worker))
                by_worker[worker].append(futures[-1])
            wanted = futures
            if task is _sum_batches:
                wanted = [workers.submit(_subtotal, *sums, worker=at) for at, sums in by_worker.items()]
            try:
                list(self.batches.passes.watch(workers.finished(futures, by_worker), len(futures), size=int))
                return workers.gather(wanted, by_worker)
            except WorkerLost:
                workers.client.cancel(futures)
