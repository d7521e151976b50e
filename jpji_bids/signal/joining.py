"""Cleaned runs are put on one scale, and datasets are cut from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from jpji_bids.decomposition.reduction import covariance, principal_axes, voxel_blocks
from jpji_bids.signal.noise import fit_noise, whitener

SCALE_FLOOR = 0.05  # of the typical voxel's; a nearly constant voxel must not be blown up


@dataclass
class CleanRun:
    data: np.ndarray  # kept volumes x voxels
    mask: np.ndarray
    volumes: np.ndarray  # the rows' indices in the run
    projector: np.ndarray
    dimensions: int


@dataclass(frozen=True)
class Joined:
    data: np.ndarray  # time x voxels
    whitener: np.ndarray  # `whitener @ data` has white noise
    dimensions: int  # the rank that noisy data would have


def sum_of_squares(data: np.ndarray) -> np.ndarray:
    return np.einsum("tv,tv->v", data, data, dtype=np.float64)


def voxel_scale(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variances, SCALE_FLOOR**2 * variances.mean())).astype(np.float32)


def normalise(runs: Sequence[CleanRun], mask: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give the mask's voxels unit variance, in place. Returns their scales and each run's noise covariance.

    A voxel has one scale for all runs. One for each run would reshape a source's map from run to
    run, and the order would count it several times.
    """
    total = np.zeros(mask.sum())
    for run in runs:
        if not np.array_equal(run.mask, mask):
            run.data, run.mask = run.data.compress(mask[run.mask], axis=1), mask
        squares = sum_of_squares(run.data)
        typical = np.median(squares[squares > 0]) / run.dimensions
        run.data /= np.float32(np.sqrt(typical))
        total += squares / typical
    scale = voxel_scale(total / sum(len(run.data) for run in runs))
    for run in runs:
        run.data /= scale
    return scale, [fit_noise(covariance(run.data), run.projector, run.volumes) for run in runs]


def join(runs: Sequence[CleanRun], noises: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> Joined:
    """The chosen rows of each run, one run after another."""
    used = [k for k, own in enumerate(rows) if own.any()]
    return Joined(
        np.concatenate([runs[k].data if rows[k].all() else runs[k].data[rows[k]] for k in used]),
        block_diag(*(whitener(noises[k][np.ix_(rows[k], rows[k])]) for k in used)),
        sum(min(int(rows[k].sum()), runs[k].dimensions) for k in used),
    )


def scale_to_noise(data: np.ndarray, order: int, rank: int) -> None:
    """Give every voxel unit noise variance, in place; the noise is what the leading components leave.

    Unit total variance flattens the peaks of maps, and dents a map wherever another source overlaps
    it, which would look like a difference between those who hold the other source and the rest.
    """
    signal = principal_axes(covariance(data))[1][:, : min(order, rank // 2)].astype(np.float32)
    blocks = (data[:, block] for block in voxel_blocks(data.shape[1]))
    residual = np.concatenate([sum_of_squares(block - signal @ (signal.T @ block)) for block in blocks])
    data /= voxel_scale(residual / (len(data) - signal.shape[1]))
