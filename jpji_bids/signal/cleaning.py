"""Temporal cleaning of one run.

Drifts and confounds are removed in one regression. Being a projection, it leaves white noise white in
the dimensions that remain, which order estimation relies on; a Butterworth filter would not. The few time
courses that it removed stand for the projection, since a volumes x volumes matrix makes long runs slow.
"""

import numpy as np
from scipy.linalg import null_space, orth

from jpji_bids.decomposition.reduction import covariance, principal_axes, without_remnants
from jpji_bids.parallel.threads import cached_blocks, map_on_spare_cores

COLLINEAR = 1e-7
# Sums in float32 err by less than a hundredth of this share of a volume's variance.
ABOVE_ROUNDING = 1e-3
SPIKE_LIMIT = 4.0  # robust standard deviations
SD_PER_MAD = 1.4826
VOXELS_PER_VOLUME = 2  # in the sample that shows data to be of full rank


def regress_out(courses: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The residual of time x anything data, from a regression on orthonormal `courses`."""
    fitted = courses @ (courses.T @ data)
    return np.subtract(data, fitted, out=fitted)


def _has_full_rank(between_rows: np.ndarray, removed: np.ndarray) -> bool:
    """Does every time course but the `removed` ones have far more variance than rounding could give it?"""
    usual = np.trace(between_rows) / len(between_rows)
    lifted = (usual * removed) @ removed.T
    lifted += between_rows
    lifted[np.diag_indices_from(lifted)] -= ABOVE_ROUNDING * usual
    try:
        np.linalg.cholesky(lifted)  # exists only if all eigenvalues are positive
    except np.linalg.LinAlgError:
        return False
    return True


def cleaned_covariance(data: np.ndarray, removed: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """Time x time, of `data / scale`. float32 is faster, and will do unless there is next to no noise."""
    quick = covariance(data, scale, np.float32)
    return quick if _has_full_rank(quick, removed) else covariance(data, scale)


def count_non_steady(brightness: np.ndarray) -> int:
    """How many leading volumes are far brighter than the run: by 1%, and by six robust s.d."""
    level = np.median(brightness)
    margin = max(0.01 * abs(level), 6 * SD_PER_MAD * np.median(np.abs(brightness - level)))
    return int(np.argmin(brightness > level + margin))


def drift_count(volumes: int, repetition_time: float, cutoff: float) -> int:
    """The mean, and with a cutoff a linear trend and the cosines below it."""
    return 2 + int(2 * volumes * repetition_time * cutoff) if cutoff else 1


def drift_regressors(
    volumes: int, repetition_time: float, cutoff: float, times: np.ndarray | None = None
) -> np.ndarray:
    """Volumes x regressors: the mean, the discrete cosines below the `cutoff` in Hz, and a linear trend.

    `times` are the volumes', if they are not evenly spaced.
    """
    if not cutoff:
        return np.ones((volumes, 1))
    steps = np.arange(volumes) if times is None else (times - times[0]) / np.diff(times).mean()
    position = (steps + 0.5) / volumes
    cosines = np.cos(np.pi * np.outer(position, np.arange(drift_count(volumes, repetition_time, cutoff) - 1)))
    return np.column_stack([cosines, position - 0.5])


def _regressed_basis(drifts: np.ndarray, confounds: np.ndarray) -> np.ndarray:
    """Volumes x rank: orthonormal columns that span the regressors."""
    confounds = confounds[:, np.ptp(confounds, axis=0) > 0]
    design = np.column_stack([drifts, confounds - confounds.mean(axis=0)])
    return orth(design / np.linalg.norm(design, axis=0).clip(1e-300), COLLINEAR)


def residual_basis(drifts: np.ndarray, confounds: np.ndarray) -> np.ndarray:
    """Volumes x (volumes - rank): orthonormal columns that span what the regressors do not."""
    return null_space(_regressed_basis(drifts, confounds).T)


def clean(
    data: np.ndarray, drifts: np.ndarray, confounds: np.ndarray, despike: bool, parcels: bool = False
) -> tuple[np.ndarray, int]:
    """Detrend, despike and regress time x voxel data in place. The regressors are time x regressors.

    Returns orthonormal columns for the time courses that the data now lack, and the dimensions that the
    regressors left. The data have fewer if they were noise-free, or had been cleaned before. `parcels` mostly
    do, and their noise model finds out by itself.
    """
    removed = regressed = _regressed_basis(drifts, confounds)
    sample = data[:, :: max(1, data.shape[1] // (VOXELS_PER_VOLUME * len(data)))]
    sample = regress_out(regressed.astype(np.float32), np.ascontiguousarray(sample))
    is_settled = parcels and sample.any()
    if not (is_settled or _has_full_rank(covariance(sample, dtype=np.float32), regressed)):
        # Keeping to the data's span stops despiking from filling dimensions that were empty.
        allowed = residual_basis(drifts, confounds)
        variances, axes = principal_axes(allowed.T @ covariance(data) @ allowed)
        removed = null_space((allowed @ axes[:, : len(without_remnants(variances))]).T)
    slow = orth(drifts).astype(np.float32)
    nuisance = (removed if despike else regressed).astype(np.float32)

    def clean_block(voxels: slice) -> None:
        series = regress_out(slow, data[:, voxels])
        data[:, voxels] = regress_out(nuisance, clip_spikes(series) if despike else series)

    map_on_spare_cores(clean_block, cached_blocks(*data.shape))
    return removed, len(data) - regressed.shape[1]


def clip_spikes(series: np.ndarray) -> np.ndarray:
    """Limit each voxel of detrended time x voxel data to SPIKE_LIMIT of its robust s.d."""
    magnitudes = np.abs(series.T, order="C")
    middle = len(series) // 2
    magnitudes.partition(middle, axis=1)  # faster than np.median
    limit = SPIKE_LIMIT * SD_PER_MAD * magnitudes[:, middle]
    return np.maximum(np.minimum(series, limit, out=series), -limit, out=series)
