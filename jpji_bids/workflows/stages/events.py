"""From the runs' events to each dataset's model of the task."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from jpji_bids.errors import AppError, BadData, MissingInput, UsageError, listed
from jpji_bids.inputs.events import Events, find_events, read_events, warn_of_lost
from jpji_bids.measures.definition import TaskEffects
from jpji_bids.networks.courses import condition_level, expected_response
from jpji_bids.networks.task_model import TaskModel, task_model
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.records import RunRecord
from jpji_bids.outputs.stored import Stored
from jpji_bids.signal.cleaning import drift_regressors
from jpji_bids.stats.task_contrasts import contrast_weights

MOST_TRIAL_TYPES = 24
MOST_INFLATION = 10  # of an estimate's variance, the usual limit

RunEvents = list[Events | None]  # of one dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    effects: Sequence[TaskEffects] = ()  # for each dataset, if there is a task
    trial_types: Sequence[str] = ()  # of the model; none if the runs were cut by condition
    contrasts: dict[str, dict[str, float]] = field(default_factory=dict)  # the trial types' weights


def task_of(cohort: Cohort, folders: Sequence[Path], expressions: Sequence[str]) -> Task:
    datasets = cohort.datasets
    if datasets[0].condition is not None:
        return Task([partial(condition_effects, str(condition)) for condition in cohort.conditions])
    try:
        events, names, contrasts = read_task(datasets, folders, expressions)
    except AppError as error:
        if expressions:
            raise
        log.warning("The time courses are not tested against the task. %s", error)
        return Task()
    warn_of_lost(run for runs in events for run in runs)
    if not names:
        return Task()
    if lacking := [one.name for one, runs in zip(datasets, events, strict=True) if not any(runs)]:
        log.warning(
            "No events that can be timed for %s, which add nothing to the task test.", listed(lacking)
        )
    terms = dict(zip(names, np.eye(len(names)), strict=True)) | contrasts
    models = [
        model_of(*own, names, terms, list(contrasts or names)) for own in zip(datasets, events, strict=True)
    ]
    warn_of_weak_terms(datasets, models, names, list(contrasts))
    weights = {
        text: {name: w for name, w in zip(names, own, strict=True) if w} for text, own in contrasts.items()
    }
    return Task(models, names, weights)


def read_task(
    datasets: Sequence[Stored], folders: Sequence[Path], expressions: Sequence[str]
) -> tuple[list[RunEvents], list[str], dict[str, np.ndarray]]:
    """The events, their trial types, and each expression's weights on those. The raw `folders` come last."""
    if datasets[0].condition is not None:
        raise UsageError(
            "--task-contrast needs whole runs: run both levels without --unit condition, or use --contrast."
        )
    events = [events_of(dataset, [*folders[1:], folders[0]]) for dataset in datasets]
    spelt = {key: name for runs in events[::-1] for run in runs if run for key, name in run.spellings.items()}
    if len(spelt) > MOST_TRIAL_TYPES:
        raise BadData(f"The events have over {MOST_TRIAL_TYPES} trial types: merge some in the events files.")
    if expressions and not spelt:
        raise MissingInput(
            "--task-contrast needs events, and the runs have none: give their folder as --raw-dir."
        )
    names = [spelt[key] for key in sorted(spelt)]
    return events, names, {text: contrast_weights(text, names) for text in expressions}


def condition_effects(condition: str, courses: np.ndarray) -> dict[str, np.ndarray]:
    return {condition: condition_level(courses)}


def events_of(dataset: Stored, folders: Sequence[Path]) -> RunEvents:
    paths = (find_events(entities, folders) for entities in dataset.run_entities)
    return [  # where nobody knows which volumes were scrubbed, events cannot be timed
        read_events(path, run.times[-1] + run.repetition_time) if path and not run.unknown_gaps else None
        for path, run in zip(paths, dataset.record.runs, strict=True)
    ]


def model_of(
    dataset: Stored,
    events: RunEvents,
    names: Sequence[str],
    terms: Mapping[str, np.ndarray],
    coupled: list[str],
) -> TaskModel:
    runs = dataset.record.runs
    numbers = np.repeat(np.arange(len(runs)), [len(run.volumes) for run in runs])
    regressors = np.zeros((len(numbers), len(names)))
    for number, (run, own) in enumerate(zip(runs, events, strict=True)):
        for column, name in enumerate(names):
            timings = own.timings.get(name.casefold()) if own else None
            if timings is not None and (timings[:, 0] < run.times[-1]).any():
                regressors[numbers == number, column] = expected_response(timings, run.times)[run.volumes]
    removed = dataset.removed()
    if removed is None:
        drifts = [drifts_in(run, dataset.record.settings.high_pass) for run in runs]
        widest = max(own.shape[1] for own in drifts)
        removed = np.vstack([np.pad(own, [(0, 0), (0, widest - own.shape[1])]) for own in drifts])
    return task_model(regressors, numbers, removed, terms, coupled)


def drifts_in(run: RunRecord, high_pass: float) -> np.ndarray:
    """Those that cleaning removed, for a dataset that did not store what else it did."""
    first = min(run.volumes) if run.dummy_volumes is None else run.dummy_volumes
    times = run.times[first:] if run.volume_timing else None
    drifts = drift_regressors(run.number_of_volumes - first, run.repetition_time, high_pass, times)
    return drifts[np.subtract(run.volumes, first)]


def warn_of_weak_terms(
    datasets: Sequence[Stored], models: Sequence[TaskModel], names: Sequence[str], contrasts: Sequence[str]
) -> None:
    inflations = {
        term: [one.inflation[term] for one in models if term in one.inflation]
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
    if weak := [term for term, own in inflations.items() if own and np.median(own) > MOST_INFLATION]:
        log.warning(
            "The events overlap too much, or leave too little rest, to estimate these well: %s. A difference "
            "between trial types, given as --task-contrast, may be estimated better.",
            listed(weak),
        )
    for text in contrasts:
        people = {
            one.participant for one, model in zip(datasets, models, strict=True) if text in model.responses
        }
        if left_out := sorted({one.participant for one in datasets} - people):
            log.warning(
                "Left out of the tests of %r, which their events cannot give: %s.", text, listed(left_out)
            )
    used = (one for one, model in zip(datasets, models, strict=True) if model.responses)
    if old := [one.name for one in used if one.record.runs[0].confound_regressors and one.removed() is None]:
        log.warning(
            "The confounds of %s were not stored, as with parcels, tasks called rest and earlier releases. A "
            "little of one trial type's response may then leak into another's.",
            listed(old),
        )
