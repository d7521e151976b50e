"""The one place that reads users' tables and JSON, as people and spreadsheets save them."""

import codecs
import io
import json
import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.errors import BadData, listed
from jpji_bids.files.cells import rows_of
from jpji_bids.files.content import require_content

MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "#null!", "<na>"}
DELIMITERS = "\t;,| "
LINES_ABOVE_HEADER = 10
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Full-width letters and digits, and padding that cannot be seen.
PLAIN_CHARACTERS = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | dict.fromkeys([0, 0x200B])

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Table:
    """Cells are trimmed text. Columns go by their `column_key`."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[Any]  # each row's line in the file
    # Columns that share a key, such as RT and rt, by their own names. They matter only if they are used.
    namesakes: dict[str, list[tuple[str, list[str]]]] = field(default_factory=dict)

    @classmethod
    def of_column(cls, path: Path, name: str, cells: list[str], lines: list[int]) -> "Table":
        return cls(path, {column_key(name): cells}, lines)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column_key(column) in self.columns

    def verbatim(self, column: str) -> list[str]:
        if column not in self:
            raise BadData(
                f"{self.path} has no column {column!r}: add it, or correct its name. "
                f"The columns are {listed(self.columns)}."
            )
        alike = self.namesakes.get(column_key(column), [(column, self.columns[column_key(column)])])
        found = [cells for name, cells in alike if name == column] or [cells for _, cells in alike]
        if any(cells != found[0] for cells in found):
            raise BadData(f"{self.path} has the column {column!r} twice, with different values: keep one.")
        return found[0]

    def text(self, column: str) -> list[str | None]:
        """None where a cell is missing."""
        return [None if cell.casefold() in MISSING else cell for cell in self.verbatim(column)]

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
    """`Trial Type`, `trial.type` and `trial_type` are one column."""
    return re.sub(r"[\s.-]+", "_", tidy(unicodedata.normalize("NFC", name)).casefold())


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
    header, *rows = [
        (start + n + 1, [tidy(cell) for cell in row]) for n, row in rows_of(lines[start:], delimiter)
    ]
    names, rows = header[1], [(line, cells) for line, cells in rows if any(cells) and not is_comment(cells)]
    width = max(index for index, name in enumerate(names) if name) + 1
    if has_row_names([cells for _, cells in rows], len(names), quoted=lines[start].lstrip().startswith('"')):
        names, width = ["", *names], width + 1
    for line, cells in rows:
        if any(cells[width:]):
            raise BadData(f"{path}, line {line}: more cells than columns. Save it tab-separated.")
        cells += [""] * (width - len(cells))
    by_key: dict[str, list] = defaultdict(list)
    for index, name in enumerate(names):
        by_key[column_key(name)] += [(name, [cells[index] for _, cells in rows])] if name else []
    columns = {key: own[0][1] for key, own in by_key.items() if own}
    return Table(
        path, columns, [line for line, _ in rows], {key: own for key, own in by_key.items() if own[1:]}
    )


def has_row_names(rows: list[list[str]], width: int, quoted: bool) -> bool:
    """R's write.table starts each row with its name, for which the header has no cell."""
    if not rows or any(len(cells) != width + 1 or not cells[-1] for cells in rows):
        return False
    names = [cells[0] for cells in rows]
    return len(set(names)) == len(names) if quoted else names == [str(n + 1) for n in range(len(rows))]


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
