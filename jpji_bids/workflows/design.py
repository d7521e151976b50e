"""From the named columns to the design: what belongs to a person, and what to a session."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import AppError, BadData, UsageError, listed
from jpji_bids.files.names import loose_label, natural_order
from jpji_bids.files.tables import column_key, is_number, to_number
from jpji_bids.inputs.column_types import AMOUNT, BLOCKS, LEVELS, YEARS_PER_UNIT, level_key
from jpji_bids.inputs.participants import PARTICIPANTS, SESSION_COLUMNS, VariableTables, read_variables
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.outputs.stored import Cohort
from jpji_bids.settings import Settings
from jpji_bids.stats.design import MOST_FOR_ALL_PAIRS, OCCASIONS, GroupDesign, StatedModel
from jpji_bids.stats.design_matrix import References
from jpji_bids.stats.formula import Formula, Term, Variable, columns_in, name_of, read_formula

SITE_COLUMNS = ("site", "site_id", "scanner")  # they count even if the model does not name them
# The columns of datasets.tsv that a model may name.
MEASURED = ["mean_fd", "n_volumes", "volumes_kept", "rank", "model_order", "n_components", "mask_coverage"]
MEASURED += ["quality", *SCAN_COLUMNS]
FEWEST_IN_ODD_BLOCK = 4

log = logging.getLogger(__name__)


class Variables:
    """`measured` is the datasets table. Before the decomposition it has only what the records give."""

    def __init__(self, cohort: Cohort, folders: Sequence[Path], measured: pd.DataFrame | None = None) -> None:
        self.cohort = cohort
        self.folders = folders
        self.measured = cohort.table() if measured is None else measured
        self.tables = VariableTables(folders, cohort.participants)
        self.people = pd.Series([dataset.participant for dataset in cohort.datasets])

    def read(self, columns: Sequence[str], kinds: Mapping[str, str]) -> tuple[pd.DataFrame, list[str]]:
        """A row for each dataset, and how the columns were read."""
        builtin = {name: key for name in columns if (key := self.builtin_key(name))}
        table, accounts = self.of_user([name for name in columns if name not in builtin], kinds)
        kinds = {column_key(name): kind for name, kind in kinds.items()}
        for name, key in builtin.items():
            if key in OCCASIONS:
                table[name] = self.occasion(key, kinds.get(column_key(name)) == AMOUNT)
                accounts.append(f"{name!r} of the datasets' names: {listed(table[name].dropna().unique())}.")
            else:
                table[name] = self.measure(key)
                accounts.append(f"{name!r} of datasets.tsv: an amount, measured in each dataset.")
        return table[list(columns)], accounts

    def pending(self, columns: Iterable[str]) -> list[str]:
        """Those that the decomposition has yet to measure. Until then they are read as NaN."""
        return [name for name in columns if self.builtin_key(name) in set(MEASURED) - set(self.measured)]

    def builtin_key(self, name: str) -> str | None:
        """The app's column of this name. The user's tables come first, except for the scans' sessions."""
        key = column_key(name).removeprefix("datasets:")
        if key not in (*OCCASIONS, *MEASURED):
            return None
        if key == "session" and self.occasions["session"].nunique() > 1:
            return key
        return None if self.tables.has(name) else key

    @cached_property
    def occasions(self) -> pd.DataFrame:
        return _occasions_of(self.cohort)

    def occasion(self, key: str, as_amount: bool) -> pd.Series:
        labels = self.occasions[key]
        if labels.isna().all():
            unit = "condition" if key == "condition" else "run"
            raise BadData(
                f"No dataset has one {key} of its own: to tell them apart, run both levels with --unit "
                f"{unit}."
            )
        if not as_amount:
            return labels.astype(pd.CategoricalDtype(sorted(labels.dropna().unique(), key=natural_order)))
        return labels.map(amounts_in_labels(list(labels.dropna().unique()), key)).astype(float)

    def measure(self, key: str) -> np.ndarray:
        if key not in self.measured:
            return np.full(len(self.people), np.nan)
        values = self.measured[key].to_numpy(float)
        if np.isnan(values).all():
            raise BadData(
                f"{key} could not be measured in any dataset: leave it out, or give it as a column of "
                "participants.tsv."
            )
        return values

    def of_user(self, columns: Sequence[str], kinds: Mapping[str, str]) -> tuple[pd.DataFrame, list[str]]:
        """Joined sessions get the mean of an amount."""
        datasets = self.cohort.datasets
        owners = []
        visits = []
        for k, dataset in enumerate(datasets):
            for session in dict.fromkeys(run.get("ses") for run in dataset.run_entities):
                owners.append(k)
                visits.append((dataset.participant, session))
        distinct = {visit: row for row, visit in enumerate(dict.fromkeys(visits))}
        read = read_variables(self.folders, columns, list(distinct), kinds)
        table = read.values.iloc[[distinct[visit] for visit in visits]].set_axis(owners)
        found = pd.DataFrame(index=range(len(datasets)))
        for column, values in table.items():
            by_dataset = values.groupby(level=0)
            if values.dtype == "category" and by_dataset.nunique().max() > 1:
                raise BadData(
                    f"{column!r} differs between the sessions joined in "
                    f"{datasets[by_dataset.nunique().idxmax()].name}: run both levels with --unit run, or "
                    "with one --session-label."
                )
            found[column] = by_dataset.first() if values.dtype == "category" else by_dataset.mean()
        return found, read.accounts

    def constant_in_people(self, table: pd.DataFrame) -> pd.DataFrame:
        """A row for each participant, of the columns that do not differ between their datasets."""
        if self.people.duplicated().any():  # what is measured in each dataset will differ
            table = table.drop(columns=self.pending(table))
        by_person = table.groupby(self.people, sort=False)
        return by_person.first().loc[:, by_person.nunique().max() < 2]

    def if_there(self, name: str, kind: str | None = None) -> pd.Series | None:
        """Nobody asked for it, so it need not be there."""
        with suppress(AppError):
            return self.read([name], {name: kind} if kind else {})[0][name]
        return None

    def sites(self, named: Sequence[str]) -> dict[str, pd.Series]:
        """The usual columns for a site, but for those that are `named` anyway."""
        others = (name for name in SITE_COLUMNS if name not in map(column_key, named))
        return {name: values for name in others if (values := self.if_there(name, LEVELS)) is not None}


