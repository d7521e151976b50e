"""From the datasets' activity to the values that are tested."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from jpji_bids.decomposition.presence import as_numbers
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.measures.amplitude import amplitudes, logarithm, window_shift
from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.networks.dynamics import phase_randomised
from jpji_bids.stats.values import DynamicQuestion, Question, Values


def activity_of(
    dataset: PrincipalComponents,
    courses: np.ndarray,
    unmixed_maps: np.ndarray,
    presence: np.ndarray,
    confidence: np.ndarray,
    strength: np.ndarray,
    repetition_time: float = 2.0,
) -> Activity:
    """Of one unbroken run. `courses` is time x sources, and `presence` has the estimator's words."""
    return Activity(
        courses=courses,
        runs=[(range(len(courses)), repetition_time)],
        presence=as_numbers(presence),
        confidence=confidence,
        strength=strength,
        log_amplitude=logarithm(amplitudes(dataset, courses, unmixed_maps)),
        mixing=dataset.mixing,
        components=dataset.maps,
    )


STATIONARY_COPIES = 4

# By measure and term, 1 x questions. A dynamic measure has a second row, of its mean in stationary data.
DatasetMeasures = dict[tuple[str, str | None], np.ndarray]


def in_windows(activity: Activity, window: int | None) -> Activity:
    """As it would be measured in a scan of so many volumes."""
    if not window:
        return activity
    assert activity.mixing is not None
    shift = window_shift(activity.courses, activity.mixing, window)
    return replace(activity, window=window, log_amplitude=activity.log_amplitude + shift)


def vectors_of(measure: Measure, activity: Activity) -> dict[str | None, np.ndarray]:
    """By term: a value for each source, for each pair in the order of `combinations`, or a single one."""
    assert measure.compute
    found = measure.compute(activity)
    vectors = {}
    lacks = activity.lacks & measure.needs_source
    if activity.unseen is not None and measure.tested:
        lacks = lacks | activity.unseen
    for term, values in found.items() if isinstance(found, dict) else [(None, found)]:
        if measure.of == "pairs":
            vectors[term] = np.where(lacks[:, None] | lacks, np.nan, values)[np.triu_indices(len(lacks), 1)]
        else:
            vectors[term] = np.where(lacks, np.nan, values) if measure.of == "sources" else np.ravel(values)
    return vectors


def _with_stationary(measure: Measure, activity: Activity) -> dict[str | None, np.ndarray]:
    """By term, 1 x questions. A dynamic measure gets a second row: its mean in stationary copies."""
    found = vectors_of(measure, activity)
    if not measure.dynamic:
        return {term: values[None] for term, values in found.items()}
    rng = np.random.default_rng(activity.choices.seed)
    courses = (phase_randomised(activity.courses, activity.runs, rng) for _ in range(STATIONARY_COPIES))
    copies = [vectors_of(measure, replace(activity, courses=copy)) for copy in courses]
    means = {term: np.ma.masked_invalid([copy[term] for copy in copies]).mean(axis=0) for term in found}
    return {term: np.array([values, means[term].filled(np.nan)]) for term, values in found.items()}


def learn(measures: Iterable[Measure], activities: Callable[[], Iterable[Activity]]) -> dict[str, Any]:
    """`Activity.learnt`. `activities` gives some of the cohort's, each time that it is called."""
    return {measure.name: measure.learn(activities()) for measure in measures if measure.learn}


def measure_dataset(activity: Activity, measures: Iterable[Measure]) -> DatasetMeasures:
    """All but the maps, which are too large to keep."""
    return {
        (measure.name, term): values
        for measure in measures
        if measure.of not in ("voxels", "patterns")
        for term, values in _with_stationary(measure, activity).items()
    }


def questions_of(measure: Measure, term: str | None, sources: Iterable[int]) -> list[Question]:
    if measure.of == "dataset":
        return [Question(measure, None, term=term)]
    if measure.of == "pairs":
        return [Question(measure, *pair, term) for pair in combinations(sources, 2)]
    return [Question(measure, source, term=term) for source in sources]


def stack_measures(
    datasets: Sequence[DatasetMeasures], sources: Sequence[int], measures: Iterable[Measure]
) -> list[Values]:
    """For each measure, datasets x questions. A term that a dataset does not have is NaN."""
    keys = sorted({key for dataset in datasets for key in dataset}, key=lambda key: key[1] or "")
    found = []
    for measure in measures:
        questions, columns = [], []
        for key in (key for key in keys if key[0] == measure.name):
            asked = questions_of(measure, key[1], sources)
            absent = np.full((1 + measure.dynamic, len(asked)), np.nan)
            questions += asked
            columns.append(np.array([dataset.get(key, absent) for dataset in datasets]))
        if questions:
            table = np.concatenate(columns, axis=2)
            if measure.dynamic:
                questions = [
                    DynamicQuestion(**vars(question), stationary=table[:, 1, n])
                    for n, question in enumerate(questions)
                ]
            found.append(Values(measure, questions, table[:, 0]))
    return found


def measure_cohort(
    activities: Iterable[Activity],
    sources: Sequence[int],
    measures: Sequence[Measure],
    window: int | None = None,
) -> list[Values]:
    """For datasets on this machine."""
    cohort = list(activities)
    learnt = learn(measures, lambda: cohort)
    each = [
        measure_dataset(in_windows(replace(activity, learnt=learnt), window), measures) for activity in cohort
    ]
    return stack_measures(each, sources, measures)
