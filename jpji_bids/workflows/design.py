"""From the user's columns to the design: what belongs to a person, and what to a session."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from jpji_bids.errors import AppError, BadData, UsageError, listed
from jpji_bids.files.names import loose_label
from jpji_bids.files.tables import column_key, is_number, to_number
from jpji_bids.inputs.column_types import BLOCKS, LEVELS, level_key
from jpji_bids.inputs.participants import PARTICIPANTS, SESSION_COLUMNS, VariableTables
from jpji_bids.settings import Settings
from jpji_bids.stats.design import MOST_FOR_ALL_PAIRS, OCCASIONS, GroupDesign, StatedModel
from jpji_bids.stats.design_matrix import References
from jpji_bids.stats.formula import Formula, Term, Variable, columns_in, name_of, read_formula
from jpji_bids.workflows.variables import MEASURED, Variables, in_one_spelling

FEWEST_IN_ODD_BLOCK = 4

log = logging.getLogger(__name__)


def formula_of(settings: Settings, tables: VariableTables) -> Formula | None:
    """--group-column and --covariates join a --model as terms. With --baseline they are the model."""
    if settings.model is None and not settings.baseline:
        return None

    def is_column(name: str) -> bool:
        with suppress(AppError):
            return bool(tables.find(name, [name]))
        return tables.has(name) or column_key(name).removeprefix("datasets:") in (*OCCASIONS, *MEASURED)

    more = [*filter(None, [settings.group_column]), *settings.covariates]
    return read_formula(settings.model or "1", more, is_column)


def unit_asked(settings: Settings, tables: VariableTables) -> str | None:
    """--unit, or else the unit that keeps apart the scans that the command's statistics compare."""
    if settings.unit:
        return settings.unit
    formula = formula_of(settings, tables)
    named = formula.columns if formula else [*filter(None, [settings.group_column]), *settings.covariates]
    named += [name for name, _ in settings.reference]
    occasions = {key for name in named if (key := column_key(name)) == "session" or not tables.has(name)}
    words = [word.casefold() for contrast in settings.contrast for word in contrast]
    are_runs = any(word.startswith(("ses-", "task-")) for word in words)
    if "condition" in occasions or (words and not are_runs):
        return "condition"
    if settings.baseline or are_runs or occasions & {"session", "task"}:
        return "run"
    tested = columns_in(tested_terms(formula, settings)) if formula else filter(None, [settings.group_column])
    for name in tested:
        with suppress(AppError):  # a missing column is the group level's to report
            table = tables.find(name, [name])[0]
            if table.path.name != PARTICIPANTS and any(column in table for column in SESSION_COLUMNS):
                return "run"
    return None


def tested_terms(formula: Formula, settings: Settings) -> list[Term]:
    if settings.test:
        return list(dict.fromkeys(term for text in settings.test for term in formula.find(text)))
    return formula.find(settings.group_column) if settings.group_column else [formula.terms[0]]


def read_design(variables: Variables, settings: Settings) -> GroupDesign:
    formula = formula_of(settings, variables.tables)
    cohort = variables.cohort
    people = variables.people
    columns = [*filter(None, [settings.group_column]), *settings.covariates]
    if len({column.casefold() for column in columns}) < len(columns):
        raise UsageError("--covariates repeats a column, or the --group-column: name each once.")
    tested = tested_terms(formula, settings) if formula else []
    columns = formula.columns if formula else columns
    kinds = dict(settings.column_types)
    if unused := [name for name in kinds if column_key(name) not in map(column_key, columns)]:
        raise UsageError(
            f"--column-types names {listed(unused)}, which is no --group-column or covariate, nor in --model."
        )
    table, accounts = variables.read(
        columns, kinds | dict.fromkeys(formula.as_levels if formula else (), LEVELS)
    )
    families = None
    if settings.blocks:
        families, of_blocks = read_blocks(variables, settings.blocks)
        accounts += of_blocks
    for account in accounts:
        log.info("Column %s", account)
    named = [word for words in settings.contrast for word in words]
    conditions = pd.Series([condition or "" for condition in cohort.conditions], dtype=object)
    if cohort.datasets[0].condition is None and not formula:
        conditions = in_one_spelling(conditions, people, named)
    design = GroupDesign(
        pd.DataFrame({"participant_id": people, "condition": conditions}),
        table,
        blocks=families,
        accounts=accounts,
        columns=columns,
        references=references_of(
            settings.reference, table, [] if formula else sorted(set(conditions) - {""})
        ),
    )
    if formula:
        return with_model(design, formula, tested, variables, settings)
    design = with_columns(design, settings.group_column, variables)
    warn_of_absent_conditions(design.datasets.dropna(), named)
    return design


