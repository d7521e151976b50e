"""The maps that the report shows: the sources', and where a contrast makes them differ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from PIL.Image import Image

from jpji_bids.errors import counted
from jpji_bids.outputs.statistics import ContrastRecord
from jpji_bids.report import charts
from jpji_bids.report.brain import Brain, Cuts, View
from jpji_bids.report.data import ReportData
from jpji_bids.report.pages import data_uri

MOST_ON_THE_PAGE = 80  # differences
MOST_BARS = 6  # parcels
MOST_CARRIERS = 3
SHOWN_Z = 2.0  # also for t in the map of a pattern, where no voxel need be significant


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

    @cached_property
    def cuts(self) -> Cuts:
        assert self.brain
        return self.given_cuts or self.brain.cuts(self.thresholded)

    def paint(self, view: View, lettered: bool = True) -> Image:
        """A statistic is drawn voxel by voxel, or its clusters would not be those of the table."""
        values = self.thresholded if self.contrast else self.values
        return view.paint(values, self.limits, smooth=not self.contrast, lettered=lettered)

    @cached_property
    def tile(self) -> str | None:
        return data_uri(self.paint(self.brain.tile(self.cuts, 2)), "jpeg") if self.brain else None

    @cached_property
    def strip(self) -> str | None:
        return data_uri(self.paint(self.brain.strip(self.cuts)), "jpeg") if self.brain else None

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
        which = f"the {MOST_BARS} strongest of" if len(self.parcels) > MOST_BARS else "the"
        count = counted(len(self.parcels), "parcel")
        title = f"{self.unit} of {which} {count} with |{self.unit}|\xa0≥\xa0{self.limits[0]:.1f}"
        return charts.signed_bars(title, self.parcels[:MOST_BARS])


def colour_limits(values: np.ndarray) -> tuple[float, float]:
    peak = float(np.abs(values).max())
    return min(SHOWN_Z, peak / 2), peak


def source_map(analysis: ReportData, source: int) -> Map:
    values = analysis.results.maps[source]
    limits = colour_limits(values)
    shown = np.abs(values) >= limits[0]
    made = Map(source, analysis.titles[source], values, shown, limits, analysis.brain, analysis.column_names)
    return analysis.source_maps.setdefault(source, made)


def in_the_same_slices(*maps: Map) -> list[Map]:
    brain = maps[0].brain
    cuts = brain.cuts(*(shown.thresholded for shown in maps)) if brain else None
    return [replace(shown, given_cuts=cuts) for shown in maps]


def significant_maps(analysis: ReportData, most: int | None = MOST_ON_THE_PAGE) -> Iterator[Map]:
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
            if (shown := sizes > min(SHOWN_Z, sizes.max() / 2)).any():
                yield _difference(analysis, contrast, source, values[source], shown)


def unit_of(contrast: ContrastRecord) -> str:
    return "t" if contrast.degrees_of_freedom[0] == 1 else "F"


def directions_of(contrast: ContrastRecord) -> list[str]:
    """What a positive statistic means, and a negative one if there can be any."""
    return contrast.directions[: 1 if unit_of(contrast) == "F" else 2]


def _difference(
    analysis: ReportData, contrast: ContrastRecord, source: int, values: np.ndarray, shown: np.ndarray
) -> Map:
    sizes = np.abs(values[shown])
    return replace(
        source_map(analysis, source),
        values=values.copy(),  # which lets the other sources' go
        shown=shown,
        limits=(float(sizes.min()), float(sizes.max())),
        unit=unit_of(contrast),
        directions=directions_of(contrast),
        contrast=contrast.label,
    )


def _statistic_maps(analysis: ReportData, contrast: ContrastRecord, ending: str = "") -> np.ndarray:
    files = analysis.cohort.outputs.of_contrast(contrast.label)
    return analysis.maps_in(files.named(f"stat-{unit_of(contrast)}{ending}_statmap"))
