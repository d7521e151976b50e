"""Smoothing and resampling. Both act on each axis alone, so each axis needs one matrix product.

That is several times as fast as scipy.ndimage.gaussian_filter, which it is tested against.
"""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import find_objects, gaussian_filter1d

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def resampled_grid(
    shape: tuple[int, ...], affine: np.ndarray, size: float | None
) -> tuple[tuple[int, ...], np.ndarray]:
    """The grid of cubic voxels that has the same first voxel and axes."""
    if size is None:
        return shape, affine
    steps = np.round(size / np.linalg.norm(affine[:3, :3], axis=0), 4)
    new_shape = tuple(int((length - 1) / step + 0.01) + 1 for length, step in zip(shape, steps, strict=True))
    return new_shape, affine @ np.diag([*steps, 1.0])


def smoothing_matrix(length: int, sigma: float) -> np.ndarray:
    identity = np.eye(length)
    return gaussian_filter1d(identity, sigma, axis=0, mode="constant") if sigma > 0 else identity


def resampling_matrix(length: int, new_length: int, step: float) -> np.ndarray:
    """Linear interpolation, widened to the new voxel so that every old voxel counts."""
    distance = np.abs(step * np.arange(new_length)[:, None] - np.arange(length))
    weights = np.maximum(1 - distance / max(step, 1.0), 0)
    return weights / weights.sum(axis=1, keepdims=True)


def along_axes(volume: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Apply one matrix along each axis of a volume in Fortran order."""
    x, y, z = matrices
    result = y @ (volume.T.reshape(-1, x.shape[1]) @ x.T).reshape(z.shape[1], y.shape[1], len(x))
    return (z @ result.reshape(z.shape[1], -1)).reshape(len(z), len(y), len(x)).T


def smooth_series(
    volumes: Iterable[np.ndarray],
    count: int,
    mask: np.ndarray,
    affine: np.ndarray,
    fwhm: float,
    size: float | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smoothed time x voxel data, the mask of its columns, and each volume's mean brightness.

    Nothing from outside the mask leaks in. Voxels that are constant or ever NaN leave the mask.
    """
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    new_shape, new_affine = resampled_grid(mask.shape, affine, size)
    steps = np.linalg.norm(new_affine[:3, :3], axis=0) / sizes
    box = find_objects(mask.astype(np.uint8))[0]
    resampling = [resampling_matrix(*axis) for axis in zip(mask.shape, new_shape, steps, strict=True)]
    new_mask = along_axes(mask.astype(float), resampling) > 0.5
    if not new_mask.any():
        return np.empty((count, 0), np.float32), new_mask, np.zeros(count)
    new_box = find_objects(new_mask.astype(np.uint8))[0]
    matrices = [
        (matrix @ smoothing_matrix(matrix.shape[1], fwhm / FWHM_PER_SIGMA / voxel))[new, old].astype(
            np.float32
        )
        for matrix, voxel, old, new in zip(resampling, sizes, box, new_box, strict=True)
    ]
    columns = np.ravel_multi_index(np.nonzero(new_mask[new_box]), new_mask[new_box].shape, order="F")

    inside = np.asfortranarray(mask[box])
    finite, varying = inside.copy(order="F"), np.zeros_like(inside)
    change = np.zeros_like(inside, np.float32)
    data, brightness = np.empty((count, len(columns)), np.float32), np.empty(count)
    for index, volume in enumerate(volumes):
        if index == 0:  # removing the baseline first keeps float32 precise enough
            baseline = volume[box].astype(np.result_type(volume.dtype, np.float32), order="F")
        with np.errstate(invalid="ignore", over="ignore"):
            np.subtract(volume[box], baseline, out=change, where=finite)
            brightness[index] = change.sum()
        if not np.isfinite(brightness[index]):
            finite &= np.isfinite(change)
            change[~finite] = 0
            brightness[index] = change.sum(dtype=float)
        varying |= change != 0
        along_axes(change, matrices).ravel(order="F").take(columns, out=data[index])
    brightness = (brightness + baseline[finite].sum(dtype=float)) / max(finite.sum(), 1)

    valid = np.zeros(mask.shape)
    valid[box] = finite & varying
    kept = (along_axes(valid, resampling) > 0.5) & new_mask
    return (data if kept.sum() == len(columns) else data.compress(kept[new_mask], axis=1)), kept, brightness
