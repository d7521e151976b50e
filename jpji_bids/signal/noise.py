"""The temporal covariance of the noise in cleaned data.

Order criteria count every direction that stands above an equal noise floor. Noise that is
autocorrelated, louder in one run, or cut out of a cleaned run has no equal floor until it is whitened.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

AUTOCORRELATION_RANGE = (-0.5, 0.9)
FEWEST_FOR_A_FIT = 16
NEGLIGIBLE_NOISE = 1e-4
ENOUGH_VOXELS = 30_000


def sampled(data: np.ndarray) -> np.ndarray:
    """Evenly spaced voxels, enough for a covariance between volumes."""
    return np.ascontiguousarray(data[:, :: max(1, data.shape[1] // ENOUGH_VOXELS)])


def fit_noise(covariance: np.ndarray, projector: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The covariance of the projected AR(1) noise that makes the weaker half of the spectrum flattest.

    `volumes` are the rows' indices in the run, which have gaps after scrubbing.
    """
    weights, vectors = np.linalg.eigh(projector)
    basis = vectors[:, weights > 0.5]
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


def whitener(noise: np.ndarray) -> np.ndarray:
    """Rows that turn noise of this covariance into unit white noise, at its rank."""
    variances, axes = np.linalg.eigh(noise)
    kept = variances > NEGLIGIBLE_NOISE * variances[-1]
    return (axes[:, kept] / np.sqrt(variances[kept])).T
