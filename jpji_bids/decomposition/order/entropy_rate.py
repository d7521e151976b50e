"""ER-FM and ER-AR (Fu, Anderson and Adali, 2014): MDL on prediction errors in place of eigenvalues.

Neighbouring voxels are not independent samples. Each principal component is read as a sequence of
voxels, and only what its earlier voxels do not predict counts as its variance.
"""

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from jpji_bids.decomposition.order.criterion import Curve, description_length, round_half_up
from jpji_bids.parallel.spare import side_by_side

MAX_DEPTH = 100
MIN_SAMPLES = 10
MAX_AR_ORDER = 15
# Reading all components of a long run would cost volumes² x voxels. So many leading ones are read,
# and so many of the rest.
LEADING, SPACED = 200, 100


def measured_components(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The components whose maps are read, and for every component the nearest among these.

    Weak components of like variance are about equally predictable, so one can stand in for its neighbours.
    """
    measured = np.arange(rank)
    if rank > LEADING + SPACED:
        spaced = np.geomspace(LEADING, rank - 1, SPACED).round().astype(int)
        measured = np.union1d(measured[:LEADING], spaced)
    return measured, np.searchsorted((measured[1:] + measured[:-1]) / 2, np.arange(rank))


def select(
    scores: np.ndarray, stand_ins: np.ndarray, ratios: np.ndarray, mask: np.ndarray, finite_memory: bool
) -> tuple[int, Curve]:
    """The median of the strides' non-zero orders, and the curve of the stride nearest to it.

    Component k is as predictable as `scores[stand_ins[k]]`, and has `ratios[k]` times its variance.
    The columns of `scores` are reordered in place.
    """
    # The published figures read the voxels with the first image axis fastest.
    columns = np.zeros(mask.shape, int)
    columns[mask] = np.arange(scores.shape[1])
    reading = columns.T[mask.T]

    def reordered_depth(row: np.ndarray) -> int:
        row[:] = row.take(reading, mode="clip")  # "clip" skips the bounds checks
        return whitening_depth(row)

    depths = np.array(side_by_side(reordered_depth, list(scores)))
    errors = prediction_errors(scores, round_half_up(depths[stand_ins].mean()), finite_memory)
    curves = np.array(
        [
            description_length(np.sort(own[stand_ins] * ratios)[::-1], scores.shape[1] / stride)
            for stride, own in enumerate(errors, 1)
            if np.all(own > 0)
        ]
    )
    orders = curves.argmin(axis=1)
    order = round_half_up(float(np.median(orders[orders > 0]))) if orders.any() else 0
    return order, Curve(np.arange(len(ratios)), curves[np.argmin(np.abs(orders - order))])


def prediction_errors(sequences: np.ndarray, memory: int, finite_memory: bool) -> list[np.ndarray]:
    """Each sequence's, for each stride from 1 to the memory length."""
    strides = range(1, memory + 1)
    if not finite_memory:
        return [np.array(side_by_side(ar_residual_variance, list(sequences[:, ::own]))) for own in strides]
    products = np.array(side_by_side(lambda row: lagged_products(row, memory), list(sequences)))
    lags = products / (sequences.shape[1] - np.arange(memory))
    return [innovation_variances(lags[:, ::stride]) for stride in strides]


def lagged_products(sequence: np.ndarray, lags: int) -> np.ndarray:
    """The sequence's sums of products with itself, at the lags from 0."""
    sequence = sequence.astype(float)  # smooth maps are so predictable that float32 sums will not do
    return np.array([sequence[: len(sequence) - lag] @ sequence[lag:] for lag in range(lags)])


def whitening_depth(sequence: np.ndarray) -> int:
    """The least step at which successive samples are uncorrelated."""
    deepest = max(1, min(MAX_DEPTH, len(sequence) // MIN_SAMPLES))
    for depth in range(1, deepest):
        x = sequence[::depth].astype(float)
        squared_correlation = (x[1:] @ x[:-1]) ** 2 / max((x[:-1] @ x[:-1]) * (x @ x), np.finfo(float).tiny)
        if squared_correlation < 1 - np.exp(-np.log(len(x)) / (2 * len(x))):
            return depth
    return deepest


def innovation_variances(autocovariances: np.ndarray) -> np.ndarray:
    """Each row's one-step prediction error; zeros if any row is not that of a stationary sequence."""
    try:
        matrices = autocovariances[:, toeplitz(np.arange(autocovariances.shape[1]))]
        return np.linalg.cholesky(matrices)[:, -1, -1] ** 2
    except np.linalg.LinAlgError:
        return np.zeros(len(autocovariances))


def ar_residual_variance(sequence: np.ndarray) -> float:
    """Residual of a Yule-Walker fit that grows while its partial autocorrelations are significant."""
    sequence = sequence.astype(float)
    products = lagged_products(sequence, min(MAX_AR_ORDER + 1, len(sequence)))
    coefficients, error = np.empty(0), products[0]
    for lag in range(1, len(products)):  # the Levinson-Durbin recursion
        partial = (products[lag] - coefficients @ products[lag - 1 : 0 : -1]) / error
        if abs(partial) < 1.96 / np.sqrt(len(sequence)):
            break
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        error *= 1 - partial**2
    return float(lfilter(np.append(1.0, -coefficients), 1.0, sequence).var(ddof=1))
