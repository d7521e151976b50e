"""The maps that the report shows: the sources', and where a contrast makes them differ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jpji_bids.errors import counted
from jpji_bids.outputs.statistics import ContrastRecord
from jpji_bids.report import charts
from jpji_bids.report.brain import Brain, Cuts, limits_of
from jpji_bids.report.data import ReportData
from jpji_bids.report.pages import data_uri

MOST_ON_THE_PAGE = 80  # differences
MOST_BARS = 6  # parcels
MOST_CARRIERS = 3
SHOWN_T = 2.0  # in the map of a pattern, where no voxel need be significant


@dataclass(frozen=True, eq=False)
class Map:
    source: int
    title: str  # the source's
    values: np.ndarray  # not thresholded
    shown: np.ndarray  # where they are coloured
    limits: tuple[float, float]  # of the colours, for the absolute value
    brain: Brain | None
    names: Sequence[str] | None  # of the columns, if they are parcels
    unit: str = "z"
    directions: Sequence[str] = ("positive", "negative")
    contrast: str = ""  # its label, if the map is a difference
    alpha: float | None = None  # if only what is significant is shown
    given_cuts: Cuts | None = None

    @property
    def key(self) -> str:
        """In the viewer."""
        return f"{self.contrast or 'source'}-{self.source}"

    @property
    def thresholded(self) -> np.ndarray:
        return self.values * self.shown

    @property
    def is_smooth(self) -> bool:
        """A statistic is drawn voxel by voxel, or its clusters would not be those of the table."""
        return not self.contrast

    @property
    def painted(self) -> np.ndarray:
        return self.values if self.is_smooth else self.thresholded

    @cached_property
    def cuts(self) -> Cuts:
        assert self.brain
        return self.given_cuts or self.brain.cuts(self.thresholded)

    @cached_property
    def tile(self) -> str | None:
        view = self.brain and self.brain.tile(self.cuts, 2)
        return data_uri(view.paint(self.painted, self.limits, self.is_smooth), "jpeg") if view else None

    @cached_property
    def strip(self) -> str | None:
        view = self.brain and self.brain.strip(self.cuts)
        return data_uri(view.paint(self.painted, self.limits, self.is_smooth), "jpeg") if view else None

    @cached_property
    def parcels(self) -> list[tuple[str, float]]:
        """All that are coloured, the strongest first."""
        if not self.names:
            return []
        columns = np.argsort(-np.abs(self.thresholded), kind="stable")[: self.shown.sum()]
        return [(self.names[column], float(self.values[column])) for column in columns]

    @cached_property
    def bars(self) -> charts.Chart | None:
        if not self.parcels or not self.parcels[0][1]:
            return None
        some = f"the {MOST_BARS} strongest of" if len(self.parcels) > MOST_BARS else "the"
        count = counted(len(self.parcels), "parcel")
        title = f"{self.unit} of {some} {count} with |{self.unit}|\xa0≥\xa0{self.limits[0]:.1f}"
        return charts.signed_bars(title, self.parcels[:MOST_BARS])


def source_map(analysis: ReportData, source: int) -> Map:
    values = analysis.results.maps[source]
    limits = limits_of(values)
    shown = np.abs(values) >= limits[0]
    return Map(source, analysis.titles[source], values, shown, limits, analysis.brain, analysis.column_names)


def in_the_same_slices(*maps: Map) -> list[Map]:
    brain = maps[0].brain
    cuts = brain.cuts(*(shown.thresholded for shown in maps)) if brain else None
    return [replace(shown, given_cuts=cuts) for shown in maps]


def differences(analysis: ReportData, most: int | None = MOST_ON_THE_PAGE) -> Iterator[Map]:
    """Where maps differ after correction. One contrast's files are in memory at a time."""
    found = analysis.significant[analysis.significant["test"] == "map"][:most]
    for contrast in analysis.statistics.contrasts:
        if sources := found.loc[found["contrast"] == contrast.label, "source"].astype(int).tolist():
            values, corrected = (_statistic_maps(analysis, contrast, ending) for ending in ("", "_desc-fwe"))
            for source in sources:
                if (passing := corrected[source] != 0).any():
                    difference = _difference(analysis, contrast, source, values[source], passing)
                    yield replace(difference, alpha=contrast.options.alpha)


def carriers(analysis: ReportData, contrast: ContrastRecord) -> list[int]:
    """The sources whose patterns differ most, significant or not."""
    rows = analysis.tests.query("contrast == @contrast.label and test == 'pattern' and statistic > 0")
    return rows.nlargest(MOST_CARRIERS, "statistic")["source"].astype(int).tolist()


def pattern_maps(analysis: ReportData, most: int | None = MOST_ON_THE_PAGE) -> Iterator[Map]:
    """The uncorrected maps of the patterns that differ, and of those that carry the whole brain's."""
    found = analysis.significant.query("test in ('pattern', 'whole_brain')")[:most]
    for contrast in analysis.statistics.contrasts:
        sources = found.loc[found["contrast"] == contrast.label, "source"]
        if sources.empty:
            continue
        if sources.isna().any():
            sources = pd.Series([*carriers(analysis, contrast), *sources])
        values = _statistic_maps(analysis, contrast)
        for source in sources.dropna().astype(int).unique().tolist():
            sizes = np.abs(values[source])
            if (shown := sizes > min(SHOWN_T, sizes.max() / 2)).any():
                yield _difference(analysis, contrast, source, values[source], shown)


def unit_of(contrast: ContrastRecord) -> str:
    return "t" if contrast.degrees_of_freedom[0] == 1 else "F"


def _difference(
    analysis: ReportData, contrast: ContrastRecord, source: int, values: np.ndarray, shown: np.ndarray
) -> Map:
    sizes, unit = np.abs(values[shown]), unit_of(contrast)
    return replace(
        source_map(analysis, source),
        values=values.copy(),  # which lets the other sources' go
        shown=shown,
        limits=(float(sizes.min()), float(sizes.max())),
        unit=unit,
        directions=contrast.directions[: 1 if unit == "F" else 2],
        contrast=contrast.label,
    )


def _statistic_maps(analysis: ReportData, contrast: ContrastRecord, ending: str = "") -> np.ndarray:
    files = analysis.cohort.outputs.of_contrast(contrast.label)
    return analysis.maps_in(files.named(f"stat-{unit_of(contrast)}{ending}_statmap"))
