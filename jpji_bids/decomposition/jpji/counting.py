"""How many sources there are: as many as stand above the noise, and as the cohort reproduces.

The order of the group's ICA grows until too many of its maps fail to repeat between halves of the people.
A limit on the share that fail would not do: at high orders even the maps of smooth noise repeat.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from jpji_bids.decomposition.halves import REPEATS, Split, counterparts, splits_of
from jpji_bids.decomposition.jpji.group_ica import GroupPCA, group_pca, seeds_of
from jpji_bids.decomposition.presence.evidence import group_order, project_templates
from jpji_bids.decomposition.presence.model import SMOOTHEST
from jpji_bids.decomposition.projections import HALF_WEIGHT, projection, ridge_coefficients, summed
from jpji_bids.decomposition.reduction import PrincipalComponents, are_parcels, standardise
from jpji_bids.decomposition.separation import SourceCurve
from jpji_bids.parallel.pool import Pool
from jpji_bids.parallel.products import Factors

# So many maps may fail. Each half has only half the people, and two ICAs cut some true networks differently.
# Much fewer leave small cohorts with too few networks, and much more cost the tests their power.
# It was chosen on the real cohorts of docs/accuracy.md.
MOST_FAILING = 14
PLAINLY_TOO_MANY = 1.5 * MOST_FAILING  # the search ends here
ORDERS = (4, 8, 12, 16, 20, 24, 29, 35, 42, 50, 60, 72, 86, 100)
# A group PCA that serves higher orders costs more, so these limits are tried in turn.
LIMITS = (16, 50, ORDERS[-1])
# Maps whose odds differ by less than this factor are on one level.
ALIKE = 1.5
BEYOND_PARCEL_NOISE = 2.0  # it is not smooth, but spreads by about 1.5, since its scale is only estimated
SMALL_MASK = 50_000  # voxels
SHIFTED_VOXELS = 4000  # a coarser grid is taken, until no more are left
BEYOND_SHIFTED = 1.4  # noise alone reaches 1.25, since smoothing is uneven at the edge of a mask
SHIFT_ROUNDS, MIXTURES = 4, 32
# A map of one parcel repeats in any data. A network is spread over at least so many columns.
FEWEST_COLUMNS = 2
MOST_SOURCES = 300  # that can be asked for
ROUNDING = 1e-3  # of the odds; noise-free data have no decoys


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
        has_levelled = len(odds) <= limit or odds[limit] < min(noise, ALIKE * odds[-1] + 10 * ROUNDING)
        if (
            has_levelled
            or most <= limit
            or np.any(curve.tried[-1:] - curve.repeating[-1:] > PLAINLY_TOO_MANY)
        ):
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


def noise_odds(splits: list[Split], decoy_share: float, mask: np.ndarray) -> float:
    """The most that noise could give a map.

    Decoys overstate the noise if the datasets' orders miss weak sources, as they do in real parcels. So the
    weakest tenth of one half's principal components is measured too, in the other half.
    """
    share = decoy_share
    if splits:
        first, second = splits[0]
        tail = first.principal[9 * len(first.principal) // 10 :]
        share = min(share, float(np.einsum("kii->ki", second.reproduced(tail, HALF_WEIGHT)).mean()))
    return (BEYOND_PARCEL_NOISE if are_parcels(mask) else SMOOTHEST) * float(share_odds(share)) + ROUNDING


def beyond_shifted_maps(pool: Pool, people: np.ndarray, pca: GroupPCA, mask: np.ndarray) -> np.ndarray:
    """Along which of the PCA's maps the datasets vary more than they would along that map in other places.

    In a small mask, everybody can draw every smooth map, and nothing is left to make decoys of. But smooth
    noise is the same everywhere, and a source is not. The mean over all shifts is the sum, over offsets, of
    the map's autocorrelation times that of the data.
    """
    if mask.ndim == 1 or mask.sum() > SMALL_MASK:
        return np.ones(len(pca.maps), bool)
    step = int(np.ceil((mask.sum() / SHIFTED_VOXELS) ** (1 / np.sum(np.array(mask.shape) > 1))))
    places = np.array(np.nonzero(mask))
    places -= places.min(axis=1, keepdims=True)
    on_grid = np.all(places % step == 0, axis=0)
    places, voxels = places[:, on_grid] // step, on_grid.sum()
    padded = [fft.next_fast_len(2 * int(last) + 1) for last in places.max(axis=1)]

    def autocorrelation(values: np.ndarray) -> np.ndarray:
        image = np.zeros(padded, np.float32)
        image[tuple(places)] = values
        return fft.irfftn(np.abs(fft.rfftn(image)) ** 2, padded).ravel() / voxels

    shares = pool.map(_variance_shares)
    fits = summed(pool, pool.map(ridge_coefficients, maps=pca.probes))
    held_out = np.mean(replace(project_templates(pool, people, fits), shrinkage=shares).reproduced() ** 2, axis=0)
    pairs = zip(pool.map(projection, templates=pca.maps), shares, strict=True)
    variances = np.mean([projected**2 @ share for projected, share in pairs], axis=0)
    of_axes = np.array([autocorrelation(axis) for axis in standardise(pca.maps[:, on_grid])])
    # Random mixtures of all the components stand for the dimensions that the PCA does not have.
    rest = pool.sum(_random_mixtures, shares, seeds_of(pool)) / np.sqrt(len(shares))
    rest -= rest @ pca.maps.T @ pca.maps / mask.sum()
    of_data = variances @ of_axes + np.mean([autocorrelation(mixture) for mixture in rest[:, on_grid]], axis=0)
    counts, of_noise = np.maximum(voxels * autocorrelation(np.ones(voxels)), 1), of_data
    for _ in range(SHIFT_ROUNDS):  # the sources found so far are no part of the noise
        shifted = of_axes @ (of_noise / counts)
        stands_out = held_out > BEYOND_SHIFTED * shifted
        of_noise = of_data - stands_out * (held_out - shifted) @ of_axes
    return stands_out


def _leading_run(passing: np.ndarray) -> int:
    """The number of first dimensions in which those that pass outnumber those that fail by most."""
    return int(np.argmax(np.cumsum(np.append(0, passing - 0.5))))


def _variance_shares(dataset: PrincipalComponents) -> np.ndarray:
    return dataset.variances[: len(dataset.maps)] / dataset.variances.sum()


def _random_mixtures(dataset: PrincipalComponents, shares: np.ndarray, seed: int) -> Factors:
    rng = np.random.default_rng([seed, 1])  # not the numbers that the PCA started from
    return rng.standard_normal((MIXTURES, len(shares))) * np.sqrt(shares), dataset.maps


def share_odds(shares: np.ndarray | float) -> np.ndarray:
    shares = np.clip(shares, 0, 1 - ROUNDING)
    return shares / (1 - shares)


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
    counts = [count_repeating(first.quick_ica(order), second.quick_ica(order)) for first, second in splits]
    return float(np.mean(counts))


def count_repeating(first: np.ndarray, second: np.ndarray) -> int:
    """Of two halves' z-scored maps x columns. A map's spread is its participation ratio."""
    spread = first.shape[1] / np.mean(np.square(first * first), axis=1)
    likeness = np.mean(first * counterparts(first, second), axis=1)
    return int(np.sum((spread >= FEWEST_COLUMNS) & (likeness > REPEATS)))
