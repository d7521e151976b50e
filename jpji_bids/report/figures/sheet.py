"""A figure at its size in print, and its files."""

import logging
import textwrap
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from jpji_bids.files.writing import transaction
from jpji_bids.outputs.paths import FIGURE_FORMATS, Outputs

COLUMN_MM, PAGE_MM, TALLEST_MM = 85, 175, 230  # what nearly all journals take
LETTER_MM, LINE_MM = 1.45, 3.0  # of the text
DPI = 300
STYLE: dict[Any, Any] = {
    "font.size": 7,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "axes.titlesize": 7,
    "axes.titlelocation": "left",
    "axes.titlepad": 3,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.titlesize": 8,
    "legend.frameon": False,
    "hatch.linewidth": 0.4,
    "text.parse_math": False,  # a dollar sign in a group's name is a dollar sign
    "svg.fonttype": "none",  # text stays text, which can be edited
    "pdf.fonttype": 42,
    "svg.hashsalt": "jpji-bids",  # with no date either, the same figure gives the same file
}
UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sheet:
    name: str
    figure: Figure
    caption: str


def new_figure(width_mm: float, height_mm: float) -> Figure:
    return Figure(figsize=(width_mm / 25.4, height_mm / 25.4), layout="constrained")


def wrapped(text: str, width_mm: float) -> str:
    """Broken into at most four lines of about that width."""
    printable = "".join(letter if letter.isprintable() or letter == "\xa0" else " " for letter in text)
    return textwrap.fill(printable, int(width_mm / LETTER_MM), max_lines=4, placeholder="…")


def height_of(texts: Iterable[str]) -> float:
    """In mm, of the one with most lines."""
    return LINE_MM * max(1 + text.count("\n") for text in texts)


def write_sheets(outputs: Outputs, sheets: Iterable[Sheet]) -> list[Path]:
    """The sheets are drawn as they are asked for, in the style above. Each caption is a text file."""
    written: list[Path] = []
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        for sheet in sheets:
            with transaction() as files:
                for kind in FIGURE_FORMATS:
                    with files.open(outputs.figure(sheet.name, kind)) as file:
                        sheet.figure.savefig(file, format=kind, dpi=DPI, metadata=UNDATED.get(kind))
                    sheet.figure.set_layout_engine("none")  # once is enough, and the formats are then alike
                files.text(outputs.figure(sheet.name, "txt"), sheet.caption + "\n")
            written += files.staged
    if any("missing from" in str(one.message) for one in raised):
        log.warning("The figures' font lacks some letters of the names. The SVG files have them all.")
    for message in {str(one.message) for one in raised if "missing from" not in str(one.message)}:
        log.warning("Check the figures: %s", message)
    return written
