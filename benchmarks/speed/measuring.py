"""Each contender runs in a fresh process, so that its peak memory is its own."""

import os
import re
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def peak_megabytes() -> float:
    status = Path("/proc/self/status")  # getrusage would count the parent's peak too
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def timed(work: Callable[[], object], warm_up: Callable[[], object] | None, repeats: int) -> Cost:
    if warm_up:
        warm_up()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return Cost(sorted(seconds)[repeats // 2], peak_megabytes())


def measure(
    work: Callable[[], object], warm_up: Callable[[], object] | None = None, repeats: int = 1
) -> Cost:
    """The median time. `warm_up` runs first, untimed, to set start-up aside."""
    return in_fresh_process(timed, work, warm_up, repeats)


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()
