"""What is tested: the questions, each dataset's values and maps, and from those each participant's."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.parallel.threads import slices
from jpji_bids.stats.design import TASK, Contrast


@dataclass(frozen=True, kw_only=True, eq=False)
class MeasureKind:
    """How one measure is tested. The measures themselves are in measures/."""

    name: str  # in the column `test`
    rank: float = 60  # within a finding, a likely cause has a lower rank than what may follow from it
    tested: bool = True  # on its own; measures.tsv has it anyway
    share: float = 1  # of the error rate, beside the other kinds' shares
    passes_share_to: str | None = None  # the kind that gets this one's share once it is significant
    pattern_weight: float = 0  # in its sources' patterns
    is_sum: bool = False  # it sums over many values, and a person's value is their out-of-sample score
    yes_or_no: bool = False  # the values are 0 and 1
    moderated: bool = True  # tests whose values happen to vary little are trusted less
    grows_with_length: bool = False  # it is adjusted for the scans' lengths, if those differ
    is_log_size: bool = False  # an effect is a percentage, and a change in most sources points to the scans
    of_task: bool = False  # zero means no response, so its mean is tested too

    # A copy that comes back from another machine is the same kind.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeasureKind) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)


@dataclass(frozen=True)
class Question:
    """What one test is about."""

    kind: MeasureKind
    source: int | None  # None if it is about the whole dataset
    other_source: int | None = None
    term: str | None = None

    @property
    def test(self) -> str:
        return self.kind.name

    @property
    def sources(self) -> set[int]:
        return {source for source in (self.source, self.other_source) if source is not None}

    def as_row(self) -> dict[str, object]:
        return {
            "test": self.test,
            "source": self.source,
            "other_source": self.other_source,
            "term": self.term,
        }


@dataclass(frozen=True, kw_only=True)
class DynamicQuestion(Question):
    """It carries its confound: the same measure in stationary data."""

    stationary: np.ndarray = field(compare=False)  # for each dataset


@dataclass(frozen=True)
class Values:
    """Of one measure. A NaN leaves the row out of that test."""

    kind: MeasureKind
    questions: Sequence[Question]
    table: np.ndarray  # datasets x questions
    one_term_each: bool = False  # datasets were cut by condition, and each has only its own trial type
    covariates: np.ndarray | None = None  # datasets x what only this measure is adjusted for

    def where(self, kept: Sequence[bool] | np.ndarray) -> "Values":
        places = np.flatnonzero(kept)
        return replace(
            self, questions=[self.questions[n] for n in places.tolist()], table=self.table[:, places]
        )

    def about(self, sources: Collection[int]) -> "Values":
        """Only these sources, and the pairs among them."""
        return self.where([question.sources.issubset(sources) for question in self.questions])


def pattern_parts(measures: Sequence[Values], sources: Sequence[int]) -> Iterator[list[Values]]:
    """For each source, the values that go into its pattern. They are NaN where one of their sources is.

    The other sources' connections with a lacking source would otherwise make all of them differ.
    """
    parts = [values for values in measures if values.kind.pattern_weight and values.questions]
    ends = [
        np.array([(min(asked.sources), max(asked.sources)) for asked in values.questions]) for values in parts
    ]
    lacking = np.zeros((len(parts[0].table) if parts else 0, max(sources, default=0) + 1), bool)
    for values, pairs in zip(parts, ends, strict=True):
        alone = pairs[:, 0] == pairs[:, 1]
        lacking[:, pairs[alone, 0]] |= np.isnan(values.table[:, alone])
    for source in sources:
        found = []
        for values, pairs in zip(parts, ends, strict=True):
            kept = values.where(chosen := (pairs == source).any(axis=1))
            found.append(
                replace(kept, table=np.where(lacking[:, pairs[chosen]].any(axis=2), np.nan, kept.table))
            )
        yield [values for values in found if values.questions]


def testable_values(contrast: Contrast, values: Values) -> Values:
    """Those questions that the contrast can ask."""
    if not values.kind.of_task:
        return values.where([contrast.kind != TASK] * len(values.questions))
    if values.one_term_each and contrast.kind != TASK:
        questions = list(dict.fromkeys(replace(question, term=None) for question in values.questions))
        levels = np.nansum(values.table.reshape(len(values.table), -1, len(questions)), axis=1)
        return Values(values.kind, questions, levels)
    # A trial type of one task cannot be compared with another task.
    return values.where(np.isfinite(differences(contrast.averages, values.table)).any(axis=0))


def differences(weights: csr_array, values: np.ndarray) -> np.ndarray:
    """The mean of a participant's known values on the first side, less that on the second if there is one.

    Weights such as thirds leave rounding error where the result is zero, and a test would find it.
    """
    first, second = (_known_mean(side.maximum(0), values.astype(float)) for side in (weights, -weights))
    return np.round(first - second if weights.min() < 0 else first, 6)


def _known_mean(weights: csr_array, values: np.ndarray) -> np.ndarray:
    """Rows x columns: the weighted mean of the datasets x columns of values that are not NaN."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return (weights @ np.nan_to_num(values)) / (weights @ np.isfinite(values))


MOST_VALUES = 2**24  # of one piece


class Maps(Protocol):
    """One source's datasets x voxels: an array, or a file that gives some columns at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, where: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class WithoutGaps:
    """Where a dataset lacks parcels, each NaN is the mean of the others, so that a gap is no difference."""

    maps: Maps

    @property
    def shape(self) -> tuple[int, ...]:
        return self.maps.shape

    def __getitem__(self, where: Any) -> np.ndarray:
        values = self.maps[where]
        known = np.nan_to_num(values)
        means = known.sum(axis=0) / np.maximum(np.count_nonzero(known, axis=0), 1)
        return np.where(np.isnan(values), means, values).astype(np.float32)


def voxel_pieces(maps: Maps) -> list[slice]:
    """They depend on the study alone, so that rounding does not depend on the machine."""
    return slices(maps.shape[1], max(1, MOST_VALUES // maps.shape[0]))
