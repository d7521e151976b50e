"""Measures of one scan that need no other scan. The participant level takes them.

They are medians over voxels where they can be, so that one network more or less hardly moves them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids.quality.movement import displacement, movement_patterns
from jpji_bids.spaces.interface import Space

ENOUGH_VOXELS = 2000  # for a median or a root mean square
CARPET_ROWS = 120
LEAST_TSNR = 3.0  # below it the mean was removed, and the brightness means nothing
SPIKE = 1.5  # times the run's median DVARS, like fMRIPrep's limit on standardised DVARS


@dataclass(frozen=True)
class RunSurvey:
    """What a run was like before denoising."""

    mean: np.ndarray  # in the shape of a mask, with a median of 1; zero if the run has no baseline
    tsnr: float
    traces: pd.DataFrame  # a row for each kept volume: global_signal, dvars and image_motion
    carpet: np.ndarray  # kept volumes x some voxels, z-scored


def some_columns(size: int, count: int = ENOUGH_VOXELS) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, count)).astype(int)


def survey_run(data: np.ndarray, mean: np.ndarray, drifts: np.ndarray, space: Space) -> RunSurvey:
    """From time x voxel data that are not yet denoised, their mean image, and the drift regressors.

    The traces are percentages of the median brightness, or of the median standard deviation if the run
    has no baseline. `image_motion` is in mm: the movement that best explains the change of the image.
    """
    columns = some_columns(space.size)
    series = data.take(columns, axis=1)
    series -= drifts.astype(np.float32) @ (np.linalg.pinv(drifts).astype(np.float32) @ series)
    spreads, changes = series.std(axis=0), np.diff(series, axis=0)
    level, spread = float(np.median(mean[columns])), max(float(np.median(spreads)), 1e-30)
    has_baseline = level > LEAST_TSNR * spread
    percent, moved = (level if has_baseline else spread) / 100, np.full(len(changes), np.nan)
    if has_baseline and space.all_tissues:
        moved = image_motion(changes, spreads, movement_patterns(mean, space, space.positions()[columns]))
    traces = {
        "global_signal": series.mean(axis=1) / percent,
        "dvars": np.append(np.nan, np.sqrt(np.mean(changes**2, axis=1)) / percent),
        "image_motion": np.append(np.nan, moved),
    }
    image, shown = np.zeros(space.mask.shape, np.float32), some_columns(len(columns), CARPET_ROWS)
    image[space.mask] = mean / level if has_baseline else 0
    carpet = series[:, shown] / np.maximum(spreads[shown], 1e-3 * spread)
    return RunSurvey(image, level / spread if has_baseline else np.nan, pd.DataFrame(traces), carpet)


def image_motion(changes: np.ndarray, spreads: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """For each of volumes x voxels `changes`, the mm of movement by weighted least squares."""
    weights = 1 / np.maximum(spreads, np.median(spreads))
    design = np.column_stack([patterns, np.ones(len(patterns))]) * weights[:, None]
    return displacement(changes @ (np.linalg.pinv(design, 1e-6)[:-1] * weights).T)


def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between the like columns of two centred time x voxel arrays."""
    products = [np.einsum("tv,tv->v", *pair) for pair in ((first, second), (first, first), (second, second))]
    return products[0] / np.maximum(np.sqrt(products[1] * products[2]), 1e-30)


def smoothness(data: np.ndarray, space: Space) -> float:
    """The FWHM in mm of the Gaussian kernel that would make neighbours as alike as they are.

    It is measured on the changes between volumes, which are mostly noise (Forman et al., 1995).
    """
    if not space.located:
        return np.nan
    first, second = space.neighbours().nonzero()
    if not len(first):
        return np.nan
    pairs = [own[some_columns(len(first))] for own in (first, second)]
    alike = correlations(*(np.diff(data.take(own, axis=1), axis=0) for own in pairs))
    apart = np.linalg.norm(np.subtract(*space.positions()[pairs]), axis=1)
    return float(np.median(apart * np.sqrt(-2 * np.log(2) / np.log(np.clip(alike, 0.01, 0.999)))))


def scan_values(
    data: np.ndarray, space: Space, runs: Sequence[RunSurvey], traces: pd.DataFrame
) -> dict[str, float]:
    """From a dataset's cleaned time x voxel data, its runs, and their traces at its volumes."""
    series = data.take(some_columns(space.size), axis=1)
    series /= np.maximum(series.std(axis=0), 1e-30)
    tsnr = float(np.mean([run.tsnr for run in runs]))
    usual = traces.groupby("run")["dvars"].transform("median")
    return {
        "tsnr": tsnr,
        "smoothness": smoothness(data, space),
        "autocorrelation": float(np.median(correlations(series[1:], series[:-1]))),
        "global_signal": float(series.mean(axis=1).var()),
        "dvars": traces["dvars"].mean() if np.isfinite(tsnr) else np.nan,
        "spikes": float(np.mean(traces["dvars"] > SPIKE * usual)),
        "image_motion": traces["image_motion"].mean(),
    }


def measure_scan(
    data: np.ndarray, noise: np.ndarray, space: Space, runs: Sequence[RunSurvey], rows: Sequence[np.ndarray]
) -> tuple[dict[str, float], np.ndarray, pd.DataFrame, np.ndarray]:
    """A dataset's measures, its mean and noise images, its traces and its carpet.

    `data` are cleaned, `noise` is each voxel's level of it, and `rows` choose each run's volumes.
    """
    used = [(run, own) for run, own in zip(runs, rows, strict=True) if own.any()]
    traces = pd.concat(run.traces[own].assign(run=n) for n, (run, own) in enumerate(used))
    width = min(run.carpet.shape[1] for run, _ in used)
    carpet = np.vstack([run.carpet[own, :width] for run, own in used])
    images = np.array([np.mean([run.mean[space.mask] for run, _ in used], axis=0), noise / np.median(noise)])
    values = scan_values(data, space, [run for run, _ in used], traces)
    return values, images, traces.drop(columns="run"), carpet
