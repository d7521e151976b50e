"""From what is known of each dataset to one value for each participant and test."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.stats.contrasts import TASK, Contrast


@dataclass(frozen=True)
class BroadMeasures:
    """As `Measures`, of the broad networks."""

    parts: Mapping[int, Sequence[int]]  # by the source that each is listed under
    amplitude: np.ndarray
    connectivity: np.ndarray

    def of(self, chosen: Sequence[int]) -> "BroadMeasures":
        kept, pairs = kept_with_pairs(list(self.parts), chosen)
        parts = {lead: own for lead, own in self.parts.items() if lead in chosen}
        return BroadMeasures(parts, self.amplitude[:, kept], self.connectivity[:, pairs])

    def question(self, test: str, *leads: int) -> "Question":
        name = " with ".join("+".join(map(str, self.parts[lead])) for lead in leads)
        return Question(test, leads[0], leads[1] if leads[1:] else None, broad_network=name)


def kept_with_pairs(sources: Sequence[int], chosen: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    kept = np.isin(sources, chosen)
    return kept, np.outer(kept, kept)[np.triu_indices(len(kept), 1)]


@dataclass(frozen=True)
class Measures:
    """Datasets x the tested `sources`. A NaN leaves the dataset out of that test."""

    sources: Sequence[int]
    held: np.ndarray  # 1, 0, or NaN if undecided
    strength: np.ndarray
    amplitude: np.ndarray  # its logarithm
    connectivity: np.ndarray  # datasets x pairs of sources, as `combinations` gives them
    task: dict[str, np.ndarray]  # by trial type
    cut_by_condition: bool = False  # then each dataset has one trial type, its own
    broad: BroadMeasures | None = None

    def of(self, chosen: Sequence[int]) -> "Measures":
        """Only these sources, and the pairs among them."""
        kept, pairs = kept_with_pairs(self.sources, chosen)
        return Measures(
            [source for source in self.sources if source in chosen],
            self.held[:, kept],
            self.strength[:, kept],
            self.amplitude[:, kept],
            self.connectivity[:, pairs],
            {term: own[:, kept] for term, own in self.task.items()},
            self.cut_by_condition,
            self.broad and self.broad.of(chosen),
        )


@dataclass(frozen=True)
class Question:
    """What one test is about."""

    test: str
    source: int
    other_source: int | None = None
    term: str | None = None
    broad_network: str | None = None  # its parts, if that is tested in the place of the source


def participant_values(contrast: Contrast, measures: Measures) -> Iterator[tuple[Question, np.ndarray]]:
    def by_source(test: str, values: np.ndarray, term: str | None = None) -> Iterator:
        return zip((Question(test, source, term=term) for source in measures.sources), values.T, strict=True)

    weights = contrast.weights
    means = {term: known_mean(weights, own) for term, own in measures.task.items()}
    if contrast.kind == TASK:
        for term, own in means.items():
            yield from by_source(TASK, own, term)
        return
    yield from by_source("membership", differences(weights, measures.held))
    yield from by_source("strength", differences(weights, measures.strength))
    yield from by_source("amplitude", differences(weights, measures.amplitude))
    if broad := measures.broad:
        singles = (broad.question("amplitude", lead) for lead in broad.parts)
        yield from zip(singles, differences(weights, broad.amplitude).T, strict=True)
        pairs = (broad.question("connectivity", *pair) for pair in combinations(broad.parts, 2))
        yield from zip(pairs, differences(weights, broad.connectivity).T, strict=True)
    pairs = (Question("connectivity", *pair) for pair in combinations(measures.sources, 2))
    yield from zip(pairs, differences(weights, measures.connectivity).T, strict=True)
    if measures.cut_by_condition and measures.task:
        yield from by_source(TASK, weights @ np.nansum(list(measures.task.values()), axis=0))
    elif weights.min() >= 0:
        for term, own in means.items():
            yield from by_source(TASK, own, term) if np.isfinite(own).all() else ()


def differences(weights: csr_array, values: np.ndarray) -> np.ndarray:
    """The mean of a participant's known values on the first side, less that on the second if there is one.

    Weights such as thirds leave rounding error where the result is zero, and a test would find it.
    """
    first, second = (known_mean(side.maximum(0), values.astype(float)) for side in (weights, -weights))
    return np.round(first - second if weights.min() < 0 else first, 6)


def known_mean(weights: csr_array, values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return (weights @ np.nan_to_num(values)) / (weights @ np.isfinite(values))
