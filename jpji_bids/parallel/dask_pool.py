"""Datasets that lie on Dask workers."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jpji_bids.parallel.dask_workers import WorkerLost, Workers, connect
from jpji_bids.parallel.pool import Factors, batches, sum_of_products, total
from jpji_bids.parallel.threads import Item, Passes, Result, with_progress

TASKS_A_THREAD = 8  # in a pass. Each costs the scheduler some milliseconds, so one may take many batches.

Arguments = dict[int, dict[int, tuple]]  # by batch, and by a dataset's place in it


def on_workers(scheduler: str, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    with connect(scheduler) as workers:
        yield from workers.run(partial(function, item) for item in items)


def load_batch(items: Sequence[tuple], load: Callable) -> list:
    return [load(*item) for item in items]


def map_batches(each: Arguments, function: Callable, *held: list) -> dict[int, list]:
    pairs = zip(each.items(), held, strict=True)
    return {n: [function(datasets[k], *own) for k, own in batch.items()] for (n, batch), datasets in pairs}


def sum_batches(each: Arguments, function: Callable, *held: list) -> np.ndarray:
    pairs = zip(each.values(), held, strict=True)
    terms = ((function(datasets[k], *own) for k, own in batch.items()) for batch, datasets in pairs)
    return total(map(sum_of_products, terms))


def subtotal(*parts: np.ndarray) -> np.ndarray:
    return total(parts)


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
                where, threads = self.workers.client.who_has(self.data), self.workers.threads()
                holders = [min(where.get(data.key) or [""]) for data in self.data]
                if threads.keys() >= set(holders):
                    if not (moved := moves(holders, threads)):
                        return holders
                    self.read_again(moved)

    def shared_out(self, chosen: Iterable[int]) -> list[tuple[str, list[int]]]:
        """The worker and the batches of each task of a pass."""
        holders, held = self.holders(), defaultdict(list)
        for n in chosen:
            held[holders[n]].append(n)
        threads = self.workers.threads()
        counts = {at: min(len(own), TASKS_A_THREAD * threads.get(at, 1)) for at, own in held.items()}
        return [(at, held[at][k::count]) for at, count in counts.items() for k in range(count)]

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
        found = {n: own for part in self.run(map_batches, function, each, shared) for n, own in part.items()}
        return [result for n in self.places for result in found[n]]

    def sum(self, function: Callable[..., Factors], *each: Sequence, **shared: Any) -> np.ndarray:
        return total(self.run(sum_batches, function, each, shared)).astype(np.float32)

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
        workers, data = self.batches.workers, self.batches.data
        common = workers.submit(partial(partial, function, **shared))
        arguments = {
            n: {at: tuple(values[k] for values in each) for at, k in places.items()}
            for n, places in self.places.items()
        }
        while True:
            by_worker, futures = defaultdict(list), []
            for worker, some in self.batches.shared_out(self.places):
                job = partial(task, {n: arguments[n] for n in some})
                futures.append(workers.submit(job, common, *(data[n] for n in some), worker=worker))
                by_worker[worker].append(futures[-1])
            wanted = futures
            if task is sum_batches:
                wanted = [workers.submit(subtotal, *own, worker=at) for at, own in by_worker.items()]
            try:
                list(self.batches.passes.watch(workers.finished(futures, by_worker), len(futures), size=int))
                return workers.gather(wanted, by_worker)
            except WorkerLost:
                workers.client.cancel(futures)
