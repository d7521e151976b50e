"""--figures: the report's own maps, charts and matrices, copied onto sheets of a journal's sizes."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from math import ceil
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Rectangle
from matplotlib.textpath import text_to_path

from jpji_bids.files.names import distinct_labels
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.paths import FIGURE_FORMATS
from jpji_bids.report.brain import WIDTH, colours_of
from jpji_bids.report.charts import Chart, wrapped
from jpji_bids.report.data import ReportData
from jpji_bids.report.findings import Finding, Hypothesis
from jpji_bids.report.maps import MOST_BARS, Map, source_map
from jpji_bids.report.matrices import Connectivity, Matrix, States, diverging
from jpji_bids.report.membership import membership_for_a_paper
from jpji_bids.report.pages import number_text, p_text, words

COLUMN, PAGE, TALLEST = 85, 175, 230  # mm, which nearly all journals take
MARGIN, GAP, LINE = 2, 3, 3.0  # mm
PIXEL = 0.215  # mm, of a chart on the page
TEXT, SMALL, DPI = 7, 6, 300
POINTS = 72 / 25.4  # in a mm
MOST_IN_A_COLUMN = 20  # rows of a matrix; more get the page's width
MOST_TILES_IN_A_COLUMN = 14
MOST_DATASETS_IN_A_COLUMN = 60
STYLE: dict[Any, Any] = {
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "font.family": ["sans-serif", "DejaVu Sans"],  # which has the star
    "hatch.linewidth": 0.4,
    "text.parse_math": False,  # a dollar sign in a group's name is a dollar sign
    "svg.fonttype": "none",  # text stays text, which can be edited
    "pdf.fonttype": 42,
    "svg.hashsalt": "jpji-bids",  # with no date either, the same figure gives the same file
}
UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
ALIGNMENTS = {"start": ("left", 1), "middle": ("center", 0), "end": ("right", -1)}  # and a shift in mm

log = logging.getLogger(__name__)


class Sheet:
    """A figure that is filled from the top, in a column from `left` to `right`. Places are in mm."""

    def __init__(self, width: float) -> None:
        self.figure, self.width = Figure(), width
        self.axes: Any = self.figure.add_axes((0, 0, 1, 1))
        self.axes.set_axis_off()
        self.top = self.bottom = 0.0
        self.column(0, 1, MARGIN)

    def column(self, number: int, count: int, top: float) -> None:
        self.left, self.right = (
            number * self.width / count + MARGIN,
            (number + 1) * self.width / count - MARGIN,
        )
        self.bottom, self.top = max(self.bottom, self.top), top

    def finished(self) -> Figure:
        height = max(self.bottom, self.top) + MARGIN
        self.figure.set_size_inches(self.width / 25.4, height / 25.4)
        self.axes.set(xlim=(0, self.width), ylim=(height, 0))
        return self.figure

    def text(self, x: float, y: float, text: str, anchor: str = "middle", **style: Any) -> None:
        alignment, shift = ALIGNMENTS[anchor]
        self.axes.text(x + shift, y, text, **{"ha": alignment, "va": "center", "size": TEXT} | style)

    def image(self, pixels: np.ndarray, left: float, right: float, height: float) -> None:
        extent = left, right, self.top + height, self.top
        self.axes.imshow(pixels.astype(np.uint8), extent=extent, aspect="auto", interpolation="none")

    def paragraph(self, text: str, most_lines: int = 5, **style: Any) -> None:
        if text:
            lines = _fitted(text, self.right - self.left - 1, most_lines)
            self.axes.text(self.left, self.top, lines, **{"va": "top", "size": TEXT} | style)
            self.top += LINE * (1 + lines.count("\n")) + 0.7

    def keys(self, keys: Sequence[tuple[str, str]]) -> None:
        x, room = self.left, self.right - self.left
        for name, colour in keys:
            name = _fitted(name, room - 6, 1)
            if x + (width := _width(name) + 7) > self.right and x > self.left:
                x, self.top = self.left, self.top + LINE + 0.5
            self.axes.add_patch(Rectangle((x, self.top + 0.4), 3, 2.2, fc=colour, ec="#888", lw=0.3))
            self.text(x + 3, self.top + LINE / 2, name, "start")
            x += width
        self.top += LINE + 1 if keys else 0

    def scale(self, bars: Iterable[tuple[np.ndarray, str]]) -> None:
        """Each has its colours, and what they stand for."""
        for colours, meaning in bars:
            self.image(colours[None], self.left, self.left + 12, 2.3)
            self.left += 13
            self.paragraph(meaning)
            self.left -= 13

    def map_scale(self, shown: Map) -> None:
        steps = np.linspace(*shown.limits, 64)
        self.scale(
            (colours_of(sign * steps, shown.limits), _range_text(shown.unit, sign * steps, direction))
            for sign, direction in zip((1, -1), shown.directions, strict=False)
        )

    def map(self, shown: Map, size: int = 4) -> None:
        """Without a geometry, it is shown by bars for its strongest parcels."""
        if not shown.brain:
            if shown.bars:
                self.chart(shown.bars)
            return
        view = shown.brain.tile(shown.cuts, size)
        pixel = (self.right - self.left) / (size * WIDTH)
        pixels = np.asarray(view.paint(shown.painted, shown.limits, shown.is_smooth, lettered=False))
        self.image(pixels, self.left, self.right, pixel * len(pixels))
        for x, y, text in view.labels:
            y = min(pixel * y + 1.1, pixel * len(pixels) - 1.1)
            self.text(
                self.left + pixel * x,
                self.top + y,
                text.replace("-", "\N{MINUS SIGN}"),
                color="white",
                size=SMALL,
            )
        self.top += pixel * len(pixels) + 1

    def chart(self, chart: Chart) -> None:
        self.paragraph(chart.y_title)
        self.keys(chart.keys)
        room = (self.right - self.left) / 2
        names = [
            name if _width(name) <= room else _fitted(name, room, name.count("\n") + 1)
            for name in chart.names
        ]
        at_left = [*names, *(text.text for text in chart.texts if text.anchor == "end")]
        left, top = self.left + max(map(_width, at_left), default=0) + 2, self.top + 1
        across = (self.right - 4 - left) / 100
        for number, name in enumerate(names):
            self.text(left - 0.5, top + PIXEL * chart.height * (number + 0.5) / len(names), name, "end")
        for x, y, colour, width, dashed in chart.lines:
            style = {"lw": width * PIXEL * POINTS, "ls": "--" if dashed else "-", "solid_capstyle": "butt"}
            self.axes.plot(left + across * x, top + PIXEL * y, color=colour, **style)
        for x, y, colour, filled in chart.dots:
            style = {"mfc": colour if filled else "none", "mew": 0 if filled else 0.5, "alpha": 0.7}
            self.axes.plot(left + across * x, top + PIXEL * y, "o", color=colour, ms=3, **style)
        for place, height, text, anchor in chart.texts:
            self.text(left + across * place, top + PIXEL * height, text, anchor)
        self.top = top + PIXEL * chart.whole_height + 1
        title = _fitted(chart.x_title, self.right - left, 5)
        self.text((left + self.right) / 2, self.top, title, va="top")
        self.top += LINE * (1 + title.count("\n")) + 0.7

    def matrix(self, matrix: Matrix) -> None:
        """A matrix of numbers has square cells. Its rows' names get the room that those leave."""
        self.paragraph(matrix.title)
        room, count = self.right - self.left, len(matrix.rows)
        names_mm = min(max(_width(row.name) for row in matrix.rows) + 2, 0.45 * room)
        height = min(2 * LINE + 0.5, (TALLEST - 45) / count)
        if matrix.limit:
            names_mm = min(names_mm, max(room - 2.2 * count, 0.2 * room))
            height = min(10, (room - names_mm) / count)
        elif all(_width(row.name) <= names_mm for row in matrix.rows):
            height = min(height, LINE + 0.5)
        size = TEXT if height >= 2.6 else SMALL
        left = self.left + names_mm
        width = height * count if matrix.limit else room - names_mm
        self.axes.add_patch(  # seen where there is no value
            Rectangle(
                (left, self.top),
                width,
                height * count,
                fc="#e4e4e4",
                ec="#888",
                lw=0,
                hatch="//////",
                zorder=-1,
            )
        )
        self.image(np.array([row.colours for row in matrix.rows]), left, left + width, height * count)
        for row in matrix.rows:
            middle = self.top + height / 2
            name = _fitted(row.name, names_mm - 1.5, max(1, int(height / LINE)), size)
            self.text(left, middle, name, "end", size=size)
            for text, start, span in () if row.is_strip else row.texts:
                self.text(left + width * (start + span / 2) / 100, middle, text, size=size)
            self.top += height
            self.axes.plot([left, left + width], [self.top] * 2, "white", lw=0.5, solid_capstyle="butt")
        if matrix.width <= MOST_DATASETS_IN_A_COLUMN:
            edges = np.linspace(left, left + width, matrix.width + 1)
            self.axes.vlines(edges, self.top - height * count, self.top, "white", lw=0.5)
        if matrix.limit:  # the columns of people are not named in a paper
            for number, column in enumerate(matrix.columns):
                x, turn = left + height * (number + 0.5), 90 if height < 3.6 else 0
                self.text(x, self.top + 0.7, column.label, size=size, va="top", rotation=turn)
            self.top += LINE + 2
            steps = np.linspace(0, 1, 64)
            self.scale(
                (diverging(sign * steps), _range_text(matrix.unit, sign * matrix.limit * steps, direction))
                for sign, direction in zip((1, -1), matrix.directions or ["", ""], strict=False)
            )
        self.top += 1
        self.keys(matrix.keys)


