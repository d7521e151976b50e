"""The painter of charts. A chart is lines, dots and texts, which the page and the figures only copy out.

Across, places run from 0 to 100, whatever the chart's width. Downwards they are pixels.
"""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jpji_bids.report.pages import number_text

# Of groups. None is blue, amber or light grey, which say who holds a source.
PALETTE = ["#009e73", "#aa3399", "#7f4f24", "#222222", "#dd3322", "#808000", "#ee88aa", "#55ccbb"]
GREY, INK, RULE, MARK = "#9aa3ad", "#33414e", "#e2e6ea", "#d55e00"
POSITIVE, NEGATIVE = "#be1414", "#1e46c8"
LINE_PIXELS, PLOT_PIXELS = 14, 130  # the heights of a line of text and of a plot with two axes
NAME_LETTERS, NAME_LINES = 26, 4
LONGEST_BAR = 70
GOLDEN = 0.618  # steps of this size spread any number of dots evenly

Groups = Mapping[str, tuple[np.ndarray, str]]  # by name: who is in it, as a boolean array, and its colour


class Line(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    width: float = 1
    dashed: bool = False


class Dots(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    filled: bool = True


class Text(NamedTuple):
    x: float
    y: float  # of its middle
    text: str
    anchor: str = "middle"  # or start, or end


@dataclass
class Chart:
    x_title: str
    height: float  # of the plot
    y_title: str = ""
    names: list[str] = field(default_factory=list)  # of rows that share the height, broken into lines
    keys: list[tuple[str, str]] = field(default_factory=list)  # words, and their colour
    lines: list[Line] = field(default_factory=list)
    dots: list[Dots] = field(default_factory=list)
    texts: list[Text] = field(default_factory=list)

    @property
    def whole_height(self) -> float:
        return max([self.height, *(text.y + LINE_PIXELS / 2 for text in self.texts)])

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, width: float = 1, dashed: bool = False) -> None:
        x, y = np.broadcast_arrays(x, y)
        self.lines.append(Line(x, y, colour, width, dashed))


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float

    def percent(self, values: ArrayLike) -> np.ndarray:
        return 100 * (np.asarray(values, float) - self.low) / (self.high - self.low)

    def heights(self, values: ArrayLike) -> np.ndarray:
        return PLOT_PIXELS * (1 - self.percent(values) / 100)

    def ticks(self) -> list[tuple[float, str]]:
        power = 10 ** np.floor(np.log10((self.high - self.low) / 5))
        step = next(size for size in power * np.array([1, 2, 5, 10]) if (self.high - self.low) / size <= 6)
        values = step * np.arange(np.ceil(self.low / step - 1e-9), np.floor(self.high / step + 1e-9) + 1)
        return [(value, number_text(value, "z.6g")) for value in values]


def axis_for(title: str, values: ArrayLike, from_zero: bool = False, whole: bool = False) -> Axis:
    """With room for the values. The ticks of an axis of `whole` numbers are whole."""
    low = 0.0 if from_zero else float(np.nanmin(values))
    high = float(np.nanmax(values))
    margin = 0.04 * (high - low) or 0.5
    return Axis(title, low if from_zero else low - margin, max(high + margin, low + 5 if whole else low))


def wrapped(text: str, letters: int, most_lines: int) -> str:
    """A name that is too long loses its middle, since names differ at their starts and ends."""
    text = shown = "".join(letter if letter.isprintable() or letter == "\xa0" else " " for letter in text)
    kept = min(len(text), letters * most_lines)
    while len(lines := textwrap.wrap(shown, letters)) > most_lines:
        kept -= 1
        shown = f"{text[: kept // 2]}…{text[len(text) - (kept - kept // 2) :]}"
    return "\n".join(lines)


def line_chart(x_title: str, xs: ArrayLike, y: Axis, ys: ArrayLike, mark: int | None = None) -> Chart:
    """The x axis starts at zero. `mark` is the place of a dashed line."""
    x = axis_for(x_title, np.append(xs, mark or 0), from_zero=True, whole=np.asarray(xs).dtype.kind == "i")
    chart = _two_axes(x, y)
    if mark is not None:
        chart.line(x.percent(mark), [0, PLOT_PIXELS], MARK, dashed=True)
    chart.line(x.percent(xs), y.heights(ys), INK, 1.6)
    if np.size(xs) < 30:
        chart.dots.append(Dots(x.percent(xs), y.heights(ys), INK))
    return chart


def scatter_chart(x_title: str, y_title: str, xs: np.ndarray, ys: np.ndarray, groups: Groups) -> Chart:
    x = axis_for(x_title, xs)
    y = axis_for(y_title, ys)
    chart = _two_axes(x, y)
    for name, (members, colour) in groups.items():
        chart.dots.append(Dots(x.percent(xs[members]), y.heights(ys[members]), colour))
        chart.keys.append((f"{name} (n\xa0=\xa0{members.sum()})", colour))
    return chart


def dot_chart(x: Axis, values: np.ndarray, groups: Groups, filled: np.ndarray | None = None) -> Chart:
    """A row for each group, with a dot for every known value and a bar at the median."""
    known = {name: np.flatnonzero(members & np.isfinite(values)) for name, (members, _) in groups.items()}
    known = {name: rows[np.argsort(values[rows])] for name, rows in known.items() if len(rows)}
    is_large = any(len(rows) > 60 for rows in known.values())
    names = [f"{name} (n\xa0=\xa0{len(rows)})" for name, rows in known.items()]
    chart, middles = _named_rows(x.title, names, 44 if is_large else 28)
    _add_x_ticks(chart, x)
    half = chart.height / max(len(known), 1) / 2
    for (name, rows), middle in zip(known.items(), middles, strict=True):
        across = x.percent(values[rows])
        down = middle + 1.4 * half * (GOLDEN * (np.arange(len(rows)) + 0.8) % 1 - 0.5)
        is_filled = np.ones(len(rows), bool) if filled is None else filled[rows]
        for kind in np.unique(is_filled).tolist():
            chart.dots.append(Dots(across[is_filled == kind], down[is_filled == kind], groups[name][1], kind))
        chart.line(np.median(across), [middle - half + 2, middle + half - 2], INK, 2)
    return chart


def bar_chart(title: str, bars: Sequence[tuple[str, float, str, str]]) -> Chart:
    """Each bar has a name, a length from 0 to 1, a text at its end and a colour."""
    chart, middles = _named_rows(title, [name for name, *_ in bars], 20)
    for (_, length, text, colour), middle in zip(bars, middles, strict=True):
        chart.line([0, LONGEST_BAR], middle, RULE, 11)
        chart.line([0, LONGEST_BAR * length], middle, colour, 11)
        chart.texts.append(Text(LONGEST_BAR, middle, text, "start"))
    return chart


def signed_bars(title: str, named: Sequence[tuple[str, float]]) -> Chart:
    largest = max(abs(value) for _, value in named)
    bars = [
        (name, abs(value) / largest, number_text(value, ".1f"), POSITIVE if value > 0 else NEGATIVE)
        for name, value in named
    ]
    return bar_chart(title, bars)


def _named_rows(title: str, names: Sequence[str], least_pixels: int) -> tuple[Chart, np.ndarray]:
    """An empty chart, and the middles of its rows."""
    names = [wrapped(name, NAME_LETTERS, NAME_LINES) for name in names]
    pixels = max([least_pixels, *(LINE_PIXELS * (name.count("\n") + 1) + 4 for name in names)])
    return Chart(title, pixels * len(names), names=names), pixels * (np.arange(len(names)) + 0.5)


def _two_axes(x: Axis, y: Axis) -> Chart:
    chart = Chart(x.title, PLOT_PIXELS, y.title)
    _add_x_ticks(chart, x)
    for value, text in y.ticks():
        chart.line([0, 100], y.heights(value), RULE)
        chart.texts.append(Text(0, float(y.heights(value)), text, "end"))
    return chart


def _add_x_ticks(chart: Chart, x: Axis) -> None:
    for value, text in x.ticks():
        chart.line(x.percent(value), [0, chart.height], RULE)
        chart.texts.append(Text(float(x.percent(value)), chart.height + 9, text))
