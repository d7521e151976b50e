"""Sharing `--nprocs` and `--mem-mb` among jobs."""

import logging
import os
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from jpji_bids.errors import UsageError
from jpji_bids.settings import Settings

LIBRARIES_MB = 330  # Python with its libraries and the report's template loaded
PROGRESS_SECONDS = 10

Item = TypeVar("Item")

log = logging.getLogger(__name__)


def cores(settings: Settings) -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return settings.nprocs or allowed or 1


def memory_budget_mb(settings: Settings) -> float:
    return settings.mem_mb or os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**20 / 2


def require_memory(needed_mb: float, what: str, settings: Settings) -> None:
    if settings.mem_mb is not None and needed_mb > settings.mem_mb:
        raise UsageError(
            f"{what} needs about {needed_mb:.0f} MB, more than --mem-mb {settings.mem_mb}. Allow more, "
            "or run the participant level with a larger --voxel-size."
        )


def maps_mb(count: float, voxels: int) -> float:
    """The memory of so many float32 maps."""
    return 4 * count * voxels / 2**20


def with_progress(verb: str, items: Iterable[Item], count: int) -> Iterator[Item]:
    """Pass the items on, and say now and then how far a slow step has come."""
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last > PROGRESS_SECONDS:
            log.info("%s %d of %d.", verb, done, count)
            last = time.monotonic()
