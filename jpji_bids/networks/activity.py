"""How large the shared sources' time courses are, how they go together, and how fast they move."""

from collections.abc import Sequence

import numpy as np
from sklearn.covariance import ledoit_wolf_shrinkage

from jpji_bids.decomposition.reduction import PrincipalComponents, standardise
from jpji_bids.networks.regression import ENOUGH_VOXELS, regression_weights
from jpji_bids.networks.windows import windows

LEAST_REST = 1e-4  # of the data's variance; noise-free data leave none
LEAST_MAP = 0.5  # the variance of a dataset's map, where the group's has 1
BIN_HZ = 0.01
LOW_HZ = 0.1


def contributions(courses: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Each time course's standard deviation, times the size of the dataset's own map less its noise.

    The course alone is smaller the less the dataset's map is like the group's. `mixing` is the data, as
    time x principal components.
    """
    weights, (courses, mixing) = (
        regression_weights(courses),
        (own - own.mean(axis=0) for own in (courses, mixing)),
    )
    maps, free = weights @ mixing, min(len(mixing) - 1, mixing.shape[1]) - len(weights)
    noise = np.sum(weights**2, axis=1) * np.sum((mixing - courses @ maps) ** 2) / free if free > 0 else 0
    return courses.std(axis=0) * np.sqrt(np.maximum(np.sum(maps**2, axis=1) - noise, LEAST_MAP))


def amplitudes(dataset: PrincipalComponents, courses: np.ndarray, shared_maps: np.ndarray) -> np.ndarray:
    """The size of each source's part of the data, over that of what they all leave in the median voxel.

    Unlike the total variance or the other amplitudes, that unit does not move when a source does.
    """
    voxels = slice(None, None, max(1, shared_maps.shape[1] // ENOUGH_VOXELS))
    both = np.hstack([dataset.mixing, -courses])
    factor = np.linalg.qr(both - both.mean(axis=0)).R.astype(np.float32)
    left = factor @ np.vstack([dataset.maps[:, voxels], shared_maps[:, voxels]])
    rest = np.median(np.sum(left**2, axis=0)) + dataset.variances[len(dataset.maps) :].sum()
    return contributions(courses, dataset.mixing) / np.sqrt(
        max(rest, LEAST_REST * dataset.variances.sum()) / len(courses)
    )


def connectivity(courses: np.ndarray, kind: str) -> np.ndarray:
    """Sources x sources: Pearson's `correlation`, or the `partial` one after Ledoit and Wolf's shrinkage."""
    scores = standardise(courses.T).T
    matrix = scores.T @ scores / len(scores)
    if kind == "partial" and len(matrix) > 1:
        share = ledoit_wolf_shrinkage(scores, assume_centered=True)
        precision = np.linalg.pinv((1 - share) * matrix + share * np.eye(len(matrix)), hermitian=True)
        scales = np.sqrt(np.maximum(np.diag(precision), 1e-12))
        matrix = -precision / np.outer(scales, scales)
    np.fill_diagonal(matrix, 1)
    return matrix


def window_shift(courses: np.ndarray, mixing: np.ndarray, window: int) -> np.ndarray:
    """How the logarithms of the amplitudes change if they are measured in windows."""
    stretches = [slice(None), *windows(len(courses), window)]
    whole, *parts = np.log([contributions(courses[rows], mixing[rows]) + 1e-30 for rows in stretches])
    return np.mean(parts, axis=0) - whole


def tested_activity(
    courses: np.ndarray, logs: np.ndarray, lacks: np.ndarray, kind: str, window: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The `logs` of the amplitudes, and Fisher's z of each pair. A source that is lacking has neither."""
    pairs = np.triu_indices(len(lacks), 1)
    each = [connectivity(courses[rows], kind)[pairs] for rows in windows(len(courses), window)]
    z = np.arctanh(np.clip(each, -0.9999, 0.9999)).mean(axis=0)
    return np.where(lacks, np.nan, logs), np.where((lacks[:, None] | lacks)[pairs], np.nan, z)


def spectra(courses: np.ndarray, runs: Sequence[tuple[Sequence[int], float]]) -> np.ndarray:
    """Bins of frequency x sources: shares of the variance. A run is its kept volumes and repetition time.

    Dropped volumes count as the mean.
    """
    edges = BIN_HZ * np.arange(1 + np.ceil(max(0.5 / seconds for _, seconds in runs) / BIN_HZ - 1e-9))
    below = np.zeros((len(edges), courses.shape[1]))
    pieces = np.split(courses, np.cumsum([len(volumes) for volumes, _ in runs])[:-1])
    for (volumes, seconds), piece in zip(runs, pieces, strict=True):
        if len(piece) > 1:
            filled = np.zeros((np.ptp(volumes) + 1, piece.shape[1]))
            filled[np.subtract(volumes, min(volumes))] = piece - piece.mean(axis=0)
            power = np.abs(np.fft.rfft(filled, axis=0)) ** 2 / len(filled)
            tops = np.minimum((np.arange(len(power)) + 0.5) / len(filled), 0.5) / seconds
            below += np.transpose([np.interp(edges, tops, own) for own in np.cumsum(power, axis=0).T])
    return np.diff(below, axis=0) / np.maximum(below[-1], 1e-30)
