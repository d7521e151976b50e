"""How many sources there are: as many as stand above the noise, and as the cohort reproduces.

The order of the group's ICA grows until too many of its maps fail to repeat between halves of the people.
A limit on the share that fail would not do: at high orders even the maps of smooth noise repeat.
"""

from collections.abc import Sequence

import numpy as np

from jpji_bids.decomposition.halves import REPEATS, Split, counterparts, splits_of
from jpji_bids.decomposition.jpji.group_ica import GroupPCA, group_pca
from jpji_bids.decomposition.jpji.noise_level import beyond_shifted_maps, noise_odds, share_odds
from jpji_bids.decomposition.presence.evidence import group_order
from jpji_bids.decomposition.separation import SourceCurve
from jpji_bids.parallel.pool import Pool

# So many maps may fail. Each half has only half the people, and two ICAs cut some true networks differently.
# Much fewer leave small cohorts with too few networks, and much more cost the tests their power.
# It was chosen on the real cohorts of docs/accuracy.md.
MOST_FAILING = 16
PLAINLY_TOO_MANY = 1.5 * MOST_FAILING  # the search ends here
ORDERS = (4, 8, 12, 16, 20, 24, 29, 35, 42, 50, 60, 72, 86, 100)
# A group PCA that serves higher orders costs more, so these limits are tried in turn.
LIMITS = (16, 50, ORDERS[-1])
# The PCA has reached the noise if its odds are no more than this factor and this much above its last.
LEVEL_FACTOR, LEVEL_MARGIN = 1.5, 0.01
MOST_SOURCES = 300  # that can be asked for


def most_sources(stored: Sequence[int], voxels: int) -> int:
    """That can be asked of datasets with so many stored components. A shared source takes two components."""
    return min(MOST_SOURCES, voxels // 2, sum(stored) // 2, sum(stored) - max(stored))


def pca_and_splits(pool: Pool, people: np.ndarray, order: int) -> tuple[GroupPCA, list[Split]]:
    """Large enough for ICAs of up to this order."""
    pca = group_pca(pool, 2 * max(order, LIMITS[0]))
    return pca, splits_of(pool, people, pca)


def count_sources(
    pool: Pool, people: np.ndarray, decoy_share: float, most: int, mask: np.ndarray
) -> tuple[GroupPCA, list[Split], SourceCurve]:
    """Orders up to `most` are tried, on the dimensions that stand above the noise."""
    typical = min(group_order(pool), LIMITS[-1])
    for limit in (limit for limit in LIMITS if limit >= typical):
        pca, splits = pca_and_splits(pool, people, min(limit, most))
        odds, noise = share_odds(pca.shares), noise_odds(splits, decoy_share, mask)
        beyond_noise = _leading_run((odds > noise) & beyond_shifted_maps(pool, people, pca, mask))
        possible = min(most, beyond_noise, pca.maps.shape[1] // 2) if splits else 0
        curve = _curve(splits, min(possible, limit), typical)
        has_levelled = len(odds) <= limit or odds[limit] < min(noise, LEVEL_FACTOR * odds[-1] + LEVEL_MARGIN)
        has_failed = np.any(curve.tried[-1:] - curve.repeating[-1:] > PLAINLY_TOO_MANY)
        if has_levelled or has_failed or most <= limit:
            break
    return pca, splits, curve


def count_common(
    pool: Pool, people: np.ndarray, pca: GroupPCA, rest: GroupPCA, order: int, mask: np.ndarray
) -> int:
    """How many dimensions of the `rest` without the partial sources are left of the `pca`'s first `order`.

    Those may have reached into the noise for the sake of a rare source.
    """
    least = np.append(pca.shares, 0)[order - 1 : order + 1].mean() if order else np.inf
    return _leading_run((rest.shares > least) & beyond_shifted_maps(pool, people, rest, mask))


def _leading_run(passing: np.ndarray) -> int:
    """The number of first dimensions in which those that pass outnumber those that fail by most."""
    return int(np.argmax(np.cumsum(np.append(0, passing - 0.5))))


def _curve(splits: list[Split], highest: int, typical: int) -> SourceCurve:
    """It ends at the `highest` order, or where plainly too many maps fail.

    The datasets' `typical` order is tried even then. If sources are about equally strong, each half keeps
    other blends of them, and nothing repeats until the order has room for all.
    """
    repeating: dict[int, float] = {}
    for order in sorted({min(step, highest) for step in ORDERS} - {0}):
        repeating[order] = _mean_repeating(splits, order)
        if order - repeating[order] > PLAINLY_TOO_MANY:
            if (last := min(typical, highest)) > order:
                repeating[last] = _mean_repeating(splits, last)
            break
    tried, counts = np.array(list(repeating), int), np.array(list(repeating.values()))
    return SourceCurve(tried, counts, chosen_order(tried, counts))


def chosen_order(tried: np.ndarray, repeating: np.ndarray) -> int:
    """The order at which `MOST_FAILING` fail. Counting the orders below it evens out a rough curve.

    If no more than that fail at the highest order, it is chosen: the lower ones blended the sources.
    """
    orders = np.arange(1 + tried.max(initial=0))
    passing = np.interp(orders, [0, *tried], [0, *(tried - repeating)]) <= MOST_FAILING
    return int(orders[-1] if passing[-1] else passing.sum() - 1)


def _mean_repeating(splits: list[Split], order: int) -> float:
    """How many maps of one half's ICA the other half's gives too, as a mean over the splits."""
    pairs = ((first.quick_ica(order), second.quick_ica(order)) for first, second in splits)
    return float(np.mean([np.sum(np.mean(a * counterparts(a, b), axis=1) > REPEATS) for a, b in pairs]))
