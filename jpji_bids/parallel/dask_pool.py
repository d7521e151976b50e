"""Datasets that lie on Dask workers."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jpji_bids.parallel.dask_workers import WorkerLost, Workers, connect
from jpji_bids.parallel.pool import PASS, batch_total, batches, total
from jpji_bids.parallel.threads import Item, Result, with_progress


def on_workers(scheduler: str, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    with connect(scheduler) as workers:
        yield from workers.run(partial(function, item) for item in items)


def load_batch(items: Sequence[tuple], load: Callable) -> list:
    return [load(*item) for item in items]


def map_batch(each: dict[int, tuple], datasets: list, function: Callable) -> list:
    return [function(datasets[k], *own) for k, own in each.items()]


def sum_batch(each: dict[int, tuple], datasets: list, function: Callable) -> np.ndarray:
    return batch_total(function(datasets[k], *own) for k, own in each.items())


def subtotal(*arrays: np.ndarray) -> tuple[np.ndarray, np.dtype]:
    return total(arrays), arrays[0].dtype


def moves(holders: Sequence[str], threads: Mapping[str, int]) -> dict[int, str]:
    """The batches to move, and where, so that every thread has about as many."""
    held = {worker: [n for n, own in enumerate(holders) if own == worker] for worker in threads}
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
        self.workers, self.load = workers, workers.submit(partial(partial, load))  # sent once to each worker
        self.jobs = [partial(load_batch, [items[k] for k in own]) for own in batches(len(items))]
        self.data = [workers.submit(job, self.load) for job in self.jobs]
        self.tied: dict[int, str] = {}  # the batches that were moved; Dask itself replaces the others

    def holders(self) -> list[str]:
        """Each batch's worker, once all are read and evenly spread."""
        while True:
            threads = self.workers.threads()
            self.read_again({n: None for n, worker in self.tied.items() if worker not in threads})
            unread = [data for data in self.data if data.status != "finished"]
            with suppress(WorkerLost):
                list(
                    with_progress(
                        "Read batch", self.workers.finished(unread, self.tied.values()), len(unread)
                    )
                )
                where, threads = self.workers.client.who_has(self.data), self.workers.threads()
                holders = [min(where.get(data.key) or [""]) for data in self.data]
                if threads.keys() >= set(holders):
                    if not (moved := moves(holders, threads)):
                        return holders
                    self.read_again(moved)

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
        places = {n: dict(enumerate(own)) for n, own in enumerate(batches(len(items)))}
        return cls(Batches(workers, load, items), orders, places)

    def map(self, function: Callable[..., Result], *each: Sequence, **shared: Any) -> list[Result]:
        return [result for batch in self.run(map_batch, function, each, shared) for result in batch]

    def sum(self, function: Callable[..., np.ndarray], *each: Sequence, **shared: Any) -> np.ndarray:
        subtotals, dtypes = zip(*self.run(sum_batch, function, each, shared), strict=True)
        return total(subtotals).astype(dtypes[0])

    def subset(self, chosen: Sequence[int]) -> "DaskPool":
        new = {k: place for place, k in enumerate(chosen)}
        places = {n: {at: new[k] for at, k in own.items() if k in new} for n, own in self.places.items()}
        return DaskPool(
            self.batches, [self.orders[k] for k in chosen], {n: p for n, p in places.items() if p}
        )

    def run(
        self, task: Callable, function: Callable, each: Sequence[Sequence], shared: dict[str, Any]
    ) -> list:
        """Tasks are tied to the worker that has their data, or Dask would move data to idle workers."""
        workers = self.batches.workers
        common = workers.submit(partial(partial, function, **shared))
        while True:
            holders, by_worker, futures = self.batches.holders(), defaultdict(list), []
            for n, places in self.places.items():
                job = partial(task, {at: tuple(values[k] for values in each) for at, k in places.items()})
                futures.append(workers.submit(job, self.batches.data[n], common, worker=holders[n]))
                by_worker[holders[n]].append(futures[-1])
            wanted = futures
            if task is sum_batch:
                wanted = [workers.submit(subtotal, *own, worker=at) for at, own in by_worker.items()]
            try:
                list(with_progress(PASS, workers.finished(futures, by_worker), len(futures)))
                return workers.gather(wanted, by_worker)
            except WorkerLost:
                workers.client.cancel(futures)
