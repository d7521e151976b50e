"""From the user's columns to the design: what belongs to a person, and what to a session."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import BadData, UsageError, listed
from jpji_bids.files.names import loose_label
from jpji_bids.files.tables import column_key
from jpji_bids.inputs.column_types import BLOCKS
from jpji_bids.inputs.participants import read_variables
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.settings import Settings
from jpji_bids.stats.contrasts import MOST_FOR_ALL_PAIRS, GroupDesign

FEWEST_IN_ODD_BLOCK = 4

log = logging.getLogger(__name__)


def read_design(cohort: Cohort, folders: Sequence[Path], settings: Settings) -> GroupDesign:
    group, blocks = settings.group_column, settings.blocks
    columns = [*filter(None, [group]), *settings.covariates]
    if len({column.casefold() for column in columns}) < len(columns):
        raise UsageError("--covariates repeats a column, or the --group-column: name each once.")
    people = pd.Series([dataset.participant for dataset in cohort.datasets])
    conditions = pd.Series([condition or "" for condition in cohort.conditions], dtype=object)
    named = [word for words in settings.contrast for word in words]
    if cohort.datasets[0].condition is None:
        conditions = in_one_spelling(conditions, people, named)
    kinds = dict(settings.column_types)
    if unused := [name for name in kinds if column_key(name) not in map(column_key, columns)]:
        raise UsageError(f"--column-types names {listed(unused)}, which is no --group-column or covariate.")
    table, accounts = by_dataset(cohort, folders, columns, kinds)
    families = None
    if blocks:
        families, of_blocks = read_blocks(cohort, folders, blocks)
        accounts += of_blocks
    for account in accounts:
        log.info("Column %s", account)
    gaps = table.columns[table.isna().any()]
    changes = [column for column in table if table[column].groupby(people).nunique().max() > 1]
    if group in changes and table[group].dtype == "category":
        if cohort.datasets[0].condition is not None:
            raise BadData(
                f"{group!r} changes between a person's sessions, and the runs are also cut by condition: "
                "choose one --session-label, or use --unit run."
            )
        log.info("%r changes between a person's sessions, so its levels are compared within people.", group)
        conditions, table = table[group].astype(object), table.drop(columns=group)
        changes, group = [column for column in changes if column != group], None
    changing = as_numbers(table[changes])
    variables = table.drop(columns=changes).groupby(people, sort=False).first()
    variables = variables.join(changing.groupby(people).mean()).reindex(cohort.participants)
    warn_of_lone_levels(variables.loc[:, variables.columns != group])
    incomplete = changing.isna().any(axis=1) | conditions.isna()
    left_out = list(variables.index[variables.isna().any(axis=1)])
    left_out += [one.name for one in np.array(cohort.datasets)[incomplete] if one.participant not in left_out]
    if left_out:
        log.warning("Left out of the tests, for a missing value of %s: %s.", listed(gaps), listed(left_out))
    datasets = pd.DataFrame({"participant_id": people, "condition": conditions})
    warn_of_absent_conditions(datasets.dropna(), named)
    return GroupDesign(datasets, variables, group, families, changing, accounts)


def in_one_spelling(conditions: pd.Series, people: pd.Series, named: Sequence[str]) -> pd.Series:
    """One site's ses-1 is another's ses-01, unless somebody has both. --contrast may use either."""
    conditions, named = conditions.copy(), [word.casefold() for word in named]
    for _, alike in conditions.groupby(conditions.map(loose_label)):
        if alike.nunique() > 1 and alike.groupby(people).nunique().max() == 1:
            spellings = sorted(alike.value_counts().index, key=lambda one: one.casefold() not in named)
            log.warning("%s is taken to be %s.", listed(spellings[1:]), spellings[0])
            conditions[alike.index] = spellings[0]
    return conditions


def warn_of_absent_conditions(datasets: pd.DataFrame, named: Sequence[str]) -> None:
    everyone, named = set(datasets["participant_id"]), [word.casefold() for word in named]
    holders = datasets.groupby("condition")["participant_id"].agg(set)
    for condition, own in holders.items():
        is_compared = condition.casefold() in named if named else len(holders) <= MOST_FOR_ALL_PAIRS
        if is_compared and (absent := sorted(everyone - own)):
            log.warning("Left out of the contrasts of %s, which they lack: %s.", condition, listed(absent))


def by_dataset(
    cohort: Cohort, folders: Sequence[Path], columns: Sequence[str], kinds: Mapping[str, str]
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each dataset, and how the columns were read. Joined sessions get the mean of an amount."""
    owners, visits = [], []
    for k, dataset in enumerate(cohort.datasets):
        for session in dict.fromkeys(run.get("ses") for run in dataset.run_entities):
            owners.append(k)
            visits.append((dataset.participant, session))
    distinct = {visit: row for row, visit in enumerate(dict.fromkeys(visits))}
    read = read_variables(folders, columns, list(distinct), kinds)
    table = read.values.iloc[[distinct[visit] for visit in visits]].set_axis(owners)
    found = pd.DataFrame(index=range(len(cohort.datasets)))
    for column, values in table.items():
        own = values.groupby(level=0)
        if values.dtype == "category" and own.nunique().max() > 1:
            joined = cohort.datasets[own.nunique().idxmax()].name
            raise BadData(
                f"{column!r} differs between the sessions joined in {joined}: run both levels with --unit "
                "run, or with one --session-label."
            )
        found[column] = own.first() if values.dtype == "category" else own.mean()
    return found, read.accounts


def warn_of_lone_levels(covariates: pd.DataFrame) -> None:
    for column, values in covariates.select_dtypes("category").items():
        if len(alone := values[values.notna() & ~values.duplicated(keep=False)]):
            log.warning(
                "Nobody shares the level of %r with %s, who therefore add nothing to the tests. Check the "
                "spelling, or set --column-types %s=amount.",
                *(column, listed(f"{person} ({level})" for person, level in alone.items()), column),
            )


def as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Levels become an indicator for each but the first."""
    numbers = pd.get_dummies(table, prefix_sep=" = ", drop_first=True, dtype=float) if table.size else table
    return numbers.mask(table.isna().any(axis=1), axis=0) if table.size else numbers


def read_blocks(cohort: Cohort, folders: Sequence[Path], column: str) -> tuple[pd.Series, list[str]]:
    """For each participant, a number that their block shares; and how the column was read."""
    people = [dataset.participant for dataset in cohort.datasets]
    table, accounts = by_dataset(cohort, folders, [column], {column: BLOCKS})
    own = table[column].groupby(np.array(people), sort=False)
    if own.nunique().max() > 1:
        raise BadData(
            f"--blocks {column} differs between the sessions of {own.nunique().idxmax()}: keep one value."
        )
    numbers = own.first().cat.codes.astype(int)
    if (alone := numbers < 0).any():
        log.warning(
            "Taken as independent, for a missing value of %r: %s.", column, listed(numbers.index[alone])
        )
    sizes = own.first().value_counts()
    if len(sizes) > 1 and sizes.iloc[0] >= max(FEWEST_IN_ODD_BLOCK, 2 * sizes.iloc[1] + 1):
        log.warning(
            "%d participants share %s in %r, far more than in any other block. If it stands for a missing "
            "value, write n/a.",
            *(sizes.iloc[0], sizes.index[0], column),
        )
    return numbers.mask(alone, -1 - np.arange(len(numbers))).rename(column), accounts
