"""From the runs' events to each dataset's model of the task."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import MOST_LISTED, BadData, MissingInput, Problems, UsageError, listed
from jpji_bids.inputs.events import (
    UNNAMED_TYPE,
    Events,
    find_events,
    on_one_scale,
    read_events,
    trial_key,
    trial_types,
    unmatched_events,
    warn_of_lost,
)
from jpji_bids.measures.definition import TaskEffects
from jpji_bids.networks.time_courses import (
    RESPONSE_SECONDS,
    TaskModel,
    condition_level,
    expected_response,
    task_model,
)
from jpji_bids.outputs.records import RunRecord
from jpji_bids.outputs.stored import Cohort, StoredDataset
from jpji_bids.signal.cleaning import drift_regressors
from jpji_bids.signal.components import stacked_runs
from jpji_bids.stats.task_contrasts import contrast_weights

MOST_TRIAL_TYPES = 100
MOST_COUPLED = 24  # with more trial types, only --task-contrast is tested in each pair of sources
LEAST_SEEN = 0.5  # of the response to one event of up to BRIEF seconds, as a sum of squares
BRIEF = 5.0
MOST_ERROR = 10  # of an estimate, relative to the study's typical one
MOST_INFLATION = 10  # of an estimate's variance, the usual limit

RunEvents = list[Events | None]  # of one dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    effects: Sequence[TaskEffects] = ()  # for each dataset, if there is a task
    trial_types: Sequence[str] = ()  # of the model; none if the runs were cut by condition
    contrasts: dict[str, dict[str, float]] = field(default_factory=dict)  # the trial types' weights


@dataclass(frozen=True)
class StudyEvents:
    runs: Sequence[RunEvents] = ()  # for each dataset
    trial_types: Sequence[str] = ()
    contrasts: dict[str, np.ndarray] = field(default_factory=dict)  # each expression's weights on those
    problems: Sequence[str] = ()  # why runs have no events, though there are files

    @property
    def term_counts(self) -> tuple[int, int]:
        """Of the terms that are tested in each source, and in each pair of sources."""
        return len(self.trial_types) + len(self.contrasts), len(self.coupled)

    @property
    def coupled(self) -> list[str]:
        """The terms whose change of connectivity is tested."""
        return list(self.contrasts or (self.trial_types if len(self.trial_types) <= MOST_COUPLED else ()))


def task_of(cohort: Cohort, study: StudyEvents) -> Task:
    datasets = cohort.datasets
    if datasets[0].condition is not None:
        return Task([partial(_condition_effects, str(condition)) for condition in cohort.conditions])
    names = study.trial_types
    if study.problems:
        log.warning(
            "Some runs are not tested against their events. %s", " ".join(study.problems[:MOST_LISTED])
        )
    warn_of_lost(file for runs in study.runs for file in runs)
    if not names:
        return Task()
    if lacking := [dataset.name for dataset, runs in zip(datasets, study.runs, strict=True) if not any(runs)]:
        log.warning(
            "No events that can be timed for %s, which add nothing to the task test.", listed(lacking)
        )
    if not study.coupled:
        log.warning(
            "With over %d trial types, task_connectivity is tested only for a --task-contrast.", MOST_COUPLED
        )
    scaled = iter(on_one_scale([file for runs in study.runs for file in runs if file]))
    events = [[next(scaled) if file else None for file in runs] for runs in study.runs]
    terms = dict(zip(names, np.eye(len(names)), strict=True)) | study.contrasts
    models = [
        _model_of(dataset, runs, names, terms, study.coupled)
        for dataset, runs in zip(datasets, events, strict=True)
    ]
    models = _without_imprecise(models)
    _warn_of_weak_terms(datasets, events, models, names, list(study.contrasts))
    weights = {
        text: {name: weight for name, weight in zip(names, row, strict=True) if weight}
        for text, row in study.contrasts.items()
    }
    return Task(models, names, weights)


def read_task(
    datasets: Sequence[StoredDataset], folders: Sequence[Path], expressions: Sequence[str]
) -> StudyEvents:
    """`folders` are the derivatives, and then the raw folders."""
    if datasets[0].condition is not None:
        if expressions:
            raise UsageError(
                "--task-contrast needs whole runs: run both levels without --unit condition, or use "
                "--contrast."
            )
        return StudyEvents()
    problems = Problems()
    events = [_events_of(dataset, folders, problems) for dataset in datasets]
    names = list(trial_types(file for runs in events for file in runs).values())
    if len(names) > MOST_TRIAL_TYPES:
        raise BadData(
            f"The events have {len(names):,} trial types, and the limit is {MOST_TRIAL_TYPES}: "
            f"{listed(names)}. Let `trial_type` name conditions and not stimuli, or give a --raw-dir without "
            "these events."
        )
    if expressions and not names:
        problems.raise_any()
        raise MissingInput(
            "--task-contrast needs events, and the runs have none: give their folder as --raw-dir."
        )
    try:
        contrasts = {text: contrast_weights(text, names, trial_key) for text in expressions}
    except UsageError as error:
        if names != [UNNAMED_TYPE]:
            raise
        raise UsageError(f"{error} The events files must name the conditions in `trial_type`.") from error
    return StudyEvents(events, names, contrasts, list(map(str, problems.errors)))


def _condition_effects(condition: str, courses: np.ndarray) -> dict[str, np.ndarray]:
    return {condition: condition_level(courses)}


def _events_of(dataset: StoredDataset, folders: Sequence[Path], problems: Problems) -> RunEvents:
    """None for a run without events, or with ones that cannot be used."""
    found: RunEvents = [None] * len(dataset.record.runs)
    for number, (run, entities) in enumerate(zip(dataset.record.runs, dataset.run_entities, strict=True)):
        with problems.collect():
            path = find_events(entities, folders)
            if path is None and (others := unmatched_events(entities, folders)):
                raise MissingInput(
                    f"No events file is named as {Path(run.file).name} is. If one of "
                    f"{listed(other.name for other in others)} is its own, give it the run's entities."
                )
            if path and not run.unknown_gaps:  # if nobody knows which volumes were scrubbed, none has a time
                found[number] = read_events(path, run.times[-1] + run.repetition_time)
    return found


def _model_of(
    dataset: StoredDataset,
    events: RunEvents,
    names: Sequence[str],
    terms: Mapping[str, np.ndarray],
    coupled: list[str],
) -> TaskModel:
    """A general linear model: volumes x trial types of HRF-convolved events, beside what cleaning removed.

    A trial type whose response was hardly scanned, as at a run's end, is fitted but gets no estimate.
    """
    runs = dataset.record.runs
    numbers = np.repeat(np.arange(len(runs)), [len(run.volumes) for run in runs])
    regressors = np.zeros((len(numbers), len(names)))
    seen = np.zeros(len(names))
    for number, (run, file) in enumerate(zip(runs, events, strict=True)):
        for column, key in enumerate(map(trial_key, names)):
            if file and key in file.timings:
                response = expected_response(file.timings[key], run.times[run.volumes])
                regressors[numbers == number, column] = response
                one_event = np.array([[0, min(np.median(file.timings[key][:, 1]), BRIEF)]])
                whole = expected_response(one_event, np.arange(0, RESPONSE_SECONDS, run.repetition_time))
                seen[column] += np.sum(response**2) / np.sum(whole**2)
    terms = {term: weights for term, weights in terms.items() if np.all(seen[weights != 0] >= LEAST_SEEN)}
    removed = dataset.removed()
    if removed is None:
        removed = stacked_runs([_drifts_in(run, dataset.record.settings.high_pass) for run in runs])
    return task_model(regressors, numbers, removed, terms, [term for term in coupled if term in terms])


def _without_imprecise(models: Sequence[TaskModel]) -> list[TaskModel]:
    """Where one person's events nearly coincide or were censored, noise would pass for a huge response."""
    errors = pd.DataFrame(
        [{term: np.linalg.norm(weights) for term, weights in model.responses.items()} for model in models]
    )
    is_precise = errors <= MOST_ERROR * errors.median()
    return [
        model.of_terms(row.index[row]) for model, (_, row) in zip(models, is_precise.iterrows(), strict=True)
    ]


