"""The one place that reads users' tables and JSON, as people and spreadsheets save them."""

import codecs
import csv
import io
import json
import logging
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.errors import BadData, listed
from jpji_bids.files.content import require_content

MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
DELIMITERS = "\t;,| "
LINES_ABOVE_HEADER = 10
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Full-width letters and digits, and padding that cannot be seen.
PLAIN_CHARACTERS = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | dict.fromkeys([0, 0x200B])

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Table:
    """Cells are trimmed text, or None where missing. Columns go by their `column_key`."""

    path: Path
    columns: dict[str, list[str | None]]
    lines: list[Any]  # each row's line in the file

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column_key(column) in self.columns

    def text(self, column: str) -> list[str | None]:
        if column not in self:
            raise BadData(
                f"{self.path} has no column {column!r}: add it, or correct its name. "
                f"The columns are {listed(self.columns)}."
            )
        return self.columns[column_key(column)]

    def numbers(self, column: str) -> np.ndarray:
        """Missing cells are NaN. Decimal commas are read, unless they may mark thousands."""
        cells = self.text(column)
        points = any("." in cell for cell in cells if cell)
        commas = [cell for cell in cells if cell and "," in cell]
        whole = [cell for cell in cells if cell and cell != "0" and "," not in cell]
        ambiguous = points or (whole and all(map(THOUSANDS.fullmatch, commas)))
        for line, cell in zip(self.lines, cells, strict=True):
            if cell is not None and (not is_number(cell) or (ambiguous and "," in cell)):
                raise BadData(
                    f"{self.path}, line {line}: {cell!r} in column {column!r} is not a plain number. "
                    "Write it like 1234.5, or as n/a."
                )
        return np.array([np.nan if cell is None else float(plain(cell).replace(",", ".")) for cell in cells])


def tidy(cell: str) -> str:
    if cell.isascii() and cell.isprintable() and " " not in cell:  # nearly all, in a table of confounds
        return cell
    return " ".join(cell.translate(PLAIN_CHARACTERS).split())


def plain(cell: str) -> str:
    return cell.replace("\N{MINUS SIGN}", "-")


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(plain(cell)) is not None


def column_key(name: str) -> str:
    """`Trial Type` and `trial_type` are one column."""
    return re.sub(r"[\s-]+", "_", tidy(unicodedata.normalize("NFC", name)).casefold())


def read_text(path: Path) -> str:
    require_content(path)
    content = path.read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))  # by byte-order mark, or by zero bytes
    except UnicodeDecodeError as error:
        if content.startswith(codecs.BOM_UTF16_LE) or b"\0" in content:
            raise BadData(f"{path} is not text: save it as tab-separated UTF-8.") from error
        log.warning("%s is not UTF-8 and is read as Western European text. Check its accents.", path)
        text = content.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").rstrip("\x1a")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise BadData(f"{path} is not valid JSON ({error}): correct it.") from error
    if not isinstance(content, dict):
        raise BadData(f"{path} must hold one JSON object, in braces: correct it.")
    return content


def read_table(path: Path, known: Collection[str]) -> Table:
    """Read a table whose header has at least one of the `known` columns."""
    lines = io.StringIO(read_text(path), newline=None).readlines()
    start, delimiter = find_header(lines, known, path)
    body = lines[start:] if delimiter != " " else [line.strip() for line in lines[start:]]
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header, *rows = [(start + reader.line_num, [tidy(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise BadData(f"{path}, line {start + reader.line_num}: {error}. Check its quotes.") from error
    keys = [column_key(cell) for cell in header[1]]
    rows = [(line, cells) for line, cells in rows if any(cells) and not is_comment(cells)]
    if repeated := sorted({key for key in keys if key and keys.count(key) > 1}):
        raise BadData(f"{path} has the column {listed(repeated)} twice: keep one.")
    width = max(index for index, key in enumerate(keys) if key) + 1
    for line, cells in rows:
        if any(cells[width:]):
            raise BadData(f"{path}, line {line}: more cells than columns. Save it tab-separated.")
        cells += [""] * (width - len(cells))
    columns = {
        key: [None if cells[index].casefold() in MISSING else cells[index] for _, cells in rows]
        for index, key in enumerate(keys)
        if key
    }
    return Table(path, columns, [line for line, _ in rows])


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(cells[1:])


def find_header(lines: list[str], known: Collection[str], path: Path) -> tuple[int, str]:
    """The header's index among the lines, below any title, and the delimiter."""
    filled = [index for index, line in enumerate(lines) if line.strip(DELIMITERS + "\n")]
    for delimiters in (DELIMITERS[:-1], DELIMITERS[-1]):  # spaces last: they also split a title's words
        for index in filled[: LINES_ABOVE_HEADER + 1]:
            for delimiter in delimiters:
                if any(column_key(cell.strip(' "\n')) in known for cell in lines[index].split(delimiter)):
                    return index, delimiter
    raise BadData(f"{path} has no header row with a column such as {next(iter(known))!r}: add one.")
