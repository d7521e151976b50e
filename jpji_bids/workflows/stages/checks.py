"""Checks: is each finding there in every site, with motion adjusted, and in other analyses?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jpji_bids.files.tables import column_key
from jpji_bids.inputs.column_types import AMOUNT
from jpji_bids.outputs.statistics import CHECK_COLUMNS, ContrastRecord
from jpji_bids.stats.confounding import Rival
from jpji_bids.stats.design import Contrast, GroupDesign
from jpji_bids.stats.family import refitted
from jpji_bids.stats.tester import Test
from jpji_bids.workflows.stages.compare import Comparison, Other
from jpji_bids.workflows.stages.variables import Variables

MOTION_COLUMNS = ("mean_fd", "image_motion")  # the first that is known


@dataclass(frozen=True)
class Checks:
    """All that the findings are held against."""

    design: GroupDesign
    variables: Variables
    maps: np.ndarray  # of the shared sources
    rivals: Sequence[Rival]
    others: Sequence[Other]

    @cached_property
    def factors(self) -> pd.DataFrame:
        """A row for each participant: the site, and the named columns with levels that do not change."""
        table = self.design.table.assign(**self.variables.sites(self.design.columns)).select_dtypes(
            "category"
        )
        by_person = table.groupby(self.variables.people)
        return by_person.first().loc[:, by_person.nunique().max() < 2]

    @cached_property
    def motion(self) -> pd.Series | None:
        """Each dataset's; None if it is unknown, or in the model already."""
        if any(column_key(name).endswith(MOTION_COLUMNS) for name in self.design.columns):
            return None
        found = (self.variables.if_there(name, AMOUNT) for name in MOTION_COLUMNS)
        return next((motion for motion in found if motion is not None), None)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        return [Comparison(other, self.maps, self.variables.cohort.space) for other in self.others]

    def table(
        self, contrast: Contrast, record: ContrastRecord, tests: Sequence[Test], effects: pd.Series
    ) -> pd.DataFrame:
        """A row for each of the significant `tests` and each check. `effects` are theirs."""
        rows = []
        for about, found in self.each(contrast, record, tests, effects) if tests else ():
            rows += [
                test.question.as_row() | about | figures for test, figures in zip(tests, found, strict=True)
            ]
        table = pd.DataFrame(rows, columns=CHECK_COLUMNS)
        table = table.astype({name: "Int64" for name in table if name.endswith(("source", "participants"))})
        return table.iloc[np.argsort(np.arange(len(table)) % max(len(tests), 1), kind="stable")]

    def each(
        self, contrast: Contrast, record: ContrastRecord, tests: Sequence[Test], effects: pd.Series
    ) -> Iterator[tuple[dict[str, str], Iterator[dict]]]:
        for column in (name for name in self.factors if name not in contrast.about):
            levels, model = (
                self.factors[column].reindex(contrast.row_people),
                contrast.model_without([column]),
            )
            for level in levels.cat.remove_unused_categories().cat.categories if levels.nunique() > 1 else ():
                about = {"check": "within", "against": column, "level": level}
                yield about, refitted(contrast, tests, model, (levels == level).to_numpy())
        if self.motion is not None:
            moved = contrast.weights @ (self.motion - self.motion.mean()).to_numpy(float)
            model = contrast.model.adjusting_for(np.nan_to_num(moved))
            about = {"check": "adjusted", "against": str(self.motion.name)}
            yield about, refitted(contrast, tests, model, np.isfinite(moved))
        for comparison in self.comparisons:
            yield (
                {"check": "compared", "against": comparison.other.name},
                comparison.looked_up(record, tests, effects),
            )
