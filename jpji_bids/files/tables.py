"""The one place that reads users' tables and JSON, as people and spreadsheets save them."""

import csv
import json
import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.errors import BadData, listed
from jpji_bids.files.content import require_content

MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "#null!", "<na>"}
DELIMITERS = "\t;,| "
LINES_ABOVE_HEADER = 10
WIDEST_TABLE, MOST_MB = 20_000, 200
# For `csv`: marks within quotes as spreadsheets double them, and as R escapes them.
QUOTINGS: tuple[dict[str, Any], ...] = ({}, {"escapechar": "\\", "doublequote": False})
DECIMAL_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
HASH = re.compile(r"_hash-[A-Za-z0-9+]+$")  # XCP-D's multiverse layout adds it to every column's name
SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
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
    # Columns that share a key, such as RT and rt, by their names. They matter only if they are used.
    namesakes: dict[str, list[tuple[str, list[str]]]] = field(default_factory=dict)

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
        return _parse_numbers(self.path, self.lines, self.verbatim(column), f" in column {column!r}")


def tidy(cell: str) -> str:
    """Without full-width letters, hidden padding or runs of spaces."""
    return cell if _is_tidy(cell) else " ".join(cell.translate(PLAIN_CHARACTERS).split())


def ascii_minus(cell: str) -> str:
    return cell.replace("\N{MINUS SIGN}", "-")


def is_number(cell: str) -> bool:
    return DECIMAL_NUMBER.fullmatch(ascii_minus(cell)) is not None


def to_number(value: object) -> float:
    """NaN if it is none. People write numbers with decimal commas, and in JSON also in quotes."""
    text = ascii_minus(str(value).strip())
    return float(text.replace(",", ".")) if DECIMAL_NUMBER.fullmatch(text) else np.nan


@lru_cache(maxsize=2**14)  # a study's tables repeat their names
def column_key(name: str) -> str:
    """`Trial Type`, `trial.type` and `trial_type` are one column."""
    return re.sub(r"[\s.-]+", "_", HASH.sub("", tidy(unicodedata.normalize("NFC", name))).casefold())


def read_text(path: Path) -> str:
    require_content(path)
    if path.stat().st_size > MOST_MB * 2**20:
        raise BadData(f"{path} is larger than {MOST_MB} MB, the limit for a table: give a smaller one.")
    content = path.read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))  # UTF-8, -16 or -32
    except UnicodeDecodeError as error:
        if b"\0" in content:
            raise BadData(f"{path} is not text: save it as tab-separated UTF-8.") from error
        # This is Excel's "Text (Tab delimited)" in the Americas and Western Europe.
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


def read_table(path: Path, known: Collection[str], unnamed: Sequence[str] = ()) -> Table:
    """A table whose header has one of the `known` columns, below any title.

    With `unnamed`, a table that starts with a number has no header, and these are its first columns.
    """
    lines = _read_lines(path)
    start, delimiter = _find_header(lines, known) or (-1, _commonest_delimiter(lines))
    tidied = ((line, _tidied(cells)) for line, cells in _rows(path, lines, delimiter, start))
    rows = [(line, cells) for line, cells in tidied if any(cells) and not _is_comment(cells)]
    if start >= 0:
        names = rows.pop(0)[1]
        names[0] = names[0].removeprefix("#").strip()
    elif unnamed and (rows := [row for row in rows if any(row[1][1:])]) and is_number(rows[0][1][0]):
        names = list(unnamed)
        rows = [(line, cells[: len(unnamed)]) for line, cells in rows]
    else:
        raise BadData(f"{path} has no header row with a column such as {next(iter(known))!r}: add one.")
    rows = [(line, cells) for line, cells in rows if cells != names]  # files that were joined repeat it
    if _has_row_names([cells for _, cells in rows], len(names), quoted=lines[start].lstrip().startswith('"')):
        names = ["", *names]
    width = max(index for index, name in enumerate(names) if name) + 1
    for line, cells in rows:
        if any(cells[width:]):
            raise BadData(f"{path}, line {line}: more cells than columns. Save it tab-separated.")
        cells += [""] * (width - len(cells))
    by_key = defaultdict(list)
    for name, *cells in zip(names, *(cells for _, cells in rows), strict=False):
        if name:
            by_key[column_key(name)].append((name, cells))
    columns = {key: alike[0][1] for key, alike in by_key.items()}
    namesakes = {key: alike for key, alike in by_key.items() if len(alike) > 1}
    return Table(path, columns, [line for line, _ in rows], namesakes)


