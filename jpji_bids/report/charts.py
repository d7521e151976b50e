"""The geometry of the charts, which templates/charts.html draws as SVG.

SVG in the page keeps users' words as text, and needs no font cache on a read-only file system.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

# Okabe and Ito's colours, which colour-blind readers can tell apart, and then some more.
PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#000000"]
PALETTE += ["#882255", "#999933", "#332288", "#44aa99"]
GREY = "#9aa3ad"
MOST_DOTS = 150  # in one row


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float

    def percent(self, value: float) -> float:
        return round(100 * (value - self.low) / (self.high - self.low), 1)

    def ticks(self) -> list[tuple[float, str]]:
        power = 10 ** np.floor(np.log10((self.high - self.low) / 5))
        step = next(size for size in power * np.array([1, 2, 5, 10]) if (self.high - self.low) / size <= 6)
        values = step * np.arange(np.ceil(self.low / step - 1e-9), np.floor(self.high / step + 1e-9) + 1)
        return [(self.percent(value), f"{value + 0:.6g}") for value in values]


@dataclass(frozen=True)
class Line:
    x: Axis
    y: Axis
    points: list[tuple[float, float]]  # percentages, from the top left
    values: tuple[Sequence[float], Sequence[float]]  # along x and y, as they were given
    mark: float | None = None
    joined: bool = True  # else a scatter plot


@dataclass(frozen=True)
class Row:
    name: str
    colour: str
    median: float
    values: np.ndarray  # all of them, for the figures
    dots: list[tuple[float, int, bool]]  # percentage, jitter, filled


@dataclass(frozen=True)
class Dots:
    x: Axis
    rows: list[Row]


def axis_for(
    title: str, values: Sequence[float] | np.ndarray, from_zero: bool = False, whole: bool = False
) -> Axis:
    low, high = 0.0 if from_zero else float(np.min(values)), float(np.max(values))
    margin = 0.04 * (high - low) or 0.5
    return Axis(title, low if from_zero else low - margin, max(high + margin, low + 5 * whole))


def line_chart(x: Axis, y: Axis, xs: Sequence[float], ys: Sequence[float], mark: float | None = None) -> Line:
    points = [(x.percent(a), round(100 - y.percent(b), 1)) for a, b in zip(xs, ys, strict=True)]
    return Line(x, y, points, (xs, ys), None if mark is None else x.percent(mark))


def dot_chart(
    x: Axis, values: np.ndarray, filled: np.ndarray, rows: Mapping[str, tuple[np.ndarray, str]]
) -> Dots:
    """`rows` gives each row's datasets, as a boolean array, and its colour."""
    drawn = []
    for name, (chosen, colour) in rows.items():
        own = np.flatnonzero(chosen & np.isfinite(values))
        if len(own):
            # Of many datasets, evenly spaced ranks keep the shape and the extremes.
            ranks = np.linspace(0, len(own) - 1, min(len(own), MOST_DOTS)).round().astype(int)
            ranked = own[np.argsort(values[own])][ranks]
            jitter = np.random.default_rng(0).integers(-8, 9, len(ranked)).tolist()
            dots = [(x.percent(values[k]), up, bool(filled[k])) for k, up in zip(ranked, jitter, strict=True)]
            drawn.append(Row(name, colour, x.percent(float(np.median(values[own]))), values[own], dots))
    return Dots(x, drawn)
