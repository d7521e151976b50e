"""The columns that the statistics use, matched to participants and their sessions.

They come from participants.tsv, the sessions' tables, or one in phenotype/.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from jpji_bids.errors import BadData, MissingInput, Problems, listed
from jpji_bids.files.content import is_there
from jpji_bids.files.names import loose_label, sidecar_of
from jpji_bids.files.tables import Table, column_key, read_json, read_table
from jpji_bids.inputs.column_types import BLOCKS, ParsedColumn, level_key, read_column

ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject")
SESSION_COLUMNS = ("session_id", "session")
PARTICIPANTS = "participants.tsv"
SESSIONS = "sub-*_sessions.tsv"  # stands for all the participants' files
Visit = tuple[str, str | None]  # a participant, and the label of a session if there are any

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class VariableTables:
    """Tables are read only when a column has not been found before them."""

    folders: Sequence[Path]
    people: Sequence[str]

    def find(self, column: str, wanted: Sequence[str]) -> tuple[Table, str]:
        """The table and the column's name in it. `bdi:total` is the column `total` of bdi.tsv.

        Some pipelines leave a shorter participants.tsv among their outputs, so the one with most of the
        `wanted` columns counts.
        """
        if found := [table for table in self.participants if column in table]:
            return max(found, key=lambda table: sum(name in table for name in wanted)), column
        found = [table for table in self.sessions if column in table]
        found = found or [table for table in self.phenotypes if column in table]
        if len(stems := sorted({_table_name(table) for table in found})) > 1:
            choices = " or ".join(f"{stem}:{column}" for stem in stems)
            raise BadData(f"Several tables in {found[0].path.parent} have {column!r}: write {choices}.")
        return (found[0], column) if found else self.named(column)

    def has(self, column: str) -> bool:
        return any(column in table for table in (*self.participants, *self.sessions, *self.phenotypes))

    def named(self, column: str) -> tuple[Table, str]:
        stem, _, name = column.partition(":")
        tables = [*self.participants, *self.sessions, *self.phenotypes]
        if found := [table for table in tables if _table_name(table) == stem.casefold() and name in table]:
            return found[0], name
        if not tables:
            raise MissingInput(
                f"There is no {self.folders[0] / PARTICIPANTS}, which the tests need. fMRIPrep does not copy "
                "it: give the raw data set as --raw-dir."
            )
        known = dict.fromkeys(key for table in tables for key in table.columns)
        close = "".join(f" Is {key!r} meant?" for key in get_close_matches(column_key(column), known, 1))
        raise BadData(
            f"{listed(table.path for table in tables)} has no column {column!r}: add it, or correct its "
            f"name.{close} The columns are {listed(known)}; those of datasets.tsv, such as mean_fd, serve "
            "too."
        )

    @cached_property
    def participants(self) -> list[Table]:
        return self._read_all(PARTICIPANTS)

    @cached_property
    def sessions(self) -> list[Table]:
        joined = [table for top in self.folders if (table := _joined_sessions(top, self.people))]
        return joined + self._read_all("sessions.tsv")

    def _read_all(self, name: str) -> list[Table]:
        return [read_table(top / name, ID_COLUMNS) for top in self.folders if is_there(top / name)]

    @cached_property
    def phenotypes(self) -> list[Table]:
        paths = (path for top in self.folders for path in sorted(top.glob("phenotype/[!.]*.tsv")))
        return [read_table(path, ID_COLUMNS) for path in paths]


def _table_name(table: Table) -> str:
    return "sessions" if table.path.name == SESSIONS else table.path.stem.casefold()


def _joined_sessions(top: Path, people: Sequence[str]) -> Table | None:
    """The participants' tables as one, with a column that says whose each row is."""
    paths = {person: top / person / f"{person}_sessions.tsv" for person in people}
    tables = {person: read_table(path, SESSION_COLUMNS) for person, path in paths.items() if is_there(path)}
    keys = dict.fromkeys(key for table in tables.values() for key in table.columns)
    columns = {
        key: [cell for table in tables.values() for cell in table.columns.get(key, len(table) * [""])]
        for key in keys
    }
    columns[ID_COLUMNS[0]] = [person for person, table in tables.items() for _ in table.lines]
    lines = [f"{line} of {person}" for person, table in tables.items() for line in table.lines]
    return Table(top / "sub-*" / SESSIONS, columns, lines) if lines else None


def _description_of(table: Table, column: str) -> dict[str, Any]:
    """The column's entry in the table's JSON, with its keys in lower case."""
    sidecars = [sidecar_of(table.path)]
    if table.path.name == SESSIONS:
        top = table.path.parents[1]
        sidecars = [top / "sessions.json", *sorted(top.glob("sub-*/sub-*_sessions.json"))]
    described = (pair for path in sidecars if is_there(path) for pair in read_json(path).items())
    entries = (entry for name, entry in described if column_key(name) == column_key(column))
    fields = (field for entry in entries if isinstance(entry, dict) for field in entry.items())
    return {key.strip().lower(): value for key, value in fields}


@dataclass(frozen=True)
class ParticipantColumns:
    values: pd.DataFrame  # a row for each visit: floats for amounts, categories for levels, NaN if missing
    accounts: list[str]  # how each column was read, in words


