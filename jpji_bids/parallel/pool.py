"""How an engine reaches the datasets, which may lie in memory, on disk or on other machines.

The engine sends a function to the datasets, and only its arguments and results travel. Such a function
is defined at the top of a module, takes one dataset first, and changes none of its arguments: a
worker may die, and the call is then repeated elsewhere.

Products with maps. A block of voxels at a time stays in the cache, which is up to five times as fast.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from jpji_bids.parallel.threads import Passes, Result, in_threads

VOXELS_AT_ONCE = 2048
ROWS_AT_ONCE = 64  # BLAS is slow on fewer, so small datasets are multiplied together

Factors = tuple[np.ndarray, np.ndarray]  # weights and maps, which stand for `weights @ maps`


def column_blocks(maps: np.ndarray) -> list[slice]:
    return [slice(start, start + VOXELS_AT_ONCE) for start in range(0, maps.shape[1], VOXELS_AT_ONCE)]


def inner_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`first @ second.T` as float64, for two arrays of maps x voxels."""
    total = np.zeros((len(first), len(second)))
    for block in column_blocks(first):
        total += first[:, block] @ second[:, block].T
    return total


def sum_of_products(terms: Iterable[Factors]) -> np.ndarray:
    """The float32 sum of `weights @ maps`, without an array for each term."""
    total = None
    for some in few_at_a_time(terms):
        weights, maps = np.hstack([own for own, _ in some], dtype=np.float32), [own for _, own in some]
        if total is None:
            total = np.zeros((len(weights), maps[0].shape[1]), np.float32)
        for block in column_blocks(total):
            pieces = [own[:, block] for own in maps]
            total[:, block] += weights @ (np.concatenate(pieces) if len(pieces) > 1 else pieces[0])
    assert total is not None
    return total


def few_at_a_time(terms: Iterable[Factors]) -> Iterator[list[Factors]]:
    some: list[Factors] = []
    for term in terms:
        some.append(term)
        if sum(len(maps) for _, maps in some) >= ROWS_AT_ONCE:
            yield some
            some = []
    if some:
        yield some


# Sums are taken batch by batch, so their rounding does not depend on the number of workers.
BATCH = 8  # datasets, at most


class Pool(Protocol):
    """Dataset k gets `function(dataset, *(own[k] for own in each), **shared)`.

    A dataset has all its stored components, which are at least as many as its model order.
    """

    @property
    def orders(self) -> Sequence[int]: ...

    def map(self, function: Callable[..., Result], *each: Sequence, **shared: Any) -> list[Result]:
        """Every dataset's result, which should be small."""

    def sum(self, function: Callable[..., Factors], *each: Sequence, **shared: Any) -> np.ndarray:
        """The function gives weights and maps. This is the sum of their products, as float32."""

    def subset(self, chosen: Sequence[int]) -> "Pool":
        """These datasets, given in rising order. They stay where they are."""


class Chosen(Sequence):
    """Some of a sequence, without reading it."""

    def __init__(self, items: Sequence, chosen: Sequence[int]) -> None:
        self.items, self.chosen = items, chosen

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, k: Any) -> Any:
        return self.items[self.chosen[k]]


class LocalPool:
    """Datasets on this machine. The sequence may read each from disk when it is asked for."""

    def __init__(self, datasets: Sequence, orders: Sequence[int], cores: int = 1) -> None:
        self.datasets, self.orders, self.cores, self.passes = datasets, orders, cores, Passes()
        self.parts: Sequence[Sequence[int]] = batches(len(orders))

    def map(self, function: Callable[..., Result], *each: Sequence, **shared: Any) -> list[Result]:
        def one(k: int) -> Result:
            return function(self.datasets[k], *(own[k] for own in each), **shared)

        count = len(self.orders)
        return list(self.passes.watch(in_threads(one, range(count), self.cores), count))

    def sum(self, function: Callable[..., Factors], *each: Sequence, **shared: Any) -> np.ndarray:
        def one(batch: Sequence[int]) -> np.ndarray:
            terms = (function(self.datasets[k], *(own[k] for own in each), **shared) for k in batch)
            return sum_of_products(terms)

        subtotals = self.passes.watch(in_threads(one, self.parts, self.cores), len(self.parts))
        return total(subtotals).astype(np.float32)

    def subset(self, chosen: Sequence[int]) -> "LocalPool":
        pool = LocalPool(Chosen(self.datasets, chosen), [self.orders[k] for k in chosen], self.cores)
        new = {k: place for place, k in enumerate(chosen)}
        # The datasets stay in their batches, as they do on other machines.
        pool.parts = [own for part in self.parts if (own := [new[k] for k in part if k in new])]
        pool.cores = min(self.cores, len(pool.parts))  # BLAS would get the rest, and round differently
        return pool


def batches(count: int) -> list[range]:
    """Of like sizes, and an even number of them, so that neither of two cores waits for the other."""
    number = min(count, 2 * -(-count // (2 * BATCH)))
    return [range(count * n // number, count * (n + 1) // number) for n in range(number)]


def total(subtotals: Iterable[np.ndarray]) -> np.ndarray:
    """In float64, so that the order in which float32 batches arrive leaves no trace."""
    stream = iter(subtotals)
    result = np.array(next(stream), np.float64)
    for array in stream:
        result += array
    return result
