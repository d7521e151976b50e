"""From a table's lines to its cells. Quotation marks are typed by hand as often as by a program."""

import re
from collections.abc import Iterator, Sequence
from functools import cache

MOST_LINES = 50  # of one cell


@cache
def cell_pattern(delimiter: str) -> re.Pattern[str]:
    """A cell is quoted only if its closing mark ends it. R escapes a mark with a backslash."""
    mark = re.escape(delimiter)
    padding = "" if delimiter == " " else " *"
    doubled, escaped = r'"((?:[^"]|"")*)"', r'"((?:[^"\\]|\\.)*)"'
    return re.compile(rf" *(?:(?:{doubled}|{escaped}){padding}|([^{mark}]*))({mark}|\Z)")


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:  # nearly all lines
        return line.split(None if delimiter == " " else delimiter)
    cells = []
    for match in cell_pattern(delimiter).finditer(line.strip("\n")):
        doubled, escaped, plain, end = match.groups("")
        cells.append(doubled.replace('""', '"') + escaped.replace('\\"', '"') + without_stray(plain))
        if not end:
            break
    return cells


def without_stray(cell: str) -> str:
    return cell.strip().strip('"') if cell.count('"') == 1 else cell


def rows_of(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the index of its first line. The first line is the header."""
    width, index = len(split(lines[0], delimiter)), 0
    while index < len(lines):
        count = lines_in_row(lines[index : index + MOST_LINES], delimiter, width)
        text = "".join(lines[index : index + count]).strip(" \n")
        cells = split(text, delimiter)
        if delimiter == "\t" and len(cells) < width == text.count("\t") + 1:  # two stray marks in one row
            cells = [split(cell, delimiter)[0] for cell in text.split("\t")]
        yield index, cells
        index += count


def lines_in_row(lines: Sequence[str], delimiter: str, width: int) -> int:
    """More than one if a quoted cell has line breaks. Two stray marks must not swallow the rows between."""
    if lines[0].count('"') % 2 == 0:
        return 1
    end = next((n for n, line in enumerate(lines[1:], 2) if line.count('"') % 2), 1)
    cells = split("".join(lines[:end]), delimiter)
    broken = [cell for cell in cells if "\n" in cell]
    whole_rows = sum(len(split(line, delimiter)) >= width for line in lines[:end])
    return end if len(cells) <= width and whole_rows < 2 and broken and "\t" not in "".join(broken) else 1
