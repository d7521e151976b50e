"""Cleaned runs are put on one scale, and datasets are cut from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from jpji_bids.decomposition.reduction import covariance, principal_axes, voxel_blocks, whitener
from jpji_bids.signal.noise import fit_noise, sampled

SCALE_FLOOR = 0.05  # of the typical voxel's; a nearly constant voxel must not be blown up
EDGE_MARGIN = 1.1
SIGNAL_TO_MEDIAN = 2.0  # directions of more variance than this are no part of the noise


@dataclass
class CleanRun:
    data: np.ndarray  # kept volumes x voxels
    mask: np.ndarray
    volumes: np.ndarray  # the rows' indices in the run
    projector: np.ndarray
    dimensions: int
    filtered: bool = False  # known once its noise is fitted


@dataclass(frozen=True)
class Joined:
    data: np.ndarray  # time x voxels
    whitener: np.ndarray  # `whitener @ data` has white noise
    dimensions: int  # the rank that noisy data would have
    filtered: bool


def sum_of_squares(data: np.ndarray) -> np.ndarray:
    return np.einsum("tv,tv->v", data, data).astype(float)


def voxel_scale(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variances, SCALE_FLOOR**2 * variances.mean())).astype(np.float32)


def unit_variance_sample(data: np.ndarray) -> np.ndarray:
    """Until the noise is known, this keeps a few loud voxels from deciding a covariance."""
    sample = sampled(data)
    return sample / voxel_scale(sum_of_squares(sample) / len(sample))


def normalise(runs: Sequence[CleanRun], mask: np.ndarray) -> list[np.ndarray]:
    """Put the runs on one mask and one scale, in place. Returns each run's noise covariance.

    A run is scaled as a whole. Scaling its voxels would reshape a source's map from run to run, and
    the order would count the source several times.
    """
    for run in runs:
        if not np.array_equal(run.mask, mask):
            run.data, run.mask = run.data.compress(mask[run.mask], axis=1), mask
        squares = sum_of_squares(run.data)
        run.data /= np.float32(np.sqrt(np.median(squares[squares > 0]) / run.dimensions))
    together = unit_variance_sample(np.concatenate([sampled(run.data) for run in runs]))
    samples = np.split(together, np.cumsum([len(run.data) for run in runs])[:-1])
    noises = []
    for run, own in zip(runs, samples, strict=True):
        noise, run.filtered = fit_noise(covariance(own), run.projector, run.volumes)
        noises.append(noise)
    return noises


def join(runs: Sequence[CleanRun]) -> np.ndarray:
    """The runs' data, one after another. The runs give up their own, so that it is not held twice."""
    data = runs[0].data if len(runs) == 1 else np.concatenate([run.data for run in runs])
    for run in runs:
        run.data = np.empty((0, 0), np.float32)
    return data


def cut(
    data: np.ndarray, runs: Sequence[CleanRun], noises: Sequence[np.ndarray], rows: Sequence[np.ndarray]
) -> Joined:
    """The chosen rows of each run in the joined data; no copy is made if they are all chosen."""
    chosen, used = np.concatenate(rows), [k for k, own in enumerate(rows) if own.any()]
    return Joined(
        data if chosen.all() else data[chosen],
        block_diag(*(whitener(noises[k][np.ix_(rows[k], rows[k])]) for k in used)),
        sum(min(int(rows[k].sum()), runs[k].dimensions) for k in used),
        any(run.filtered for run in runs),
    )


def scale_to_noise(data: np.ndarray, noises: Sequence[np.ndarray]) -> np.ndarray:
    """Give every voxel unit noise variance, in place, and return the scales.

    Unit total variance flattens the peaks of maps, which hides weak sources from the order criteria.
    It also dents a map wherever another source overlaps it, which would look like a difference between
    those who hold the other source and the rest.
    """
    sample, to_white = sampled(data), block_diag(*map(whitener, noises))
    # The first time courses are rough, so some of a strong source would pass for noise.
    sample = sample / noise_scale(sample, noise_rows(unit_variance_sample(data), to_white))
    scale = noise_scale(data, noise_rows(sample, to_white))
    data /= scale
    return scale


def noise_rows(data: np.ndarray, to_white: np.ndarray) -> np.ndarray:
    """`rows @ data` is the white noise that the sources leave.

    A source that is taken for noise is flattened by the scaling, so the line is drawn as low as it can be:
    the square roots of white noise's variances reach about as far above their median as below it.
    """
    variances, axes = principal_axes(to_white @ covariance(data) @ to_white.T)
    middle = np.median(variances)
    most = min(SIGNAL_TO_MEDIAN * middle, EDGE_MARGIN * (2 * np.sqrt(middle) - np.sqrt(variances[-1])) ** 2)
    return (axes[:, variances <= most].T @ to_white).astype(np.float32)


def noise_scale(data: np.ndarray, rows: np.ndarray) -> np.ndarray:
    squares = [sum_of_squares(rows @ data[:, block]) for block in voxel_blocks(data.shape[1])]
    return voxel_scale(np.concatenate(squares) / len(rows))
