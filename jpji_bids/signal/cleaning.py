"""Temporal cleaning of one run.

Drifts and confounds are removed in one regression. Being a projection, it leaves white noise white in
the dimensions that remain, which order estimation relies on; a Butterworth filter would not.
"""

import numpy as np
from scipy.linalg import null_space, orth
from scipy.stats import median_abs_deviation

from jpji_bids.decomposition.reduction import covariance, principal_axes
from jpji_bids.signal.noise import sampled

SPIKE_LIMIT = 4.0  # robust standard deviations
SD_PER_MAD = 1.4826
COLLINEAR = 1e-7
BLOCK_VOXELS = 1024  # stays in the processor's cache


def count_non_steady(brightness: np.ndarray) -> int:
    """How many leading volumes are far brighter than the run: by 1%, and by six robust s.d."""
    level = np.median(brightness)
    margin = max(0.01 * abs(level), 6 * SD_PER_MAD * median_abs_deviation(brightness))
    return int(np.argmin(brightness > level + margin))


def drift_count(volumes: int, repetition_time: float, cutoff: float) -> int:
    """The mean, and with a cutoff a linear trend and the cosines below it."""
    return 2 + int(2 * volumes * repetition_time * cutoff) if cutoff else 1


def drift_regressors(
    volumes: int, repetition_time: float, cutoff: float, times: np.ndarray | None = None
) -> np.ndarray:
    """`times` are the volumes', if they are not evenly spaced."""
    if not cutoff:
        return np.ones((volumes, 1))
    steps = np.arange(volumes) if times is None else (times - times[0]) / np.diff(times).mean()
    position = (steps + 0.5) / volumes
    cosines = np.cos(np.pi * np.outer(position, np.arange(drift_count(volumes, repetition_time, cutoff) - 1)))
    return np.column_stack([cosines, position - 0.5])


def residual_basis(drifts: np.ndarray, confounds: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span what the regressors do not."""
    confounds = confounds[:, np.ptp(confounds, axis=0) > 0]
    design = np.column_stack([drifts, confounds - confounds.mean(axis=0)])
    return null_space((design / np.linalg.norm(design, axis=0).clip(1e-300)).T, COLLINEAR)


def clean(
    data: np.ndarray, drifts: np.ndarray, confounds: np.ndarray, despike: bool
) -> tuple[np.ndarray, int]:
    """Clean time x voxel data in place.

    Returns the projector on the time courses that remain, and the dimensions that the regressors
    left. The projector has fewer if the data were noise-free, or had been cleaned before.
    """
    allowed = residual_basis(drifts, confounds)
    # Keeping to the data's own span stops despiking from filling dimensions that were empty.
    basis = allowed
    if len(principal_axes(allowed.T @ covariance(sampled(data)) @ allowed)[0]) < allowed.shape[1]:
        basis = allowed @ principal_axes(allowed.T @ covariance(data) @ allowed)[1]
    projector = basis @ basis.T
    slow, single = orth(drifts).astype(np.float32), projector.astype(np.float32)
    detrend = np.eye(len(data), dtype=np.float32) - slow @ slow.T
    for start in range(0, data.shape[1], BLOCK_VOXELS):
        block = data[:, start : start + BLOCK_VOXELS]
        series = block.T @ detrend  # voxels x time
        block[:] = single @ (clip_spikes(series) if despike else series).T
    return projector, allowed.shape[1]


def clip_spikes(series: np.ndarray) -> np.ndarray:
    """Limit each row of detrended voxel x time data to SPIKE_LIMIT robust s.d. of that row."""
    magnitudes = np.abs(series, order="C")
    magnitudes.sort(axis=1)  # faster than np.median
    limit = SPIKE_LIMIT * SD_PER_MAD * magnitudes[:, [series.shape[1] // 2]]
    return np.maximum(np.minimum(series, limit, out=series), -limit, out=series)
