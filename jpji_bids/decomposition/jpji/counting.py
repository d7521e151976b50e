"""How many sources the cohort reproduces.

The order of the group's ICA grows until too many of its maps fail to repeat between halves of the people.
A limit on the share that fail would not do: at high orders even the maps of smooth noise repeat.
"""

from collections.abc import Sequence

import numpy as np

from jpji_bids.decomposition.halves import REPEATS, Split, counterparts, splits_of
from jpji_bids.decomposition.presence.decoys import group_order
from jpji_bids.decomposition.presence.model import FAINT, SMOOTHEST
from jpji_bids.decomposition.source_curve import MOST_FAILING, SourceCurve
from jpji_bids.decomposition.stacking import Stack, stack_of
from jpji_bids.parallel.pool import Pool

PLAINLY_TOO_MANY = 1.5 * MOST_FAILING  # the search ends here
ORDERS = (4, 8, 12, 16, 20, 24, 29, 35, 42, 50, 60, 72, 86, 100)
# A stack that serves higher orders costs more, so these limits are tried in turn.
LIMITS = (16, 50, ORDERS[-1])
# A map of one parcel repeats in any data. A network is spread over at least so many columns.
FEWEST_COLUMNS = 2
MOST_SOURCES = 300  # that can be asked for
ROUNDING = 1e-3  # of a share; noise-free data have no decoys


def most_sources(stored: Sequence[int], voxels: int) -> int:
    """That can be asked of datasets with so many stored components. A shared source takes two components."""
    return min(MOST_SOURCES, voxels // 2, sum(stored) // 2, sum(stored) - max(stored))


def stack_and_splits(pool: Pool, people: np.ndarray, order: int) -> tuple[Stack, list[Split]]:
    """Large enough for ICAs of up to this order."""
    stack = stack_of(pool, 2 * max(order, LIMITS[0]))
    return stack, splits_of(pool, people, stack)


def noise_share(stack: Stack, decoy_share: float) -> float:
    """The most of a map that smooth noise could reproduce.

    Decoys overstate it if the datasets' orders miss weak sources. Then the end of the stack is lower.
    """
    return SMOOTHEST * max(min(decoy_share, float(stack.shares[-1])), 0) + ROUNDING


def count_sources(
    pool: Pool, people: np.ndarray, decoy_share: float, most: int
) -> tuple[Stack, list[Split], SourceCurve]:
    """Orders up to `most` are tried, on the dimensions that are either plain or clearer than smooth noise."""
    typical = min(group_order(pool), LIMITS[-1])
    for limit in (limit for limit in LIMITS if limit >= typical):
        stack, splits = stack_and_splits(pool, people, min(limit, most))
        beyond_noise = int(np.sum(stack.shares > min(FAINT, noise_share(stack, decoy_share))))
        possible = min(most, beyond_noise, stack.maps.shape[1] // 2) if splits else 0
        curve = curve_of(splits, min(possible, limit), typical)
        if possible <= limit or curve.tried[-1] - curve.repeating[-1] > PLAINLY_TOO_MANY:
            break
    return stack, splits, curve


def curve_of(splits: list[Split], highest: int, typical: int) -> SourceCurve:
    """It ends at the `highest` order, or where plainly too many maps fail.

    The datasets' `typical` order is tried even then. If sources are about equally strong, each half keeps
    other blends of them, and nothing repeats until the order has room for all.
    """
    repeating: dict[int, float] = {}
    for order in sorted({min(step, highest) for step in ORDERS} - {0}):
        repeating[order] = mean_repeating(splits, order)
        if order - repeating[order] > PLAINLY_TOO_MANY:
            if (last := min(typical, highest)) > order:
                repeating[last] = mean_repeating(splits, last)
            break
    return SourceCurve(np.array(list(repeating), int), np.array(list(repeating.values())))


def mean_repeating(splits: list[Split], order: int) -> float:
    counts = [count_repeating(first.quick_ica(order), second.quick_ica(order)) for first, second in splits]
    return float(np.mean(counts))


def count_repeating(first: np.ndarray, second: np.ndarray) -> int:
    """Of two halves' z-scored maps x columns. A map's spread is its participation ratio."""
    spread = first.shape[1] / np.mean(np.square(first * first), axis=1)
    likeness = np.mean(first * counterparts(first, second), axis=1)
    return int(np.sum((spread >= FEWEST_COLUMNS) & (likeness > REPEATS)))
