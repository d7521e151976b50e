"""Thin ICA (Cruces and Cichocki 2003): the rotation whose outputs have the largest squared cumulants."""

from collections import deque

import numpy as np
from scipy.linalg import polar

from jpji_bids.decomposition.cumulants import WEIGHTS

TOLERANCE = 1e-4
MAX_STEPS = 500


def thin_ica(data: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """The orthogonal unmixing matrix of whitened rows, and how far each step moved it.

    Each of a cumulant's four arguments has its own copy of the matrix. Renewing the oldest copy while
    the other three stay fixed is a quadratic problem, which one thin SVD solves.
    """
    if len(data) < 2:
        return np.eye(len(data)), [0.0]
    # Whitening has used up the plain covariance, so order 2 looks at neighbouring voxels.
    lagged = data[:, 1:] @ data[:, :-1].T / data.shape[1]
    lagged = (lagged + lagged.T) / 2
    copies = deque([np.eye(len(data))] * 4, maxlen=4)  # oldest first
    outputs = deque([data] * 3, maxlen=3)  # of the newest three
    changes: list[float] = []
    for _ in range(MAX_STEPS):
        oldest = copies[0]
        terms = [(3 * WEIGHTS[0], copies[-1] @ lagged), *higher_orders(data, list(outputs), list(copies)[1:])]
        ascent = sum(weight * rows * np.sum(rows * oldest, axis=1, keepdims=True) for weight, rows in terms)
        copies.append(polar(ascent)[0])
        outputs.append(copies[-1].astype(np.float32) @ data)
        changes.append(float(np.abs(copies[-1] - oldest).max()))
        if changes[-1] < TOLERANCE:
            break
    return copies[-1], changes


def higher_orders(
    data: np.ndarray, outputs: list[np.ndarray], copies: list[np.ndarray]
) -> list[tuple[float, np.ndarray]]:
    """Weights and cumulants cum(z, a, b) and cum(z, a, b, c), with one row for each output."""
    (a, b, c), (u, v, w) = outputs, copies
    ab = a * b
    *third, fourth = (product @ data.T / data.shape[1] for product in (ab, a * c, b * c, ab * c))
    # The data are white, so the covariance of z and an output is that output's row of the copy.
    for first, second, other in ((u, v, w), (u, w, v), (v, w, u)):
        fourth = fourth - np.sum(first * second, axis=1, keepdims=True) * other
    return [*((WEIGHTS[1], rows) for rows in third), (WEIGHTS[2], fourth)]