def read_numbers(path: Path, most_columns: int) -> tuple[list[str] | None, np.ndarray]:
    """A table of numbers alone: its header if it has one, and rows x columns with NaN for the missing."""
    lines = _read_lines(path)
    delimiter = _commonest_delimiter(lines)
    try:
        header, values = _clean_numbers(lines, delimiter, most_columns)
        comment = ""
    except ValueError:
        header, values, comment = _untidy_numbers(path, lines, delimiter, most_columns)
    width = values.shape[1]
    if header and not any(map(_is_word, header)) and not np.nansum(values % 1):
        first = np.array(list(map(to_number, header)))
        if len(first) == width and np.any(np.diff(first) < 0):  # no labels, but a row of whole numbers
            header = None
            values = np.vstack([first, values])
    # numpy.savetxt writes its header as a comment, and joins the names in any way that it is given.
    commented = ([tidy(name) for name in comment.split(mark.strip(" ") or None)] for mark in DELIMITERS)
    header = header or next((names for names in commented if len(names) == width), None)
    if header and width == len(header) + 1 and np.all(np.diff(values[:, 0]) > 0):  # R's names of rows
        header = ["", *header]
    if header and (len(header) < width or any(header[width:])):
        raise BadData(
            f"{path} has {len(header)} names in its header and {width} columns: save it "
            "tab-separated, with a name for each column."
        )
    return header and header[:width], values


def _clean_numbers(lines: list[str], delimiter: str, most: int) -> tuple[list[str] | None, np.ndarray]:
    """A table as pipelines write it, which numpy reads three times as fast. Any other raises ValueError."""
    first = _tidied(lines[0].split(delimiter, most))
    is_row = 1 < len(first) <= most and all(first[1:]) and '"' not in lines[0] and lines[0][0] != "#"
    if not is_row or sum(map(bool, lines)) < 3:
        raise ValueError
    header = first if _is_header(first) else None
    rows = [line.replace("n/a", "nan") for line in lines]
    values = np.loadtxt(rows, delimiter=delimiter, comments=None, skiprows=1 if header else 0, ndmin=2)
    if values.shape[1] != len(first):
        raise ValueError
    return header, values


