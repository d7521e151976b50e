"""A dataset's part in the group's templates, and its ridge regression on them."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.parallel.pool import Factors, Pool

# A component counts half if it has this share of the mean variance of a volume. It is a round number for
# a ridge penalty, and halving it moves real maps (r = 0.9) but no answer on who lacks them.
HALF_WEIGHT = 0.5
# The many weak components of a scan can copy the group's map, and say nothing of the person. So they are
# damped more where people are compared.
STRICT_HALF_WEIGHT = 3.0


@dataclass(frozen=True)
class Templates:
    """Group maps, with what each dataset gave to them, so that any person can be left out again."""

    maps: np.ndarray  # templates x voxels, of unit variance: the sum of the datasets' contributions
    weights: list[np.ndarray]  # for each dataset, templates x components

    def mixed(self, matrix: np.ndarray) -> "Templates":
        """New templates, from a matrix of new x old."""
        return Templates(matrix.astype(np.float32) @ self.maps, [matrix @ rows for rows in self.weights])

    def __add__(self, other: "Templates") -> "Templates":
        pairs = zip(self.weights, other.weights, strict=True)
        return Templates(np.vstack([self.maps, other.maps]), [np.vstack(both) for both in pairs])


def contribution(dataset: PrincipalComponents, weights: np.ndarray) -> np.ndarray:
    """From maps x components of weights, to maps x voxels."""
    return weights.astype(np.float32) @ dataset.maps


def weighted(dataset: PrincipalComponents, weights: np.ndarray) -> Factors:
    """The `contribution`, for a pool to sum."""
    return weights, dataset.maps


def projection(dataset: PrincipalComponents, templates: np.ndarray) -> np.ndarray:
    """Templates x components: the weights of the dataset's closest map to each template."""
    return (templates @ dataset.maps.T).astype(float) / templates.shape[1]


def _ridge(dataset: PrincipalComponents, half_weight: float = HALF_WEIGHT) -> float:
    """The variance at which a component counts half."""
    return half_weight * float(dataset.variances.sum()) / len(dataset.mixing)


def ridge_shrinkage(dataset: PrincipalComponents, half_weight: float = HALF_WEIGHT) -> np.ndarray:
    """The ridge regression's factor on each component, from 0 to 1. It takes the place of a model order."""
    variances = dataset.variances[: len(dataset.maps)]
    return variances / (variances + _ridge(dataset, half_weight))


def ridge_coefficients(dataset: PrincipalComponents, maps: np.ndarray) -> np.ndarray:
    """Maps x components: a ridge regression of each map on the dataset's volumes."""
    return projection(dataset, maps) * ridge_shrinkage(dataset)


def reproduced_products(
    dataset: PrincipalComponents, maps: np.ndarray, step: int = 1, half_weight: float = STRICT_HALF_WEIGHT
) -> np.ndarray:
    """Maps x maps. With it as F, the dataset reproduces the share u F u' of the map u @ maps.

    The maps may have only every so many voxels.
    """
    projected = (maps @ np.ascontiguousarray(dataset.maps[:, ::step]).T).astype(float) / maps.shape[1]
    return (projected * ridge_shrinkage(dataset, half_weight) @ projected.T).astype(np.float32)


def _noise_floor(dataset: PrincipalComponents) -> float:
    """The median variance of a direction in time; 0 if the data are free of noise."""
    return float(np.median(np.pad(dataset.variances, (0, max(0, len(dataset.mixing) - dataset.rank)))))


def leading_snr(dataset: PrincipalComponents) -> float:
    """The odds of the strength that the first component would have as a source: a hint of quality."""
    floor = _noise_floor(dataset)
    return float(max((dataset.variances[0] - floor) / (floor + _ridge(dataset)), 1e-3))


def closest_weights(dataset: PrincipalComponents, templates: np.ndarray) -> np.ndarray:
    """Templates x components, of unit length: the dataset's version of each, by a Wiener filter."""
    variances = dataset.variances[: len(dataset.maps)]
    return unit_rows(projection(dataset, templates) * variances / (variances + _noise_floor(dataset)))


def sum_templates(pool: Pool, weights: list[np.ndarray]) -> Templates:
    """Templates that are the sum of the datasets' maps, from each one's templates x components weights."""
    maps = pool.sum(weighted, weights)
    scales = 1 / np.maximum(maps.std(axis=1, keepdims=True), 1e-12)
    maps *= scales
    return Templates(maps, [rows * scales for rows in weights])


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Each row at unit length; a row of zeros stays so."""
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-12)
