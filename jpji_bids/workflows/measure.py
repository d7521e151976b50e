"""From each dataset's time courses to its measures, and their table. No group label enters here."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.decomposition.presence.evidence import MOST_UNSEEN
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import listed
from jpji_bids.measures import all_measures
from jpji_bids.measures.amplitude import logarithm
from jpji_bids.measures.definition import Activity, Choices, Measure, TaskEffects
from jpji_bids.measures.dynamics import States
from jpji_bids.measures.measuring import DatasetMeasures, in_windows, learn, measure_dataset, stack_measures
from jpji_bids.networks.dynamics import MIN_WINDOW_VOLUMES, sliding_windows
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.statistics import DynamicsRecord, write_measures, write_states
from jpji_bids.outputs.stored import Cohort, StoredDataset, read_mixing
from jpji_bids.settings import Settings
from jpji_bids.stats.values import Values
from jpji_bids.workflows.screening import LoadedStudy

LEARNING_DATASETS = 500  # to learn what the measures need to know of the cohort

ScanLength = int | None  # the length at which datasets are measured, if not at their own

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measurements:
    sources: list[int]  # that were measured
    activities: list[Activity]  # of those sources in each dataset
    values: dict[ScanLength, list[Values]]


def measure_datasets(
    study: LoadedStudy,
    results: Results,
    tested: Sequence[int],
    windows: Iterable[ScanLength],
    task: Sequence[TaskEffects],
) -> Measurements:
    """At the datasets' own lengths, and in these `windows`. `task` is empty, or has each dataset's."""
    cohort = study.cohort
    settings = study.settings
    # What one person's datasets share among themselves says nothing of a population.
    fewest = min(2, len(cohort.participants))
    sources = results.sources["source"][results.sources["n_participants"] >= fewest].tolist()
    if not sources:
        return Measurements([], [], {None: []})
    in_states = [n for n, source in enumerate(sources) if source in tested or len(cohort.datasets) == 1]
    choices = Choices(
        settings.connectivity, settings.window_seconds, settings.n_states, in_states, settings.random_seed
    )
    activities = [
        replace(activity, task=task[k] if task else None, choices=choices).of(sources)
        for k, activity in enumerate(_read_activities(study, results))
    ]
    measures = [measure for measure in all_measures().values() if settings.dynamics or not measure.dynamic]
    if settings.dynamics:
        measures = [
            replace(measure, tested=measure.tested or measure.tested_with_dynamics) for measure in measures
        ]
    sample = activities[:: math.ceil(len(activities) / LEARNING_DATASETS)]
    learnt = learn(measures, lambda: sample)
    if settings.dynamics:
        _write_states(cohort, sources, learnt["states"], settings)
    lengths = list(dict.fromkeys([None, *windows]))
    by_dataset = study.map(
        "Measured dataset", _measure_in_windows, activities, measures=measures, windows=lengths, learnt=learnt
    )
    are_conditions = cohort.datasets[0].condition is not None
    values = {}
    for window in lengths:
        stacked = stack_measures([measured[window] for measured in by_dataset], sources, measures)
        values[window] = [replace(measure, one_term_each=are_conditions) for measure in stacked]
    _write_measures(cohort, results, values[None])
    return Measurements(sources, activities, values)


def _read_activities(study: LoadedStudy, results: Results) -> Iterator[Activity]:
    """The time courses are read from their files, so that a first run and a later one give the same."""
    cohort = study.cohort
    courses = study.map("Read time courses", _read_courses, cohort.datasets, count=len(results.maps))
    tables = {
        "presence": results.decided,
        "confidence": results.matrix("confidence"),
        "strength": results.matrix("strength"),
        "log_amplitude": logarithm(results.matrix("amplitude")),
    }
    for k, dataset in enumerate(cohort.datasets):
        known: dict[str, Any] = {name: table[k] for name, table in tables.items()}
        if len(missing := cohort.missing(dataset)):
            shares = np.sum(results.maps[:, missing] ** 2, axis=1) / cohort.space.size
            known |= {"missing": missing, "unseen": shares > MOST_UNSEEN}
        yield Activity(courses=courses[k], runs=dataset.run_timings, **known)


def _read_courses(_: PrincipalComponents, stored: StoredDataset, count: int) -> np.ndarray:
    return read_mixing(stored.outputs["networks_mixing"], (stored.volumes, count))


def _measure_in_windows(
    dataset: PrincipalComponents,
    activity: Activity,
    measures: Sequence[Measure],
    windows: Sequence[ScanLength],
    learnt: Mapping[str, Any],
) -> dict[ScanLength, DatasetMeasures]:
    """What no test needs is measured only at the dataset's own length."""
    activity = replace(activity, mixing=dataset.mixing, learnt=learnt)
    needed = [measure for measure in measures if measure.tested or measure.pattern_weight]
    return {
        window: measure_dataset(in_windows(activity, window), needed if window else measures)
        for window in windows
    }


def _write_measures(cohort: Cohort, results: Results, values: Sequence[Values]) -> None:
    measures = all_measures()
    digits = max(2, len(str(len(results.maps) - 1)))
    columns = {}
    meanings = {}
    for measured in values:
        measure = measures[measured.kind.name]
        for question, column in zip(measured.questions, measured.table.T, strict=True):
            sources = sorted(question.sources)
            term = question.term or ""
            words = [measure.column or measure.name, *(f"{source:0{digits}d}" for source in sources)]
            words.append(term if sources else term.replace(" ", "_"))  # users' terms stay as they are
            name = "_".join(filter(None, words))
            about = " and ".join(f"source {source}" for source in sources) or "the dataset"
            columns[name] = column
            meanings[name] = f"For {about}{f' ({term})' if term else ''}: {measure.meaning}."
    write_measures(cohort.outputs, results.datasets, columns, meanings)


def _write_states(cohort: Cohort, sources: list[int], states: States | None, settings: Settings) -> None:
    seconds = settings.window_seconds
    short = [dataset.name for dataset in cohort.datasets if not sliding_windows(dataset.run_timings, seconds)]
    if short:
        log.warning(
            "No window of %g s fits in the kept volumes of %s, which are left out of --dynamics. A window "
            "also needs %d volumes. --window-seconds sets another length.",
            *(seconds, listed(short), MIN_WINDOW_VOLUMES),
        )
    if states is None:
        log.warning("No states were found: there are too few windows, or fewer than two tested sources.")
        return write_states(cohort.outputs, None)
    numbers = [sources[place] for place in states.sources]
    pairs = pd.DataFrame(list(combinations(numbers, 2)), columns=["source", "other_source"])
    table = pd.DataFrame({"state": 1 + np.arange(len(states.centres))}).merge(pairs, how="cross")
    record = DynamicsRecord(
        window_seconds=seconds,
        is_number_given=bool(settings.n_states),
        shares=states.shares.tolist(),
        tried=list(states.explained),
        explained=list(states.explained.values()),
        separation=states.separation,
        stationary=states.stationary.tolist(),
        p=states.p,
    )
    write_states(cohort.outputs, (table.assign(correlation=np.tanh(states.centres.ravel())), record))
