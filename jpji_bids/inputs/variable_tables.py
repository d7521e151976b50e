"""Which table has a column: participants.tsv, the sessions' tables, or one in phenotype/."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

from jpji_bids.errors import BadData, MissingInput, listed
from jpji_bids.files.content import is_there
from jpji_bids.files.names import sidecar_of
from jpji_bids.files.tables import Table, column_key, read_json, read_table

ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject")
SESSION_COLUMNS = ("session_id", "session")
PARTICIPANTS = "participants.tsv"
SESSIONS = "sub-*_sessions.tsv"  # stands for all the participants' files


@dataclass(frozen=True)
class VariableTables:
    """Tables are read only when a column has not been found before them."""

    folders: Sequence[Path]
    people: Sequence[str]

    def find(self, column: str, wanted: Sequence[str]) -> tuple[Table, str]:
        """The table and the column's own name. `bdi:total` is the column `total` of bdi.tsv.

        Some pipelines leave a shorter participants.tsv among their outputs, so the one with most of the
        `wanted` columns counts.
        """
        if found := [table for table in self.participants if column in table]:
            return max(found, key=lambda table: sum(one in table for one in wanted)), column
        found = [one for one in self.sessions if column in one] or [
            one for one in self.phenotypes if column in one
        ]
        if len(stems := sorted({name_of(table) for table in found})) > 1:
            choices = " or ".join(f"{one}:{column}" for one in stems)
            raise BadData(f"Several tables in {found[0].path.parent} have {column!r}: write {choices}.")
        return (found[0], column) if found else self.named(column)

    def has(self, column: str) -> bool:
        return any(column in table for table in (*self.participants, *self.sessions, *self.phenotypes))

    def named(self, column: str) -> tuple[Table, str]:
        stem, _, name = column.partition(":")
        tables = [*self.participants, *self.sessions, *self.phenotypes]
        if found := [table for table in tables if name_of(table) == stem.casefold() and name in table]:
            return found[0], name
        if not tables:
            raise MissingInput(
                f"There is no {self.folders[0] / PARTICIPANTS}, which the tests need. fMRIPrep does not copy "
                "it: give the raw data set as --raw-dir."
            )
        known = dict.fromkeys(key for table in tables for key in table.columns)
        close = "".join(f" Is {one!r} meant?" for one in get_close_matches(column_key(column), known, 1))
        raise BadData(
            f"{listed(table.path for table in tables)} has no column {column!r}: add it, or correct its "
            f"name.{close} The columns are {listed(known)}; those of datasets.tsv, such as mean_fd, serve "
            "too."
        )

    @cached_property
    def participants(self) -> list[Table]:
        return [read_table(path, ID_COLUMNS) for top in self.folders if is_there(path := top / PARTICIPANTS)]

    @cached_property
    def sessions(self) -> list[Table]:
        own = [table for top in self.folders if (table := joined_sessions(top, self.people))]
        return own + [
            read_table(path, ID_COLUMNS) for top in self.folders if is_there(path := top / "sessions.tsv")
        ]

    @cached_property
    def phenotypes(self) -> list[Table]:
        paths = (path for top in self.folders for path in sorted(top.glob("phenotype/[!.]*.tsv")))
        return [read_table(path, ID_COLUMNS) for path in paths]


def name_of(table: Table) -> str:
    return "sessions" if table.path.name == SESSIONS else table.path.stem.casefold()


def joined_sessions(top: Path, people: Sequence[str]) -> Table | None:
    """The participants' own tables as one, with a column that says whose each row is."""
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


def description_of(table: Table, column: str) -> dict[str, Any]:
    """The column's entry in the table's JSON, with its keys in lower case."""
    sidecars = [sidecar_of(table.path)]
    if table.path.name == SESSIONS:
        top = table.path.parents[1]
        sidecars = [top / "sessions.json", *sorted(top.glob("sub-*/sub-*_sessions.json"))]
    described = (pair for path in sidecars if is_there(path) for pair in read_json(path).items())
    entries = (entry for name, entry in described if column_key(name) == column_key(column))
    return {
        key.strip().lower(): value for one in entries if isinstance(one, dict) for key, value in one.items()
    }
