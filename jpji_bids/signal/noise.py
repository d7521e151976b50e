"""The temporal covariance of the noise in cleaned data.

Order criteria count every direction that stands above an equal noise floor. Noise that is
autocorrelated, louder in one run, or cut out of a cleaned run has no equal floor until it is whitened.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from jpji_bids.decomposition.order.band import filtered_noise

AUTOCORRELATION_RANGE = (-0.5, 0.9)
FEWEST_FOR_A_FIT = 16
ENOUGH_VOXELS = 30_000


def sampled(data: np.ndarray) -> np.ndarray:
    """Evenly spaced voxels, enough for a covariance between volumes."""
    return np.ascontiguousarray(data[:, :: max(1, data.shape[1] // ENOUGH_VOXELS)])


def fit_noise(covariance: np.ndarray, projector: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, bool]:
    """The covariance of the noise, and whether it was filtered.

    `volumes` are the rows' indices in the run, which have gaps after scrubbing.
    """
    weights, vectors = np.linalg.eigh(projector)
    basis = vectors[:, weights > 0.5]
    filtered = filtered_noise(covariance, basis, volumes)
    return (autoregressive_noise(covariance, basis, volumes), False) if filtered is None else (filtered, True)


def autoregressive_noise(covariance: np.ndarray, basis: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The projected AR(1) noise that makes the weaker half of the spectrum flattest."""
    observed, lags = basis.T @ covariance @ basis, np.abs(volumes[:, None] - volumes)

    def model(autocorrelation: float) -> np.ndarray:
        return basis.T @ (autocorrelation ** np.arange(lags.max() + 1))[lags] @ basis

    def spectrum(autocorrelation: float) -> np.ndarray:
        values = eigh(observed, model(autocorrelation), eigvals_only=True)
        return np.maximum(values, 1e-12 * values[-1])

    def unevenness(autocorrelation: float) -> float:
        return float(np.log(spectrum(autocorrelation)[: len(observed) // 2]).var())

    best = 0.0
    if len(observed) >= FEWEST_FOR_A_FIT:
        best = minimize_scalar(unevenness, bounds=AUTOCORRELATION_RANGE, options={"xatol": 1e-3}).x
    return np.median(spectrum(best)) * basis @ model(best) @ basis.T
