"""How many sources there are: as many as stand above the noise, and as the cohort reproduces.

The order of the group's ICA grows until too many of its maps fail to repeat between split halves. A limit on
the share that fail would not do: at high orders even the maps of smooth noise repeat.

Noise has a shape that all people share: it is smooth, and it ends at the mask's edge. So a map is not a
source just because everybody has it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from jpji_bids.decomposition.jpji.group_ica import GroupPCA, group_pca, seeds_of
from jpji_bids.decomposition.presence.evidence import group_order, project_templates
from jpji_bids.decomposition.presence.model import SMOOTHEST
from jpji_bids.decomposition.projections import HALF_WEIGHT, projection, ridge_coefficients, sum_templates
from jpji_bids.decomposition.reduction import PrincipalComponents, are_parcels, standardise
from jpji_bids.decomposition.separation import SourceCurve
from jpji_bids.decomposition.split_half import REPEATS, Split, matched_maps, splits_of
from jpji_bids.parallel.pool import Factors, Pool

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

SHARE_ROUNDING = 1e-3  # of a share; noise-free data have no decoys
BEYOND_PARCEL_NOISE = 2.0  # it is not smooth, but spreads by about 1.5, since its scale is only estimated
BEYOND_SHIFTED = 1.4  # noise alone reaches 1.25, since smoothing is uneven at the edge of a mask
SMALL_MASK = 50_000  # voxels
SHIFTED_VOXELS = 4000  # a coarser grid is taken, until no more are left
SHIFT_ROUNDS, MIXTURES = 4, 32


def most_sources(stored: Sequence[int], voxels: int) -> int:
    """That can be asked of datasets with so many stored components. A shared source takes two components."""
    return min(MOST_SOURCES, voxels // 2, sum(stored) // 2, sum(stored) - max(stored))


def pca_and_splits(pool: Pool, people: np.ndarray, order: int) -> tuple[GroupPCA, list[Split]]:
    """The group PCA and its split halves, large enough for ICAs of up to this order."""
    pca = group_pca(pool, 2 * max(order, LIMITS[0]))
    return pca, splits_of(pool, people, pca)


def count_sources(
    pool: Pool, people: np.ndarray, decoy_share: float, most: int, mask: np.ndarray
) -> tuple[GroupPCA, list[Split], float, SourceCurve]:
    """The group PCA, its halves, their `noise_odds`, and the split-half curve over orders up to `most`."""
    typical = min(group_order(pool), LIMITS[-1])
    for limit in (limit for limit in LIMITS if limit >= typical):
        pca, splits = pca_and_splits(pool, people, min(limit, most))
        odds = share_odds(pca.shares)
        noise = noise_odds(splits, decoy_share, mask)
        beyond_noise = _leading_run((odds > noise) & _beyond_shifted_maps(pool, people, pca, mask))
        possible = min(most, beyond_noise, pca.maps.shape[1] // 2) if splits else 0
        curve = _split_half_curve(splits, min(possible, limit), typical)
        has_levelled = len(odds) <= limit or odds[limit] < min(noise, LEVEL_FACTOR * odds[-1] + LEVEL_MARGIN)
        has_failed = np.any(curve.tried[-1:] - curve.repeating[-1:] > PLAINLY_TOO_MANY)
        if has_levelled or has_failed or most <= limit:
            break
    return pca, splits, noise, curve


def count_common(
    pool: Pool, people: np.ndarray, pca: GroupPCA, rest: GroupPCA, order: int, mask: np.ndarray
) -> int:
    """How many dimensions of the `rest` without the partial sources are left of the `pca`'s first `order`.

    Those may have reached into the noise for the sake of a rare source.
    """
    least = np.append(pca.shares, 0)[order - 1 : order + 1].mean() if order else np.inf
    return _leading_run((rest.shares > least) & _beyond_shifted_maps(pool, people, rest, mask))


def _leading_run(passing: np.ndarray) -> int:
    """The number of first dimensions in which those that pass outnumber those that fail by most."""
    return int(np.argmax(np.cumsum(np.append(0, passing - 0.5))))


def _split_half_curve(splits: list[Split], highest: int, typical: int) -> SourceCurve:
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
    tried = np.array(list(repeating), int)
    counts = np.array(list(repeating.values()))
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
    return float(np.mean([np.sum(np.mean(a * matched_maps(a, b), axis=1) > REPEATS) for a, b in pairs]))


def share_odds(shares: np.ndarray | float) -> np.ndarray:
    """A ridge regression's share levels off at 1. Its odds grow as the variance does."""
    shares = np.clip(shares, 0, 1 - SHARE_ROUNDING)
    return shares / (1 - shares)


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
    return (BEYOND_PARCEL_NOISE if are_parcels(mask) else SMOOTHEST) * float(
        share_odds(share)
    ) + SHARE_ROUNDING


