"""The columns that the statistics use, matched to participants and their sessions."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jpji_bids.errors import BadData, Problems, listed
from jpji_bids.files.names import loose_label, sidecar_of
from jpji_bids.files.tables import Table, column_key
from jpji_bids.inputs.column_types import BLOCKS, Column, level_key, read_column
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
            own, kind = own_cells(table, name, visit_rows(table, name, visits)), kinds.get(column_key(column))
            read = read_column(own, name, description_of(table, name), kind)
            values[column] = read.values
            account = account_of(read, own.verbatim(name), visits, kind == BLOCKS)
            accounts.append(f"{column!r} of {table.path.name}: {account}.")
            cure = (
                f" Describe it in {sidecar_of(table.path).name}, or set it with --column-types "
                f"{column}=amount or {column}=levels."
            )
            for doubt in read.doubts:
                log.warning("%r of %s: %s.%s", column, table.path, doubt, "" if kind == BLOCKS else cure)
    problems.raise_any()
    return Variables(pd.DataFrame(values, range(len(visits))), accounts)


def account_of(column: Column, cells: Sequence[str], visits: Sequence[Visit], are_blocks: bool) -> str:
    values = pd.Series(column.values)
    if are_blocks:
        sizes = pd.Series([person for person, _ in visits]).groupby(values, observed=True).nunique()
        largest = (
            f"{name} ({size})" for name, size in sizes.sort_values(ascending=False, kind="stable").items()
        )
        kind = f"the blocks {listed(largest) or 'none'}"
    elif values.dtype == "category":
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


def visit_rows(table: Table, column: str, visits: Sequence[Visit]) -> dict[Visit, list[int]]:
    people = matching_rows(table, list(dict.fromkeys(person for person, _ in visits)))
    sessions = next((table.text(name) for name in SESSION_COLUMNS if name in table), None)
    if sessions is None:
        return {visit: people[visit[0]] for visit in visits}
    labels = [exact_id(cell or "", "ses") for cell in sessions]

    def at(rows: list[int], session: str | None) -> list[int]:
        if session is None:
            return rows
        exact = [row for row in rows if labels[row] == session]
        own = exact or [row for row in rows if loose_label(loose_id(labels[row])) == loose_label(session)]
        # participants.tsv describes the person, whichever session it names.
        return own or [row for row in rows if not labels[row] or table.path.name == PARTICIPANTS]

    found = {(person, session): at(people[person], session) for person, session in visits}
    known = table.text(column)
    served = {person for (person, _), rows in found.items() if any(known[row] for row in rows)}
    elsewhere = {person: [row for row in rows if known[row]] for person, rows in people.items()}
    elsewhere = {person: rows for person, rows in elsewhere.items() if rows and person not in served}
    if not elsewhere:
        return found
    others = listed(dict.fromkeys(f"ses-{labels[row]}" for rows in elsewhere.values() for row in rows))
    where = f"{table.path} has {column!r} of {listed(elsewhere)} only at {others}, with no selected scan"
    if served:  # the others' values go by the scan, and these would not be alike
        log.warning("%s. To use it, write the scan's session there.", where)
        return found
    if any(len({known[row] for row in rows}) > 1 for rows in elsewhere.values()):
        raise BadData(f"{where}, and the values differ: write the scan's session beside the one to use.")
    log.warning("%s. It is used for their scans.", where)
    return {visit: elsewhere.get(visit[0], []) for visit in visits}


def exact_id(value: object, entity: str = "sub") -> str:
    """A label without its entity. From Python, 7 and 7.0 give `7` too."""
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
    return re.sub(f"^{entity}[-_]", "", text, flags=re.IGNORECASE)


def loose_id(text: str) -> str:
    """What is left of an id after a spreadsheet has taken it for a number, or someone has retyped it."""
    label = exact_id(text).casefold()
    number = re.fullmatch(r"(\d+)([.,]0+)?", label)
    return str(int(number[1])) if number else label


def rows_of_people(table: Table, participants: Sequence[str]) -> dict[str, list[int]]:
    """An empty list for somebody whom the table lacks."""
    exact, loose = defaultdict(list), defaultdict(list)
    labels = {exact_id(participant) for participant in participants}
    for row, text in enumerate(table.text(next(name for name in ID_COLUMNS if name in table))):
        if text is not None and exact_id(text) in labels:
            exact[exact_id(text)].append(row)
        elif text is not None:
            loose[loose_id(text)].append(row)
    # A loose match must be the only one possible: sub-1 and sub-01 may be two people.
    keys = pd.Series([loose_id(participant) for participant in participants])
    return {
        participant: exact[exact_id(participant)] or ([] if ambiguous else loose[key])
        for participant, key, ambiguous in zip(participants, keys, keys.duplicated(keep=False), strict=True)
    }


def matching_rows(table: Table, participants: Sequence[str]) -> dict[str, list[int]]:
    rows = rows_of_people(table, participants)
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
                f"{table.path}, lines {lines}: {participant} has several values of {column!r}. Keep one, "
                "or give each its session."
            )
    cells = [everyone[own[0]] if own else "" for own in rows.values()]
    return Table(
        table.path, {column_key(column): cells}, [table.lines[own[0]] if own else 0 for own in rows.values()]
    )