def read_variables(
    folders: Sequence[Path], columns: Sequence[str], visits: Sequence[Visit], kinds: Mapping[str, str]
) -> ParticipantColumns:
    """`kinds` overrides the guess of a column's type."""
    problems = Problems()
    tables = VariableTables(folders, [person for person, _ in visits])
    kinds = {column_key(name): kind for name, kind in kinds.items()}
    values = {}
    accounts = []
    for column in columns:
        with problems.collect():
            table, name = tables.find(column, columns)
            cells = _cells_by_visit(table, name, _visit_rows(table, name, visits))
            kind = kinds.get(column_key(column))
            read = read_column(cells, name, _description_of(table, name), kind)
            values[column] = read.values
            account = _account_of(read, cells.verbatim(name), visits, kind == BLOCKS)
            accounts.append(f"{column!r} of {table.path.name}: {account}.")
            cure = (
                f" Describe it in {sidecar_of(table.path).name}, or set it with --column-types "
                f"{column}=amount or {column}=levels."
            )
            for doubt in read.doubts:
                log.warning("%r of %s: %s.%s", column, table.path, doubt, "" if kind == BLOCKS else cure)
    problems.raise_any()
    return ParticipantColumns(pd.DataFrame(values, range(len(visits))), accounts)


def _account_of(column: ParsedColumn, cells: Sequence[str], visits: Sequence[Visit], are_blocks: bool) -> str:
    def with_counts(counts: pd.Series) -> str:
        return listed(f"{name} ({count})" for name, count in counts.items()) or "none"

    values = pd.Series(column.values)
    if are_blocks:
        sizes = pd.Series([person for person, _ in visits]).groupby(values, observed=True).nunique()
        kind = f"the blocks {with_counts(sizes.sort_values(ascending=False, kind='stable'))}"
    elif values.dtype == "category":
        kind = f"the levels {with_counts(values.value_counts(sort=False))}"
    else:
        kind = f"an amount from {values.min():g} to {values.max():g}"
    missing = [
        f"{person}{f' ses-{session}' if session else ''} ({cell or 'empty'})"
        for (person, session), cell, absent in zip(visits, cells, values.isna(), strict=True)
        if absent
    ]
    return "; ".join([kind, *column.notes, f"missing for {listed(missing) or 'nobody'}"])


def _visit_rows(table: Table, column: str, visits: Sequence[Visit]) -> dict[Visit, list[int]]:
    people = rows_of_people(table, list(dict.fromkeys(person for person, _ in visits)))
    absent = [person for person, rows in people.items() if not rows]
    if absent and (table.path.name == PARTICIPANTS or len(absent) == len(people)):  # others may cover a few
        raise BadData(
            f"{table.path} has no row for {listed(absent)}: add them, with n/a to leave them out of the "
            "tests, or select the others with --participant-label."
        )
    sessions = next((table.text(name) for name in SESSION_COLUMNS if name in table), None)
    if sessions is None:
        return {visit: people[visit[0]] for visit in visits}
    labels = [exact_id(cell or "", "ses") for cell in sessions]

    def at(rows: list[int], session: str | None) -> list[int]:
        if session is None:
            return rows
        exact = [row for row in rows if labels[row] == session]
        loose = [row for row in rows if loose_label(_loose_id(labels[row])) == loose_label(session)]
        # participants.tsv describes the person, whichever session it names.
        return exact or loose or [row for row in rows if not labels[row] or table.path.name == PARTICIPANTS]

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


def _loose_id(text: str) -> str:
    """What is left of an id after a spreadsheet has taken it for a number, or someone has retyped it."""
    label = exact_id(text).casefold()
    number = re.fullmatch(r"(\d+)([.,]0+)?", label)
    return str(int(number[1])) if number else label


def rows_of_people(table: Table, participants: Sequence[str]) -> dict[str, list[int]]:
    """An empty list for somebody whom the table lacks."""
    exact = defaultdict(list)
    loose = defaultdict(list)
    labels = {exact_id(participant) for participant in participants}
    for row, text in enumerate(table.text(next(name for name in ID_COLUMNS if name in table))):
        if text is not None and exact_id(text) in labels:
            exact[exact_id(text)].append(row)
        elif text is not None:
            loose[_loose_id(text)].append(row)
    # A loose match must be the only one possible: sub-1 and sub-01 may be two people.
    keys = pd.Series([_loose_id(participant) for participant in participants])
    return {
        participant: exact[exact_id(participant)] or ([] if ambiguous else loose[key])
        for participant, key, ambiguous in zip(participants, keys, keys.duplicated(keep=False), strict=True)
    }


def _cells_by_visit(table: Table, column: str, rows: dict[Visit, list[int]]) -> Table:
    """The column alone, with a row for each visit."""
    everyone = table.verbatim(column)
    known = table.text(column)
    for (participant, _), found in rows.items():
        if len({level_key(known[row] or "") for row in found}) > 1:
            lines = listed(table.lines[row] for row in found)
            raise BadData(
                f"{table.path}, lines {lines}: {participant} has several values of {column!r}. Keep one, "
                "or give each its session."
            )
    cells = [everyone[found[0]] if found else "" for found in rows.values()]
    first_lines = [table.lines[found[0]] if found else 0 for found in rows.values()]
    return Table(table.path, {column_key(column): cells}, first_lines)
