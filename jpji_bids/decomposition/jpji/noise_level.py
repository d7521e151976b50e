"""Which dimensions of the group's PCA stand above the noise.

Noise has a shape that all people share: it is smooth, and it ends at the mask's edge. So that a map is in
everybody does not make it a source.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from jpji_bids.decomposition.halves import Split
from jpji_bids.decomposition.jpji.group_ica import GroupPCA, seeds_of
from jpji_bids.decomposition.presence.evidence import project_templates
from jpji_bids.decomposition.presence.model import SMOOTHEST
from jpji_bids.decomposition.projections import HALF_WEIGHT, projection, ridge_coefficients, summed
from jpji_bids.decomposition.reduction import PrincipalComponents, are_parcels, standardise
from jpji_bids.parallel.pool import Pool
from jpji_bids.parallel.products import Factors

ROUNDING = 1e-3  # of a share; noise-free data have no decoys
BEYOND_PARCEL_NOISE = 2.0  # it is not smooth, but spreads by about 1.5, since its scale is only estimated
BEYOND_SHIFTED = 1.4  # noise alone reaches 1.25, since smoothing is uneven at the edge of a mask
SMALL_MASK = 50_000  # voxels
SHIFTED_VOXELS = 4000  # a coarser grid is taken, until no more are left
SHIFT_ROUNDS, MIXTURES = 4, 32


def share_odds(shares: np.ndarray | float) -> np.ndarray:
    """A ridge regression's share levels off at 1. Its odds grow as the variance does."""
    shares = np.clip(shares, 0, 1 - ROUNDING)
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
    return (BEYOND_PARCEL_NOISE if are_parcels(mask) else SMOOTHEST) * float(share_odds(share)) + ROUNDING


def beyond_shifted_maps(pool: Pool, people: np.ndarray, pca: GroupPCA, mask: np.ndarray) -> np.ndarray:
    """For each of the PCA's maps: do the datasets vary more along it than along its copies in other places?

    In a small mask, everybody can draw every smooth map, and nothing is left to make decoys of. But smooth
    noise is the same everywhere, and a source is not. The mean variance over all shifts of a map is the sum,
    over offsets, of its spatial autocorrelation times that of the data. Only a grid has shifts.
    """
    if mask.ndim == 1 or mask.sum() > SMALL_MASK:
        return np.ones(len(pca.maps), bool)
    shares = pool.map(_variance_shares)
    fits = project_templates(pool, people, summed(pool, pool.map(ridge_coefficients, maps=pca.probes)))
    held_out = np.mean(replace(fits, shrinkage=shares).reproduced() ** 2, axis=0)
    pairs = zip(pool.map(projection, templates=pca.maps), shares, strict=True)
    variances = np.mean([projected**2 @ share for projected, share in pairs], axis=0)
    # Random mixtures of all the components stand for the dimensions that the PCA does not have.
    rest = pool.sum(_random_mixtures, shares, seeds_of(pool)) / np.sqrt(len(shares))
    rest -= rest @ pca.maps.T @ pca.maps / mask.sum()

    columns, places = _coarse_grid(mask)
    of_axes = _lagged_products(standardise(pca.maps[:, columns]), places)
    of_data = variances @ of_axes + _lagged_products(rest[:, columns], places).mean(axis=0)
    voxel_pairs = np.maximum(len(columns) * _lagged_products(np.ones((1, len(columns))), places)[0], 1)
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


def _lagged_products(maps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Maps x offsets: the sum of each map's products with itself at an offset, over the number of voxels."""
    image = np.zeros([fft.next_fast_len(2 * int(last) + 1) for last in places.max(axis=1)], np.float32)
    products = np.empty((len(maps), image.size), np.float32)
    for row, values in zip(products, maps, strict=True):
        image[tuple(places)] = values
        row[:] = fft.irfftn(np.abs(fft.rfftn(image)) ** 2, image.shape).ravel() / len(values)
    return products


def _variance_shares(dataset: PrincipalComponents) -> np.ndarray:
    return dataset.variances[: len(dataset.maps)] / dataset.variances.sum()


def _random_mixtures(dataset: PrincipalComponents, shares: np.ndarray, seed: int) -> Factors:
    rng = np.random.default_rng([seed, 1])  # not the numbers that the PCA started from
    return rng.standard_normal((MIXTURES, len(shares))) * np.sqrt(shares), dataset.maps
