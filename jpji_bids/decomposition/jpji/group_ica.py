"""Group PCA and group ICA: the sources that the datasets have in common."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from jpji_bids.decomposition.ica import ica_rotation, voxel_sample
from jpji_bids.decomposition.projections import (
    Templates,
    leading_snr,
    reproduced_products,
    ridge_coefficients,
    ridge_shrinkage,
    sum_templates,
    weighted,
)
from jpji_bids.decomposition.reduction import PrincipalComponents, whitened
from jpji_bids.parallel.pool import Factors, Pool
from jpji_bids.parallel.threads import cached_blocks

# As usual for a randomised PCA (Halko et al., 2011). The weakest sources of real scans move with it.
POWER_STEPS = 3
# What differences between people count for, beside sparse maps. With far less, a network that is faint in
# some people is shared out among the others. With far more, the maps become less sparse.
# It was chosen on the three real cohorts of docs/accuracy.md.
UNEVENNESS = 2.5e-3
# Unevenness is judged against that of the usual map, but never against less than long, clean scans have.
LEAST_USUAL = 0.01
FULL_WEIGHT_DATASETS = 40  # among fewer, some blend is uneven by chance, and the maps would repeat less
SHARE_OFFSET = 0.1  # of the usual one; a logarithm would make too much of less
SPARSE_STEPS = 100
SPARSE_TOLERANCE = 1e-4


class TooManySources(ValueError):
    def __init__(self, asked: int, most: int) -> None:
        super().__init__(f"n_sources is {asked}, but these datasets allow at most {most}.")
        self.most = most


@dataclass(frozen=True)
class GroupPCA:
    maps: np.ndarray  # dimensions x voxels, uncorrelated, the best reproduced first
    probes: np.ndarray  # likewise: the datasets' ridge fits of these add up to the maps
    shares: np.ndarray  # of each map, what a dataset reproduces on average


def group_pca(pool: Pool, dimensions: int) -> GroupPCA:
    """The maps that the datasets reproduce best, by subspace iteration.

    Each component counts by its ridge shrinkage, so no model order has a say. About the first half of the
    `dimensions` are accurate. Fewer come back if the datasets together have no more.
    """
    seeds = seeds_of(pool)
    maps = whitened(pool.sum(_first_guess, seeds, dimensions=dimensions))[0]
    for _ in range(POWER_STEPS):
        probes = maps
        maps, whitener, eigenvalues = whitened(pool.sum(_ridge_fits, maps=probes))
    # A map of one dataset alone has an eigenvalue of up to 1.
    shares = (eigenvalues - 1) / max(len(seeds) - 1, 1)
    return GroupPCA(maps, whitener.astype(np.float32) @ probes, shares)


def seeds_of(pool: Pool) -> list[int]:
    """A different one for each dataset, whatever their order."""
    return np.argsort(np.argsort(pool.map(leading_snr))).tolist()


def _first_guess(dataset: PrincipalComponents, seed: int, dimensions: int) -> Factors:
    """Dimensions x voxels: random mixtures of the dataset's prominent components."""
    weights = np.random.default_rng(seed).standard_normal((len(dataset.maps), dimensions)).T
    return weighted(dataset, weights * ridge_shrinkage(dataset) ** 2)


def _ridge_fits(dataset: PrincipalComponents, maps: np.ndarray) -> Factors:
    """Maps x voxels: the dataset's ridge regression of each map."""
    return weighted(dataset, ridge_coefficients(dataset, maps))


def without_sources(pca: GroupPCA, maps: np.ndarray) -> GroupPCA:
    """The PCA of the subspace that is orthogonal to the sources x voxels `maps`. Their own axes come last."""
    if not len(maps):
        return pca
    taken = whitened(maps)[0] @ pca.maps.T / pca.maps.shape[1]
    rest = np.eye(len(pca.maps)) - taken.T @ taken
    lowest = min(pca.shares[-1], 0)
    shares, axes = np.linalg.eigh(rest * (pca.shares - lowest) @ rest)
    axes = axes.T[::-1].astype(np.float32)
    return GroupPCA(axes @ pca.maps, axes @ pca.probes, shares[::-1] + lowest)


def group_ica(pool: Pool, pca: GroupPCA, dimensions: slice) -> Templates:
    """Spatial ICA of these dimensions of the PCA: a rotation by cumulants, then `sparse_and_uneven`."""
    white = pca.maps[dimensions]
    rotation = np.eye(len(white))
    if len(white) > 1:
        rotation = ica_rotation(white)
        maps = rotation.astype(np.float32) @ white
        rotation = sparse_and_uneven(maps, np.array(pool.map(reproduced_products, maps=maps))) @ rotation
    probes = rotation.astype(np.float32) @ pca.probes[dimensions]
    return sum_templates(pool, pool.map(ridge_coefficients, maps=probes))


def sparse_and_uneven(white: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The rotation of the maps that makes each sparse, and keeps whole what varies between people.

    `white` is maps x voxels, and `products` datasets x maps x maps. Cumulants are ruled by a few peaks, so
    sparseness is judged by the mean of sqrt(1 + y²). A network's strength varies between people more than a
    blend's does, which is the evidence that independent vector analysis uses.
    """
    identity = np.eye(len(white))
    white = voxel_sample(white)
    # A poor dataset has less of everything.
    products = products / (np.einsum("kii->k", products)[:, None, None] + 1e-12) * len(white)
    usual = np.median(np.log(np.einsum("kii->ki", products) + SHARE_OFFSET).var(axis=0))
    weight = UNEVENNESS * (min(len(products) / FULL_WEIGHT_DATASETS, 1) / max(float(usual), LEAST_USUAL)) ** 2

    def rotation(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        skew = flat.reshape(identity.shape) - flat.reshape(identity.shape).T
        inverse = np.linalg.inv(identity - skew)  # Cayley's transform
        return inverse @ (identity + skew), inverse

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        rows, inverse = rotation(flat)
        single = rows.astype(np.float32)
        dense, by_dense = _density(single, white)
        uneven, by_uneven = between_dataset_variance(single, products)
        gradient = inverse.T @ (by_dense - weight * by_uneven) @ (identity + rows).T
        return dense - weight * uneven, (gradient - gradient.T).ravel()

    options = {"maxiter": SPARSE_STEPS, "gtol": SPARSE_TOLERANCE, "ftol": 1e-7}
    best = minimize(loss, np.zeros(identity.size), jac=True, method="L-BFGS-B", options=options)
    return rotation(best.x)[0]


def _density(rows: np.ndarray, white: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over the maps y = `rows @ white` of the mean of sqrt(1 + y²), and its gradient."""
    value = 0.0
    gradient = np.zeros(rows.shape)
    for columns in cached_blocks(*white.shape):
        maps = rows @ white[:, columns]
        sizes = np.sqrt(1 + maps * maps)
        value += float(sizes.sum(dtype=float))
        gradient += (maps / sizes) @ white[:, columns].T
    return value / white.shape[1], gradient / white.shape[1]


def between_dataset_variance(rows: np.ndarray, products: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over the rows of the squared variance, over datasets, of the log share; and its gradient.

    The square lets one very uneven source count for more than many slightly uneven ones.
    """
    images = rows @ products
    shares = np.einsum("kri,ri->kr", images, rows) + SHARE_OFFSET
    logs = np.log(shares, dtype=float)
    logs -= logs.mean(axis=0)
    variances = np.mean(logs**2, axis=0)
    weights = (8 * variances * logs / shares / len(products)).astype(np.float32)
    return float(np.sum(variances**2)), np.einsum("kr,kri->ri", weights, images)