def _drifts_in(run: RunRecord, high_pass: float) -> np.ndarray:
    """Those that cleaning removed, for a dataset that did not store what else it did."""
    first = min(run.volumes) if run.dummy_volumes is None else run.dummy_volumes
    times = run.times[first:] if run.volume_timing else None
    drifts = drift_regressors(run.number_of_volumes - first, run.repetition_time, high_pass, times)
    return drifts[np.subtract(run.volumes, first)]


def _warn_of_weak_terms(
    datasets: Sequence[StoredDataset],
    events: Sequence[RunEvents],
    models: Sequence[TaskModel],
    names: Sequence[str],
    contrasts: Sequence[str],
) -> None:
    inflations = {
        term: [model.inflation[term] for model in models if term in model.inflation]
        for term in (*names, *contrasts)
    }
    if absent := [text for text in contrasts if not inflations[text]]:
        raise BadData(
            f"--task-contrast {absent[0]!r} cannot be estimated in any dataset. Its trial types must occur "
            "in one dataset, and not always together. If they are in different runs, run both levels with "
            "--unit subject."
        )
    if absent := [name for name in names if not inflations[name]]:
        log.warning(
            "These trial types cannot be told from the others or from the drifts: %s.", listed(absent)
        )
    unseen = [
        f"{dataset.name} ({name})"
        for dataset, runs, model in zip(datasets, events, models, strict=True)
        for name in names
        if inflations[name] and name not in model.responses and trial_key(name) in trial_types(runs)
    ]
    if unseen:
        log.warning("Too little of these responses was scanned to estimate them: %s.", listed(unseen))
    if weak := [term for term, values in inflations.items() if values and np.median(values) > MOST_INFLATION]:
        log.warning(
            "The events overlap too much, or leave too little rest, to estimate these well: %s. A difference "
            "between trial types, given as --task-contrast, may be estimated better.",
            listed(weak),
        )
    for text in contrasts:
        people = {
            dataset.participant
            for dataset, model in zip(datasets, models, strict=True)
            if text in model.responses
        }
        if left_out := sorted({dataset.participant for dataset in datasets} - people):
            log.warning(
                "Left out of the tests of %r, which their events cannot give: %s.", text, listed(left_out)
            )
    used = (dataset for dataset, model in zip(datasets, models, strict=True) if model.responses)
    if old := [
        dataset.name
        for dataset in used
        if dataset.record.runs[0].confound_regressors and dataset.removed() is None
    ]:
        log.warning(
            "The confounds of %s were not stored, as with parcels, tasks called rest and earlier releases. A "
            "little of one trial type's response may then leak into another's.",
            listed(old),
        )
