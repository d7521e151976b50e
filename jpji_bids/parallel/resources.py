"""The cores and the memory that may be used, within the limits of Linux's control groups."""

import logging
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jpji_bids.errors import UsageError

PROCESS = Path("/proc/self")
LIBRARIES_MB = 330  # Python with its libraries and the report's template loaded

log = logging.getLogger(__name__)


def usable_cores(asked: int | None) -> int:
    """By default those that the process is pinned to, as far as its container's or job's quota allows."""
    pinned = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return asked or math.ceil(min(pinned, core_limit()))


def memory_budget_mb(limit_mb: int | None) -> float:
    """Half of what this machine, container or job has; or the user's limit, as far as the job's allows."""
    allowed = _memory_limit_mb()
    if limit_mb:
        return min(limit_mb, allowed)
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**20, allowed) / 2


def maps_mb(count: float, voxels: int) -> float:
    """The memory of so many float32 maps."""
    return 4 * count * voxels / 2**20


def require_memory(needed_mb: float, what: str, limit_mb: int | None) -> None:
    if limit_mb is not None and needed_mb > limit_mb:
        raise UsageError(
            f"{what} needs about {needed_mb:.0f} MB, more than --mem-mb {limit_mb}. Allow more, or ask for "
            "less: fewer --n-sources, no --dynamics, or a larger --voxel-size at the participant level."
        )
    if needed_mb > (allowed := _memory_limit_mb()):
        log.warning(
            "%s needs about %.0f MB, but this job or container has %.0f MB and may be killed: give it more.",
            what,
            needed_mb,
            allowed,
        )


def _memory_limit_mb() -> float:
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = (
        limit for folder in _cgroup_folders("memory") for name in names for limit in _limits_in(folder / name)
    )
    return min(limits, default=math.inf) / 2**20


def core_limit() -> float:
    """A quota of processor time in each period, which may come to a fraction."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = (
        [number for name in names for number in _limits_in(folder / name)]
        for folder in _cgroup_folders("cpu")
    )
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Of version 1 or 2, for this process's group and those above it, where SLURM sets a job's limits."""
    groups: dict[str, PurePosixPath] = {}  # by controller, which is empty in version 2
    for line in _text_of(PROCESS / "cgroup").splitlines():
        _, names, path = line.split(":", 2)
        groups |= dict.fromkeys(names.split(","), PurePosixPath(path))
    for words in map(str.split, _text_of(PROCESS / "mountinfo").splitlines()):
        top, mounted = words[3:5]
        kind = words[words.index("-") + 1]
        if kind == "cgroup2" or (kind == "cgroup" and controller in words[-1].split(",")):
            group = groups.get("" if kind == "cgroup2" else controller)
            # A container may see only the part of the tree from its own group down.
            if group and group.is_relative_to(top):
                below = group.relative_to(top)
                yield from (Path(mounted, level) for level in (below, *below.parents))


def _limits_in(path: Path) -> list[int]:
    """Without "max" and -1, which mean no limit."""
    return [int(word) for word in _text_of(path).split() if word.isdecimal()]


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
