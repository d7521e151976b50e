"""Every measure of a scan: what it is called, what to check, and how large a difference matters.

To add one, give its value in `scan.py` or `comparison.py`, a row here, and a line in `outputs/columns.py`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids.stats.confounding import LIKELY_P, RARE_P, Confound

OUTLYING = 5.0  # robust standard deviations from most scans, and twice the measure's `least`
MIN_OUTLIER_SCANS = 5  # for a robust standard deviation
HIGH_DISPLACEMENT_MM = 0.5
LOW_COVERAGE = 0.9
FEW_VOLUMES_KEPT = 0.5
MUCH_LOST = 0.05  # of the brain, beyond what the best quarter of the scans have lost
MIN_LOG_RATIO = np.log(1.4)  # one network more or less changes a scan's measures by less than this factor


@dataclass(frozen=True)
class ScanMeasure:
    cause: str  # completes "may be explained by"
    advice: str | None
    least: float  # the smallest difference that could matter, on the `scale`
    scale: Callable[[np.ndarray], np.ndarray] = np.asarray  # on which the scans' values are about normal
    flag: str | None = None  # for an outlier
    bad: int = 0  # 1 if only high values are flagged, -1 if only low ones
    title: str | None = None  # of its chart in the report
    p: float = RARE_P
    vague: bool = False  # it moves with many causes, so it is named after the others


def _log(offset: float = 0) -> Callable[[np.ndarray], np.ndarray]:
    """Differences below the `offset` count for little."""
    return lambda values: np.log(np.maximum(values + offset, 1e-6))


MISALIGNMENT = "misalignment", "check the registration on the participants' pages"
NOISE = "noise (data quality)", None
# fmt: off
SCAN_MEASURES = {
    "signal_loss": ScanMeasure(
        "lost signal", "look for dropout or lesions in the mean images", 0.015,
        flag="dropout", bad=1, title="share of the brain without signal",
    ),
    "placement": ScanMeasure(*MISALIGNMENT, 1.0),
    "misplacement": ScanMeasure(*MISALIGNMENT, 1.5, flag="misplaced", bad=1, title="misplacement, mm"),
    "asymmetry": ScanMeasure(
        "a flip of left and right", "check the images' orientation", 0.35,
        flag="flipped", bad=-1, title="asymmetry like the others', r",
    ),
    "alignment": ScanMeasure(
        "images unlike the others'", "check the mean images", 0.3, lambda r: np.arctanh(r.clip(-0.98, 0.98)),
        flag="unlike", bad=-1, title="likeness to the median image, r", vague=True,
    ),
    "smoothness": ScanMeasure(
        "smoothness", "check voxel sizes and earlier smoothing", np.log(1.15), _log(),
        flag="smoothness", title="smoothness, mm FWHM",
    ),
    "global_signal": ScanMeasure(
        "the global signal", "check whether it was regressed out of only some scans", np.log(2), _log(0.01),
        flag="global", title="global signal, share of the variance",
    ),
    "autocorrelation": ScanMeasure(
        "temporal smoothness", "check repetition times and earlier filters", 0.15, title="autocorrelation, r",
    ),
    "mean_fd": ScanMeasure("head motion", "try --denoise-strategy scrubbing", 1e-3, p=LIKELY_P),
    "image_motion": ScanMeasure(
        "movement in the images", "check the carpet plots", np.log(1.25), _log(0.01),
        title="movement in the images, mm", vague=True,
    ),
    "spikes": ScanMeasure(
        "spikes", "check the carpet plots", np.log(1.6), _log(0.05),
        flag="spikes", bad=1, title="share of volumes with spikes",
    ),
    "quality": ScanMeasure(*NOISE, MIN_LOG_RATIO, _log(), p=LIKELY_P, vague=True),
    "tsnr": ScanMeasure(*NOISE, MIN_LOG_RATIO, _log(), flag="noisy", bad=-1, title="temporal SNR"),
    "dvars": ScanMeasure(*NOISE, MIN_LOG_RATIO, _log(), flag="noisy", bad=1, title="DVARS, %"),
    "n_volumes": ScanMeasure("the number of volumes", None, 1e-3, p=LIKELY_P),
    "mean_image": ScanMeasure(
        "a pattern in the mean images", "compare scanners, coils and anatomy", 0.04, vague=True,
    ),
    "noise_image": ScanMeasure("a pattern in the noise", "compare scanners and sequences", 0.1, vague=True),
}
# fmt: on
OUTLIER_FLAGS = {
    "dropout": "part of the brain has no signal, as with dropout, a lesion or misplacement",
    "misplaced": "it lies apart from the other scans",
    "flipped": "left and right seem to be exchanged",
    "unlike": "its image is unlike the others'",
    "smoothness": "it is far smoother or rougher than the others",
    "global": "its global signal is far larger or smaller than the others'",
    "spikes": "many of its volumes jump",
    "noisy": "it is far noisier than the others",
}
DATASET_FLAGS = {
    "motion": f"its mean displacement is above {HIGH_DISPLACEMENT_MM:g} mm",
    "coverage": f"it covers under {LOW_COVERAGE:.0%} of the typical mask",
    "censored": f"under {FEW_VOLUMES_KEPT:.0%} of its volumes were kept",
    "order": "it shows a shared source that is not among its own components",
} | OUTLIER_FLAGS


def scan_confounds(values: Mapping[str, np.ndarray]) -> Iterator[Confound]:
    """`values` has a row for each dataset, with one number or several, for any of the SCAN_MEASURES."""
    for name, measure in SCAN_MEASURES.items():
        if name in values:
            scaled = measure.scale(np.asarray(values[name], float))
            yield Confound(measure.cause, scaled, measure.least, measure.advice, measure.p, measure.vague)


def dataset_flags(datasets: pd.DataFrame, has_no_room: np.ndarray) -> list[str | None]:
    """For each row of the datasets table, as in "motion, noisy"."""
    flags = {
        "order": has_no_room,
        "motion": datasets["mean_fd"] > HIGH_DISPLACEMENT_MM,
        "coverage": datasets["mask_coverage"] < LOW_COVERAGE,
        "censored": datasets["volumes_kept"] < FEW_VOLUMES_KEPT,
    }
    table = pd.DataFrame(flags).join(outliers(datasets))
    return [", ".join(table.columns[row]) or None for row in table.to_numpy(bool)]


def outliers(table: pd.DataFrame) -> pd.DataFrame:
    """Datasets x flags: whether a measure lies far from that of most datasets."""
    flagged = pd.DataFrame(False, table.index, list(OUTLIER_FLAGS))
    for name, measure in SCAN_MEASURES.items():
        if measure.flag and name in table and table[name].count() >= MIN_OUTLIER_SCANS:
            values = measure.scale(table[name].to_numpy(float))
            centre, spread = _shortest_half(values[np.isfinite(values)])
            apart = measure.bad * (values - centre) if measure.bad else np.abs(values - centre)
            flagged[measure.flag] |= apart > max(OUTLYING * spread, 2 * measure.least)
    if "signal_loss" in table:  # it is a fault even if most scans have it
        flagged["dropout"] |= table["signal_loss"] > table["signal_loss"].quantile(0.25) + MUCH_LOST
    return flagged


def _shortest_half(values: np.ndarray) -> tuple[float, float]:
    """The middle of the shortest range that holds most values, and the standard deviation that it implies.

    Unlike the median and its absolute deviation, they hardly move when nearly half the scans are odd.
    """
    ordered = np.sort(values)
    half = len(values) // 2
    lengths = ordered[half:] - ordered[:-half]
    return ordered[lengths.argmin()] + lengths.min() / 2, lengths.min() / 1.349
