"""Work within one dataset, on the cores that no other dataset is using."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from jpji_bids.parallel.threads import Item, Result, blas, in_threads

AHEAD = 3
CACHED_VALUES = 2**17  # a block of this many float32 stays in a core's own cache


def spare_cores() -> int:
    """As many as BLAS may use. Its limit is the whole process's, so only the main thread may change it."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    return min((library.num_threads for library in blas().lib_controllers), default=1)


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """For steps that BLAS cannot spread by itself. The results do not depend on the number of cores."""
    cores = min(spare_cores(), len(items))
    if cores <= 1:
        return list(map(function, items))
    shares = [items[len(items) * n // cores : len(items) * (n + 1) // cores] for n in range(cores)]
    done = in_threads(lambda share: list(map(function, share)), shares, cores)
    return [result for share in done for result in share]


@contextmanager
def read_ahead(arrays: Iterable[np.ndarray]) -> Iterator[Iterator[np.ndarray]]:
    """With a core to spare, the next array is read while the last is worked on. They must share no buffer."""
    stream = iter(arrays)
    if spare_cores() == 1:
        yield stream
        return

    def ahead() -> Iterator[np.ndarray]:
        coming = deque(reader.submit(next, stream, None) for _ in range(AHEAD))
        while (array := coming.popleft().result()) is not None:
            coming.append(reader.submit(next, stream, None))
            yield array

    with blas().limit(limits=1), ThreadPoolExecutor(1) as reader:
        yield ahead()


def cached_blocks(rows: int, columns: int) -> list[slice]:
    width = max(256, CACHED_VALUES // rows)
    return [slice(start, start + width) for start in range(0, columns, width)]
