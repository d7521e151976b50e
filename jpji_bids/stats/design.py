"""What is known of a study's people, and the contrasts that are asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.errors import counted
from jpji_bids.stats.design_matrix import References
from jpji_bids.stats.formula import Formula, Term, columns_in
from jpji_bids.stats.linear import Model

OCCASIONS = ("session", "task", "condition")  # the columns that come from the datasets' names
MOST_FOR_ALL_PAIRS = 4  # levels
FEWEST_BLOCKS = 6  # whose signs can be flipped in over 20 ways
TASK = "task"

Conditions = tuple[tuple[str, ...], tuple[str, ...]]  # the first minus the second; none at all means all


@dataclass(frozen=True)
class StatedModel:
    """--model, --test and --baseline."""

    formula: Formula
    tested: Sequence[Term]
    occasions: pd.DataFrame  # each dataset's session, task and condition; a person's runs in one are a visit
    baseline: str | None = None  # a session


@dataclass(frozen=True)
class GroupDesign:
    datasets: pd.DataFrame  # a row for each: participant_id, and condition, which may be the same in all
    table: pd.DataFrame  # a row for each dataset: the columns that the user named, as they were read
    group_column: str | None = None  # of the table
    blocks: pd.Series | None = None  # by participant, and named after its column
    accounts: Sequence[str] = ()  # how each column was read
    references: References = field(default_factory=dict)
    stated: StatedModel | None = None
    columns: Sequence[str] = ()  # all that the user named

    @property
    def people(self) -> pd.Series:
        """Each dataset's."""
        return self.datasets["participant_id"]

    @property
    def conditions(self) -> list[str]:
        return sorted(self.datasets["condition"].dropna().unique())

    @property
    def covariates(self) -> list[str]:
        """The columns that are not tested."""
        tested = columns_in(self.stated.tested) if self.stated else [self.group_column]
        return [str(name) for name in self.table if name not in tested]

    @cached_property
    def group_values(self) -> pd.Series:
        """By participant: their level in the group column, or their mean."""
        if self.group_column is None:
            return pd.Series(dtype=object)
        values = self.table[self.group_column].groupby(self.people, sort=False)
        return values.first() if self.table[self.group_column].dtype == "category" else values.mean()

    @property
    def groups(self) -> pd.Series | None:
        """The same, if they are levels."""
        return self.group_values if self.group_values.dtype == "category" else None


@dataclass(frozen=True, eq=False)
class Contrast:
    """Datasets are averaged or subtracted into observations, and those are combined into the model's rows.

    Except in a model of repeated measures, both are simply the participants.
    """

    name: str
    kind: str  # groups, levels (an F test), slope, conditions, interaction or task
    observations: pd.DataFrame  # participant_id; and for charts, `group` (a level or an amount) and `score`
    averages: csr_array  # observations x datasets
    model: Model
    directions: tuple[str, str]  # what a positive and a negative effect mean
    conditions: Conditions = ((), ())
    group_name: str | None = None  # of the observations' `group`
    about: Sequence[str] = ()  # the columns that make the comparison; the others only adjust it
    nuisance_columns: Sequence[Sequence[str]] = ()  # what each column of the model's nuisance is made of
    adjusted_for: Sequence[str] = ()  # in words
    amounts: Sequence[str] = ()  # those whose slope is tested
    unit: float | None = None  # their standard deviation, if that is not the tested regressor's
    combine: csr_array | None = None  # rows x observations
    people: pd.DataFrame | None = None  # with `combine`: the observations, by what stays within a person
    within: bool = False  # is a row a change within a person?
    baseline: csr_array | None = None  # observations x datasets: the person's own value to adjust for
    # If the scans' lengths differ along it, they are a covariate, or all are measured in windows.
    length_adjusted: bool = False
    window: int | None = None

    @property
    def participants(self) -> list[str]:
        return list(self.observations["participant_id"].unique())

    @cached_property
    def row_people(self) -> np.ndarray:
        """Each row's participant; None for a row that pools several."""
        people = self.observations["participant_id"].to_numpy(object)
        if self.combine is None:
            return people
        owners = (set(people[visits]) for visits in np.split(self.combine.indices, self.combine.indptr[1:-1]))
        return np.array(
            [persons.pop() if len(persons) == 1 else None for persons in owners][: self.combine.shape[0]],
            object,
        )

    @cached_property
    def weights(self) -> csr_array:
        """Rows x datasets."""
        return self.averages if self.combine is None else (self.combine @ self.averages).astype(np.float32)

    def rows(self, observed: np.ndarray) -> np.ndarray:
        """From observations x anything. A row is NaN if an observation that it needs is."""
        if self.combine is None:
            return observed
        return np.round(self.combine @ observed, 9)  # or no change would leave rounding error to test

    def by_person(self, values: np.ndarray) -> pd.DataFrame:
        """The people, each with the `value` of their row.

        In an F test within people a person has several, which count in the direction of the effect.
        """
        if self.people is None:
            return self.observations.assign(value=values)
        rows = pd.Series(values, self.row_people)
        if rows.index.dropna().has_duplicates:
            tested = self.model.tested_basis
            rows *= np.sign(tested @ (np.nan_to_num(values) @ tested))
        return self.people.assign(value=self.people["participant_id"].map(rows.groupby(level=0).mean()))

    def count_people(self, observed: np.ndarray, rows: np.ndarray) -> int:
        """In the model of one test. Somebody with a single visit is in it, though they have no change."""
        if self.combine is None:
            return int(np.isfinite(rows).sum())
        with_rows = set(self.row_people[np.isfinite(rows)]) - {None}
        return len(with_rows) + int(np.isfinite(observed[self.rowless]).sum())

    @cached_property
    def rowless(self) -> np.ndarray:
        """For each person who has no row, the place of their first observation."""
        people = self.observations["participant_id"]
        return np.flatnonzero(~people.isin(self.row_people) & ~people.duplicated())

    @property
    def without_change(self) -> list[str]:
        return self.observations["participant_id"].iloc[self.rowless].tolist()

    def model_without(self, columns: Sequence[str]) -> Model:
        kept = [not set(names) & set(columns) for names in self.nuisance_columns]
        return replace(self.model, nuisance=self.model.nuisance[:, np.array(kept, bool)])

    @property
    def covariates(self) -> list[str]:
        return [name for name in dict.fromkeys(chain(*self.nuisance_columns)) if name not in self.about]


def in_blocks(contrast: Contrast, blocks: pd.Series | None) -> tuple[Contrast, str | None]:
    """With the rows of a family or a person marked as not independent; and why it cannot be tested so."""
    people = pd.Series(contrast.row_people)
    numbers = pd.factorize(people if blocks is None else people.map(blocks))[0]
    count = numbers.max() + 1
    model = replace(contrast.model, blocks=np.where(numbers < 0, count + np.arange(len(numbers)), numbers))
    if blocks is None:
        return replace(contrast, model=model), None
    if count >= FEWEST_BLOCKS and model.can_be_tested:
        return replace(contrast, model=model), None
    return contrast, (
        f"{contrast.name!r} cannot be permuted with --blocks {blocks.name}, which makes "
        f"{counted(count, 'block')}: it takes {FEWEST_BLOCKS}, and two in each group. Blocks are for "
        "families and the like; give a site or a scanner as --covariates."
    )
