"""Wall time and peak memory, each in a fresh process. For Linux.

This module imports nothing heavy, so that a command line's time includes its start-up.
"""

import logging
import re
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context, set_forkserver_preload
from pathlib import Path
from typing import Any

from jpji_bids.cli import main

Work = Callable[[], object]
IMPORTED = ["benchmarks.speed.scripts", "jpji_bids.workflows.participant", "jpji_bids.workflows.group"]


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    def __add__(self, later: "Cost") -> "Cost":
        return Cost(self.seconds + later.seconds, max(self.megabytes, later.megabytes))

    def __str__(self) -> str:
        return f"{self.seconds:.{1 if self.seconds >= 1 else 2}f} s, {self.megabytes:,.0f} MB"


def measure(work: Work, warm_up: Work | None = None) -> Cost:
    """In a process that has already imported the libraries. `warm_up` runs before the clock starts."""
    set_forkserver_preload(IMPORTED)
    with ProcessPoolExecutor(1, get_context("forkserver")) as process:
        return process.submit(_timed, work, warm_up).result()


def measure_command(*arguments: object) -> Cost:
    """Of `jpji-bids` with these arguments, including its start-up."""
    return in_fresh_process(_timed, partial(command_line, *arguments), None)


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _timed(work: Work, warm_up: Work | None) -> Cost:
    logging.disable(logging.WARNING)
    if warm_up:
        warm_up()
    start = time.perf_counter()
    work()
    seconds = time.perf_counter() - start
    # getrusage would count the parent's peak too.
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return Cost(seconds, int(kilobytes) / 1024)


def command_line(*arguments: object) -> None:
    words = [str(argument) for argument in arguments]
    if main(words):
        raise RuntimeError(f"jpji-bids {' '.join(words)} failed.")


def ratio(ours: Cost, baseline: Cost) -> str:
    if ours.seconds < baseline.seconds:
        return f"{baseline.seconds / ours.seconds:.1f} times as fast"
    return f"{ours.seconds / baseline.seconds:.1f} times as long"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as it is measured."""
    print("", "| " + " | ".join(header) + " |", "|" + " --- |" * len(header), sep="\n")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
