"""Every measure of a scan: what it is called, what to check, and how large a difference matters.

To add one, give its value in `scan.py` or `comparison.py`, and describe it in `measures.toml` and
`outputs/columns.toml`.
"""

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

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
    difference: float  # the smallest that could matter; a factor if the logarithm is taken
    advice: str | None = None
    transform: str | None = None  # "log" or "fisher", after which the scans' values are about normal
    offset: float = 0  # added before the logarithm, so that smaller differences count for little
    flag: str | None = None  # for an outlier
    bad: int = 0  # 1 if only high values are flagged, -1 if only low ones
    title: str | None = None  # of its chart in the report
    often_differs: bool = False  # between people, so that a larger p raises a caution
    vague: bool = False  # it moves with many causes, so it is named after the others

    @property
    def least(self) -> float:
        """The smallest difference between scaled values."""
        return np.log(self.difference) if self.transform == "log" else self.difference

    def scale(self, values: np.ndarray) -> np.ndarray:
        if self.transform == "log":
            return np.log(np.maximum(values + self.offset, 1e-6))
        return np.arctanh(values.clip(-0.98, 0.98)) if self.transform == "fisher" else values


_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
SCAN_MEASURES = {name: ScanMeasure(**row) for name, row in _TABLE["measures"].items()}
OUTLIER_FLAGS = _TABLE["flags"]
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
            p = LIKELY_P if measure.often_differs else RARE_P
            yield Confound(measure.cause, scaled, measure.least, measure.advice, p, measure.vague)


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
