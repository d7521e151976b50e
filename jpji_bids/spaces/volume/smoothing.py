"""Smoothing and resampling. Both act on each axis alone, so each axis needs one matrix product.

That is several times as fast as scipy.ndimage.gaussian_filter, which it is tested against.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.ndimage import find_objects, gaussian_filter1d

from jpji_bids.parallel.threads import read_ahead
from jpji_bids.spaces.interface import with_signal

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
BAND_ROWS = 12


def resampled_grid(
    shape: tuple[int, ...], affine: np.ndarray, size: float | None
) -> tuple[tuple[int, ...], np.ndarray]:
    """The grid of cubic voxels that has the same first voxel and axes."""
    if size is None:
        return shape, affine
    steps = np.round(size / np.linalg.norm(affine[:3, :3], axis=0), 4)
    new_shape = tuple(int((length - 1) / step + 0.01) + 1 for length, step in zip(shape, steps, strict=True))
    return new_shape, affine @ np.diag([*steps, 1.0])


def _smoothing_matrix(length: int, sigma: float) -> np.ndarray:
    """Length x length: a Gaussian filter along one axis, with `sigma` in voxels."""
    identity = np.eye(length)
    return gaussian_filter1d(identity, sigma, axis=0, mode="constant") if sigma > 0 else identity


def _resampling_matrix(length: int, new_length: int, step: float) -> np.ndarray:
    """New length x length: linear interpolation, widened to the new voxel so that every old voxel counts."""
    distance = np.abs(step * np.arange(new_length)[:, None] - np.arange(length))
    weights = np.maximum(1 - distance / max(step, 1.0), 0)
    return weights / weights.sum(axis=1, keepdims=True)


def _bands(matrix: np.ndarray, height: int = BAND_ROWS) -> list[tuple[slice, slice]]:
    """Blocks of rows, each with the columns in which it is not zero. They halve the time of a product."""
    blocks = []
    for start in range(0, len(matrix), height):
        used = np.flatnonzero(matrix[start : start + height].any(axis=0))
        blocks.append((slice(start, start + height), slice(used[0], used[-1] + 1)))
    return blocks


def _along_axes(matrices: list[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """A function that applies a matrix along each axis of a volume. Each call overwrites the last result."""
    x, y, z = matrices
    across = x.T.copy()
    x_bands = _bands(x, 16)
    y_bands = _bands(y)
    z_bands = _bands(z)
    shapes = (z.shape[1], y.shape[1]), (z.shape[1], len(y)), (len(z), len(y))
    first, second, third = (np.empty((*shape, len(x)), x.dtype) for shape in shapes)

    def apply(volume: np.ndarray) -> np.ndarray:
        for rows, columns in x_bands:
            np.matmul(volume.T[..., columns], across[columns, rows], out=first[..., rows])
        for rows, columns in y_bands:
            np.matmul(y[rows, columns], first[:, columns], out=second[:, rows])
        for rows, columns in z_bands:
            planes = second.reshape(len(second), -1)
            smoothed = third.reshape(len(z), -1)
            np.matmul(z[rows, columns], planes[columns], out=smoothed[rows])
        return third.T

    return apply


def smooth_series(
    volumes: Iterable[np.ndarray],
    count: int,
    mask: np.ndarray,
    affine: np.ndarray,
    fwhm: float,
    size: float | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smoothed time x voxel data, the mask of its columns, and each volume's mean brightness.

    Nothing from outside the mask leaks in. Voxels that are constant, near zero or ever NaN leave the mask.
    """
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    new_shape, new_affine = resampled_grid(mask.shape, affine, size)
    steps = np.linalg.norm(new_affine[:3, :3], axis=0) / sizes
    box = find_objects(mask.astype(np.uint8))[0]
    resampling = [_resampling_matrix(*axis) for axis in zip(mask.shape, new_shape, steps, strict=True)]
    resample = _along_axes(resampling)
    new_mask = resample(mask.astype(float, order="F")) > 0.5
    if not new_mask.any():
        return np.empty((count, 0), np.float32), new_mask, np.zeros(count)
    new_box = find_objects(new_mask.astype(np.uint8))[0]
    matrices = [
        (matrix @ _smoothing_matrix(matrix.shape[1], fwhm / FWHM_PER_SIGMA / voxel))[new, old]
        for matrix, voxel, old, new in zip(resampling, sizes, box, new_box, strict=True)
    ]
    columns = np.ravel_multi_index(np.nonzero(new_mask[new_box]), new_mask[new_box].shape, order="F")

    smooth = _along_axes([matrix.astype(np.float32) for matrix in matrices])
    finite = mask[box].copy(order="F")
    change = np.zeros_like(finite, np.float32)  # since the first volume
    reach = np.zeros_like(change)  # the largest change
    data = np.empty((count, len(columns)), np.float32)
    brightness = np.empty(count)
    with read_ahead(volume[box] for volume in volumes) as boxes:
        for index, volume in enumerate(boxes):
            if index == 0:  # removing the baseline first keeps float32 precise enough
                baseline = volume.astype(np.result_type(volume.dtype, np.float32), order="F")
            with np.errstate(invalid="ignore", over="ignore"):
                np.subtract(volume, baseline, out=change, where=finite)
                brightness[index] = change.sum()
            if not np.isfinite(brightness[index]):
                finite &= np.isfinite(change)
                change[~finite] = 0
                brightness[index] = change.sum(dtype=float)
            smooth(change).ravel(order="F").take(columns, out=data[index], mode="clip")  # no bounds checks
            np.maximum(reach, np.abs(change, out=change), out=reach)
    brightness = (brightness + baseline[finite].sum(dtype=float)) / max(finite.sum(), 1)

    valid = np.zeros(mask.shape, order="F")
    varying = finite & (reach > 0)
    varying[varying] = with_signal(np.maximum(np.abs(baseline), reach)[varying])
    valid[box] = varying
    kept = (resample(valid) > 0.5) & new_mask
    return (data if kept.sum() == len(columns) else data.compress(kept[new_mask], axis=1)), kept, brightness
