"""Work on this machine's cores, and its progress."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from time import monotonic
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

BAR_SECONDS = 1  # quicker steps show nothing
LINE_SECONDS = 10
PASSES_SECONDS = 60
AHEAD = 3  # arrays that are read before they are needed
CACHED_VALUES = 2**17  # a block of this many float32 stays in a core's own cache
BAR = "{desc} {n} of {total} |{bar}| {unit}"

Item = TypeVar("Item")
Result = TypeVar("Result")
Job = Callable[[], Result]  # it may be sent to another machine, and run twice

log = logging.getLogger(__name__)
_forked_work: dict[str, Any] = {}  # empty except in a fork


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], cores: int, most: int | None = None
) -> Iterator[Result]:
    """Results in order, from at most `most` threads; BLAS gets the cores that are left over.

    Threads suit images, since BLAS and gzip release the interpreter's lock. They run only a little ahead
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


def in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], cores: int, most: int | None = None
) -> Iterator[Result]:
    """As `in_threads`, for work on text and small arrays, which holds the interpreter's lock.

    The processes are forks. So they start at once and need no copy of the function or the items, but
    only the results come back. Forking is safe on Linux alone, a daemon may not do it, and its locks need
    a writable /dev/shm.
    """
    workers = min(cores, len(items), most or cores)
    can_fork = sys.platform == "linux" and os.access("/dev/shm", os.W_OK)
    if workers < 2 or not can_fork or multiprocessing.current_process().daemon:
        yield from in_threads(function, items, cores, most=1)  # matplotlib is not safe in threads
        return
    processes = ProcessPoolExecutor(
        workers, multiprocessing.get_context("fork"), _start_fork, (function, items)
    )
    try:
        with blas().limit(limits=1):
            yield from processes.map(_run_in_fork, range(len(items)))
    except BrokenExecutor as error:  # the system killed a process
        raise MemoryError from error
    finally:
        processes.shutdown(cancel_futures=True)


def _start_fork(function: Callable, items: Sequence) -> None:
    """Ctrl-C is left to the parent. A fork that outlived it would hold the output folder's lock."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    _forked_work.update(function=function, items=items)


def _run_in_fork(number: int) -> Any:
    return _forked_work["function"](_forked_work["items"][number])


def slices(count: int, length: int) -> list[slice]:
    """They cover `range(count)`, so many at a time."""
    return [slice(start, start + length) for start in range(0, count, length)]


@cache
def blas() -> ThreadpoolController:
    """NumPy's and SciPy's libraries. Finding them is slow, so it is done once."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


def with_progress(
    label: str, items: Iterable[Item], count: int, size: Callable[[Item], int] = lambda _: 1
) -> Iterator[Item]:
    """Pass the items on, and say how far a slow step has come: by a bar on a terminal, else in the log."""
    start = last = monotonic()
    done = 0
    on_terminal = log.isEnabledFor(logging.INFO) and sys.stderr.isatty()
    bar = None
    with ExitStack() as stack:
        for item in items:
            yield item
            done += size(item)
            now = monotonic()
            left = f"about {_duration_in_words((now - start) * (count - done) / done)} left"
            if on_terminal and now - start > BAR_SECONDS:
                if bar is None:
                    bar = stack.enter_context(
                        tqdm(desc=label, total=count, initial=done, unit=left, leave=False, bar_format=BAR)
                    )
                bar.unit = left
                bar.update(done - bar.n)
            # The longer a step has run, the rarer its lines.
            elif now - last > max(LINE_SECONDS, (now - start) / 10) and done < count:
                log.info("%s %d of %d, %s.", label, done, count, left)
                last = now


class Passes:
    """Many quick passes over the datasets can make a slow step. Their number is not known beforehand."""

    def __init__(self) -> None:
        self.done = 0
        self.said = monotonic()

    def watch(
        self, items: Iterable[Item], count: int, size: Callable[[Item], int] = lambda _: 1
    ) -> Iterator[Item]:
        yield from with_progress(f"Pass {self.done + 1} over the datasets: part", items, count, size)
        self.done += 1
        if (now := monotonic()) - self.said > PASSES_SECONDS:
            log.info("Pass %d over the datasets is done.", self.done)
            self.said = now


def _duration_in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _spare_cores() -> int:
    """As many as BLAS may use. Its limit is the whole process's, so only the main thread may change it."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    return min((library.num_threads for library in blas().lib_controllers), default=1)


def map_on_spare_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """For steps that BLAS cannot spread by itself. The results do not depend on the number of cores."""
    cores = min(_spare_cores(), len(items))
    if cores <= 1:
        return list(map(function, items))
    shares = [items[len(items) * n // cores : len(items) * (n + 1) // cores] for n in range(cores)]
    done = in_threads(lambda share: list(map(function, share)), shares, cores)
    return [result for share in done for result in share]


@contextmanager
def read_ahead(arrays: Iterable[np.ndarray]) -> Iterator[Iterator[np.ndarray]]:
    """With a core to spare, the next array is read while the last is worked on. They must share no buffer."""
    stream = iter(arrays)
    if _spare_cores() == 1:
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
    """Ranges of columns that stay in the processor's cache, where they are multiplied far faster."""
    return slices(columns, max(256, CACHED_VALUES // rows))