Drawn = tuple[str, Sheet, str]  # its name, and its caption


def write_figures(
    analysis: ReportData,
    hypotheses: Sequence[Hypothesis],
    connectivity: Connectivity | None,
    states: States | None,
) -> list[Path]:
    """Each in three formats, with its caption in a text file."""
    if analysis.shown.empty:
        log.warning("--figures has nothing to draw, since no source is shared.")
    outputs, written = analysis.cohort.outputs, list[Path]()
    sheets = chain(
        _networks(analysis),
        _membership(analysis),
        _matrices(analysis, connectivity, states),
        _findings(hypotheses),
    )
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        for name, sheet, caption in sheets:
            figure = sheet.finished()
            with transaction() as files:
                for kind in FIGURE_FORMATS:
                    with files.open(outputs.figure(name, kind)) as file:
                        figure.savefig(file, format=kind, dpi=DPI, metadata=UNDATED.get(kind))
                files.text(outputs.figure(name, "txt"), caption + "\n")
            written += files.staged
    messages = {str(warning.message) for warning in raised}
    if any("missing from" in message for message in messages):
        log.warning("The figures' font lacks some letters of the names. The SVG files have them all.")
    for message in messages:
        if "missing from" not in message:
            log.warning("Check the figures: %s", message)
    return written


