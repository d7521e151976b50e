"""From the datasets' activity to the values that are tested. The app, the API and the benchmarks share it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from jpji_bids.measures.amplitude import window_shift
from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.networks.broad import BroadNetworks
from jpji_bids.networks.dynamics import stationary_like
from jpji_bids.stats.stationary import DynamicQuestion
from jpji_bids.stats.values import Question, Values

STATIONARY_COPIES = 4


@dataclass(frozen=True)
class Part:
    """Names one vector of a dataset's values. Dask would turn a named tuple into a plain one."""

    measure: str
    is_broad: bool
    term: str | None


# Each is 1 x questions. That of a dynamic measure has a second row, of its mean in stationary data.
Measured = dict[Part, np.ndarray]


def in_windows(activity: Activity, window: int | None) -> Activity:
    """As it would be measured in a scan of so many volumes."""
    if not window:
        return activity
    assert activity.mixing is not None
    shift = window_shift(activity.courses, activity.mixing, window)
    return replace(activity, window=window, log_amplitude=activity.log_amplitude + shift)


def of_broad_networks(activity: Activity, sources: Sequence[int], broad: BroadNetworks) -> Activity:
    """`sources` are the numbers of the activity's. The networks' amplitudes are in the same unit."""
    parts = np.isin(sources, broad.sources)
    courses, held = activity.courses[:, parts], np.ones(len(broad.parts))
    unit = np.median(activity.log_amplitude[parts] - np.log(courses.std(axis=0) + 1e-30))
    courses = courses @ broad.mixing
    sizes = unit + np.log(courses.std(axis=0) + 1e-30)
    return replace(activity, courses=courses, presence=held, log_amplitude=sizes, unseen=None, matrices={})


def vectors_of(measure: Measure, activity: Activity) -> dict[str | None, np.ndarray]:
    """By term: a value for each source, for each pair in the order of `combinations`, or a single one."""
    found, vectors = measure.compute(activity), {}
    lacks = activity.lacks & measure.needs_source
    if activity.unseen is not None and measure.tested:
        lacks = lacks | activity.unseen
    for term, values in found.items() if isinstance(found, dict) else [(None, found)]:
        if measure.of == "pairs":
            vectors[term] = np.where(lacks[:, None] | lacks, np.nan, values)[np.triu_indices(len(lacks), 1)]
        else:
            vectors[term] = np.where(lacks, np.nan, values) if measure.of == "sources" else np.ravel(values)
    return vectors


def with_stationary(measure: Measure, activity: Activity) -> dict[str | None, np.ndarray]:
    """By term, 1 x questions. A dynamic measure gets a second row: its mean in stationary copies."""
    found = vectors_of(measure, activity)
    if not measure.dynamic:
        return {term: values[None] for term, values in found.items()}
    rng = np.random.default_rng(activity.choices.seed)
    courses = (stationary_like(activity.courses, activity.runs, rng) for _ in range(STATIONARY_COPIES))
    copies = [vectors_of(measure, replace(activity, courses=one)) for one in courses]
    means = {term: np.ma.masked_invalid([copy[term] for copy in copies]).mean(axis=0) for term in found}
    return {term: np.array([values, means[term].filled(np.nan)]) for term, values in found.items()}


def learn(measures: Iterable[Measure], activities: Callable[[], Iterable[Activity]]) -> dict[str, Any]:
    """`Activity.learnt`. `activities` gives some of the cohort's, each time that it is called."""
    return {measure.name: measure.learn(activities()) for measure in measures if measure.learn}


def measure_dataset(
    activity: Activity, sources: Sequence[int], measures: Iterable[Measure], broad: BroadNetworks | None
) -> Measured:
    """All but the maps, which are too large to keep."""
    scales = {False: activity} | ({True: of_broad_networks(activity, sources, broad)} if broad else {})
    return {
        Part(measure.name, is_broad, term): values
        for measure in measures
        for is_broad, scale in scales.items()
        if measure.of != "voxels" and (measure.also_broad or not is_broad)
        for term, values in with_stationary(measure, scale).items()
    }


def questions_of(measure: Measure, term: str | None, networks: Mapping[int, str | None]) -> list[Question]:
    """`networks` has the sources' numbers, and for a broad network the names of its parts."""
    if measure.of == "dataset":
        return [Question(measure, None, term=term)]
    questions = []
    for about in combinations(networks, 2 if measure.of == "pairs" else 1):
        parts = " with ".join(filter(None, map(networks.get, about))) or None
        questions.append(Question(measure, about[0], about[1] if about[1:] else None, term, parts))
    return questions


def stacked(
    datasets: Sequence[Measured],
    sources: Sequence[int],
    measures: Iterable[Measure],
    broad: BroadNetworks | None,
) -> list[Values]:
    """For each measure, datasets x questions. A term that a dataset does not have is NaN."""
    parts = sorted(
        {part for one in datasets for part in one}, key=lambda part: (part.is_broad, part.term or "")
    )
    found = []
    for measure in measures:
        questions, columns = [], []
        for part in (part for part in parts if part.measure == measure.name):
            asked = questions_of(
                measure, part.term, broad.names if broad and part.is_broad else dict.fromkeys(sources)
            )
            absent = np.full((1 + measure.dynamic, len(asked)), np.nan)
            questions += asked
            columns.append(np.array([one.get(part, absent) for one in datasets]))
        if questions:
            table = np.concatenate(columns, axis=2)
            if measure.dynamic:
                questions = [
                    DynamicQuestion(**vars(one), stationary=table[:, 1, n]) for n, one in enumerate(questions)
                ]
            found.append(Values(measure, questions, table[:, 0]))
    return found


def measure_cohort(
    activities: Iterable[Activity],
    sources: Sequence[int],
    measures: Sequence[Measure],
    broad: BroadNetworks | None = None,
    window: int | None = None,
) -> list[Values]:
    """For datasets on this machine."""
    cohort = list(activities)
    learnt = learn(measures, lambda: cohort)
    each = [
        measure_dataset(in_windows(replace(one, learnt=learnt), window), sources, measures, broad)
        for one in cohort
    ]
    return stacked(each, sources, measures, broad)
