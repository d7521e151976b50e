"""--figures: the report's own maps, charts and matrices, copied onto sheets of a journal's sizes."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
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
from jpji_bids.outputs.paths import FIGURE_FORMATS, Outputs
from jpji_bids.parallel.threads import in_processes
from jpji_bids.report.brain import WIDTH, map_colours
from jpji_bids.report.charts import Chart, wrapped
from jpji_bids.report.data import ReportData
from jpji_bids.report.findings import Hypothesis, ReportedFinding
from jpji_bids.report.maps import MOST_BARS, Map, source_map
from jpji_bids.report.matrices import Connectivity, Matrix, StateMatrices, diverging
from jpji_bids.report.membership import membership_for_a_paper
from jpji_bids.report.pages import number_text, p_text, sentence_text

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
NO_VALUE: dict[str, Any] = {"fc": "#e4e4e4", "ec": "#888", "lw": 0, "hatch": "//////", "zorder": -1}
UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
ALIGNMENTS = {"start": ("left", 1), "middle": ("center", 0), "end": ("right", -1)}  # and a shift in mm

log = logging.getLogger(__name__)


class Sheet:
    """A figure that is filled from the top, in a column from `left` to `right`. Places are in mm."""

    def __init__(self, width: float) -> None:
        self.figure = Figure()
        self.width = width
        self.axes: Any = self.figure.add_axes((0, 0, 1, 1))
        self.axes.set_axis_off()
        self.top = self.bottom = 0.0
        self.column(0, 1, MARGIN)

    def column(self, number: int, count: int, top: float) -> None:
        self.left = number * self.width / count + MARGIN
        self.right = (number + 1) * self.width / count - MARGIN
        self.bottom = max(self.bottom, self.top)
        self.top = top

    @property
    def room(self) -> float:
        return self.right - self.left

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
            lines = _fitted(text, self.room - 1, most_lines)
            self.axes.text(self.left, self.top, lines, **{"va": "top", "size": TEXT} | style)
            self.top += LINE * _lines(lines) + 0.7

    def keys(self, keys: Sequence[tuple[str, str]]) -> None:
        x = self.left
        for name, colour in keys:
            name = _fitted(name, self.room - 6, 1)
            if x + (width := _width(name) + 7) > self.right and x > self.left:
                x = self.left
                self.top += LINE + 0.5
            self.axes.add_patch(Rectangle((x, self.top + 0.4), 3, 2.2, fc=colour, ec="#888", lw=0.3))
            self.text(x + 3, self.top + LINE / 2, name, "start")
            x += width
        self.top += LINE + 1 if keys else 0

    def scale(
        self, unit: str, limits: tuple[float, float], meanings: Sequence[str], colours: Callable
    ) -> None:
        """A bar of `colours` for the positive values, and one for the negative if they have a meaning."""
        form = "z.2f" if limits[1] < 1 else "z.1f"
        for sign, meaning in zip((1, -1), meanings, strict=False):
            values = sign * np.linspace(*limits, 64)
            self.image(colours(values)[None], self.left, self.left + 12, 2.3)
            text = f"{unit} from {number_text(values[0], form)} to {number_text(values[-1], form)}"
            self.left += 13
            self.paragraph(text if meaning in ("", "positive", "negative") else f"{text}: {meaning}")
            self.left -= 13

    def map_scale(self, shown: Map) -> None:
        self.scale(shown.unit, shown.limits, shown.directions, partial(map_colours, limits=shown.limits))

    def map(self, shown: Map, size: int = 4) -> None:
        """Without a geometry, it is shown by bars for its strongest parcels."""
        if not shown.brain:
            if shown.bars:
                self.chart(shown.bars)
            return
        view = shown.brain.tile(shown.cuts, size)
        pixel = self.room / (size * WIDTH)
        pixels = np.asarray(shown.paint(view, lettered=False))
        self.image(pixels, self.left, self.right, pixel * len(pixels))
        for x, y, text in view.labels:
            y = min(pixel * y + 1.1, pixel * len(pixels) - 1.1)
            text = text.replace("-", "\N{MINUS SIGN}")
            self.text(self.left + pixel * x, self.top + y, text, color="white", size=SMALL)
        self.top += pixel * len(pixels) + 1

    def chart(self, chart: Chart) -> None:
        self.paragraph(chart.y_title)
        self.keys(chart.keys)
        half = self.room / 2
        names = [_fitted(name, half, _lines(name)) if _width(name) > half else name for name in chart.names]
        at_left = [*names, *(text.text for text in chart.texts if text.anchor == "end")]
        left = self.left + max(map(_width, at_left), default=0) + 2
        top = self.top + 1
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
        self.top += LINE * _lines(title) + 0.7

    def matrix(self, matrix: Matrix) -> None:
        """A matrix of numbers has square cells. Its rows' names get the room that those leave."""
        self.paragraph(matrix.title)
        count = len(matrix.rows)
        names_mm = min(max(_width(row.name) for row in matrix.rows) + 2, 0.45 * self.room)
        height = min(2 * LINE + 0.5, (TALLEST - 45) / count)
        if matrix.limit:
            names_mm = min(names_mm, max(self.room - 2.2 * count, 0.2 * self.room))
            height = min(10, (self.room - names_mm) / count)
        elif all(_width(row.name) <= names_mm for row in matrix.rows):
            height = min(height, LINE + 0.5)
        size = TEXT if height >= 2.6 else SMALL
        left = self.left + names_mm
        width = height * count if matrix.limit else self.room - names_mm
        self.axes.add_patch(Rectangle((left, self.top), width, height * count, **NO_VALUE))
        self.image(np.array([row.colours for row in matrix.rows]), left, left + width, height * count)
        for row in matrix.rows:
            middle = self.top + height / 2
            name = _fitted(row.name, names_mm - 1.5, max(1, int(height / LINE)), size)
            self.text(left, middle, name, "end", size=size)
            if not row.is_strip:
                for text, start, span in row.texts:
                    self.text(left + width * (start + span / 2) / 100, middle, text, size=size)
            self.top += height
            self.axes.plot([left, left + width], [self.top] * 2, "white", lw=0.5, solid_capstyle="butt")
        if matrix.width <= MOST_DATASETS_IN_A_COLUMN:
            edges = np.linspace(left, left + width, matrix.width + 1)
            self.axes.vlines(edges, self.top - height * count, self.top, "white", lw=0.5)
        if matrix.limit:  # the columns of people are not named in a paper
            for number, column in enumerate(matrix.columns):
                style = {"size": size, "va": "top", "rotation": 90 if height < 3.6 else 0}
                self.text(left + height * (number + 0.5), self.top + 0.7, column.label, "middle", **style)
            self.top += LINE + 2
            limit = matrix.limit
            self.scale(matrix.unit, (0, limit), matrix.directions or ["", ""], lambda x: diverging(x / limit))
        self.top += 1
        self.keys(matrix.keys)


