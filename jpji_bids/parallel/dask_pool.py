"""Work on a Dask cluster. The workers must see the input and output folders under the same paths."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids._version import __version__
from jpji_bids.errors import AppError, MissingInput, UsageError
from jpji_bids.parallel.pool import batch_total, batches, total
from jpji_bids.parallel.threads import Item, Result, in_threads

try:
    import distributed
except ImportError as error:
    raise UsageError(
        "--scheduler needs Dask: install jpji-bids with its extra, `pip install '.[dask]'`."
    ) from error

CONNECT_SECONDS = 20
CHECK_SECONDS = 2

log = logging.getLogger(__name__)


@contextmanager
def connect(scheduler: str) -> Iterator[distributed.Client]:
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
        log.info("Waiting for a worker at %s.", scheduler)
        client.wait_for_workers(1)
        require_same_release(client)
        try:
            yield client
        except distributed.KilledWorker as error:
            raise AppError(
                "Several Dask workers died on one task, probably for lack of memory: give them more (see "
                "--dry-run), and run the same command again."
            ) from error


def require_same_release(client: distributed.Client) -> None:
    def release() -> str:  # local, so that it can be sent to a worker that lacks the package
        from jpji_bids import _version

        return _version.__version__

    if odd := [
        worker for worker, own in client.run(release, on_error="return").items() if own != __version__
    ]:
        raise UsageError(
            f"The Dask worker {odd[0]} lacks jpji-bids {__version__}: start it from the same image."
        )


def on_workers(scheduler: str, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Results as they come. Dask repeats the items of a worker that dies."""
    with connect(scheduler) as client:
        futures = [client.submit(on_one_core, function, item, pure=False) for item in items]
        for future in distributed.as_completed(futures):
            yield future.result()


def on_one_core(function: Callable[[Item], Result], item: Item) -> Result:
    (result,) = in_threads(function, [item], cores=1)
    return result


def load_batch(loaders: Sequence[Callable[[], Any]]) -> list[Any]:
    return list(in_threads(lambda load: load(), loaders, cores=1))


def map_batch(datasets: list, function: Callable, each: dict[int, tuple], shared: dict[str, Any]) -> list:
    return list(in_threads(lambda k: function(datasets[k], *each[k], **shared), list(each), cores=1))


def sum_batch(
    datasets: list, function: Callable, each: dict[int, tuple], shared: dict[str, Any]
) -> np.ndarray:
    calls = in_threads(lambda k: function(datasets[k], *each[k], **shared), list(each), cores=1)
    return batch_total(calls)


def subtotal(*arrays: np.ndarray) -> tuple[np.ndarray, np.dtype]:
    return total(arrays), arrays[0].dtype


class DaskPool:
    """Each batch of datasets is read by one worker and stays there; if it dies, another reads the batch."""

    def __init__(
        self, client: distributed.Client, loaders: Sequence[Callable[[], Any]], orders: Sequence[int]
    ) -> None:
        self.client, self.orders = client, orders
        ranges = batches(len(loaders))
        # For each batch, from a dataset's place in it to its place in the pool.
        self.batches = [dict(enumerate(own)) for own in ranges]
        self.data = [client.submit(load_batch, [loaders[k] for k in own], pure=False) for own in ranges]

    def map(self, function: Callable[..., Result], *each: Sequence, **shared: Any) -> list[Result]:
        return [result for batch in self.run(map_batch, function, each, shared) for result in batch]

    def sum(self, function: Callable[..., np.ndarray], *each: Sequence, **shared: Any) -> np.ndarray:
        subtotals, dtypes = zip(*self.run(sum_batch, function, each, shared), strict=True)
        return total(subtotals).astype(dtypes[0])

    def subset(self, chosen: Sequence[int]) -> "DaskPool":
        part, places = copy(self), {k: place for place, k in enumerate(chosen)}
        part.orders, part.batches, part.data = [self.orders[k] for k in chosen], [], []
        for batch, data in zip(self.batches, self.data, strict=True):
            if own := {at: places[k] for at, k in batch.items() if k in places}:
                part.batches.append(own)
                part.data.append(data)
        return part

    def run(
        self, task: Callable, function: Callable, each: Sequence[Sequence], shared: dict[str, Any]
    ) -> list:
        """Tasks are tied to the worker that has their data, or Dask would move data to idle workers."""
        submit, results = self.client.submit, None
        common: distributed.Future = submit(dict, shared, pure=False)  # sent once to each worker
        while results is None:
            holders = self.holders()
            by_worker, futures = defaultdict(list), []
            for batch, data, worker in zip(self.batches, self.data, holders, strict=True):
                own = {at: tuple(values[k] for values in each) for at, k in batch.items()}
                futures.append(submit(task, data, function, own, common, workers=[worker], pure=False))
                by_worker[worker].append(futures[-1])
            if task is sum_batch:
                futures = [submit(subtotal, *own, workers=[at], pure=False) for at, own in by_worker.items()]
            results = self.gather(futures, set(holders))
        return results

    def holders(self) -> list[str]:
        while True:
            distributed.wait(self.data)
            for data in self.data:
                if data.status == "error":
                    data.result()
            where = self.client.who_has(self.data)
            if all(where.get(data.key) for data in self.data):
                return [where[data.key][0] for data in self.data]

    def gather(self, futures: list[distributed.Future], workers: set[str]) -> list | None:
        """None if one of the workers has died, since the tasks tied to it would wait for ever."""

        async def results() -> list:
            fetching = self.client.gather(futures, asynchronous=True)
            return await distributed.utils.wait_for(fetching, CHECK_SECONDS * attempt)

        attempt = 0
        while workers <= self.client.nthreads().keys():
            attempt += 1
            with suppress(TimeoutError):
                return self.client.sync(results)
        log.warning("A Dask worker was lost. Its datasets are read again by the others.")
        self.client.cancel(futures)
        return None
