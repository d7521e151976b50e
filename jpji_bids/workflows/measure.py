"""Measure: from each dataset's time courses to its values, and their table. No label reaches this stage."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.decomposition.presence.evidence import MOST_UNSEEN
from jpji_bids.errors import listed
from jpji_bids.measures import all_measures
from jpji_bids.measures.amplitude import logarithm
from jpji_bids.measures.definition import Activity, Choices, Measure, TaskEffects
from jpji_bids.measures.dynamics import States
from jpji_bids.measures.measuring import DatasetMeasures, in_windows, learn, measure_dataset, stack_measures
from jpji_bids.networks.dynamics import MIN_WINDOW_VOLUMES, RunTiming, sliding_windows
from jpji_bids.outputs.results import Results, read_matrix
from jpji_bids.outputs.statistics import DynamicsRecord, write_measures, write_states
from jpji_bids.outputs.stored import Cohort, StoredDataset, read_mixing
from jpji_bids.runtime.scratch import for_each
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.stats.values import Question, Values

ENOUGH_DATASETS = 500  # to learn what the measures need to know of the cohort

Window = int | None  # the length at which datasets are measured, if not at their own

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    """A dataset, with what the group's tables say of each shared source in it. It may be read elsewhere."""

    stored: StoredDataset
    sources: list[int]  # those that are measured
    known: Mapping[str, Any]  # the fields of its `Activity` that need no file

    def activity(self, with_mixing: bool = False, space: Space | None = None) -> Activity:
        """With the cleaned data too, if their `space` is given."""
        stored, count = self.stored, len(self.known["presence"])
        return Activity(
            **self.known,
            courses=read_mixing(stored.outputs["networks_mixing"], (stored.volumes, count)),
            runs=runs_of(stored),
            mixing=stored.mixing() if with_mixing or space else None,
            components=stored.maps(space) if space else None,
        ).of(self.sources)

    def connectivity(self, kind: str) -> np.ndarray:
        return read_matrix(self.stored.outputs[kind])[np.ix_(self.sources, self.sources)]


@dataclass(frozen=True)
class Measurements:
    sources: list[int]  # that were measured
    entries: list[Entry]
    values: dict[Window, list[Values]]


def measure_datasets(
    cohort: Cohort,
    results: Results,
    tested: Sequence[int],
    windows: Iterable[Window],
    task: Sequence[TaskEffects],
    settings: Settings,
) -> Measurements:
    """At the datasets' own lengths, and in these `windows`. `task` is empty, or has each dataset's."""
    # What one person's datasets share among themselves says nothing of a population.
    fewest = 1 if len(cohort.participants) == 1 else 2
    table = results.sources
    sources = table["source"][(table["n_participants"] >= fewest)].tolist()
    if not sources:
        return Measurements([], [], {None: []})
    choices = choices_of(sources, tested if len(cohort.datasets) > 1 else sources, settings)
    entries = entries_of(cohort, results, sources, task, choices)
    measures = [measure for measure in all_measures().values() if settings.dynamics or not measure.dynamic]
    if settings.dynamics:
        measures = [
            replace(measure, tested=measure.tested or measure.tested_with_dynamics) for measure in measures
        ]
    some = entries[:: -(-len(entries) // ENOUGH_DATASETS)]
    learnt = learn(measures, lambda: (entry.activity() for entry in some))
    if settings.dynamics:
        save_states(cohort, sources, learnt["states"], settings)
    lengths = list(dict.fromkeys([None, *windows]))
    work = partial(measure_entry, measures=measures, windows=lengths, learnt=learnt)
    each = for_each("Measured dataset", work, entries, settings)
    cut = cohort.datasets[0].condition is not None
    values = {
        window: [
            replace(one_measure, one_term_each=cut)
            for one_measure in stack_measures([dataset[n] for dataset in each], sources, measures)
        ]
        for n, window in enumerate(lengths)
    }
    save_measures(cohort, results, values[None])
    return Measurements(sources, entries, values)


def choices_of(sources: list[int], tested: Sequence[int], settings: Settings) -> Choices:
    places = [place for place, source in enumerate(sources) if source in tested]
    return Choices(
        settings.connectivity, settings.window_seconds, settings.n_states, places, settings.random_seed
    )


def entries_of(
    cohort: Cohort, results: Results, sources: list[int], task: Sequence[TaskEffects], choices: Choices
) -> list[Entry]:
    tables = {
        "presence": results.decided,
        "confidence": results.matrix("confidence"),
        "strength": results.matrix("strength"),
        "log_amplitude": logarithm(results.matrix("amplitude")),
    }
    entries = []
    for k, stored in enumerate(cohort.datasets):
        known = {name: table[k] for name, table in tables.items()}
        if cohort.coverage[k] < 1 and len(missing := stored.missing(cohort.space)):
            shares = np.sum(results.maps[:, missing] ** 2, axis=1) / cohort.space.size
            known |= {"missing": missing, "unseen": shares > MOST_UNSEEN}
        entries.append(
            Entry(stored, sources, known | {"task": task[k] if task else None, "choices": choices})
        )
    return entries


def measure_entry(
    entry: Entry,
    measures: Sequence[Measure],
    windows: Sequence[Window],
    learnt: Mapping[str, Any],
) -> list[DatasetMeasures]:
    """For each of the windows. What no test needs is measured only at the dataset's own length."""
    activity = entry.activity(with_mixing=any(windows))
    kind = activity.choices.connectivity
    activity = replace(activity, learnt=learnt, matrices={kind: entry.connectivity(kind)})
    return [
        measure_dataset(
            in_windows(activity, window),
            [measure for measure in measures if measure.tested or measure.pattern_weight or not window],
        )
        for window in windows
    ]


def save_measures(cohort: Cohort, results: Results, values: Sequence[Values]) -> None:
    measures, columns, meanings = all_measures(), {}, {}
    for measured in values:
        measure = measures[measured.kind.name]
        for question, column in zip(measured.questions, measured.table.T, strict=True):
            name = column_name(measure, question, len(results.maps))
            columns[name], meanings[name] = column, column_meaning(measure, question)
    write_measures(cohort.outputs, results.datasets, columns, meanings)


def column_name(measure: Measure, question: Question, sources: int) -> str:
    digits = max(2, len(str(sources - 1)))
    numbers = [f"{source:0{digits}d}" for source in sorted(question.sources)]
    term = (
        question.term if numbers else (question.term or "").replace(" ", "_")
    )  # users' terms stay as they are
    return "_".join(filter(None, [measure.column or measure.name, *numbers, term]))


def column_meaning(measure: Measure, question: Question) -> str:
    about = " and ".join(f"source {source}" for source in sorted(question.sources)) or "the dataset"
    return f"For {about}{f' ({question.term})' if question.term else ''}: {measure.meaning}."


def save_states(cohort: Cohort, sources: list[int], states: States | None, settings: Settings) -> None:
    seconds = settings.window_seconds
    if short := [
        dataset.name for dataset in cohort.datasets if not sliding_windows(runs_of(dataset), seconds)
    ]:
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


def runs_of(stored: StoredDataset) -> list[RunTiming]:
    return [(run.volumes, run.repetition_time) for run in stored.record.runs]
