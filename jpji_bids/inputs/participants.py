"""The columns that the statistics use, matched to participants and their sessions."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import BadData, Problems, listed
from jpji_bids.files.names import sidecar_of
from jpji_bids.files.tables import Table, column_key, is_number, read_json
from jpji_bids.inputs.variable_tables import (
    ID_COLUMNS,
    PARTICIPANTS,
    SESSION_COLUMNS,
    SESSIONS,
    VariableTables,
)

MOST_CODES = 6  # a column of so few whole numbers may be codes rather than amounts

log = logging.getLogger(__name__)

Visit = tuple[str, str | None]  # a participant, and the label of a session if there are any


def read_variables(
    folders: Sequence[Path], columns: Sequence[str], visits: Sequence[Visit], labels: bool = False
) -> pd.DataFrame:
    """A row for each visit: floats for amounts, categories for levels and `labels`, NaN where missing."""
    problems, variables, tables = Problems(), {}, VariableTables(folders, [person for person, _ in visits])
    for column in columns:
        with problems.collect():
            table, name = tables.find(column, columns)
            variables[column] = read_variable(table, name, visit_rows(table, visits), labels)
    problems.raise_any()
    return pd.DataFrame(variables, range(len(visits)))


def visit_rows(table: Table, visits: Sequence[Visit]) -> dict[Visit, list[int]]:
    people = matching_rows(table, list(dict.fromkeys(person for person, _ in visits)))
    sessions = next((table.text(name) for name in SESSION_COLUMNS if name in table), None)

    def at(rows: list[int], session: str | None) -> list[int]:
        if sessions is None or session is None:
            return rows
        labels = {row: re.sub(r"^ses[-_]", "", sessions[row] or "", flags=re.IGNORECASE) for row in rows}
        exact = [row for row in rows if labels[row] == session]
        own = exact or [row for row in rows if loose_id(labels[row]) == loose_id(session)]
        # participants.tsv describes the person, whichever session it names.
        return own or [row for row in rows if not labels[row] or table.path.name == PARTICIPANTS]

    return {(person, session): at(people[person], session) for person, session in visits}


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
    absent = [participant for participant, own in rows.items() if not own]
    if absent and (
        table.path.name == PARTICIPANTS or len(absent) == len(rows)
    ):  # the other tables may be partial
        raise BadData(
            f"{table.path} has no row for {listed(absent)}: add them, with n/a to leave them out of the "
            "tests, or select the others with --participant-label."
        )
    return rows


def read_variable(
    table: Table, column: str, rows: dict[Visit, list[int]], is_label: bool
) -> pd.Categorical | np.ndarray:
    everyone = table.text(column)
    for (participant, _), own in rows.items():
        if len({level_key(everyone[row] or "") for row in own}) > 1:
            lines = listed(table.lines[row] for row in own)
            raise BadData(
                f"{table.path}, lines {lines}: {participant} has several values of {column!r}. Keep one."
            )
    cells = [everyone[own[0]] if own else None for own in rows.values()]
    given = [cell for cell in cells if cell is not None]
    mostly_numbers = not is_label and 2 * sum(map(is_number, given)) > len(given)
    if mostly_numbers and len(set(map(level_key, given))) > 2 and not has_levels(table.path, column):
        places = [table.lines[own[0]] if own else 0 for own in rows.values()]
        used = replace(table, columns={column_key(column): cells}, lines=places)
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
    sidecars = [sidecar_of(path)]
    if path.name == SESSIONS:
        top = path.parents[1]
        sidecars = [top / "sessions.json", *top.glob("sub-*/sub-*_sessions.json")]
    described = (pair for one in sidecars if one.is_file() for pair in read_json(one).items())
    entries = (entry for name, entry in described if column_key(name) == column_key(column))
    return any(isinstance(entry, dict) and entry.get("Levels") for entry in entries)