def with_measured(design: GroupDesign, columns: Sequence[str], variables: Variables) -> GroupDesign:
    """After the decomposition, the `columns` that waited for it get their values."""
    table = variables.read(columns, {})[0]
    warn_of_gaps(variables, table)
    return replace(design, table=design.table.assign(**dict(table.items())))


def with_columns(design: GroupDesign, group: str | None, variables: Variables) -> GroupDesign:
    """For --group-column and --covariates."""
    table = design.table
    conditions = design.datasets["condition"]
    steady = variables.constant_in_people(table)
    if group and group not in steady and table[group].dtype == "category":
        if variables.cohort.datasets[0].condition is not None:
            raise BadData(
                f"{group!r} changes between a person's sessions, and the runs are also cut by condition: "
                "choose one --session-label, use --unit run, or write a --model."
            )
        log.info("%r changes between a person's sessions, so its levels are compared within people.", group)
        conditions = table[group].astype(object)
        table = table.drop(columns=group)
        group = None
    warn_of_lone_levels(steady.drop(columns=[group], errors="ignore"))
    warn_of_gaps(variables, design.table)
    return replace(
        design, datasets=design.datasets.assign(condition=conditions), table=table, group_column=group
    )


def with_model(
    design: GroupDesign, formula: Formula, tested: list[Term], variables: Variables, settings: Settings
) -> GroupDesign:
    """The group column, by which the report sorts and colours, is the first tested one that is a person's."""
    table = design.table
    people = variables.people
    sessions = variables.occasions["session"]
    log.info("Model: %s. Tested: %s.", " + ".join(map(name_of, formula.terms)), listed(map(name_of, tested)))
    steady = variables.constant_in_people(table)
    first = formula.find(settings.group_column) if settings.group_column else []
    candidates: list[Variable] = [variable for term in (*first, *tested) for variable in term]
    group = next((variable.columns[0] for variable in candidates if variable.columns[0] in steady), None)
    warn_of_lone_levels(steady.drop(columns=[variable.name for variable in candidates], errors="ignore"))
    baseline = None
    used = pd.Series(True, people.index)
    if settings.baseline:
        variables.occasion("session", as_amount=False)  # there must be some
        baseline = level_named(settings.baseline, sorted(sessions.dropna().unique()), "--baseline")
        used = sessions != baseline
        if left_out := set(people) - (set(people[used]) & set(people[~used])):
            log.warning(
                "Left out of the tests, for lack of %s or of another session: %s.",
                baseline,
                listed(sorted(left_out)),
            )
    warn_of_gaps(variables, table[used])
    held = sessions[used].groupby(people).agg(frozenset)
    if held.nunique() > 1 and held.map(len).max() > 1 and len(steady.columns) == len(table.columns):
        log.warning(
            "People differ in which sessions they have, and those are averaged. Add `session` to --model."
        )
    stated = StatedModel(formula, tested, variables.occasions, baseline)
    return replace(design, group_column=group, stated=stated)


