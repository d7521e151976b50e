"""The columns of participants.tsv that the statistics use."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import BadData, MissingInput, Problems, listed
from jpji_bids.files.names import sidecar_of
from jpji_bids.files.tables import Table, column_key, is_number, read_json, read_table

ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject")
MOST_CODES = 6  # a column of so few whole numbers may be codes rather than amounts

log = logging.getLogger(__name__)


def read_variables(
    folders: Sequence[Path], columns: Sequence[str], participants: Sequence[str]
) -> pd.DataFrame:
    """A row for each participant: floats for amounts, categories for levels, NaN where missing."""
    table = find_table(folders, columns)
    rows = matching_rows(table, participants)
    problems, variables = Problems(), {}
    for column in columns:
        with problems.collect():
            variables[column] = read_variable(table, column, rows)
    problems.raise_any()
    frame = pd.DataFrame(variables).set_axis(participants)
    if incomplete := list(frame.index[frame.isna().any(axis=1)]):
        log.warning("Left out of the tests, for a missing value in %s: %s.", table.path, listed(incomplete))
    return frame


def find_table(folders: Sequence[Path], columns: Sequence[str]) -> Table:
    """The first table that has the columns; some pipelines leave a shorter copy among their outputs."""
    paths = [folder / "participants.tsv" for folder in folders]
    tables = []
    for path in paths:
        if path.exists() or path.is_symlink():
            tables.append(read_table(path, ID_COLUMNS))
            if all(column in tables[-1] for column in columns):
                return tables[-1]
    if not tables:
        raise MissingInput(
            f"There is no {paths[0]}, which the tests need. fMRIPrep does not copy it: give the raw data "
            "set as --raw-dir."
        )
    return max(tables, key=lambda table: len(table.columns))


def exact_id(text: str) -> str:
    return re.sub(r"^sub[-_]", "", text, flags=re.IGNORECASE)


def loose_id(text: str) -> str:
    """What is left of an id after a spreadsheet has taken it for a number, or someone has retyped it."""
    label = exact_id(text).casefold()
    number = re.fullmatch(r"(\d+)([.,]0+)?", label)
    return str(int(number[1])) if number else label


def matching_rows(table: Table, participants: Sequence[str]) -> dict[str, list[int]]:
    exact, loose = defaultdict(list), defaultdict(list)
    labels = {exact_id(participant) for participant in participants}
    for row, text in enumerate(table.text(next(name for name in ID_COLUMNS if name in table))):
        if text is not None and exact_id(text) in labels:
            exact[exact_id(text)].append(row)
        elif text is not None:
            loose[loose_id(text)].append(row)
    # A loose match must be the only one possible: sub-1 and sub-01 may be two people.
    keys = pd.Series([loose_id(participant) for participant in participants])
    rows = {
        participant: exact[exact_id(participant)] or ([] if ambiguous else loose[key])
        for participant, key, ambiguous in zip(participants, keys, keys.duplicated(keep=False), strict=True)
    }
    if absent := [participant for participant, own in rows.items() if not own]:
        raise BadData(
            f"{table.path} has no row for {listed(absent)}: add them, with n/a to leave them out of the "
            "tests, or select the others with --participant-label."
        )
    return rows


def read_variable(table: Table, column: str, rows: dict[str, list[int]]) -> pd.Categorical | np.ndarray:
    everyone = table.text(column)
    for participant, own in rows.items():
        if len({level_key(everyone[row] or "") for row in own}) > 1:
            lines = listed(table.lines[row] for row in own)
            raise BadData(
                f"{table.path}, lines {lines}: {participant} has several values of {column!r}. Keep one."
            )
    first = [own[0] for own in rows.values()]
    cells = [everyone[row] for row in first]
    given = [cell for cell in cells if cell is not None]
    mostly_numbers = 2 * sum(map(is_number, given)) > len(given)
    if mostly_numbers and len(set(map(level_key, given))) > 2 and not has_levels(table.path, column):
        used = replace(table, columns={column_key(column): cells}, lines=[table.lines[row] for row in first])
        values = used.numbers(column)
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) <= MOST_CODES and len(given) >= 2 * len(distinct) and not (distinct % 1).any():
            log.warning(
                "%r is taken as an amount. If its numbers name groups, give it Levels in %s.",
                column,
                sidecar_of(table.path),
            )
        return values
    spellings = {level_key(cell): cell for cell in reversed(given)}
    levels = [spellings[key] for key in sorted(spellings)]
    return pd.Categorical([cell and spellings[level_key(cell)] for cell in cells], levels)


def level_key(cell: str) -> str:
    """`Control` and `control` are one level, and so are 1 and 1.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(cell.casefold().split()))


def has_levels(path: Path, column: str) -> bool:
    described = read_json(sidecar_of(path)) if sidecar_of(path).is_file() else {}
    entries = (entry for name, entry in described.items() if column_key(name) == column_key(column))
    return any(isinstance(entry, dict) and entry.get("Levels") for entry in entries)