def _occasions_of(cohort: Cohort) -> pd.DataFrame:
    """A row for each dataset. One that joins several sessions or tasks has none."""
    datasets = cohort.datasets
    people = pd.Series([dataset.participant for dataset in datasets])
    sessions = pd.Series(
        [(label := dataset.entities.get("ses")) and f"ses-{label}" for dataset in datasets], dtype=object
    )
    return pd.DataFrame(
        {
            "session": in_one_spelling(sessions.fillna(""), people, []).where(sessions.notna()),
            "task": [dataset.entities.get("task") for dataset in datasets],
            "condition": cohort.conditions if datasets[0].condition is not None else None,
        },
        dtype=object,
    )


def amounts_in_labels(labels: Sequence[str], column: str) -> dict[str, float]:
    """The number in each label. Labels with several units of time, as 6mo and 3yr, give years."""
    parts = {
        label: re.fullmatch(r"(\D*)(\d+)(\D*)", label.removeprefix("ses-").casefold()) for label in labels
    }
    numbers = {label: float(match[2]) for label, match in parts.items() if match}
    units = {label: (match[1] + match[3]).removesuffix("s") for label, match in parts.items() if match}
    # Zero is zero in any unit.
    distinct = {unit for label, unit in units.items() if numbers[label]}
    if len(numbers) == len(labels) and len(distinct) < 2:
        return numbers
    if len(numbers) == len(labels) and distinct <= YEARS_PER_UNIT.keys():
        log.info("As an amount, %s is in years.", column)
        return {label: number * YEARS_PER_UNIT.get(units[label], 0) for label, number in numbers.items()}
    raise BadData(
        f"{column} cannot be an amount: {listed(labels)} are not each a single number on one scale. Write "
        "the times in a column of sessions.tsv, and name that."
    )


def in_one_spelling(conditions: pd.Series, people: pd.Series, named: Sequence[str]) -> pd.Series:
    """One site's ses-1 is another's ses-01, unless somebody has both. --contrast may use either."""
    conditions = conditions.copy()
    named = [word.casefold() for word in named]
    for _, alike in conditions.groupby(conditions.map(loose_label)):
        if alike.nunique() > 1 and alike.groupby(people).nunique().max() == 1:
            spellings = sorted(
                alike.value_counts().index, key=lambda spelling: spelling.casefold() not in named
            )
            log.warning("%s is taken to be %s.", listed(spellings[1:]), spellings[0])
            conditions[alike.index] = spellings[0]
    return conditions


def _formula_of(settings: Settings, tables: VariableTables) -> Formula | None:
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
    formula = _formula_of(settings, tables)
    named = formula.columns if formula else [*filter(None, [settings.group_column]), *settings.covariates]
    named += [name for name, _ in settings.reference]
    occasions = {key for name in named if (key := column_key(name)) == "session" or not tables.has(name)}
    words = [word.casefold() for contrast in settings.contrast for word in contrast]
    are_runs = any(word.startswith(("ses-", "task-")) for word in words)
    if "condition" in occasions or (words and not are_runs):
        return "condition"
    if settings.baseline or are_runs or occasions & {"session", "task"}:
        return "run"
    tested = (
        columns_in(_tested_terms(formula, settings)) if formula else filter(None, [settings.group_column])
    )
    for name in tested:
        with suppress(AppError):  # a missing column is the group level's to report
            table = tables.find(name, [name])[0]
            if table.path.name != PARTICIPANTS and any(column in table for column in SESSION_COLUMNS):
                return "run"
    return None


def _tested_terms(formula: Formula, settings: Settings) -> list[Term]:
    if settings.test:
        return list(dict.fromkeys(term for text in settings.test for term in formula.find(text)))
    return formula.find(settings.group_column) if settings.group_column else [formula.terms[0]]


