"""How each dataset's time courses follow its events."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jpji_bids.errors import AppError, listed
from jpji_bids.inputs.events import Events, find_events, read_events, warn_of_lost
from jpji_bids.measures.definition import TaskEffects
from jpji_bids.networks.courses import condition_level, expected_response, task_correlation
from jpji_bids.outputs.stored import Stored

MOST_TRIAL_TYPES = 24

log = logging.getLogger(__name__)


def task_effects(
    datasets: Sequence[Stored], conditions: Sequence[str], folders: Sequence[Path]
) -> list[TaskEffects]:
    """For each dataset, how its courses are held against the task. Empty if there is no task to test."""
    if datasets[0].condition is not None:
        return [partial(condition_effects, condition) for condition in conditions]
    try:
        events = [events_of(dataset, folders) for dataset in datasets]
    except AppError as error:
        log.warning("The time courses are not tested against the task. %s", error)
        return []
    warn_of_lost(run for runs in events for run in runs)
    names = {key: name for runs in events[::-1] for run in runs if run for key, name in run.spellings.items()}
    if len(names) > MOST_TRIAL_TYPES:
        log.warning("The task is not tested: its events have over %d trial types.", MOST_TRIAL_TYPES)
        return []
    if names and (lacking := [one.name for one, runs in zip(datasets, events, strict=True) if not any(runs)]):
        log.warning("No events for %s, which add nothing to the task test.", listed(lacking))
    return [partial(dataset_effects, *own, names) for own in zip(datasets, events, strict=True) if names]


def condition_effects(condition: str, courses: np.ndarray) -> dict[str, np.ndarray]:
    return {condition: condition_level(courses)}


def events_of(dataset: Stored, folders: Sequence[Path]) -> list[Events | None]:
    paths = (find_events(entities, folders) for entities in dataset.run_entities)
    return [
        read_events(path, run.times[-1] + run.repetition_time) if path else None
        for path, run in zip(paths, dataset.record.runs, strict=True)
    ]


def dataset_effects(
    dataset: Stored, events: Sequence[Events | None], names: Mapping[str, str], courses: np.ndarray
) -> dict[str, np.ndarray]:
    runs = dataset.record.runs
    pieces = np.split(courses, np.cumsum([len(run.volumes) for run in runs])[:-1])
    pairs = defaultdict(list)
    for run, own, piece in zip(runs, events, pieces, strict=True):
        times = run.times
        for key, timings in own.timings.items() if own else ():
            if (timings[:, 0] < times[-1]).any():
                pairs[key].append((piece, expected_response(timings, times)[run.volumes]))
    return {names[key]: task_correlation(*zip(*own, strict=True)) for key, own in pairs.items()}
