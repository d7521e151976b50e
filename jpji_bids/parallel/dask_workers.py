"""Jobs on a Dask cluster, whose workers come and go. They must see the folders under the same paths."""

import logging
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count, islice
from pathlib import Path
from typing import Any

from jpji_bids._version import __version__
from jpji_bids.errors import AppError, MissingInput, UsageError
from jpji_bids.parallel.threads import Job, Result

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
OTHER_RELEASE = f"A Dask worker lacks jpji-bids {__version__}: start all from the same image."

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


class Workers:
    def __init__(self, client: distributed.Client) -> None:
        self.client, self.known = client, set[str]()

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
                gone = (
                    f"All Dask workers are gone. Waiting for another until {time.strftime('%H:%M', until)}."
                )
                log.info(gone if self.known else "Waiting for the first Dask worker.")
            time.sleep(CHECK_SECONDS)
        if threads.keys() != self.known:
            joined, lost = len(threads.keys() - self.known), len(self.known - threads.keys())
            log.info("Dask workers: %d (%d joined, %d lost).", len(threads), joined, lost)
            self.known = set(threads)
        return threads

    def submit(
        self, job: Callable, *held: distributed.Future, worker: str | None = None
    ) -> distributed.Future:
        """`job` gets what the futures hold. It travels as bytes, so that the scheduler needs only Dask."""
        release, complaint = __version__, OTHER_RELEASE

        def jpji(
            packed: bytes, *values: Any
        ) -> Any:  # local, so that a worker without the package can say so
            import pickle

            try:
                from jpji_bids import _version
                from jpji_bids.parallel.threads import in_threads
            except ImportError as error:
                raise ImportError(complaint) from error
            if _version.__version__ != release:
                raise ImportError(complaint)
            (result,) = in_threads(lambda own: own(*values), [pickle.loads(packed)], cores=1)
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
        unsent, running, results = enumerate(jobs), dict[distributed.Future, int](), dict[int, Result]()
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