def read_design(variables: Variables, settings: Settings) -> GroupDesign:
    formula = _formula_of(settings, variables.tables)
    cohort = variables.cohort
    people = variables.people
    columns = [*filter(None, [settings.group_column]), *settings.covariates]
    if len({column.casefold() for column in columns}) < len(columns):
        raise UsageError("--covariates repeats a column, or the --group-column: name each once.")
    tested = _tested_terms(formula, settings) if formula else []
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
        families, of_blocks = _read_blocks(variables, settings.blocks)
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
        references=_references_of(
            settings.reference, table, [] if formula else sorted(set(conditions) - {""})
        ),
    )
    if formula:
        return _with_model(design, formula, tested, variables, settings)
    design = _with_columns(design, settings.group_column, variables)
    _warn_of_absent_conditions(design.datasets.dropna(), named)
    return design


def with_measured(design: GroupDesign, columns: Sequence[str], variables: Variables) -> GroupDesign:
    """After the decomposition, the `columns` that waited for it get their values."""
    table = variables.read(columns, {})[0]
    _warn_of_gaps(variables, table)
    return replace(design, table=design.table.assign(**dict(table.items())))


def _with_columns(design: GroupDesign, group: str | None, variables: Variables) -> GroupDesign:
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
    _warn_of_lone_levels(steady.drop(columns=[group], errors="ignore"))
    _warn_of_gaps(variables, design.table)
    return replace(
        design, datasets=design.datasets.assign(condition=conditions), table=table, group_column=group
    )


def _with_model(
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
    _warn_of_lone_levels(steady.drop(columns=[variable.name for variable in candidates], errors="ignore"))
    baseline = None
    used = pd.Series(True, people.index)
    if settings.baseline:
        variables.occasion("session", as_amount=False)  # there must be some
        baseline = _level_named(settings.baseline, sorted(sessions.dropna().unique()), "--baseline")
        used = sessions != baseline
        if left_out := set(people) - (set(people[used]) & set(people[~used])):
            log.warning(
                "Left out of the tests, for lack of %s or of another session: %s.",
                baseline,
                listed(sorted(left_out)),
            )
    _warn_of_gaps(variables, table[used])
    held = sessions[used].groupby(people).agg(frozenset)
    if held.nunique() > 1 and held.map(len).max() > 1 and len(steady.columns) == len(table.columns):
        log.warning(
            "People differ in which sessions they have, and those are averaged. Add `session` to --model."
        )
    stated = StatedModel(formula, tested, variables.occasions, baseline)
    return replace(design, group_column=group, stated=stated)


def _references_of(
    given: Sequence[tuple[str, str]], table: pd.DataFrame, conditions: list[str]
) -> References:
    """Without a model, `session`, `task` and `condition` stand for the `conditions`."""
    found: dict[str, str | float] = {}
    for name, level in given:
        column = next((known for known in table if column_key(known) == column_key(name)), None)
        option = f"--reference {name}"
        if column is None and conditions and column_key(name) in OCCASIONS:
            found[name] = _level_named(level, conditions, option)
        elif column is None:
            raise UsageError(f"{option}: the model has no such column. It has {listed(table) or 'none'}.")
        elif table[column].dtype == "category":
            found[column] = _level_named(level, list(table[column].cat.categories), option)
        elif is_number(level):
            found[column] = to_number(level)
        else:
            raise UsageError(
                f"{option}: that is an amount, so give the number to centre it at, not {level!r}."
            )
    return found


def _level_named(text: str, levels: Sequence[str], option: str) -> str:
    """`1` is the session ses-01 too."""

    def loosely(level: str) -> str:
        return loose_label(re.sub("^(ses|task)-", "", level_key(level)))

    for key in (level_key, loosely):
        if len(found := [level for level in levels if key(level) == key(text)]) == 1:
            return found[0]
    raise UsageError(f"{option}: there is no level {text!r}. Choose among {listed(levels)}.")


def _warn_of_gaps(variables: Variables, table: pd.DataFrame) -> None:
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


def _warn_of_absent_conditions(datasets: pd.DataFrame, named: Sequence[str]) -> None:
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
                condition,
                listed(absent),
            )


def _warn_of_lone_levels(covariates: pd.DataFrame) -> None:
    for column, values in covariates.select_dtypes("category").items():
        if len(alone := values[values.notna() & ~values.duplicated(keep=False)]):
            log.warning(
                "Nobody shares the level of %r with %s, who therefore add nothing to the tests. Check the "
                "spelling, or set --column-types %s=amount.",
                column,
                listed(f"{person} ({level})" for person, level in alone.items()),
                column,
            )


def _read_blocks(variables: Variables, column: str) -> tuple[pd.Series, list[str]]:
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
            sizes.iloc[0],
            sizes.index[0],
            column,
        )
    return numbers.mask(alone, -1 - np.arange(len(numbers))).rename(column), accounts
