"""The maps that differ in a contrast, as the cards, the viewer and the figures show them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jpji_bids.outputs.statistics import ContrastRecord
from jpji_bids.report.analysis import Analysis

MOST_ON_THE_PAGE = 80


@dataclass(frozen=True)
class Difference:
    contrast: ContrastRecord
    source: int
    stat: str  # t or F
    values: np.ndarray  # not thresholded
    significant: np.ndarray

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
        if not (sources := found.loc[found["contrast"] == contrast.label, "source"].astype(int).tolist()):
            continue
        files = analysis.cohort.outputs.of_contrast(contrast.label)
        stat = "t" if contrast.degrees_of_freedom[0] == 1 else "F"
        values, corrected = (
            analysis.maps_in(files.named(f"stat-{stat}{ending}_statmap")) for ending in ("", "_desc-fwe")
        )
        for source in sources:
            if corrected[source].any():
                yield Difference(contrast, source, stat, values[source], corrected[source] != 0)