def _networks(analysis: ReportData) -> Iterator[Drawn]:
    """A tile for each source, on one scale of colours. Several figures if they do not fit on a page."""
    maps = [source_map(analysis, source) for source in analysis.featured]
    if not maps or not (analysis.brain or analysis.column_names):
        return
    across, width = (min(2, len(maps)), COLUMN) if len(maps) <= MOST_TILES_IN_A_COLUMN else (4, PAGE)
    if analysis.brain:
        lows, peaks = np.transpose([shown.limits for shown in maps])
        maps = [replace(shown, limits=(float(lows.min()), float(np.median(peaks)))) for shown in maps]
    else:
        longest = max(_width(name) for shown in maps for name, _ in shown.parcels[:MOST_BARS])
        across, width = min(3 if longest < 25 else 2, len(maps)), PAGE if len(maps) > 1 else COLUMN
    sheets, tallest_row = [Sheet(width)], 0.0
    for start in range(0, len(maps), across):
        if sheets[-1].top + tallest_row > TALLEST - 12:
            sheets.append(Sheet(width))
        sheet, row = sheets[-1], maps[start : start + across]
        top, titles = sheet.top, [analysis.marked_titles[shown.source] for shown in row]
        lines = [1 + _fitted(title, width / across - 2 * MARGIN - 1, 4).count("\n") for title in titles]
        for number, shown in enumerate(row):
            sheet.column(number, across, top + LINE * (max(lines) - lines[number]))
            sheet.paragraph(titles[number], 4)
            sheet.map(shown, size=2)
        sheet.column(0, 1, max(sheet.bottom, sheet.top) + 1)
        tallest_row = max(tallest_row, sheet.top - top)
    for number, sheet in enumerate(sheets, 1):
        if analysis.brain:
            sheet.map_scale(maps[0])
        yield f"networks{number if sheets[1:] else ''}", sheet, words("networks_caption", analysis, maps[0])