Drawn = tuple[str, Sheet, str]  # its name, and its caption


def write_figures(
    analysis: ReportData,
    hypotheses: Sequence[Hypothesis],
    connectivity: Connectivity | None,
    states: StateMatrices | None,
    cores: int,
) -> list[Path]:
    """Each in three formats, with its caption in a text file."""
    if analysis.shown.empty:
        log.warning("--figures has nothing to draw, since no source is shared.")
    written: list[Path] = []
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        sheets = [*_networks(analysis), *_membership(analysis), *_matrices(analysis, connectivity, states)]
        sheets += _findings(hypotheses)
        for paths in in_processes(partial(_save, analysis.cohort.outputs), sheets, cores):
            written += paths
    if any("missing from" in str(warning.message) for warning in raised):  # as the texts were measured
        log.warning("The figures' font lacks some letters of the names. The SVG files have them all.")
    return written


def _save(outputs: Outputs, drawn: Drawn) -> list[Path]:
    name, sheet, caption = drawn
    figure = sheet.finished()
    with transaction() as files:
        for kind in FIGURE_FORMATS:
            with files.open(outputs.figure(name, kind)) as file:
                figure.savefig(file, format=kind, dpi=DPI, metadata=UNDATED.get(kind))
        files.text(outputs.figure(name, "txt"), caption + "\n")
    figure.clear()  # or it keeps its pixels
    return list(files.staged)


def _networks(analysis: ReportData) -> Iterator[Drawn]:
    """A tile for each source, on one scale of colours. Several figures if they do not fit on a page."""
    maps = [source_map(analysis, source) for source in analysis.featured]
    if not maps or not (analysis.brain or analysis.column_names):
        return
    if analysis.brain:
        width = COLUMN if len(maps) <= MOST_TILES_IN_A_COLUMN else PAGE
        across = min(2 if width == COLUMN else 4, len(maps))
        lows, peaks = np.transpose([shown.limits for shown in maps])
        maps = [replace(shown, limits=(float(lows.min()), float(np.median(peaks)))) for shown in maps]
    else:
        longest = max(_width(name) for shown in maps for name, _ in shown.parcels[:MOST_BARS])
        width = PAGE if len(maps) > 1 else COLUMN
        across = min(3 if longest < 25 else 2, len(maps))
    sheets = [Sheet(width)]
    tallest_row = 0.0
    for start in range(0, len(maps), across):
        if sheets[-1].top + tallest_row > TALLEST - 12:
            sheets.append(Sheet(width))
        sheet = sheets[-1]
        top = sheet.top
        row = maps[start : start + across]
        titles = [analysis.marked_title(shown.source) for shown in row]
        lines = [_lines(_fitted(title, width / across - 2 * MARGIN - 1, 4)) for title in titles]
        for number, shown in enumerate(row):
            sheet.column(number, across, top + LINE * (max(lines) - lines[number]))
            sheet.paragraph(titles[number], 4)
            sheet.map(shown, size=2)
        sheet.column(0, 1, max(sheet.bottom, sheet.top) + 1)
        tallest_row = max(tallest_row, sheet.top - top)
    for number, sheet in enumerate(sheets, 1):
        if analysis.brain:
            sheet.map_scale(maps[0])
        yield (
            f"networks{number if sheets[1:] else ''}",
            sheet,
            sentence_text("networks_caption", analysis, maps[0]),
        )


