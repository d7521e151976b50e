"""The columns that the statistics use, matched to participants and their sessions."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jpji_bids.errors import BadData, Problems, listed
from jpji_bids.files.names import sidecar_of
from jpji_bids.files.tables import Table, column_key
from jpji_bids.inputs.column_types import Column, level_key, read_column
from jpji_bids.inputs.variable_tables import (
    ID_COLUMNS,
    PARTICIPANTS,
    SESSION_COLUMNS,
    VariableTables,
    description_of,
)

log = logging.getLogger(__name__)

Visit = tuple[str, str | None]  # a participant, and the label of a session if there are any


@dataclass(frozen=True)
class Variables:
    values: pd.DataFrame  # a row for each visit: floats for amounts, categories for levels, NaN if missing
    accounts: list[str]  # how each column was read, in words


def read_variables(
    folders: Sequence[Path], columns: Sequence[str], visits: Sequence[Visit], kinds: Mapping[str, str]
) -> Variables:
    """`kinds` overrides the guess of a column's type."""
    problems, tables = Problems(), VariableTables(folders, [person for person, _ in visits])
    kinds, values, accounts = {column_key(name): kind for name, kind in kinds.items()}, {}, []
    for column in columns:
        with problems.collect():
            table, name = tables.find(column, columns)
            own = own_cells(table, name, visit_rows(table, visits))
            read = read_column(own, name, description_of(table, name), kinds.get(column_key(column)))
            values[column] = read.values
            accounts.append(
                f"{column!r} of {table.path.name}: {account_of(read, own.verbatim(name), visits)}."
            )
            for doubt in read.doubts:
                log.warning(
                    "%r of %s: %s. Describe it in %s, or set it with --column-types %s=amount or %s=levels.",
                    *(column, table.path, doubt, sidecar_of(table.path).name, column, column),
                )
    problems.raise_any()
    return Variables(pd.DataFrame(values, range(len(visits))), accounts)


def account_of(column: Column, cells: Sequence[str], visits: Sequence[Visit]) -> str:
    values = pd.Series(column.values)
    if values.dtype == "category":
        counts = values.value_counts(sort=False).items()
        kind = f"the levels {listed(f'{level} ({count})' for level, count in counts) or 'none'}"
    else:
        kind = f"an amount from {values.min():g} to {values.max():g}"
    missing = [
        f"{person}{f' ses-{session}' if session else ''} ({cell or 'empty'})"
        for (person, session), cell, absent in zip(visits, cells, values.isna(), strict=True)
        if absent
    ]
    return "; ".join([kind, *column.notes, f"missing for {listed(missing) or 'nobody'}"])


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
    # The other tables may cover only some participants.
    if absent and (table.path.name == PARTICIPANTS or len(absent) == len(rows)):
        raise BadData(
            f"{table.path} has no row for {listed(absent)}: add them, with n/a to leave them out of the "
            "tests, or select the others with --participant-label."
        )
    return rows


def own_cells(table: Table, column: str, rows: dict[Visit, list[int]]) -> Table:
    """The column alone, with a row for each visit."""
    everyone, known = table.verbatim(column), table.text(column)
    for (participant, _), own in rows.items():
        if len({level_key(known[row] or "") for row in own}) > 1:
            lines = listed(table.lines[row] for row in own)
            raise BadData(
                f"{table.path}, lines {lines}: {participant} has several values of {column!r}. Keep one."
            )
    cells = [everyone[own[0]] if own else "" for own in rows.values()]
    return Table(
        table.path, {column_key(column): cells}, [table.lines[own[0]] if own else 0 for own in rows.values()]
    )
