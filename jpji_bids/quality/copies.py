"""Runs that are one recording, though their labels or their preprocessing differ.

Two people may share networks, and in a task their time courses too. They never share their noise. So a
run's fingerprint is its time courses in a few large regions, whitened so that the noise counts as much
as the networks. Large regions make it indifferent to smoothing and to small changes of registration.
"""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array

from jpji_bids.spaces.interface import Space

HALVINGS = 6  # of the brain, into 64 regions
FINGERPRINT_VOLUMES = 160  # at a run's start
DIMENSIONS = 32  # that are whitened; the weaker ones hold little but what preprocessing changed
CANDIDATES = 3  # for each run
SPECTRUM_SKETCH_LENGTH = 1024
# Real scans of different people reach 0.1, and copies after other preprocessing 0.55 or more.
SAME_RECORDING = 0.4


def region_means(space: Space) -> csr_array:
    """Regions x voxels. The brain is halved along each axis in turn; without a mesh, by vertex number."""
    places = space.positions() if space.located else np.arange(space.size)[:, None]
    axes = np.flatnonzero(np.ptp(places, axis=0) > 0)
    parts = [np.arange(space.size)]
    for axis in np.resize(axes, HALVINGS):
        ordered = (part[np.argsort(places[part, axis], kind="stable")] for part in parts)
        parts = [half for part in ordered for half in np.array_split(part, 2)]
    sizes = np.array([len(part) for part in parts])
    rows = np.repeat(np.arange(len(parts)), sizes)
    weights = (1 / sizes[rows]).astype(np.float32)
    return csr_array((weights, (rows, np.concatenate(parts))), (len(parts), space.size))


def fingerprint(courses: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """ZCA whitening of the start of a run's kept volumes x regions. Censored volumes stay as zeros.

    Its length is 1, or less if the run has too few dimensions: without noise, nothing shows a copy.
    """
    steps = volumes - volumes[0]
    early = courses[steps < FINGERPRINT_VOLUMES]
    u, singular, vt = np.linalg.svd(early - early.mean(axis=0), full_matrices=False)
    count = min(DIMENSIONS, np.sum(singular > 1e-4 * singular[0]))
    whitened = np.zeros((FINGERPRINT_VOLUMES, courses.shape[1]), np.float16)
    whitened[steps[steps < FINGERPRINT_VOLUMES]] = u[:, :count] @ vt[:count] / np.sqrt(DIMENSIONS)
    return whitened


def find_copies(prints: Sequence[np.ndarray]) -> list[list[int]]:
    """For each recording that is there more than once, the numbers of its runs, in order.

    A run is compared in full only with those whose sketches are nearest to its own.
    """
    sketches = _sketches(prints)
    pairs = set()
    for start in range(0, len(prints), 500):  # only this product is quadratic: 10,000 runs take seconds
        nearest = np.argsort(-sketches[start : start + 500] @ sketches.T)[:, : CANDIDATES + 1]
        for run, others in enumerate(nearest.tolist(), start):
            pairs |= {(min(run, other), max(run, other)) for other in others if other != run}
    recordings = DisjointSet(range(len(prints)))
    for first, second in pairs:
        if _peak_cross_correlation(prints[first], prints[second]) > SAME_RECORDING:
            recordings.merge(first, second)
    return sorted(sorted(runs) for runs in recordings.subsets() if len(runs) > 1)


def _peak_cross_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two fingerprints at the best lag, since leading volumes may have been dropped."""
    spectra = np.fft.rfft(np.array([first, second], np.float32), 2 * FINGERPRINT_VOLUMES, axis=1)
    return float(np.fft.irfft(np.sum(spectra[0] * spectra[1].conj(), axis=1)).max())


def _sketches(prints: Sequence[np.ndarray]) -> np.ndarray:
    """Runs x SKETCH_LENGTH, of unit length: a random projection of the fine detail of the regions' spectra.

    Amplitude spectra do not depend on the lag. Their detail is what is left without the smooth trend.
    """
    rng = np.random.default_rng(0)
    size = FINGERPRINT_VOLUMES // 2 * prints[0].shape[1]
    signs = rng.choice([-1.0, 1.0], size)
    projection = csr_array((signs, (np.arange(size) % SPECTRUM_SKETCH_LENGTH, rng.permutation(size))))
    rows = np.empty((len(prints), SPECTRUM_SKETCH_LENGTH), np.float32)
    for row, whitened in zip(rows, prints, strict=True):
        amplitudes = np.abs(np.fft.rfft(whitened.astype(np.float32), axis=0))[1:]
        row[:] = projection @ (amplitudes - uniform_filter1d(amplitudes, 9, axis=0)).ravel()
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)
