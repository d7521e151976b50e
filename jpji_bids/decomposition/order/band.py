"""Noise that was filtered in time has an equal floor only within its pass band, once that is flattened."""

import numpy as np
from scipy.fft import dct
from scipy.linalg import eigh
from scipy.ndimage import uniform_filter1d

from jpji_bids.decomposition.reduction import principal_axes

FEWEST_FOR_A_BAND = 16
ROUNDS = 12
NEIGHBOURS = 5  # frequencies that are averaged
# Data were filtered if a quarter of the frequencies have less than this share of the band's noise,
STOP_BAND = 0.01
# or of its place among the data's dimensions, as a sharp filter leaves none for them.
UNREACHED = 0.3
# The pass band has at least this share.
PASS_BAND = 0.15
# Noise fills this share of the band's dimensions, and a few noise-free sources do not.
FILLED = 0.6
# Nor are the weaker half of their variances equal to within this factor.
PLATEAU = 2.5
# A source stands this far above the flattened floor.
SIGNAL_TO_FLOOR = 1.5


def filtered_noise(
    covariance: np.ndarray, basis: np.ndarray, volumes: np.ndarray, denoised: bool = False
) -> np.ndarray | None:
    """The covariance of the noise within its pass band; None if the data were not filtered.

    The orthonormal columns of `basis` span the data in time, and `volumes` are the rows' places in the run.
    Data that are known to be `denoised` cannot be mistaken for a few noise-free sources.
    """
    observed = basis.T @ covariance @ basis
    if len(observed) < FEWEST_FOR_A_BAND or has_no_empty_directions(
        np.linalg.eigvalsh(observed), len(volumes)
    ):
        return None
    in_run = np.zeros((np.ptp(volumes) + 1, len(observed)))
    in_run[volumes - volumes.min()] = basis
    waves = dct(in_run, axis=0, norm="ortho").T  # dimensions x frequencies
    reach = np.sum(waves**2, axis=0)
    power = noise_spectrum(observed, waves)
    seen = power * reach
    stopped = falls_below(seen, STOP_BAND) or falls_below(reach, UNREACHED)
    if not stopped or (np.average(reach, weights=seen) < FILLED and not denoised):
        return None
    sizes, axes = principal_axes(waves * power @ waves.T)
    band = sizes > PASS_BAND * np.quantile(sizes[sizes > STOP_BAND * sizes[0]], 0.75)
    whitener, courses = axes[:, band] / np.sqrt(sizes[band]), basis @ axes[:, band]
    white = np.linalg.eigvalsh(whitener.T @ observed @ whitener)
    weak, floor = np.quantile(white[white > STOP_BAND * np.median(white)], [0.15, 0.5])
    return floor * courses * sizes[band] @ courses.T if denoised or floor < PLATEAU * weak else None


def levelling(variances: np.ndarray) -> np.ndarray:
    """Factors that put the directions near the floor on it. No filter is known exactly, and the criteria
    would count every ripple that the model of it leaves.
    """
    floor = np.median(variances)
    return np.where(variances > SIGNAL_TO_FLOOR * floor, 1, np.sqrt(floor / variances))


def falls_below(by_frequency: np.ndarray, share: float) -> bool:
    """Does a quarter of the frequencies have less than this share of the highest ones' value?"""
    return bool(np.quantile(by_frequency, 0.25) < share * np.quantile(by_frequency, 0.9))


def has_no_empty_directions(variances: np.ndarray, volumes: int) -> bool:
    """A quick way to rule out a filter, which leaves many directions with next to nothing."""
    weak, usual = np.quantile(variances, [0.1, 0.7])
    return len(variances) > FILLED * volumes and weak > 0.05 * usual


def noise_spectrum(observed: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Each frequency's variance is raised or lowered until the data, but for their sources, look white."""

    def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return uniform_filter1d(above, NEIGHBOURS) / (uniform_filter1d(below, NEIGHBOURS) + 1e-9)

    power = ratio(np.sum(waves * (observed @ waves), axis=0), np.sum(waves**2, axis=0))
    for _ in range(ROUNDS):
        power = np.maximum(power, 1e-4 * power.max())
        variances, whitening = eigh(observed, waves * power @ waves.T, check_finite=False)
        shares = (whitening.T @ waves) ** 2 * power
        power *= ratio(np.where(variances > SIGNAL_TO_FLOOR, 1, variances) @ shares, shares.sum(axis=0))
    return np.maximum(power, 0)
