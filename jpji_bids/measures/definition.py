"""What a measure is given, and what it must say about itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.networks.dynamics import RunTiming
from jpji_bids.stats.values import MeasureKind

LEARNING_DATASETS = 500

TaskEffects = Callable[[np.ndarray], dict[str, np.ndarray]]  # from time x sources, to each term's values


@dataclass(frozen=True)
class Choices:
    """The user's choices that measures depend on."""

    connectivity: str = "partial"
    window_seconds: float = 44.0
    n_states: int | None = None  # else it is chosen from the data
    state_sources: Sequence[int] = ()  # the places, among the measured sources, of those that make the states
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Activity:
    """One dataset's shared sources. The vectors have an entry for each source."""

    courses: np.ndarray  # time x sources
    runs: Sequence[RunTiming]  # which divide the time
    presence: np.ndarray  # 1 if it is held, 0 if it is lacking, and NaN if that is undecided
    confidence: np.ndarray  # the probability that it is held
    strength: np.ndarray
    log_amplitude: np.ndarray
    # The parcels that the dataset lacks, and the sources that lie so much in them that they are not tested.
    missing: Sequence[int] = ()
    unseen: np.ndarray | None = None
    # These two are large, and are there only while the dataset is measured.
    dataset: PrincipalComponents | None = None
    shared_maps: np.ndarray | None = None  # sources x voxels, z-scored: the group's
    task: TaskEffects | None = None
    window: int | None = None  # scans of unequal length are measured so many volumes at a time
    choices: Choices = Choices()
    learnt: Mapping[str, Any] = field(default_factory=dict)  # by each measure's `learn`, under its name

    @property
    def lacks(self) -> np.ndarray:
        return self.presence == 0

    def of(self, chosen: list[int]) -> "Activity":
        """Only the sources in these places."""
        return replace(
            self,
            courses=self.courses[:, chosen],
            presence=self.presence[chosen],
            confidence=self.confidence[chosen],
            strength=self.strength[chosen],
            log_amplitude=self.log_amplitude[chosen],
            unseen=None if self.unseen is None else self.unseen[chosen],
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Measure(MeasureKind):
    """A computation and its wording. The fields of `MeasureKind` say how it is tested."""

    # It gives a value for each source, a sources x sources matrix for pairs, one number for the dataset, or
    # sources x voxels. A measure with several terms gives a dictionary of these.
    compute: Callable[[Activity], Any] | None = None
    of: Literal["sources", "pairs", "dataset", "voxels", "patterns"] = "sources"
    subject: str  # starts a finding's sentence, as in "Its amplitude is higher in patients"
    meaning: str  # of a value, for the methods text and the tables' dictionaries
    axis: str | None = None  # the title of a chart of its values, if that is not `name`
    column: str | None = None  # its name in measures.tsv, if that is not `name`
    needs_source: bool = True  # a dataset that lacks a source is left out of that source's tests
    dynamic: bool = False  # it needs --dynamics, and its findings are held against stationary data
    tested_with_dynamics: bool = False  # --dynamics makes it `tested`
    # What it needs to know of the cohort, from all its datasets and without any label.
    learn: Callable[[Sequence[Activity]], Any] | None = None


def learning_sample(activities: Sequence[Activity]) -> list[Activity]:
    """For a slow `learn`. They are drawn by chance, since every second dataset may be of one session."""
    chosen = np.random.default_rng(0).permutation(len(activities))[:LEARNING_DATASETS]
    return [activities[k] for k in sorted(chosen)]


def equal_stretches(volumes: int, length: int | None) -> list[slice]:
    """The fewest evenly spaced stretches of this `length` that cover the dataset.

    Most measures are slightly biased in a short scan. A longer one gets the same bias, and loses no volume,
    if it is measured in stretches of the short one's length and these are averaged.
    """
    length = min(length or volumes, volumes)
    starts = np.linspace(0, volumes - length, -(-volumes // length)).round().astype(int)
    return [slice(start, start + length) for start in starts]


# These two take other measures together. stats/patterns.py computes them.
PATTERN = Measure(
    name="pattern",
    of="patterns",
    subject="Its pattern",
    meaning="its maps, tangent connectivity and amplitude, taken together",
    axis="out-of-sample score on the pattern",
    rank=96,
    is_sum=True,
)
WHOLE_BRAIN = Measure(
    name="whole_brain",
    of="patterns",
    subject="The pattern of all networks together",
    meaning="all sources' patterns, taken together",
    axis="out-of-sample score on the pattern",
    rank=95,
    share=2,
    is_sum=True,
    passes_share_to=PATTERN.name,
)
