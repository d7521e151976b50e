"""AIC, KIC and MDL on voxels far enough apart to be independent (Li, Adali and Calhoun, 2007)."""

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import kurtosis

from jpji_bids.decomposition.order.criterion import Curve, free_parameters, round_half_up, tail_means
from jpji_bids.decomposition.reduction import covariance, project

WHITE_ENTROPY_RATE = 1.41  # white noise of unit variance has 1.419
GAUSSIAN_KURTOSIS = 0.3
PROBES = 12
TINY = 2.2e-16


def select(data: np.ndarray, mask: np.ndarray, criterion: str, scale_rows: bool) -> tuple[int, Curve]:
    """The criterion's first local minimum; `data` has full row rank."""
    mask = mask.squeeze()
    size, voxels = data.shape
    if scale_rows:
        data = data / data.std(axis=1, ddof=1, keepdims=True, dtype=np.float64)
    depths = [independent_step(probe, mask) for probe in noise_probes(data)]
    step = max(1, min(round_half_up(float(np.median(depths))), int((voxels / size) ** (1 / mask.ndim))))
    lattice = np.zeros(mask.shape, bool)
    lattice[(slice(None, None, step),) * mask.ndim] = True
    sample = data[:, lattice[mask]]
    matrix = np.corrcoef(sample) if scale_rows else np.cov(sample)
    samples = round_half_up(voxels / step**mask.ndim)
    variances = np.linalg.eigvalsh(matrix)[::-1] / noise_spectrum(size, samples)
    variances = np.maximum(variances, variances[variances > TINY * variances.max()].min())

    orders = np.arange(1, size)
    log_flatness = (tail_means(np.log(variances)) - np.log(tail_means(variances)))[1:]
    likelihood = samples * (size - orders) * log_flatness / 2
    parameters = free_parameters(orders, size)
    values = {
        "aic": -2 * likelihood + 2 * parameters,
        "kic": -2 * likelihood + 3 * parameters,
        "mdl": -likelihood + parameters * np.log(samples) / 2,
    }[criterion]
    rises = np.flatnonzero(np.diff(values) > 0)
    return int(orders[rises[0]] if len(rises) else size - 1), Curve(orders, values)


def noise_probes(data: np.ndarray) -> np.ndarray:
    """Up to twelve weak, Gaussian principal components, which show how smooth the noise is."""
    variances, axes = np.linalg.eigh(covariance(data))
    maps = project(axes[:, ::-1].T, data, np.float64)
    weak = variances[::-1] <= variances.mean()
    chosen = np.flatnonzero(weak & (kurtosis(maps, axis=1) < GAUSSIAN_KURTOSIS))
    if len(chosen) == 0:
        return maps[-PROBES:]
    if len(chosen) >= PROBES:
        middle = round_half_up(len(chosen) / 2) - 1
        chosen = np.concatenate([chosen[:4], chosen[middle : middle + 4], chosen[-4:]])
    return maps[chosen]


def independent_step(probe: np.ndarray, mask: np.ndarray) -> int:
    """The least step along every axis at which the map looks like white noise."""
    image = np.zeros(mask.shape)
    image[mask] = probe
    longest = max(1, min(mask.shape) - 1)
    for step in range(1, longest):
        sample = image[(slice(None, None, step),) * image.ndim]
        if sample.std() == 0 or entropy_rate(sample) > WHITE_ENTROPY_RATE:
            return step
    return longest


def entropy_rate(image: np.ndarray) -> float:
    """Of a stationary Gaussian field, from its Parzen-windowed spectrum."""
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


def noise_spectrum(size: int, samples: int) -> np.ndarray:
    """The descending eigenvalues that unit white noise shows in a finite sample (Marchenko-Pastur)."""
    root = np.sqrt(size / samples)
    low, high = max((1 - root) ** 2, TINY), (1 + root) ** 2
    grid = np.linspace(low, high, 5 * size)
    cumulative = np.cumsum(np.sqrt((grid - low) * (high - grid)) / grid)
    quantiles = np.arange(size, 0, -1) / size
    return grid[np.abs(cumulative / cumulative[-1] - quantiles[:, None]).argmin(axis=1)]
