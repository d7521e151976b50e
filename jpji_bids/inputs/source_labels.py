"""--labels: the user's own names and kinds for the sources."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import BadData, listed
from jpji_bids.files.tables import Table, read_table
from jpji_bids.files.writing import FORMULA_GUARD

SOURCE_KINDS = {"network": "network", "noise": "noise", "unclear": "unclear", "signal": "network"}
# In a copy of sources.tsv, these tell which decomposition it came from.
TELLING_COLUMNS = ("n_datasets", "n_lacking", "stability", "variance_explained", "low_frequency_share")
SPREADSHEET_ROUNDING = 0.006  # it may have kept only two decimals
CURE = "Look at the sources in a run without --labels, and label those."


@dataclass(frozen=True)
class Labels:
    path: Path
    names: dict[int, str]  # by source
    kinds: dict[int, str]
    decompositions: set[str]  # the IDs that the table gives
    figures: pd.DataFrame  # by source, its telling columns

    def require_id(self, identifier: str) -> None:
        if others := sorted(self.decompositions - {identifier}):
            raise BadData(
                f"{self.path} was made for another decomposition ({listed(others)}) than that of this "
                f"command ({identifier}), whose sources have other numbers. {CURE}"
            )

    def require_sources(self, sources: pd.DataFrame) -> None:
        """`sources` is the table of the decomposition that is to be labelled."""
        if absent := [source for source in self.figures.index if source >= len(sources)]:
            raise BadData(
                f"{self.path} names source {listed(absent)}, but there are {len(sources)}, numbered from 0. "
                f"{CURE}"
            )
        apart = (self.figures - sources.loc[self.figures.index, list(self.figures)].astype(float)).abs()
        for column in apart.columns[(apart > SPREADSHEET_ROUNDING).any()]:
            raise BadData(
                f"{self.path} was made for another decomposition: source {apart[column].idxmax()} has "
                f"another {column} there. {CURE}"
            )


def read_labels(path: Path) -> Labels:
    """An empty cell changes nothing."""
    table = read_table(path, ["source"])
    if "label" not in table and "kind" not in table:
        raise BadData(f"{path} has neither a column 'label' nor 'kind': add one beside 'source'.")
    sources = _source_numbers(table)
    figures = {}
    for column in TELLING_COLUMNS:
        with suppress(BadData):  # it is absent, or a spreadsheet has made something else of it
            figures[column] = table.numbers(column)
    names = [name and FORMULA_GUARD.sub("", name) for name in _cells_of(table, "label")]
    return Labels(
        path,
        _by_source(table, sources, names),
        _by_source(table, sources, _kinds_of(table)),
        {cell.casefold().removeprefix("id-") for cell in _cells_of(table, "decomposition") if cell},
        pd.DataFrame(figures, sources).groupby(level=0).first(),
    )


def _cells_of(table: Table, column: str) -> list[str | None]:
    return table.text(column) if column in table else [None] * len(table)


def _source_numbers(table: Table) -> list[int]:
    numbers = table.numbers("source")
    for line, number, cell in zip(table.lines, numbers, table.verbatim("source"), strict=True):
        if not 0 <= number < 2**31 or number != np.round(number):
            raise BadData(f"{table.path}, line {line}: {cell!r} is no source. Give its number, from 0.")
    return numbers.astype(int).tolist()


def _kinds_of(table: Table) -> list[str | None]:
    cells = _cells_of(table, "kind")
    for line, cell in zip(table.lines, cells, strict=True):
        if cell and cell.casefold() not in SOURCE_KINDS:
            raise BadData(f"{table.path}, line {line}: {cell!r} is no kind. Write network, noise or unclear.")
    return [cell and SOURCE_KINDS[cell.casefold()] for cell in cells]


def _by_source(table: Table, sources: list[int], cells: list[str | None]) -> dict[int, str]:
    found: dict[int, str] = {}
    for line, source, cell in zip(table.lines, sources, cells, strict=True):
        if cell and found.setdefault(source, cell) != cell:
            both = f"both {found[source]!r} and {cell!r}"
            raise BadData(f"{table.path}, line {line}: source {source} is {both}. Keep one.")
    return found
