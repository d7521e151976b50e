"""Criteria for the model order. All assume p free directions, and equal noise in the others.

- ER-FM and ER-AR (Fu, Anderson and Adali, 2014): MDL on prediction errors in place of eigenvalues.
  Neighbouring voxels are not independent samples. Each principal component is read as a sequence of voxels,
  and only what its earlier voxels do not predict counts as its variance.
- BIC of maximum-likelihood ICA plus isotropic Gaussian noise (Hansen, Larsen and Kolenda, 2001).
- AIC, KIC and MDL on voxels far enough apart to be independent (Li, Adali and Calhoun, 2007).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, toeplitz
from scipy.optimize import minimize

from jpji_bids.decomposition.ica import kurtosis
from jpji_bids.decomposition.reduction import covariance, project, standardise
from jpji_bids.parallel.threads import map_on_spare_cores

MAX_DEPTH = 100
MIN_SAMPLES = 10
MAX_AR_ORDER = 15
# Reading all components of a long run would cost volumes² x voxels. So many leading ones are read,
# and so many of the rest.
LEADING, SPACED = 200, 100
# Every candidate costs one ICA: stop this far beyond the best, and fit on evenly spaced voxels.
BIC_PATIENCE = 10
BIC_VOXELS = 20_000
WHITE_ENTROPY_RATE = 1.41  # white noise of unit variance has 1.419
GAUSSIAN_KURTOSIS = 0.3
PROBES = 12
TINY = 2.2e-16


@dataclass(frozen=True)
class OrderCurve:
    """A criterion's value at each candidate order; lower is better."""

    orders: np.ndarray
    values: np.ndarray


def _round_half_up(value: float) -> int:
    return int(np.floor(value + 0.5))


def _free_parameters(orders: np.ndarray, dimensions: int) -> np.ndarray:
    """Of a covariance matrix with so many free directions and equal noise in the rest."""
    return 1 + orders * dimensions - orders * (orders - 1) / 2


def _tail_means(values: np.ndarray) -> np.ndarray:
    """The mean of `values[p:]` for every p."""
    return np.cumsum(values[::-1])[::-1] / np.arange(len(values), 0, -1)


def _description_length(variances: np.ndarray, samples: float) -> np.ndarray:
    """MDL per sample for the orders 0 to N - 1, from N descending variances."""
    size = len(variances)
    orders = np.arange(size)
    signal = np.concatenate([[0.0], np.cumsum(np.log(variances[:-1]))])
    noise = (size - orders) * np.log(_tail_means(variances))
    return (signal + noise + _free_parameters(orders, size) * np.log(samples) / samples) / 2


