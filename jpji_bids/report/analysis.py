"""What the group report is made from: the group level's files, read back."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.measures import all_measures
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results, read_own_table
from jpji_bids.outputs.statistics import read_summary
from jpji_bids.report.charts import GREY, PALETTE
from jpji_bids.spaces import open_image

NEARLY_ALL = 0.9
MOST_SHOWN = 100


@dataclass(frozen=True)
class Analysis:
    cohort: Cohort
    results: Results
    statistics: dict[str, Any]
    tests: pd.DataFrame
    types: pd.DataFrame
    features: pd.DataFrame

    @cached_property
    def datasets(self) -> pd.DataFrame:
        """The datasets table, with each participant's `group` and `subgroup`."""
        table = self.results.datasets.merge(self.results.subgroups)
        return table.assign(group=table["participant_id"].map(self.statistics["Groups"]))

    @cached_property
    def sources(self) -> pd.DataFrame:
        """All templates; of sources that were found, not those that only one of several people holds."""
        table, fewest = self.results.sources, min(2, len(self.cohort.participants))
        return table if self.results.record.templates else table[table["n_participants"] >= fewest]

    @cached_property
    def shown(self) -> pd.DataFrame:
        """The most widely held of those, ordered by network, with the noise last."""
        table = self.sources.head(MOST_SHOWN)
        networks = table["label"].str.replace("^(left|right) |^peak .*", "", regex=True).str.casefold()
        return table.iloc[np.lexsort((networks.to_numpy(str), table["kind"] == "noise"))]

    @cached_property
    def titles(self) -> list[str]:
        return [f"{row.source} \N{MIDDLE DOT} {row.label}" for row in self.results.sources.itertuples()]

    @cached_property
    def has_anatomy(self) -> bool:
        return bool((self.results.sources["kind"] == "network").any())

    def maps_in(self, path: Path) -> np.ndarray:
        return self.cohort.space.read(open_image(path))

    @property
    def personal_sources(self) -> int:
        """How many sources only one person's datasets share."""
        return len(self.results.sources) - len(self.sources)

    @cached_property
    def significant(self) -> pd.DataFrame:
        """By finding, each with its likeliest cause first."""
        rows = self.tests[self.tests["finding"].notna()]
        order = rows["test"].map(list(all_measures()).index).to_numpy(int)
        return rows.iloc[np.lexsort((-rows["statistic"].abs(), order, rows["finding"]))]

    @cached_property
    def found_sources(self) -> list[int]:
        """Those with a finding, in the findings' order."""
        return self.significant[["source", "other_source"]].stack().dropna().astype(int).unique().tolist()

    @cached_property
    def clusters(self) -> dict[str, pd.DataFrame]:
        """Of each contrast in which a map differs."""
        labels = self.significant.loc[self.significant["test"] == "map", "contrast"].unique()
        return {label: read_own_table(self.cohort.outputs.of_contrast(label)["clusters"]) for label in labels}

    @cached_property
    def held(self) -> np.ndarray:
        return self.results.decided == 1

    @cached_property
    def group_rows(self) -> dict[str, tuple[np.ndarray, str]]:
        """For charts: the datasets and colour of each group, else of each subgroup, else of all."""
        if levels := self.statistics["Levels"]:
            rows = {level: (self.datasets["group"] == level).to_numpy() for level in levels}
        else:
            numbers = self.datasets["subgroup"]
            rows = {f"subgroup {n:.0f}": (numbers == n).to_numpy() for n in sorted(set(numbers.dropna()))}
        coloured = {name: (own, PALETTE[n % len(PALETTE)]) for n, (name, own) in enumerate(rows.items())}
        if not rows:
            return {"all datasets": (np.ones(len(self.datasets), bool), PALETTE[0])}
        rest = ~np.any(list(rows.values()), axis=0)
        return coloured | ({"(none)": (rest, GREY)} if rest.any() else {})

    @property
    def noun(self) -> str:
        return "participant" if len(self.datasets) == len(self.cohort.participants) else "dataset"


def read_analysis(cohort: Cohort, results: Results) -> Analysis:
    tables = (read_own_table(cohort.outputs[kind]) for kind in ("types", "features"))
    return Analysis(cohort, results, *read_summary(cohort.outputs), *tables)
