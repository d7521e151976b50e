"""From the datasets' activity to the values that are tested."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from jpji_bids.decomposition.personal import personal_courses
from jpji_bids.decomposition.presence import as_numbers
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components
from jpji_bids.measures.amplitude import amplitudes, logarithm
from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.networks.dynamics import phase_randomised
from jpji_bids.signal.components import floored_deviations
from jpji_bids.stats.values import DynamicQuestion, Question, Values

STATIONARY_COPIES = 4

# By measure and term, 1 x questions. A dynamic measure has a second row, of its mean in stationary data.
DatasetMeasures = dict[tuple[str, str | None], np.ndarray]


def activity_of(
    dataset: PrincipalComponents,
    courses: np.ndarray,
    shared_maps: np.ndarray,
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
        log_amplitude=logarithm(amplitudes(dataset, courses, shared_maps)),
        dataset=dataset,
    )


def in_windows(activity: Activity, window: int | None) -> Activity:
    """The activity as it is compared with scans of `window` volumes. Its `shared_maps` are the unmixed ones.

    A dataset was divided by its noise, whose estimate depends on its length, above all if it is filtered.
    That would pass for a difference in every measure. So it gets another scale, and new time courses.
    """
    if window is None:
        return activity
    assert activity.dataset is not None and activity.shared_maps is not None
    dataset = _rescaled(activity.dataset)
    courses = personal_courses(dataset, activity.shared_maps, np.empty((0, len(dataset.maps))))
    return replace(activity, window=window, dataset=dataset, courses=courses)


def with_window_amplitudes(activity: Activity, window: int) -> Activity:
    """`in_windows`, and with the amplitudes measured in them. Z-scoring would flatten those."""
    windowed = in_windows(activity, window)
    assert activity.dataset is not None and windowed.dataset is not None and activity.shared_maps is not None
    if activity.dataset.relative_noise is None:
        sizes = amplitudes(activity.dataset, activity.courses, activity.shared_maps, window)
    else:
        sizes = amplitudes(windowed.dataset, windowed.courses, activity.shared_maps, window)
    return replace(windowed, log_amplitude=logarithm(sizes))


def _rescaled(dataset: PrincipalComponents) -> PrincipalComponents:
    """The dataset over the study's usual noise or, if that is not known, z-scored in each column."""
    axes, factor = np.linalg.qr(np.column_stack([dataset.mixing, dataset.global_signal]))
    data = factor[:, :-1].astype(np.float32) @ dataset.maps  # on those axes in time, to save memory
    data += factor[:, -1:]
    unstored = dataset.variances[len(dataset.maps) :]
    gains = dataset.relative_noise
    if gains is None:
        gains = 1 / floored_deviations((np.sum(data**2, axis=0) + unstored.sum()) / len(axes))
    data *= gains
    scaled = principal_components(data, len(dataset.maps))
    variances = np.append(scaled.variances[: len(scaled.maps)], unstored * np.mean(gains**2))
    return PrincipalComponents(scaled.maps, axes @ scaled.mixing, variances, axes @ scaled.global_signal)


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


def with_learnt(activities: Sequence[Activity], measures: Iterable[Measure]) -> list[Activity]:
    """Each of the cohort's activities, with what the measures need to know of them all."""
    learnt = {measure.name: measure.learn(activities) for measure in measures if measure.learn}
    return [replace(activity, learnt=learnt) for activity in activities]


def _measure_dataset(activity: Activity, measures: Sequence[Measure], window: int | None) -> DatasetMeasures:
    """All but the maps, which are too large to keep. In a `window`, as in a scan of so many volumes."""
    if window:
        activity = with_window_amplitudes(activity, window)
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


def _cohort_values(
    datasets: Sequence[DatasetMeasures], sources: Sequence[int], measures: Iterable[Measure]
) -> list[Values]:
    """A term that a dataset does not have is NaN."""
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
    activities: Sequence[Activity],
    sources: Sequence[int],
    measures: Sequence[Measure],
    window: int | None = None,
    map_datasets: Callable[..., Iterable[DatasetMeasures]] = map,
) -> list[Values]:
    """For each measure, datasets x questions, from activities `with_learnt`.

    `map_datasets` runs the work where the datasets are.
    """
    measure = partial(_measure_dataset, measures=measures, window=window)
    return _cohort_values(list(map_datasets(measure, activities)), sources, measures)
