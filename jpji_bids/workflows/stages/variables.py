"""Each dataset's value in the columns that the user names: those of their tables, and the app's own."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import AppError, BadData, listed
from jpji_bids.files.names import natural_order
from jpji_bids.files.tables import column_key
from jpji_bids.inputs.column_types import AMOUNT, LEVELS
from jpji_bids.inputs.participants import read_variables
from jpji_bids.inputs.variable_tables import VariableTables
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.stats.design import OCCASIONS
from jpji_bids.workflows.stages.sessions import amounts_in_labels, occasions_of

SITE_COLUMNS = ("site", "site_id", "scanner")  # they count even if the model does not name them
# The columns of datasets.tsv. Only the first is known before the decomposition.
MEASURED = ["mean_fd", "n_volumes", "volumes_kept", "rank", "model_order", "n_components", "mask_coverage"]
MEASURED += ["quality", *SCAN_COLUMNS]


class Variables:
    """`measured` is the datasets table. Until there is one, its columns hold made-up values."""

    def __init__(self, cohort: Cohort, folders: Sequence[Path], measured: pd.DataFrame | None = None) -> None:
        self.cohort, self.folders, self.measured = cohort, folders, measured
        self.tables = VariableTables(folders, cohort.participants)
        self.people = pd.Series([dataset.participant for dataset in cohort.datasets])
        self.made_up = False

    def read(self, columns: Sequence[str], kinds: Mapping[str, str]) -> tuple[pd.DataFrame, list[str]]:
        """A row for each dataset, and how the columns were read."""
        builtin = {name: key for name in columns if (key := self.own_key(name))}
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

    def own_key(self, name: str) -> str | None:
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
        if self.measured is not None:
            values = self.measured[key].to_numpy(float)
        elif key == "mean_fd":
            values = np.array([dataset.mean_displacement() for dataset in self.cohort.datasets])
        else:
            self.made_up = True
            return np.random.default_rng(MEASURED.index(key)).uniform(1, 2, len(self.people))
        if np.isnan(values).all():
            raise BadData(
                f"{key} could not be measured in any dataset: leave it out, or give it as a column of "
                "participants.tsv."
            )
        return values

    def of_user(self, columns: Sequence[str], kinds: Mapping[str, str]) -> tuple[pd.DataFrame, list[str]]:
        """Joined sessions get the mean of an amount."""
        datasets, owners, visits = self.cohort.datasets, [], []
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

    def if_there(self, name: str, kind: str) -> pd.Series | None:
        """Nobody asked for it, so it need not be there."""
        with suppress(AppError):
            return self.read([name], {name: kind})[0][name]
        return None

    def sites(self, named: Sequence[str]) -> dict[str, pd.Series]:
        """The usual columns for a site, but for those that are `named` anyway."""
        others = (name for name in SITE_COLUMNS if name not in map(column_key, named))
        return {name: values for name in others if (values := self.if_there(name, LEVELS)) is not None}
