"""How each source's power is spread over the frequencies, and whether it is shifted towards slow or fast."""

from collections.abc import Iterable, Sequence

import numpy as np

from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.networks.dynamics import RunTiming, split_runs

BIN_HZ = 0.01
LOW_HZ = 0.1
TOP_HZ = 0.25  # faster changes are mostly breathing and the pulse


def _periodogram(piece: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Frequencies x sources, of one run's time x sources at these places among its volumes.

    Gaps would whiten it, so each lag's autocovariance is divided by the share of its pairs that were kept.
    """
    filled = np.zeros((places[-1] + 1, piece.shape[1]))
    kept = np.zeros(places[-1] + 1)
    filled[places] = piece - piece.mean(axis=0)
    kept[places] = 1
    power = np.abs(np.fft.rfft(filled, axis=0)) ** 2 / len(kept)
    if kept.all():
        return power
    pairs = np.fft.irfft(np.abs(np.fft.rfft(kept)) ** 2, len(kept)) / len(piece)
    lagged = np.fft.irfft(power, len(kept), axis=0) / np.maximum(pairs, 0.5)[:, None]  # rare lags are noisy
    return np.fft.rfft(lagged, axis=0).real


def spectra(courses: np.ndarray, runs: Sequence[RunTiming]) -> np.ndarray:
    """From time x sources to bins of frequency x sources: shares of the variance."""
    edges = BIN_HZ * np.arange(1 + np.ceil(max(0.5 / seconds for _, seconds in runs) / BIN_HZ - 1e-9))
    below = np.zeros((len(edges), courses.shape[1]))
    for piece, places, seconds in split_runs(courses, runs):
        if len(piece) > 1:
            totals = np.cumsum(_periodogram(piece, places), axis=0)
            tops = np.minimum((np.arange(len(totals)) + 0.5) / (places[-1] + 1), 0.5) / seconds
            below += np.transpose([np.interp(edges, tops, total) for total in totals.T])
    power = np.maximum(np.diff(below, axis=0), 0)
    return power / np.maximum(power.sum(axis=0), 1e-30)


def _common_bins(activities: Iterable[Activity]) -> int:
    """How many bins even the slowest scan has. Otherwise a faster scan would seem to have faster sources."""
    slowest = max(seconds for activity in activities for _, seconds in activity.runs)
    return max(1, int(min(TOP_HZ, 0.5 / slowest) / BIN_HZ + 1e-9))


def _mean_frequency(activity: Activity) -> np.ndarray:
    """For each source, in Hz: the mean of the frequencies, weighted by their power."""
    power = spectra(activity.courses, activity.runs)[: activity.learnt["spectrum"]]
    return BIN_HZ * (np.arange(len(power)) + 0.5) @ power / np.maximum(power.sum(axis=0), 1e-30)


SPECTRUM = Measure(
    name="spectrum",
    compute=_mean_frequency,
    learn=_common_bins,
    subject="The mean frequency of its time course",
    meaning="the mean frequency of its time course (Hz)",
    column="mean_frequency",
    axis="mean frequency, Hz",
    rank=80,
    grows_with_length=True,
    tested=False,
    tested_with_dynamics=True,
)
