"""Principal components of one dataset: the paper's preprocessed observations Z."""

from dataclasses import dataclass, replace

import numpy as np

from jpji_bids.parallel.threads import map_on_spare_cores, slices

# A direction with less than this share of the largest variance is rounding error of float32 data.
NULL_VARIANCE = 1e-9
REMNANT = 0.01  # of the variance before it; neighbours in a floor of noise differ by a few percent
BLOCK_VOXELS = 8192  # few enough to work on in float64, without copying a whole dataset
MANY_ROWS = 300  # BLAS spreads the products of so many over the cores by itself
# Presence is measured on all stored components, and the group level can choose another order from them.
FEWEST_STORED = 100
MOST_PARCELS = 1200  # the finest atlases in use have about 1,050


@dataclass(frozen=True)
class PrincipalComponents:
    """The data are about `mixing @ maps + global_signal[:, None]`."""

    maps: np.ndarray  # components x voxels, float32, zero mean and identity covariance
    mixing: np.ndarray  # time x components
    variances: np.ndarray  # of every non-null direction, descending, whether kept or not
    global_signal: np.ndarray  # each volume's mean, which centring took off
    blind: np.ndarray | None = None  # the numbers of the voxels in which the scan has no signal, if known
    sample: np.ndarray | None = None  # the maps on a coarser grid, as in sampling.py
    relative_noise: np.ndarray | None = None  # 1 x voxels: the scan's noise over the study's, if known

    @property
    def rank(self) -> int:
        return len(self.variances)

    @property
    def unstored_noise(self) -> float:
        """The mean variance of the directions in time that the stored components leave."""
        volumes, count = self.mixing.shape
        return float(self.variances[count:].sum()) / max(volumes - count, 1)

    def leading(self, count: int) -> "PrincipalComponents":
        return replace(self, maps=self.maps[:count], mixing=self.mixing[:, :count], sample=None)


def shape_of(dataset: PrincipalComponents) -> tuple[int, ...]:
    """Components x voxels, for a pool to ask."""
    return dataset.maps.shape


def are_parcels(mask: np.ndarray) -> bool:
    """Few columns that lie on no grid."""
    return mask.ndim == 1 and mask.sum() <= MOST_PARCELS


def stored_count(order: int) -> int:
    return max(FEWEST_STORED, 2 * order)


def covariance(data: np.ndarray, scale: np.ndarray | None = None, dtype: type = np.float64) -> np.ndarray:
    """Between the rows of `data / scale`, over voxels. Blocks of voxels are multiplied as `dtype`."""
    voxels = data.shape[1]
    if scale is None:
        mean = data.mean(axis=1, keepdims=True, dtype=dtype)
    else:
        mean = np.einsum("tv,v->t", data, 1 / scale, dtype=dtype)[:, None] / voxels

    def products(block: slice) -> np.ndarray:
        centred: np.ndarray = data[:, block].astype(dtype)
        if scale is not None:
            centred /= scale[block]
        centred -= mean
        return centred @ centred.T

    total = np.zeros((len(data), len(data)))
    each = map_on_spare_cores if len(data) < MANY_ROWS else map
    for block_sum in each(products, slices(voxels, BLOCK_VOXELS)):
        total += block_sum
    return total / voxels


def non_null(variances: np.ndarray) -> np.ndarray:
    """The variances that are more than rounding error."""
    return variances[variances > NULL_VARIANCE * variances.max(initial=0.0)]


def without_remnants(variances: np.ndarray) -> np.ndarray:
    """Descending variances, but for a last few that lie far below the rest.

    Those are what rounding left of directions that were regressed out. They would pass for the noise floor,
    and everything else for sources.
    """
    cliffs = np.flatnonzero(variances[1:] < REMNANT * variances[:-1]) + 1
    late = cliffs[cliffs > len(variances) / 2]
    return variances[: late[0]] if len(late) else variances


def principal_axes(matrix: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The non-null eigenvalues of a covariance matrix, descending, and the first `count` eigenvectors."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    variances = non_null(eigenvalues[::-1])
    return variances, axes[:, ::-1][:, : len(variances)][:, :count].copy()


def singular_axes(data: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """`principal_axes` of `data @ data.T / columns`, by the smaller of the data's two Gram matrices."""
    data = data / np.sqrt(data.shape[1])
    if len(data) <= data.shape[1]:
        return principal_axes(data @ data.T, count)
    variances, column_axes = principal_axes(data.T @ data, count)
    return variances, data @ (column_axes / np.sqrt(variances[:count]))


def project(weights: np.ndarray, data: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """`weights @ data` with the rows of `data` centred, computed in float64."""
    mean = data.mean(axis=1, keepdims=True, dtype=np.float64)
    result: np.ndarray = np.empty((len(weights), data.shape[1]), dtype)
    for block in slices(data.shape[1], BLOCK_VOXELS):
        result[:, block] = weights @ (data[:, block] - mean)
    return result


def whitened(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The principal components of the maps, the matrix that gives them, and their standard deviations."""
    variances, axes = principal_axes(covariance(maps))
    rows = (axes / np.sqrt(variances)).T
    return project(rows, maps), rows, np.sqrt(variances)


def component_scores(weights: np.ndarray, data: np.ndarray) -> np.ndarray:
    """As `project`, but computed in float32 if the data are."""
    scores = weights.astype(np.result_type(data.dtype, np.float32)) @ data
    scores -= scores.mean(axis=1, keepdims=True)
    return scores


def principal_components(
    data: np.ndarray,
    count: int | None = None,
    known_covariance: np.ndarray | None = None,
    quick: bool = False,
) -> PrincipalComponents:
    """Reduce and whiten time x voxel data; fewer than `count` come back if the rank is lower.

    Data whose rows have means near zero can be `quick`: float32 is then used wherever it keeps five digits.
    """
    means = data.mean(axis=1, dtype=float)
    if known_covariance is None and len(data) > data.shape[1]:
        variances, axes = singular_axes(data - means[:, None], count)
    else:
        between_rows = covariance(data) if known_covariance is None else known_covariance
        variances, axes = principal_axes(between_rows, count)
    scales = np.sqrt(variances[:count])
    fits_float32 = quick and np.all(scales > 0.01 * scales[:1])
    maps = (component_scores if fits_float32 else project)((axes / scales).T, data)
    signs = skew_signs(maps)
    maps *= signs[:, None]
    return PrincipalComponents(maps, axes * scales * signs, variances, means)


def skew_signs(maps: np.ndarray) -> np.ndarray:
    """The sign that makes each centred map's long tail positive, as activations are shown."""
    return np.where(np.einsum("cv,cv,cv->c", maps, maps, maps) < 0, -1, 1).astype(np.float32)


def standardise(rows: np.ndarray) -> np.ndarray:
    """Zero mean and unit variance along the last axis; a constant row becomes zero."""
    centred = rows - rows.mean(axis=-1, keepdims=True)
    deviation = centred.std(axis=-1, keepdims=True)
    return centred / np.where(deviation > 0, deviation, 1)