def measured_components(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The components whose maps are read, and for every component the nearest among these.

    Weak components of like variance are about equally predictable, so one can stand in for its neighbours.
    """
    measured = np.arange(rank)
    if rank > LEADING + SPACED:
        spaced = np.geomspace(LEADING, rank - 1, SPACED).round().astype(int)
        measured = np.union1d(measured[:LEADING], spaced)
    return measured, np.searchsorted((measured[1:] + measured[:-1]) / 2, np.arange(rank))


def order_by_entropy_rate(
    scores: np.ndarray, nearest: np.ndarray, ratios: np.ndarray, mask: np.ndarray, finite_memory: bool
) -> tuple[int, OrderCurve]:
    """The median of the strides' non-zero orders, and the curve of the stride nearest to it.

    Component k is as predictable as `scores[nearest[k]]`, and has `ratios[k]` times its variance.
    The columns of `scores` are reordered in place.
    """
    # The published figures read the voxels with the first image axis fastest.
    columns = np.zeros(mask.shape, int)
    columns[mask] = np.arange(scores.shape[1])
    reading = columns.T[mask.T]

    def reordered_depth(row: np.ndarray) -> int:
        row[:] = row.take(reading, mode="clip")  # "clip" skips the bounds checks
        return _whitening_depth(row)

    depths = np.array(map_on_spare_cores(reordered_depth, list(scores)))
    errors = _prediction_errors(scores, _round_half_up(depths[nearest].mean()), finite_memory)
    curves = np.array(
        [
            _description_length(np.sort(error[nearest] * ratios)[::-1], scores.shape[1] / stride)
            for stride, error in enumerate(errors, 1)
            if np.all(error > 0)
        ]
    )
    orders = curves.argmin(axis=1)
    order = _round_half_up(float(np.median(orders[orders > 0]))) if orders.any() else 0
    return order, OrderCurve(np.arange(len(ratios)), curves[np.argmin(np.abs(orders - order))])


def _prediction_errors(sequences: np.ndarray, memory: int, finite_memory: bool) -> list[np.ndarray]:
    """Each sequence's, for each stride from 1 to the memory length."""
    strides = range(1, memory + 1)
    if not finite_memory:
        return [
            np.array(map_on_spare_cores(_ar_residual_variance, list(sequences[:, ::step])))
            for step in strides
        ]
    products = np.array(map_on_spare_cores(lambda row: _lagged_products(row, memory), list(sequences)))
    lags = products / (sequences.shape[1] - np.arange(memory))
    return [_innovation_variances(lags[:, ::stride]) for stride in strides]


def _lagged_products(sequence: np.ndarray, lags: int) -> np.ndarray:
    """The sequence's sums of products with itself, at the lags from 0."""
    sequence = sequence.astype(float)  # smooth maps are so predictable that float32 sums will not do
    return np.array([sequence[: len(sequence) - lag] @ sequence[lag:] for lag in range(lags)])


def _whitening_depth(sequence: np.ndarray) -> int:
    """The least step at which successive samples are uncorrelated."""
    deepest = max(1, min(MAX_DEPTH, len(sequence) // MIN_SAMPLES))
    for depth in range(1, deepest):
        x = sequence[::depth].astype(float)
        squared_correlation = (x[1:] @ x[:-1]) ** 2 / max((x[:-1] @ x[:-1]) * (x @ x), np.finfo(float).tiny)
        if squared_correlation < 1 - np.exp(-np.log(len(x)) / (2 * len(x))):
            return depth
    return deepest


def _innovation_variances(autocovariances: np.ndarray) -> np.ndarray:
    """Each row's one-step prediction error; zeros if any row is not that of a stationary sequence."""
    try:
        matrices = autocovariances[:, toeplitz(np.arange(autocovariances.shape[1]))]
        return np.linalg.cholesky(matrices)[:, -1, -1] ** 2
    except np.linalg.LinAlgError:
        return np.zeros(len(autocovariances))


def _ar_residual_variance(sequence: np.ndarray) -> float:
    """Residual of a Yule-Walker fit that grows while its partial autocorrelations are significant."""
    sequence = sequence.astype(float)
    products = _lagged_products(sequence, min(MAX_AR_ORDER + 1, len(sequence)))
    coefficients = np.empty(0)
    error = products[0]
    for lag in range(1, len(products)):  # the Levinson-Durbin recursion
        partial = (products[lag] - coefficients @ products[lag - 1 : 0 : -1]) / error
        if abs(partial) < 1.96 / np.sqrt(len(sequence)):
            break
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        error *= 1 - partial**2
    return float(np.convolve(sequence, np.append(1.0, -coefficients))[: len(sequence)].var(ddof=1))


def order_by_bic(scores: np.ndarray) -> tuple[int, OrderCurve]:
    """The best order for centred principal component scores. The curve is minus BIC per voxel."""
    size, voxels = scores.shape
    variances = scores.var(axis=1)
    whitened = scores[:, :: int(np.ceil(voxels / BIC_VOXELS))] / np.sqrt(variances)[:, None]
    unmixing = np.empty((0, 0))
    values: list[float] = []
    for order in range(1, size):
        unmixing, signal = _fit_infomax(whitened[:order], block_diag(unmixing, 1.0))
        signal += np.log(variances[:order]).sum() / 2
        noise = (size - order) * (np.log(2 * np.pi * variances[order:].mean()) + 1) / 2
        penalty = (_free_parameters(np.array(order), size) + order**2) * np.log(voxels) / (2 * voxels)
        values.append(float(signal + noise + penalty))
        if len(values) - np.argmin(values) > BIC_PATIENCE:
            break
    return int(np.argmin(values)) + 1, OrderCurve(np.arange(1, len(values) + 1), np.array(values))


def _fit_infomax(whitened: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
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


def order_by_subsampling(
    data: np.ndarray, mask: np.ndarray, criterion: str, scale_rows: bool
) -> tuple[int, OrderCurve]:
    """The criterion's first local minimum; `data` has full row rank."""
    mask = mask.squeeze()
    size, voxels = data.shape
    if scale_rows:
        data = data / data.std(axis=1, ddof=1, keepdims=True, dtype=np.float64)
    depths = [_independent_step(probe, mask) for probe in _noise_probes(data)]
    step = max(1, min(_round_half_up(float(np.median(depths))), int((voxels / size) ** (1 / mask.ndim))))
    lattice = np.zeros(mask.shape, bool)
    lattice[(slice(None, None, step),) * mask.ndim] = True
    sample = data[:, lattice[mask]]
    matrix = np.corrcoef(sample) if scale_rows else np.cov(sample)
    samples = _round_half_up(voxels / step**mask.ndim)
    variances = np.linalg.eigvalsh(matrix)[::-1] / _marchenko_pastur_spectrum(size, samples)
    variances = np.maximum(variances, variances[variances > TINY * variances.max()].min())

    orders = np.arange(1, size)
    log_flatness = (_tail_means(np.log(variances)) - np.log(_tail_means(variances)))[1:]
    likelihood = samples * (size - orders) * log_flatness / 2
    parameters = _free_parameters(orders, size)
    values = {
        "aic": -2 * likelihood + 2 * parameters,
        "kic": -2 * likelihood + 3 * parameters,
        "mdl": -likelihood + parameters * np.log(samples) / 2,
    }[criterion]
    rises = np.flatnonzero(np.diff(values) > 0)
    return int(orders[rises[0]] if len(rises) else size - 1), OrderCurve(orders, values)


def _noise_probes(data: np.ndarray) -> np.ndarray:
    """Up to twelve weak, Gaussian principal components, which show how smooth the noise is."""
    variances, axes = np.linalg.eigh(covariance(data))
    maps = project(axes[:, ::-1].T, data, np.float64)
    weak = variances[::-1] <= variances.mean()
    chosen = np.flatnonzero(weak & (kurtosis(standardise(maps)) < GAUSSIAN_KURTOSIS))
    if len(chosen) == 0:
        return maps[-PROBES:]
    if len(chosen) >= PROBES:
        middle = _round_half_up(len(chosen) / 2) - 1
        chosen = np.concatenate([chosen[:4], chosen[middle : middle + 4], chosen[-4:]])
    return maps[chosen]


def _independent_step(probe: np.ndarray, mask: np.ndarray) -> int:
    """The least step along every axis at which the map looks like white noise."""
    image = np.zeros(mask.shape)
    image[mask] = probe
    longest = max(1, min(mask.shape) - 1)
    for step in range(1, longest):
        sample = image[(slice(None, None, step),) * image.ndim]
        if sample.std() == 0 or _field_entropy_rate(sample) > WHITE_ENTROPY_RATE:
            return step
    return longest


def _field_entropy_rate(image: np.ndarray) -> float:
    """Of a stationary Gaussian field, from its Parzen-windowed spectrum."""
    from scipy.signal import fftconvolve  # slow to import

    image = image / image.std(ddof=1)
    products = fftconvolve(image, np.flip(image))
    for axis, length in enumerate(image.shape):
        lag = np.abs(np.arange(1 - length, length))
        reach = np.ceil(length / 10)
        t = lag / (reach + 0.5)
        window = np.where(lag <= reach / 2, 1 - 6 * t**2 + 6 * t**3, 2 * (1 - t) ** 3) * (lag <= reach)
        products *= (window / (length - lag)).reshape([-1 if a == axis else 1 for a in range(image.ndim)])
    spectrum = np.maximum(np.abs(np.fft.fftn(products)), 1e-4)
    return float(np.log(2 * np.pi * np.e) / 2 + np.log(spectrum).sum() / (2 * spectrum.sum()))


def _marchenko_pastur_spectrum(size: int, samples: int) -> np.ndarray:
    """The descending eigenvalues that unit white noise shows in a finite sample (Marchenko-Pastur)."""
    root = np.sqrt(size / samples)
    low = max((1 - root) ** 2, TINY)
    high = (1 + root) ** 2
    grid = np.linspace(low, high, 5 * size)
    cumulative = np.cumsum(np.sqrt((grid - low) * (high - grid)) / grid)
    quantiles = np.arange(size, 0, -1) / size
    return grid[np.abs(cumulative / cumulative[-1] - quantiles[:, None]).argmin(axis=1)]
