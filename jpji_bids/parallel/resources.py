"""The cores and the memory that may be used."""

import os

import joblib


def usable_cores(asked: int | None) -> int:
    return asked or joblib.cpu_count()


def memory_budget_mb(limit_mb: int | None) -> float:
    return limit_mb or os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**20 / 2


def maps_mb(count: float, voxels: int) -> float:
    """The memory of so many float32 maps."""
    return 4 * count * voxels / 2**20
