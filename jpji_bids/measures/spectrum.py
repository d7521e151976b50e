"""How each source's power is spread over the frequencies."""

from collections.abc import Sequence

import numpy as np

from jpji_bids.measures.definition import Run

BIN_HZ = 0.01
LOW_HZ = 0.1


def spectra(courses: np.ndarray, runs: Sequence[Run]) -> np.ndarray:
    """From time x sources to bins of frequency x sources: shares of the variance, by the periodogram.

    Dropped volumes count as the mean.
    """
    edges = BIN_HZ * np.arange(1 + np.ceil(max(0.5 / seconds for _, seconds in runs) / BIN_HZ - 1e-9))
    below = np.zeros((len(edges), courses.shape[1]))
    pieces = np.split(courses, np.cumsum([len(volumes) for volumes, _ in runs])[:-1])
    for (volumes, seconds), piece in zip(runs, pieces, strict=True):
        if len(piece) > 1:
            filled = np.zeros((np.ptp(volumes) + 1, piece.shape[1]))
            filled[np.subtract(volumes, min(volumes))] = piece - piece.mean(axis=0)
            power = np.abs(np.fft.rfft(filled, axis=0)) ** 2 / len(filled)
            tops = np.minimum((np.arange(len(power)) + 0.5) / len(filled), 0.5) / seconds
            below += np.transpose([np.interp(edges, tops, own) for own in np.cumsum(power, axis=0).T])
    return np.diff(below, axis=0) / np.maximum(below[-1], 1e-30)