def _membership(analysis: ReportData) -> Iterator[Drawn]:
    if not analysis.featured:
        return
    matrix = membership_for_a_paper(analysis)
    strips, rows = ([row for row in matrix.rows if row.is_strip == wanted] for wanted in (True, False))
    pages = ceil(len(rows) / 50)
    for number, some in enumerate(np.array_split(np.arange(len(rows)), pages), 1):
        sheet = Sheet(COLUMN if matrix.width <= MOST_DATASETS_IN_A_COLUMN else PAGE)
        sheet.matrix(replace(matrix, rows=strips + [rows[n] for n in some]))
        yield f"membership{number if pages > 1 else ''}", sheet, words("membership_caption", analysis, matrix)


def _matrices(
    analysis: ReportData, connectivity: Connectivity | None, states: States | None
) -> Iterator[Drawn]:
    """The means of the kind that was tested, each contrast's difference, and each state."""
    named: dict[str, tuple[Matrix, str]] = {}
    if connectivity:
        means, caption = (
            next(iter(connectivity.means.values())),
            words("connectivity_caption", connectivity, analysis.noun),
        )
        for who, label in distinct_labels(list(means), 60).items():
            named["connectivity" + ("" if who == "everybody" else _capital(label))] = means[who], caption
        for label, matrix in connectivity.differences.items():
            named[f"difference{_capital(label)}"] = matrix, caption
    for number, matrix in enumerate(states.matrices if states else (), 1):
        named[f"state{number}"] = matrix, words("states_caption", states)
    for name, (matrix, caption) in named.items():
        sheet = Sheet(COLUMN if len(matrix.rows) <= MOST_IN_A_COLUMN else PAGE)
        sheet.matrix(matrix)
        yield name, sheet, f"{matrix.title}. {caption}"


def _findings(hypotheses: Sequence[Hypothesis]) -> Iterator[Drawn]:
    """A large matrix gets a sheet of its own."""
    for hypothesis in hypotheses:
        for finding in hypothesis.findings:
            name = f"finding{finding.number}{_capital(hypothesis.contrast.label)}"
            caption, matrix = words("caption", hypothesis, finding), finding.matrix
            if matrix and len(matrix.rows) > MOST_IN_A_COLUMN:
                sheet, finding = Sheet(PAGE), replace(finding, matrix=None)
                sheet.matrix(matrix)
                yield f"{name}Networks", sheet, f"{matrix.title}. {caption}"
            sheet = _finding_sheet(finding, COLUMN)
            yield name, sheet if sheet.top <= TALLEST - MARGIN else _finding_sheet(finding, PAGE), caption


def _finding_sheet(finding: Finding, width: float) -> Sheet:
    """The maps that it is about, and every participant's value. A page's width has two columns."""
    sheet, columns = Sheet(width), 1 if width == COLUMN else 2
    p = p_text(finding.lead.row.p_corrected)
    sheet.paragraph(f"{finding.lead.contrast.name}, corrected p\xa0=\xa0{p}", size=8)
    top, maps = sheet.top + 1, [shown for shown in finding.maps if shown.brain or shown.bars]
    parts = [part for part in (*maps, finding.chart, finding.connections, finding.matrix) if part]
    for column, some in enumerate([parts] if columns == 1 else [parts[:2], parts[2:]]):
        sheet.column(column, columns, top)
        for part in some:
            if isinstance(part, Map):
                sheet.paragraph(words("map_title", part))
                sheet.map(part)
                if part.brain:
                    sheet.map_scale(part)
                elif part.unit == "t":
                    sheet.paragraph(f"Positive: {part.directions[0]}")
            elif isinstance(part, Chart):
                sheet.chart(part)
            else:
                sheet.matrix(part)
            sheet.top += GAP
    return sheet


def _range_text(unit: str, values: np.ndarray, meaning: str) -> str:
    form = "z.2f" if abs(values[-1]) < 1 else "z.1f"
    text = f"{unit} from {number_text(values[0], form)} to {number_text(values[-1], form)}"
    return text if meaning in ("", "positive", "negative") else f"{text}: {meaning}"


def _width(text: str, size: float = TEXT) -> float:
    """In mm, of its longest line."""
    font = FontProperties(size=size)
    return (
        max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n"))
        / POINTS
    )


def _fitted(text: str, width: float, most_lines: int, size: float = TEXT) -> str:
    letters = max(4, int(1.1 * len(text) * width / max(_width(text.replace("\n", " "), size), 1)))
    while _width(lines := wrapped(text, letters, most_lines), size) > width and letters > 4:
        letters -= 1 + letters // 25
    return lines


def _capital(label: str) -> str:
    return label[:1].upper() + label[1:]