def references_of(given: Sequence[tuple[str, str]], table: pd.DataFrame, conditions: list[str]) -> References:
    """Without a model, `session`, `task` and `condition` stand for the `conditions`."""
    found: dict[str, str | float] = {}
    for name, level in given:
        column = next((known for known in table if column_key(known) == column_key(name)), None)
        option = f"--reference {name}"
        if column is None and conditions and column_key(name) in OCCASIONS:
            found[name] = level_named(level, conditions, option)
        elif column is None:
            raise UsageError(f"{option}: the model has no such column. It has {listed(table) or 'none'}.")
        elif table[column].dtype == "category":
            found[column] = level_named(level, list(table[column].cat.categories), option)
        elif is_number(level):
            found[column] = to_number(level)
        else:
            raise UsageError(
                f"{option}: that is an amount, so give the number to centre it at, not {level!r}."
            )
    return found


def level_named(text: str, levels: Sequence[str], option: str) -> str:
    """`1` is the session ses-01 too."""

    def loosely(level: str) -> str:
        return loose_label(re.sub("^(ses|task)-", "", level_key(level)))

    for key in (level_key, loosely):
        if len(found := [level for level in levels if key(level) == key(text)]) == 1:
            return found[0]
    raise UsageError(f"{option}: there is no level {text!r}. Choose among {listed(levels)}.")


def warn_of_gaps(variables: Variables, table: pd.DataFrame) -> None:
    """`table` has the rows of the datasets that are tested. A person is named if all theirs are left out."""
    table = table.drop(columns=variables.pending(table))
    left_out = table.isna().any(axis=1).reindex(variables.people.index, fill_value=False)
    whole = left_out.groupby(variables.people).transform("all")
    names = [
        dataset.participant if whole[k] else dataset.name
        for k, dataset in enumerate(variables.cohort.datasets)
        if left_out[k]
    ]
    if names:
        gaps = table.columns[table.isna().any()]
        log.warning(
            "Left out of the tests, for a missing value of %s: %s.",
            listed(gaps),
            listed(dict.fromkeys(names)),
        )


def warn_of_absent_conditions(datasets: pd.DataFrame, named: Sequence[str]) -> None:
    everyone = set(datasets["participant_id"])
    named = [word.casefold() for word in named]
    holders = datasets.groupby("condition")["participant_id"].agg(set)
    for condition, people in holders.items():
        is_compared = condition.casefold() in named if named else len(holders) <= MOST_FOR_ALL_PAIRS
        if is_compared and (absent := sorted(everyone - people)):
            log.warning(
                "Left out of the contrasts of %s, which they lack: %s. A comparison of groups over all the "
                "conditions averages those that each person has. A --model with `session`, `task` or "
                "`condition` keeps everybody in, and compares like with like.",
                *(condition, listed(absent)),
            )


def warn_of_lone_levels(covariates: pd.DataFrame) -> None:
    for column, values in covariates.select_dtypes("category").items():
        if len(alone := values[values.notna() & ~values.duplicated(keep=False)]):
            log.warning(
                "Nobody shares the level of %r with %s, who therefore add nothing to the tests. Check the "
                "spelling, or set --column-types %s=amount.",
                *(column, listed(f"{person} ({level})" for person, level in alone.items()), column),
            )


def read_blocks(variables: Variables, column: str) -> tuple[pd.Series, list[str]]:
    """For each participant, a number that their block shares; and how the column was read."""
    table, accounts = variables.of_user([column], {column: BLOCKS})
    by_person = table[column].groupby(variables.people.to_numpy(), sort=False)
    if by_person.nunique().max() > 1:
        raise BadData(
            f"--blocks {column} differs between the sessions of {by_person.nunique().idxmax()}: keep "
            "one value."
        )
    numbers = by_person.first().cat.codes.astype(int)
    if (alone := numbers < 0).any():
        log.warning(
            "Taken as independent, for a missing value of %r: %s.", column, listed(numbers.index[alone])
        )
    sizes = by_person.first().value_counts()
    if len(sizes) > 1 and sizes.iloc[0] >= max(FEWEST_IN_ODD_BLOCK, 2 * sizes.iloc[1] + 1):
        log.warning(
            "%d participants share %s in %r, far more than in any other block. If it stands for a missing "
            "value, write n/a.",
            *(sizes.iloc[0], sizes.index[0], column),
        )
    return numbers.mask(alone, -1 - np.arange(len(numbers))).rename(column), accounts
