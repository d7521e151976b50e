"""The limits that Linux's control groups, of version 1 or 2, put on a container or a job."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_limit_mb() -> float:
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = (limit for folder in folders("memory") for name in names for limit in numbers(folder / name))
    return min(limits, default=math.inf) / 2**20


def core_limit() -> float:
    """A quota of processor time in each period, which may come to a fraction."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = ([number for name in names for number in numbers(folder / name)] for folder in folders("cpu"))
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


def folders(controller: str) -> Iterator[Path]:
    """Of this process's group and those above it: SLURM limits the job, and runs it some levels below."""
    groups: dict[str, PurePosixPath] = {}  # by controller, which is empty in version 2
    for line in text_of(PROCESS / "cgroup").splitlines():
        _, names, path = line.split(":", 2)
        groups |= dict.fromkeys(names.split(","), PurePosixPath(path))
    for words in map(str.split, text_of(PROCESS / "mountinfo").splitlines()):
        top, mounted, kind, options = words[3], words[4], words[words.index("-") + 1], words[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            group = groups.get("" if kind == "cgroup2" else controller)
            # A container may see only the part of the tree from its own group down.
            if group and group.is_relative_to(top):
                below = group.relative_to(top)
                yield from (Path(mounted, own) for own in (below, *below.parents))


def numbers(path: Path) -> list[int]:
    """Without "max" and -1, which mean no limit."""
    return [int(word) for word in text_of(path).split() if word.isdecimal()]


def text_of(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
