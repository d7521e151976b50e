"""The cores and the memory that may be used."""

import math
import os
import sys

from jpji_bids.parallel import cgroups


def usable_cores(asked: int | None) -> int:
    """By default those that the process is pinned to, as far as its container's or job's quota allows."""
    pinned = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return asked or math.ceil(min(pinned, cgroups.core_limit()))


def memory_budget_mb(limit_mb: int | None) -> float:
    """Half of what this machine, container or job has; or the user's limit, as far as the job's allows."""
    allowed = cgroups.memory_limit_mb()
    if limit_mb:
        return min(limit_mb, allowed)
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**20, allowed) / 2


def maps_mb(count: float, voxels: int) -> float:
    """The memory of so many float32 maps."""
    return 4 * count * voxels / 2**20
