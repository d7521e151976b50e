"""What the group report is made from: the group level's files, read back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage

from jpji_bids.measures import all_measures
from jpji_bids.measures.connectivity import connectivity
from jpji_bids.outputs.results import Results, read_output_table
from jpji_bids.outputs.statistics import StatisticsRecord
from jpji_bids.outputs.stored import Cohort
from jpji_bids.report.brain import Brain
from jpji_bids.report.charts import GREY, INK, PALETTE
from jpji_bids.spaces import open_image
from jpji_bids.stats.wording import level_words

MOST_CARDS = 100  # of sources without a finding
ENOUGH_DATASETS = 50  # to order the sources by
FEWEST_DESCRIBED = 3  # people
EARLIER_STUDY = "an earlier analysis with jpji-bids"


@dataclass(frozen=True)
class ReportData:
    cohort: Cohort
    results: Results
    courses: Sequence[np.ndarray]  # each dataset's volumes x sources
    statistics: StatisticsRecord
    tests: pd.DataFrame
    source_maps: dict[int, Any] = field(default_factory=dict)  # each is cut and painted only once

    @cached_property
    def datasets(self) -> pd.DataFrame:
        """The datasets table, with each participant's `group` and `subgroup`."""
        table = self.results.datasets.merge(self.results.subgroups)
        return table.assign(group=table["participant_id"].map(self.statistics.groups))

    @cached_property
    def sources(self) -> pd.DataFrame:
        """All templates; of sources that were found, not those that only one of several people holds."""
        fewest = 0 if self.results.record.templates else min(2, len(self.cohort.participants))
        return self.results.sources[self.results.sources["n_participants"] >= fewest]

    @cached_property
    def shown(self) -> pd.DataFrame:
        """The most widely held of those and all with a finding, ordered by network, with the noise last."""
        table = self.sources
        table = table[(np.arange(len(table)) < MOST_CARDS) | table["source"].isin(self.found_sources)]
        # A name by the peak tells no network. Then, and within a network, what is correlated stands together.
        networks = table["label"].str.replace("^(left|right) |^peak .*", "", regex=True).str.casefold()
        places = self._dendrogram_places(table["source"].tolist())
        return table.iloc[np.lexsort((places, networks.to_numpy(str), table["kind"] == "noise"))]

    def _dendrogram_places(self, sources: list[int]) -> np.ndarray:
        """Each source's place among the leaves, by average linkage on the time courses' mean correlations."""
        if len(sources) < 3:
            return np.arange(len(sources))
        sample = self.courses[:: 1 + len(self.courses) // ENOUGH_DATASETS]
        mean = np.mean([connectivity(courses, "correlation") for courses in sample], axis=0)
        distances = (1 - mean[np.ix_(sources, sources)])[np.triu_indices(len(sources), 1)].clip(0)
        return np.argsort(leaves_list(linkage(distances, "average", optimal_ordering=True)))

    @cached_property
    def featured(self) -> list[int]:
        """Those of the shown sources that are not folded away. A finding is never hidden, even in noise."""
        table = self.shown
        return table["source"][(table["kind"] != "noise") | table["source"].isin(self.found_sources)].tolist()

    @cached_property
    def personal(self) -> list[int]:
        """The sources that only one person's datasets share."""
        return self.results.sources["source"].drop(self.sources.index).tolist()

    @cached_property
    def source_rows(self) -> list[Any]:
        return list(self.results.sources.itertuples())

    @cached_property
    def titles(self) -> list[str]:
        return [f"{row.source} \N{MIDDLE DOT} {row.label}" for row in self.source_rows]

    def marked_title(self, source: int) -> str:
        title = f"★ {self.titles[source]}" if source in self.found_sources else self.titles[source]
        return f"{title} (noise)" if self.source_rows[source].kind == "noise" else title

    @cached_property
    def overruled(self) -> dict[int, dict[str, str]]:
        """By source, the `label` and the `kind` that --labels set."""
        rows = self.results.sources.dropna(subset="overruled").iterrows()
        return {int(n): {key: row[key] for key in row["overruled"].split(", ")} for n, row in rows}

    @property
    def templates(self) -> str | None:
        return _in_words(self.results.record.templates)

    @property
    def named_from(self) -> str | None:
        return _in_words(self.results.record.labelled_from)

    @cached_property
    def brain(self) -> Brain | None:
        space = self.cohort.space
        return Brain(space, self.cohort.entities.get("space")) if space.located else None

    @cached_property
    def column_names(self) -> list[str] | None:
        """If each column has a name of its own, as parcels do."""
        names = self.cohort.space.structures().tolist()
        return names if len(set(names)) > len(names) / 2 else None

    def maps_in(self, path: Path) -> np.ndarray:
        return self.cohort.space.read(open_image(path))

    def contrast_table(self, label: str, kind: str) -> pd.DataFrame:
        return read_output_table(self.cohort.outputs.of_contrast(label)[kind])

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
        """Of each contrast in which a map differs. Without a geometry there are none."""
        labels = self.significant.loc[self.significant["test"] == "map", "contrast"].unique()
        paths = {label: self.cohort.outputs.of_contrast(label)["clusters"] for label in labels}
        return {label: read_output_table(path) for label, path in paths.items() if path.exists()}

    def clusters_of(self, label: str, source: int) -> pd.DataFrame:
        table = self.clusters.get(label, pd.DataFrame(columns=["source"]))
        return table[table["source"] == source]

    @cached_property
    def groups(self) -> dict[str, tuple[np.ndarray, str]]:
        """The datasets and the colour of each level of the group column."""
        colours = zip(self.statistics.levels or (), cycle(PALETTE))
        return {level: ((self.datasets["group"] == level).to_numpy(), colour) for level, colour in colours}

    @cached_property
    def group_rows(self) -> dict[str, tuple[np.ndarray, str]]:
        """For charts: those under their names in words, else the like of each subgroup, else of all."""
        rows = {level_words(str(self.statistics.group_column), key): row for key, row in self.groups.items()}
        if not rows:
            numbers = self.datasets["subgroup"]
            for number, colour in zip(sorted(set(numbers.dropna())), cycle(PALETTE)):
                rows[f"subgroup {number:.0f}"] = (numbers == number).to_numpy(), colour
        if not rows:
            return {"all datasets": (np.ones(len(self.datasets), bool), INK)}
        rest = ~np.any([members for members, _ in rows.values()], axis=0)
        return rows | ({"(none)": (rest, GREY)} if rest.any() else {})

    @cached_property
    def noun(self) -> str:
        return "participant" if len(self.datasets) == len(self.cohort.participants) else "dataset"


def _in_words(origin: str | None) -> str | None:
    """The records name an earlier study by its ID, which tells a reader nothing."""
    return EARLIER_STUDY if re.fullmatch("the study [0-9a-f]+", origin or "") else origin
