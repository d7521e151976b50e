"""Work on this machine's cores."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

PROGRESS_SECONDS = 10

Item = TypeVar("Item")
Result = TypeVar("Result")

log = logging.getLogger(__name__)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], cores: int, most: int | None = None
) -> Iterator[Result]:
    """Results in order, from at most `most` threads; BLAS gets the cores that are left over.

    Threads suffice, since BLAS and gzip release the interpreter's lock. They run only a little ahead
    of the reader, so that results do not pile up.
    """
    workers = max(1, min(cores, len(items), most or cores))
    with blas().limit(limits=max(1, cores // workers)):
        if workers == 1:
            yield from map(function, items)
            return
        threads = ThreadPoolExecutor(workers)
        try:
            running = [threads.submit(function, item) for item in items[: 2 * workers]]
            for item in items[2 * workers :]:
                yield running.pop(0).result()
                running.append(threads.submit(function, item))
            while running:
                yield running.pop(0).result()
        finally:
            threads.shutdown(cancel_futures=True)


@cache
def blas() -> ThreadpoolController:
    """NumPy's and SciPy's libraries. Finding them is slow, so it is done once."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


def with_progress(verb: str, items: Iterable[Item], count: int) -> Iterator[Item]:
    """Pass the items on, and say now and then how far a slow step has come."""
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last > PROGRESS_SECONDS:
            log.info("%s %d of %d.", verb, done, count)
            last = time.monotonic()
