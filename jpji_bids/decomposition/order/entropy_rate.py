"""ER-FM and ER-AR (Fu, Anderson and Adali, 2014): MDL on prediction errors in place of eigenvalues.

Neighbouring voxels are not independent samples. Each principal component is read as a sequence of
voxels, and only what its earlier voxels do not predict counts as its variance.
"""

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from jpji_bids.decomposition.order.criterion import Curve, description_length, round_half_up

MAX_DEPTH = 100
MIN_SAMPLES = 10
MAX_AR_ORDER = 15


def select(scores: np.ndarray, mask: np.ndarray, finite_memory: bool) -> tuple[int, Curve]:
    """The median of the strides' non-zero orders, and the curve of the stride nearest to it.

    The columns of `scores` are reordered in place.
    """
    # The published figures read the voxels with the first image axis fastest.
    columns = np.zeros(mask.shape, int)
    columns[mask] = np.arange(scores.shape[1])
    reading = columns.T[mask.T]
    for row in scores:
        row[:] = row.take(reading, mode="clip")  # "clip" skips the bounds checks
    curves = curves_by_stride(scores, finite_memory)
    orders = curves.argmin(axis=1)
    order = round_half_up(float(np.median(orders[orders > 0]))) if orders.any() else 0
    return order, Curve(np.arange(len(scores)), curves[np.argmin(np.abs(orders - order))])


def curves_by_stride(sequences: np.ndarray, finite_memory: bool) -> np.ndarray:
    """One curve for each stride from 1 to the memory length."""
    voxels = sequences.shape[1]
    memory = round_half_up(float(np.mean([whitening_depth(row) for row in sequences])))
    lags = np.array([lagged_products(row, memory) for row in sequences]) / (voxels - np.arange(memory))
    curves = []
    for stride in range(1, memory + 1):
        if finite_memory:
            variances = np.array([innovation_variance(row[::stride]) for row in lags])
        else:
            variances = np.array([ar_residual_variance(row[::stride]) for row in sequences])
        if np.all(variances > 0):
            curves.append(description_length(np.sort(variances)[::-1], voxels / stride))
    return np.array(curves)


def lagged_products(sequence: np.ndarray, lags: int) -> np.ndarray:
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


def innovation_variance(autocovariance: np.ndarray) -> float:
    """The one-step prediction error; 0 if the estimates are not those of any stationary sequence."""
    try:
        return float(np.linalg.cholesky(toeplitz(autocovariance))[-1, -1] ** 2)
    except np.linalg.LinAlgError:
        return 0.0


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
