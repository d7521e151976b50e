"""Connectivity in sliding windows (Allen et al., 2014), and stationary data to hold it against."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

from jpji_bids.networks.time_courses import fisher_z

STEPS_IN_A_WINDOW = 11  # windows that lie closer would be nearly the same
TAPER = 3 / 22  # Allen et al. blur a window of 22 volumes with a Gaussian of 3
LEAST_KEPT = 0.8  # of a window's weight, after censoring
MIN_WINDOW_VOLUMES = 8  # in a window

RunTiming = tuple[Sequence[int], float]  # the numbers of the run's kept volumes, and its repetition time


@dataclass(frozen=True)
class Window:
    rows: slice  # of the dataset's time courses
    weights: np.ndarray  # of those rows; they add up to 1
    seconds: float  # that it stands for, which is the step to the next
    follows: bool  # it comes straight after the one before, with no gap and in the same run


def sliding_windows(runs: Sequence[RunTiming], seconds: float) -> list[Window]:
    """Tapered windows that lie within one run, and keep enough of their volumes after censoring."""
    windows: list[Window] = []
    first_rows = np.cumsum([0, *(len(kept) for kept, _ in runs)]).tolist()
    for (kept, repetition_time), first_row in zip(runs, first_rows, strict=False):
        length = round(seconds / repetition_time)
        if length >= MIN_WINDOW_VOLUMES and len(kept):
            windows += _windows_of_run(np.asarray(kept), length, repetition_time, first_row)
    return windows


def _windows_of_run(
    kept: np.ndarray, length: int, repetition_time: float, first_row: int
) -> Iterator[Window]:
    """Of `length` volumes. `kept` numbers the run's volumes, which start at the dataset's `first_row`."""
    sigma = TAPER * length  # the taper is a blurred rectangle, cut one standard deviation beyond each end
    taper = gaussian_filter1d(np.pad(np.ones(length), round(sigma)), sigma, mode="constant")
    step = max(1, round(length / STEPS_IN_A_WINDOW))
    follows = False
    for start in range(kept[0], kept[-1] + 2 - len(taper), step):
        low, high = np.searchsorted(kept, [start, start + len(taper)])
        weights = taper[kept[low:high] - start]
        if is_usable := bool(weights.sum() >= LEAST_KEPT * taper.sum()):
            rows = slice(first_row + low, first_row + high)
            yield Window(rows, weights / weights.sum(), step * repetition_time, follows)
        follows = is_usable


def windowed_connectivity(courses: np.ndarray, windows: Sequence[Window]) -> np.ndarray:
    """From time x sources to windows x pairs, as float32: Fisher's z of the weighted correlations."""
    count = courses.shape[1]
    pairs = np.flatnonzero(np.triu(np.ones((count, count)), 1))
    correlations = np.empty((len(windows), len(pairs)), np.float32)
    for number, window in enumerate(windows):
        piece = courses[window.rows]
        scores = (piece - window.weights @ piece) * np.sqrt(window.weights)[:, None]
        scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-30)
        correlations[number] = (scores.T @ scores).take(pairs)
    return fisher_z(correlations)


def split_runs(
    courses: np.ndarray, runs: Sequence[RunTiming]
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Each run's rows of the courses, their places from its first kept volume, and its repetition time."""
    pieces = np.split(courses, np.cumsum([len(volumes) for volumes, _ in runs])[:-1])
    for (volumes, repetition_time), piece in zip(runs, pieces, strict=True):
        if len(piece):
            yield piece, np.subtract(volumes, volumes[0]), repetition_time


def phase_randomised(courses: np.ndarray, runs: Sequence[RunTiming], rng: np.random.Generator) -> np.ndarray:
    """Time x sources with each run's covariance and spectra, whose connectivity changes only by chance.

    Every frequency gets one random phase for all sources (Prichard and Theiler, 1994). Censored volumes are
    interpolated beforehand, and left out again.
    """
    surrogates = []
    for piece, places, _ in split_runs(courses, runs):
        times = np.arange(places[-1] + 1)
        filled = piece if len(times) == len(piece) else make_interp_spline(places, piece, k=1)(times)
        waves = np.fft.rfft(filled, axis=0)
        phases = np.exp(2j * np.pi * rng.random(len(waves)))
        phases[0] = 1
        phases[(len(times) + 1) // 2 :] = 1  # the wave at Nyquist's frequency has no phase
        surrogates.append(np.fft.irfft(waves * phases[:, None], len(times), axis=0)[places])
    return np.vstack(surrogates)