def _untidy_numbers(
    path: Path, lines: list[str], delimiter: str, most: int
) -> tuple[list[str] | None, np.ndarray, str]:
    """The header, the values, and the last comment above them.

    Rows of empty cells count, except above the header, below a title and at the end.
    """
    header: list[str] | None = None
    rows: list[tuple[int, np.ndarray]] = []  # with their lines
    comment = ""
    filled = 0  # the rows up to the last one that is not empty
    remark = 0  # the line of a title, or of a note below the table
    for line, cells in _rows(path, lines, delimiter, most_columns=most):
        if cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(cells[0]):
            comment = comment if filled else lines[line - 1].lstrip("# ")
        elif _is_word(cells[0]) and not any(cells[1:]):
            remark = line
        elif remark and not any(cells):
            continue
        elif remark and filled:
            raise BadData(f"{path}, line {remark} has words between the rows of numbers: take it out.")
        elif not filled and header is None and _is_header(cells):
            header = _tidied(cells)
            rows = []
            remark = 0
        else:
            rows.append((line, _row_of_numbers(path, line, cells)))
            remark = 0
            filled = len(rows) if any(map(str.strip, cells)) else filled
    if filled < 2:
        raise BadData(f"{path} is not a table with several rows and columns: replace it, or leave it out.")
    width = len(rows[filled // 2][1])
    for line, row in rows[:filled]:
        if len(row) < width or np.isfinite(row[width:]).any():
            raise BadData(
                f"{path}, line {line}: {len(row)} cells, where other rows have {width}. The file may be "
                "cut short: copy it again."
            )
    return header, np.array([row[:width] for _, row in rows[:filled]]), comment


def _read_lines(path: Path) -> list[str]:
    return read_text(path).replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _find_header(lines: list[str], known: Collection[str]) -> tuple[int, str] | None:
    """The header's index among the lines, and the delimiter."""
    filled = [index for index, line in enumerate(lines) if line.strip(DELIMITERS)]
    for delimiters in (DELIMITERS[:-1], DELIMITERS[-1]):  # spaces last: they also split a title's words
        for index in filled[: LINES_ABOVE_HEADER + 1]:
            for delimiter in delimiters:
                cells = lines[index].split(delimiter, WIDEST_TABLE)
                if not _is_comment(cells) and any(column_key(cell.strip(' "#')) in known for cell in cells):
                    return index, delimiter
    return None


def _commonest_delimiter(lines: list[str]) -> str:
    """That of the middle line, which is no title. `csv.Sniffer` takes decimal commas for delimiters."""
    filled = [line for line in lines if line.strip()] or [""]
    return next((mark for mark in DELIMITERS if mark in filled[len(filled) // 2].strip(" ")), "\t")


def _rows(
    path: Path, lines: list[str], delimiter: str, start: int = 0, most_columns: int = WIDEST_TABLE
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line in the file and its cells, from the line with the index `start`."""
    start = max(start, 0)
    lines = [line.strip(" ") + "\n" for line in lines[start:]]
    counts = (len(line.split()) if delimiter == " " else line.count(delimiter) + 1 for line in lines)
    if (width := max(counts)) > most_columns:
        raise BadData(f"{path} has {width:,} columns, and the limit is {most_columns:,}: give fewer.")
    options: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": True, "strict": True}
    has_marks = any('"' in line for line in lines)
    fitting = (quoting for quoting in QUOTINGS if not has_marks or _is_quoted_so(lines, options | quoting))
    options |= next(fitting, {"quoting": csv.QUOTE_NONE})
    reader = csv.reader(lines, **options)
    line = start + 1
    try:
        for cells in reader:
            if cells:
                yield line, [cell.strip(' "') for cell in cells] if "quoting" in options else cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise BadData(f"{path}, line {line} is no row of a table ({error}).") from error


def _is_quoted_so(lines: list[str], options: dict[str, Any]) -> bool:
    """Marks are also typed by hand, and then two of them must not swallow the cells or rows between."""
    delimiter = options["delimiter"]
    reader = csv.reader(lines, **options)
    try:
        width = len(next(reader))
        before = reader.line_num
        for cells in reader:
            spanned = lines[before : reader.line_num]
            before = reader.line_num
            are_whole_rows = all(line.count(delimiter) == width - 1 for line in spanned)
            if are_whole_rows and (len(spanned) > 1 or (delimiter == "\t" and 0 < len(cells) < width)):
                return False
    except csv.Error:
        return False
    return True


def _is_tidy(text: str) -> bool:
    return text.isascii() and text.isprintable() and " " not in text


def _tidied(cells: list[str]) -> list[str]:
    """A study has thousands of tables of numbers, whose rows are checked whole."""
    first, *rest = cells  # the first may be a name with spaces
    return [tidy(first), *(rest if _is_tidy("".join(rest)) else map(tidy, rest))]


def _is_word(cell: str) -> bool:
    return not is_number(tidy(cell)) and tidy(cell).casefold() not in MISSING


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(cells[1:])


def _has_row_names(rows: list[list[str]], width: int, quoted: bool) -> bool:
    """R's write.table starts each row with its name, for which the header has no cell."""
    if not rows or any(len(cells) != width + 1 or not cells[-1] for cells in rows):
        return False
    names = [cells[0] for cells in rows]
    return len(set(names)) == len(names) if quoted else names == [str(n + 1) for n in range(len(rows))]


def _is_header(cells: list[str]) -> bool:
    """Columns may be named by numbers, as pandas and nilearn name them. Measured values are not whole."""
    absent = MISSING | {"inf", "-inf"}
    filled = [cell for cell in _tidied(cells) if cell.casefold() not in absent]
    numbers = [to_number(cell) for cell in filled if is_number(cell)]
    are_labels = len(set(filled)) >= max(len(cells) - 1, 2) and all(n >= 0 and n % 1 == 0 for n in numbers)
    return are_labels or 2 * len(numbers) < len(filled)


def _row_of_numbers(path: Path, line: int, cells: list[str]) -> np.ndarray:
    try:
        return np.array(["nan" if cell == "n/a" else cell for cell in cells], float)
    except ValueError:
        cells = ["" if cell.casefold().lstrip("+-") == "inf" else cell for cell in map(tidy, cells)]
    if _is_word(cells[0]):
        raise BadData(
            f"{path}, line {line} starts with {cells[0]!r}, which is no number. If it names a row, transpose "
            "the table: it needs a column for each parcel, and a row for each volume."
        )
    return _parse_numbers(path, [line] * len(cells), cells, "")


def _parse_numbers(path: Path, lines: Sequence[Any], cells: Sequence[str], where: str) -> np.ndarray:
    """Missing cells are NaN. Decimal commas are read, unless they may mark thousands."""
    with suppress(ValueError):  # nearly always, and many times faster
        values = np.array(["nan" if cell in ("n/a", "") else cell for cell in cells], float)
        if not np.isinf(values).any() and "_" not in "".join(cells):  # Python reads 1_2 as 12
            return values
    known = [None if cell.casefold() in MISSING else cell for cell in cells]
    points = any("." in cell for cell in known if cell)
    commas = [cell for cell in known if cell and "," in cell]
    whole = [cell for cell in known if cell and cell != "0" and "," not in cell]
    ambiguous = points or (whole and all(map(THOUSANDS.fullmatch, commas)))
    for line, cell in zip(lines, known, strict=True):
        if cell is not None and (not is_number(cell) or (ambiguous and "," in cell)):
            raise BadData(
                f"{path}, line {line}: {cell!r}{where} is not a plain number. "
                "Write it like 1234.5, or as n/a."
            )
    return np.array(list(map(to_number, known)))