def _membership(analysis: ReportData) -> Iterator[Drawn]:
    if not analysis.featured:
        return
    matrix = membership_for_a_paper(analysis)
    strips, rows = ([row for row in matrix.rows if row.is_strip == wanted] for wanted in (True, False))
    pages = ceil(len(rows) / 50)
    for number, chosen in enumerate(np.array_split(np.arange(len(rows)), pages), 1):
        sheet = Sheet(COLUMN if matrix.width <= MOST_DATASETS_IN_A_COLUMN else PAGE)
        sheet.matrix(replace(matrix, rows=strips + [rows[n] for n in chosen]))
        yield (
            f"membership{number if pages > 1 else ''}",
            sheet,
            sentence_text("membership_caption", analysis, matrix),
        )


def _matrices(
    analysis: ReportData, connectivity: Connectivity | None, states: StateMatrices | None
) -> Iterator[Drawn]:
    """The means of the kind that was tested, each contrast's difference, and each state."""
    named: dict[str, tuple[Matrix, str]] = {}
    if connectivity:
        means = next(iter(connectivity.means.values()))
        caption = sentence_text("connectivity_caption", connectivity, analysis.noun)
        for who, label in distinct_labels(list(means), 60).items():
            named["connectivity" + ("" if who == "everybody" else _capital(label))] = means[who], caption
        for label, matrix in connectivity.differences.items():
            named[f"difference{_capital(label)}"] = matrix, caption
    if states:
        for number, matrix in enumerate(states.matrices, 1):
            named[f"state{number}"] = matrix, sentence_text("states_caption", states)
    for name, (matrix, caption) in named.items():
        sheet = Sheet(COLUMN if len(matrix.rows) <= MOST_IN_A_COLUMN else PAGE)
        sheet.matrix(matrix)
        yield name, sheet, f"{matrix.title}. {caption}"


def _findings(hypotheses: Sequence[Hypothesis]) -> Iterator[Drawn]:
    """A large matrix gets a sheet of its own."""
    for hypothesis in hypotheses:
        for finding in hypothesis.findings:
            name = f"finding{finding.number}{_capital(hypothesis.contrast.label)}"
            caption = sentence_text("caption", hypothesis, finding)
            if (matrix := finding.matrix) and len(matrix.rows) > MOST_IN_A_COLUMN:
                finding = replace(finding, matrix=None)
                sheet = Sheet(PAGE)
                sheet.matrix(matrix)
                yield f"{name}Networks", sheet, f"{matrix.title}. {caption}"
            sheet = _finding_sheet(finding, COLUMN)
            yield name, sheet if sheet.top <= TALLEST - MARGIN else _finding_sheet(finding, PAGE), caption


def _finding_sheet(finding: ReportedFinding, width: float) -> Sheet:
    """The maps that it is about, and every participant's value. A page's width has two columns."""
    sheet = Sheet(width)
    p = p_text(finding.lead.row.p_corrected)
    sheet.paragraph(f"{finding.lead.contrast.name}, corrected p\xa0=\xa0{p}", size=8)
    top = sheet.top + 1
    maps = [shown for shown in finding.maps if shown.brain or shown.bars]
    parts = [part for part in (*maps, finding.chart, finding.connections, finding.matrix) if part]
    columns = [parts] if width == COLUMN else [parts[:2], parts[2:]]
    for number, column in enumerate(columns):
        sheet.column(number, len(columns), top)
        for part in column:
            if isinstance(part, Map):
                sheet.paragraph(sentence_text("map_title", part))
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


def _lines(text: str) -> int:
    return 1 + text.count("\n")


def _width(text: str, size: float = TEXT) -> float:
    """In mm, of its longest line."""
    font = FontProperties(size=size)
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n"))
    return max(widths) / POINTS


def _fitted(text: str, width: float, most_lines: int, size: float = TEXT) -> str:
    letters = max(4, int(1.1 * len(text) * width / max(_width(text.replace("\n", " "), size), 1)))
    while _width(lines := wrapped(text, letters, most_lines), size) > width and letters > 4:
        letters -= 1 + letters // 25
    return lines


def _capital(label: str) -> str:
    return label[:1].upper() + label[1:]
