"""Each dataset's value in the columns that the user names: those of their tables, and the app's own."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import AppError, BadData, listed
from jpji_bids.files.names import loose_label, natural_order
from jpji_bids.files.tables import column_key
from jpji_bids.inputs.column_types import AMOUNT, LEVELS, YEARS_PER_UNIT
from jpji_bids.inputs.participants import VariableTables, read_variables
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.outputs.stored import Cohort
from jpji_bids.stats.design import OCCASIONS

SITE_COLUMNS = ("site", "site_id", "scanner")  # they count even if the model does not name them
# The columns of datasets.tsv that a model may name.
MEASURED = ["mean_fd", "n_volumes", "volumes_kept", "rank", "model_order", "n_components", "mask_coverage"]
MEASURED += ["quality", *SCAN_COLUMNS]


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
        return occasions_of(self.cohort)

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

    def if_there(self, name: str, kind: str) -> pd.Series | None:
        """Nobody asked for it, so it need not be there."""
        with suppress(AppError):
            return self.read([name], {name: kind})[0][name]
        return None

    def sites(self, named: Sequence[str]) -> dict[str, pd.Series]:
        """The usual columns for a site, but for those that are `named` anyway."""
        others = (name for name in SITE_COLUMNS if name not in map(column_key, named))
        return {name: values for name in others if (values := self.if_there(name, LEVELS)) is not None}


log = logging.getLogger(__name__)


def occasions_of(cohort: Cohort) -> pd.DataFrame:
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
