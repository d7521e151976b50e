"""Tables of nothing but numbers, which may have no header. A study has thousands, so they are read fast."""

import re
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData
from jpji_bids.files.cells import split
from jpji_bids.files.tables import DELIMITERS, MISSING, Table, is_number, read_text, tidy

Line = tuple[int, str]  # with its number in the file


def read_numbers(path: Path) -> tuple[list[str] | None, np.ndarray]:
    """The header, if there is one, and rows x columns with NaN for the missing cells."""
    lines, delimiter = table_lines(path)
    first = [tidy(cell) for cell in split(lines[0][1], delimiter)]
    header, lines = (first, lines[1:]) if is_header(first) else (None, lines)
    try:
        rows = [text.replace("n/a", "nan") for _, text in lines]
        values = np.loadtxt(rows, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        values = untidy_numbers(path, lines, delimiter, first if header else [])
    if header and values.shape[1] == len(header) + 1 and is_counter(values[:, 0]):  # R's names of rows
        header = ["", *header]
    while header and not header[-1] and len(header) > values.shape[1]:
        header.pop()
    if header and len(header) != values.shape[1]:
        raise BadData(
            f"{path} has {len(header)} names in its header and {values.shape[1]} columns: save it "
            "tab-separated, with a name for each column."
        )
    return header, values


def table_lines(path: Path) -> tuple[list[Line], str]:
    """The lines from the header to the last row, without a title or comments, and their delimiter."""
    lines = [(n, text) for n, text in enumerate(read_text(path).splitlines(), 1) if text.strip(" ")]
    lines = [(n, text) for n, text in lines if not text.startswith("# ")]
    middle = lines[len(lines) // 2][1].strip(" ") if lines else ""
    delimiter = next((mark for mark in DELIMITERS if mark in middle), "\t")

    def is_row(line: Line) -> bool:
        return delimiter in line[1].strip(DELIMITERS)

    first, last = (next(filter(is_row, ordered), (0, ""))[0] for ordered in (lines, reversed(lines)))
    if last - first < 2:
        raise BadData(f"{path} is not a table with several rows and columns: replace it, or leave it out.")
    return [line for line in lines if first <= line[0] <= last], delimiter


def is_header(cells: list[str]) -> bool:
    """Columns may be named by numbers, as pandas and nilearn name them. Measured values are not whole."""
    filled = [cell for cell in cells if cell.casefold() not in MISSING | {"inf", "-inf"}]
    are_labels = len(set(filled)) >= len(cells) - 1 and all(re.fullmatch(r"\d+(\.0)?", one) for one in filled)
    return are_labels or 2 * sum(map(is_number, filled)) < len(filled)


def is_counter(column: np.ndarray) -> bool:
    """Does it rise in even steps, as the numbers or the times of rows do?"""
    steps = np.diff(column)
    return bool(steps[0] > 0 and np.ptp(steps) < 0.01 * steps[0])


def untidy_numbers(path: Path, lines: list[Line], delimiter: str, header: list[str]) -> np.ndarray:
    """Cell by cell, which copes with quotes, decimal commas and empty cells, or says what is wrong."""
    rows = [[tidy(cell) for cell in split(text, delimiter)] for _, text in lines]
    width = len(rows[len(rows) // 2])
    for (number, _), cells in zip(lines, rows, strict=True):
        if len(cells) < width or any(cells[width:]):
            raise BadData(
                f"{path}, line {number}: {len(cells)} cells, where other rows have {width}. The file may be "
                "cut short: copy it again."
            )
    numbers, columns = [number for number, _ in lines], []
    for index, column in enumerate(zip(*rows, strict=False)):
        name = header[index] if len(header) == width and header[index] else str(index + 1)
        finite = ["" if cell.casefold().lstrip("+-") == "inf" else cell for cell in column]
        columns.append(Table.of_column(path, name, finite, numbers).numbers(name))
    return np.column_stack(columns)