def _beyond_shifted_maps(pool: Pool, people: np.ndarray, pca: GroupPCA, mask: np.ndarray) -> np.ndarray:
    """For each of the PCA's maps: do the datasets vary more along it than along its copies in other places?

    In a small mask, everybody can draw every smooth map, and nothing is left to make decoys of. But smooth
    noise is the same everywhere, and a source is not. The mean variance over all shifts of a map is the sum,
    over offsets, of its spatial autocorrelation times that of the data. Only a grid has shifts.
    """
    if mask.ndim == 1 or mask.sum() > SMALL_MASK:
        return np.ones(len(pca.maps), bool)
    shares = pool.map(_variance_shares)
    fits = project_templates(pool, people, sum_templates(pool, pool.map(ridge_coefficients, maps=pca.probes)))
    held_out = np.mean(replace(fits, shrinkage=shares).reproduced() ** 2, axis=0)
    pairs = zip(pool.map(projection, templates=pca.maps), shares, strict=True)
    variances = np.mean([projected**2 @ share for projected, share in pairs], axis=0)
    # Random mixtures of all the components stand for the dimensions that the PCA does not have.
    rest = pool.sum(_random_mixtures, shares, seeds_of(pool)) / np.sqrt(len(shares))
    rest -= rest @ pca.maps.T @ pca.maps / mask.sum()

    columns, places = _coarse_grid(mask)
    of_axes = _autocovariances(standardise(pca.maps[:, columns]), places)
    of_data = variances @ of_axes + _autocovariances(rest[:, columns], places).mean(axis=0)
    voxel_pairs = np.maximum(len(columns) * _autocovariances(np.ones((1, len(columns))), places)[0], 1)
    of_noise = of_data
    for _ in range(SHIFT_ROUNDS):  # the sources found so far are no part of the noise
        shifted = of_axes @ (of_noise / voxel_pairs)
        stands_out = held_out > BEYOND_SHIFTED * shifted
        of_noise = of_data - stands_out * (held_out - shifted) @ of_axes
    return stands_out


def _coarse_grid(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns at every so many voxels along each axis, and their axes x columns places on that grid."""
    step = int(np.ceil((mask.sum() / SHIFTED_VOXELS) ** (1 / np.sum(np.array(mask.shape) > 1))))
    places = np.array(np.nonzero(mask))
    places -= places.min(axis=1, keepdims=True)
    columns = np.flatnonzero(np.all(places % step == 0, axis=0))
    return columns, places[:, columns] // step


def _autocovariances(maps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Maps x offsets: the sum of each map's products with itself at an offset, over the number of voxels."""
    image = np.zeros([fft.next_fast_len(2 * int(last) + 1) for last in places.max(axis=1)], np.float32)
    products = np.empty((len(maps), image.size), np.float32)
    for row, values in zip(products, maps, strict=True):
        image[tuple(places)] = values
        row[:] = fft.irfftn(np.abs(fft.rfftn(image)) ** 2, image.shape).ravel() / len(values)
    return products


def _variance_shares(dataset: PrincipalComponents) -> np.ndarray:
    """Each stored component's share of the dataset's variance."""
    return dataset.variances[: len(dataset.maps)] / dataset.variances.sum()


def _random_mixtures(dataset: PrincipalComponents, shares: np.ndarray, seed: int) -> Factors:
    """MIXTURES x voxels, for a pool to sum: random maps with the dataset's spatial covariance."""
    rng = np.random.default_rng([seed, 1])  # not the numbers that the PCA started from
    return rng.standard_normal((MIXTURES, len(shares))) * np.sqrt(shares), dataset.maps
