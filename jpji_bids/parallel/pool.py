"""How an engine reaches the datasets, which may lie in memory, on disk or on other machines.

The engine sends a function to the datasets, and only its arguments and results travel. Such a function
is defined at the top of a module, takes one dataset first, and changes none of its arguments: a
worker may die, and the call is then repeated elsewhere.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from jpji_bids.parallel.threads import Passes, Result, cached_blocks, in_threads

# Sums are taken batch by batch, so their rounding does not depend on the number of workers.
BATCH = 8  # datasets, at most
ROWS_AT_ONCE = 64  # BLAS is slow on fewer, so small datasets are multiplied together

Factors = tuple[np.ndarray, np.ndarray]  # weights and maps, which stand for `weights @ maps`


class Pool(Protocol):
    """Dataset k gets `function(dataset, *(values[k] for values in each), **shared)`.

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


class LocalPool:
    """Datasets on this machine. `read` makes a dataset of an entry whose maps wait on disk."""

    def __init__(
        self, entries: Sequence, orders: Sequence[int], cores: int = 1, read: Callable = lambda entry: entry
    ) -> None:
        self.entries = entries
        self.orders = orders
        self.cores = cores
        self.read = read
        self.passes = Passes()
        self.batches: Sequence[Sequence[int]] = batches(len(orders))

    def call(self, function: Callable[..., Result], each: Sequence[Sequence], shared: dict, k: int) -> Result:
        return function(self.read(self.entries[k]), *(values[k] for values in each), **shared)

    def map(self, function: Callable[..., Result], *each: Sequence, **shared: Any) -> list[Result]:
        count = len(self.orders)
        results = in_threads(partial(self.call, function, each, shared), range(count), self.cores)
        return list(self.passes.watch(results, count))

    def sum(self, function: Callable[..., Factors], *each: Sequence, **shared: Any) -> np.ndarray:
        def sum_batch(batch: Sequence[int]) -> np.ndarray:
            return sum_of_products(self.call(function, each, shared, k) for k in batch)

        subtotals = self.passes.watch(in_threads(sum_batch, self.batches, self.cores), len(self.batches))
        return total(subtotals).astype(np.float32)

    def subset(self, chosen: Sequence[int]) -> "LocalPool":
        entries = [self.entries[k] for k in chosen]
        pool = LocalPool(entries, [self.orders[k] for k in chosen], self.cores, self.read)
        places = {k: place for place, k in enumerate(chosen)}
        # The datasets stay in their batches, as they do on other machines.
        pool.batches = [kept for batch in self.batches if (kept := [places[k] for k in batch if k in places])]
        pool.cores = min(self.cores, len(pool.batches))  # BLAS would get the rest, and round differently
        return pool


def batches(count: int) -> list[range]:
    """Of like sizes, and an even number of them, so that neither of two cores waits for the other."""
    number = min(count, 2 * math.ceil(count / (2 * BATCH)))
    return [range(count * n // number, count * (n + 1) // number) for n in range(number)]


def total(subtotals: Iterable[np.ndarray]) -> np.ndarray:
    """In float64, so that the order in which float32 batches arrive leaves no trace."""
    stream = iter(subtotals)
    result = np.array(next(stream), np.float64)
    for array in stream:
        result += array
    return result


def sum_of_products(terms: Iterable[Factors]) -> np.ndarray:
    """The float32 sum of `weights @ maps`, without an array for each term."""
    result = None
    for group in _grouped_terms(terms):
        weights = np.hstack([term[0] for term in group], dtype=np.float32)
        if result is None:
            result = np.zeros((len(weights), group[0][1].shape[1]), np.float32)
        for block in cached_blocks(ROWS_AT_ONCE, result.shape[1]):
            pieces = [maps[:, block] for _, maps in group]
            result[:, block] += weights @ (np.concatenate(pieces) if len(pieces) > 1 else pieces[0])
    assert result is not None
    return result


def _grouped_terms(terms: Iterable[Factors]) -> Iterator[list[Factors]]:
    group: list[Factors] = []
    for term in terms:
        group.append(term)
        if sum(len(maps) for _, maps in group) >= ROWS_AT_ONCE:
            yield group
            group = []
    if group:
        yield group
