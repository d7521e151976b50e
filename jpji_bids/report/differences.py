"""The maps that differ in a contrast, as the cards, the viewer and the figures show them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids.outputs.statistics import ContrastRecord
from jpji_bids.report.analysis import Analysis

MOST_ON_THE_PAGE = 80
MOST_CARRIERS = 3
SHOWN_T = 2.0  # in the map of a pattern, where no voxel need be significant


@dataclass(frozen=True)
class Difference:
    contrast: ContrastRecord
    source: int
    stat: str  # t or F
    values: np.ndarray  # not thresholded
    significant: np.ndarray  # for a pattern, only what is shown

    @property
    def key(self) -> str:
        """In the viewer."""
        return f"{self.contrast.label}-{self.source}"

    @property
    def corrected(self) -> np.ndarray:
        return self.values * self.significant

    @property
    def limits(self) -> tuple[float, float]:
        sizes = np.abs(self.values[self.significant])
        return float(sizes.min()), float(sizes.max())

    @property
    def directions(self) -> list[str]:
        """What a positive and a negative value mean."""
        return list(self.contrast.directions)


def differences(analysis: Analysis, most: int | None = MOST_ON_THE_PAGE) -> Iterator[Difference]:
    """One contrast's files are in memory at a time."""
    found = analysis.significant[analysis.significant["test"] == "map"][:most]
    for contrast in analysis.statistics.contrasts:
        if sources := found.loc[found["contrast"] == contrast.label, "source"].astype(int).tolist():
            stat, values = _statistic_maps(analysis, contrast)
            corrected = _statistic_maps(analysis, contrast, "_desc-fwe")[1]
            for source in sources:
                if corrected[source].any():
                    yield Difference(contrast, source, stat, values[source], corrected[source] != 0)


def carriers(analysis: Analysis, contrast: ContrastRecord) -> pd.DataFrame:
    """The rows of the sources whose patterns differ most, significant or not."""
    rows = analysis.tests[
        (analysis.tests["contrast"] == contrast.label) & (analysis.tests["test"] == "pattern")
    ]
    return rows[rows["statistic"] > 0].nlargest(MOST_CARRIERS, "statistic")


def pattern_maps(analysis: Analysis, most: int | None = MOST_ON_THE_PAGE) -> Iterator[Difference]:
    """The uncorrected maps of the patterns that differ, and of those that carry the whole brain's."""
    found = analysis.significant.query("test in ('pattern', 'whole_brain')")[:most]
    for contrast in analysis.statistics.contrasts:
        sources = found.loc[found["contrast"] == contrast.label, "source"]
        if sources.empty:
            continue
        if sources.isna().any():
            sources = pd.concat([carriers(analysis, contrast)["source"], sources])
        stat, values = _statistic_maps(analysis, contrast)
        for source in sources.dropna().astype(int).unique().tolist():
            sizes = np.abs(values[source])
            shown = sizes > min(SHOWN_T, sizes.max() / 2)
            if shown.any():
                yield Difference(contrast, source, stat, values[source], shown)


def _statistic_maps(analysis: Analysis, contrast: ContrastRecord, ending: str = "") -> tuple[str, np.ndarray]:
    stat = "t" if contrast.degrees_of_freedom[0] == 1 else "F"
    files = analysis.cohort.outputs.of_contrast(contrast.label)
    return stat, analysis.maps_in(files.named(f"stat-{stat}{ending}_statmap"))
