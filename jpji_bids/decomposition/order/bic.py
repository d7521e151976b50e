"""BIC of maximum-likelihood ICA plus isotropic Gaussian noise (Hansen, Larsen and Kolenda, 2001)."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from jpji_bids.decomposition.order.criterion import Curve, free_parameters

# Every candidate costs one ICA: stop this far beyond the best, and fit on evenly spaced voxels.
PATIENCE = 10
MAX_VOXELS = 20_000


def select(scores: np.ndarray) -> tuple[int, Curve]:
    """The best order for centred principal component scores. The curve is minus BIC per voxel."""
    size, voxels = scores.shape
    variances = scores.var(axis=1)
    whitened = scores[:, :: int(np.ceil(voxels / MAX_VOXELS))] / np.sqrt(variances)[:, None]
    unmixing = np.empty((0, 0))
    values: list[float] = []
    for order in range(1, size):
        unmixing, signal = fit_ica(whitened[:order], block_diag(unmixing, 1.0))
        signal += np.log(variances[:order]).sum() / 2
        noise = (size - order) * (np.log(2 * np.pi * variances[order:].mean()) + 1) / 2
        penalty = (free_parameters(np.array(order), size) + order**2) * np.log(voxels) / (2 * voxels)
        values.append(float(signal + noise + penalty))
        if len(values) - np.argmin(values) > PATIENCE:
            break
    return int(np.argmin(values)) + 1, Curve(np.arange(1, len(values) + 1), np.array(values))


def fit_ica(whitened: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The unmixing for sources of density 1 / (pi cosh s), and minus its log-likelihood per voxel."""
    size, voxels = whitened.shape

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        unmixing = flat.reshape(size, size)
        sources = unmixing @ whitened
        magnitude = np.abs(sources)
        log_cosh = magnitude + np.log1p(np.exp(-2 * magnitude)) - np.log(2)
        loss = log_cosh.sum() / voxels + size * np.log(np.pi) - np.linalg.slogdet(unmixing)[1]
        return loss, (np.tanh(sources) @ whitened.T / voxels - np.linalg.inv(unmixing).T).ravel()

    limits = {"maxiter": 200, "ftol": 1e-6}
    result = minimize(loss_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=limits)
    return result.x.reshape(size, size), float(result.fun)
