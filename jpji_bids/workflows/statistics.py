"""From each dataset's time courses to its measures and maps, and from those to every contrast's tests."""

import logging
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.decomposition.ica import voxel_sample
from jpji_bids.decomposition.personal import unmixed_maps
from jpji_bids.decomposition.presence.evidence import lie_in
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import counted, listed
from jpji_bids.files.names import padded_numbers
from jpji_bids.measures import all_measures
from jpji_bids.measures.amplitude import logarithm
from jpji_bids.measures.definition import PATTERN, WHOLE_BRAIN, Activity, Choices, Measure, TaskEffects
from jpji_bids.measures.dynamics import States
from jpji_bids.measures.maps import FIT, FIT_VOXELS, MAP, fitted_maps, maps_to_test
from jpji_bids.measures.measuring import in_windows, measure_cohort, with_learnt
from jpji_bids.networks.dynamics import MIN_WINDOW_VOLUMES, sliding_windows
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.statistics import DynamicsRecord, write_measures, write_states
from jpji_bids.outputs.stored import Cohort
from jpji_bids.parallel.resources import maps_mb
from jpji_bids.parallel.threads import Job
from jpji_bids.runtime.executor import DiskArray, Executor, open_store
from jpji_bids.runtime.memory import testing_job_mb
from jpji_bids.settings import Settings
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.design import TASK, Contrast
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.values import Maps, MeasureKind, Question, Values, WithoutGaps, pattern_parts
from jpji_bids.workflows.screening import LoadedStudy

SAME_SECONDS = 0.01  # repetition times within this share of each other

ScanLength = int | None  # the length at which datasets are measured, if not at their own

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measurements:
    sources: list[int]  # that were measured
    shared_maps: dict[ScanLength, np.ndarray]  # of those sources; for windows they are unmixed
    activities: list[Activity]  # of those sources in each dataset
    values: dict[ScanLength, list[Values]]


def measure_datasets(
    study: LoadedStudy,
    results: Results,
    courses: Sequence[np.ndarray],
    tested: Sequence[int],
    windows: Sequence[ScanLength],
    task: Sequence[TaskEffects],
) -> Measurements:
    """At the datasets' own lengths, and in these `windows`. `task` is empty, or has each dataset's."""
    cohort = study.cohort
    settings = study.settings
    # What one person's datasets share among themselves says nothing of a population.
    fewest = min(2, len(cohort.participants))
    sources = results.sources["source"][results.sources["n_participants"] >= fewest].tolist()
    if not sources:
        return Measurements([], {}, [], {None: []})
    in_states = [n for n, source in enumerate(sources) if source in tested or len(cohort.datasets) == 1]
    choices = Choices(
        settings.connectivity, settings.window_seconds, settings.n_states, in_states, settings.random_seed
    )
    activities = [
        replace(activity.of(sources), task=task[k] if task else None, choices=choices)
        for k, activity in enumerate(_activities(cohort, results, courses))
    ]
    measures = [measure for measure in all_measures().values() if settings.dynamics or not measure.dynamic]
    if settings.dynamics:
        measures = [
            replace(measure, tested=measure.tested or measure.tested_with_dynamics) for measure in measures
        ]
    activities = with_learnt(activities, measures)
    if settings.dynamics:
        _tabulate_states(cohort, sources, activities[0].learnt["states"], settings)

    maps: dict[ScanLength, np.ndarray] = {None: results.maps[sources]}
    if any(windows):
        maps |= dict.fromkeys(filter(None, windows), unmixed_maps(maps[None], ~results.lacks[:, sources]))

    def map_datasets(shared_maps: np.ndarray, function: Callable, each: Sequence[Activity]) -> list:
        return study.map("Measured dataset", _with_data, each, shared_maps=shared_maps, measure=function)

    are_conditions = cohort.datasets[0].condition is not None
    needed = [measure for measure in measures if measure.tested or measure.pattern_weight]
    values = {}
    for window, shared_maps in maps.items():
        where = partial(map_datasets, shared_maps)
        found = measure_cohort(activities, sources, needed if window else measures, window, where)
        values[window] = [replace(measured, one_term_each=are_conditions) for measured in found]
    _tabulate_measures(cohort, results, values[None])
    return Measurements(sources, maps, activities, values)


def _activities(cohort: Cohort, results: Results, courses: Sequence[np.ndarray]) -> Iterator[Activity]:
    tables = {
        "presence": results.decided,
        "confidence": results.matrix("confidence"),
        "strength": results.matrix("strength"),
        "log_amplitude": logarithm(results.matrix("amplitude")),
    }
    for k, dataset in enumerate(cohort.datasets):
        known: dict[str, Any] = {name: table[k] for name, table in tables.items()}
        if len(missing := cohort.missing(dataset)):
            known |= {"missing": missing, "unseen": lie_in(results.maps, missing)}
        yield Activity(courses=courses[k], runs=dataset.run_timings, **known)


def _with_data(
    dataset: PrincipalComponents,
    activity: Activity,
    shared_maps: np.ndarray,
    measure: Callable[[Activity], Any],
) -> Any:
    return measure(replace(activity, dataset=dataset, shared_maps=shared_maps))


def _tabulate_measures(cohort: Cohort, results: Results, values: Sequence[Values]) -> None:
    measures = all_measures()
    numbers = padded_numbers(len(results.maps))
    columns = {}
    meanings = {}
    for measured in values:
        measure = measures[measured.kind.name]
        for question, column in zip(measured.questions, measured.table.T, strict=True):
            sources = sorted(question.sources)
            term = question.term or ""
            words = [measure.column or measure.name, *(numbers[source] for source in sources)]
            words.append(term if sources else term.replace(" ", "_"))  # users' terms stay as they are
            name = "_".join(filter(None, words))
            about = " and ".join(f"source {source}" for source in sources) or "the dataset"
            columns[name] = column
            meanings[name] = f"For {about}{f' ({term})' if term else ''}: {measure.meaning}."
    write_measures(cohort.outputs, results.datasets, columns, meanings)


def _tabulate_states(cohort: Cohort, sources: list[int], states: States | None, settings: Settings) -> None:
    seconds = settings.window_seconds
    short = [dataset.name for dataset in cohort.datasets if not sliding_windows(dataset.run_timings, seconds)]
    if short:
        log.warning(
            "No window of %g s fits in the kept volumes of %s, which are left out of --dynamics. A window "
            "also needs %d volumes. --window-seconds sets another length.",
            seconds,
            listed(short),
            MIN_WINDOW_VOLUMES,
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


def run_tests(
    study: LoadedStudy,
    measured: Measurements,
    contrasts: Sequence[Contrast],
    chosen: Sequence[int],
    descriptions: Descriptions,
    spare_mb: float,
) -> list[ContrastTests]:
    """`spare_mb` goes to more jobs at once, and then to the maps. The `descriptions` are made from those too.

    Sources that are not `chosen` are still described, and stay in the regressions and partial correlations.
    """
    cohort = study.cohort
    settings = study.settings
    enhance = cluster_enhancer(cohort.space) if settings.inference == "tfce" and contrasts else None
    tests = [
        ContrastTests(contrast, settings.n_permutations, settings.random_seed, enhance)
        for contrast in contrasts
    ]
    if len(cohort.participants) == 1 or not measured.sources:
        return tests
    if tests:
        log.info("Testing %s in %s.", counted(len(chosen), "source"), counted(len(tests), "contrast"))
    job_mb = testing_job_mb(cohort, settings)
    at_once = min(study.executor.cores, 1 + max(0, int(spare_mb / job_mb)))
    spare_mb = 0 if settings.scheduler else spare_mb - (at_once - 1) * job_mb
    testing = replace(study.executor, at_once=at_once)
    widths = {MAP: cohort.space.size, FIT: voxel_sample(measured.shared_maps[None][:1], FIT_VOXELS).shape[1]}
    volumes = np.array([dataset.volumes for dataset in cohort.datasets])
    seconds = np.array([np.mean([step for _, step in dataset.run_timings]) for dataset in cohort.datasets])

    def test_at(window: ScanLength) -> None:
        """The maps of one length are freed before those of the next are made."""
        sources = chosen if window else measured.sources
        needed_mb = maps_mb(len(sources) * len(volumes), sum(widths.values()))
        with open_store("maps", needed_mb, spare_mb, settings) as store:
            stored = {
                source: {kind: store.empty((len(volumes), width)) for kind, width in widths.items()}
                for source in sources
            }
            study.map(
                "Made the maps of dataset",
                _store_maps,
                measured.activities,
                range(len(volumes)),
                window=window,
                shared_maps=measured.shared_maps[window],
                stored={measured.sources.index(source): arrays for source, arrays in stored.items()},
            )
            readable = WithoutGaps if cohort.space.fills_gaps else lambda maps: maps
            by_source: dict[int, dict[MeasureKind, Maps]] = {
                source: {kind: readable(maps) for kind, maps in arrays.items()}
                for source, arrays in stored.items()
            }
            if window is None:
                jobs = [descriptions.job(maps[MAP]) for maps in by_source.values()]
                means = testing.map("Mean maps: step", operator.call, jobs)
                for source, described in zip(sources, means, strict=True):
                    descriptions.add(source, described)
            if alike := [family for family in tests if family.contrast.window == window]:
                adjusted = tested_values(
                    measured.values[window], chosen, volumes if window else None, seconds
                )
                fill_tests(alike, adjusted, {source: by_source[source] for source in chosen}, testing)

    for window in measured.values:
        test_at(window)
    return tests


def _store_maps(
    dataset: PrincipalComponents,
    activity: Activity,
    row: int,
    window: ScanLength,
    shared_maps: np.ndarray,
    stored: Mapping[int, Mapping[Measure, np.ndarray | DiskArray]],
) -> None:
    """`stored` has datasets x voxels of both kinds for each source, by its place in the `activity`."""
    activity = in_windows(replace(activity, dataset=dataset, shared_maps=shared_maps), window)
    for kind, maps in ((MAP, maps_to_test(activity)), (FIT, fitted_maps(activity))):
        for place, arrays in stored.items():
            arrays[kind][row] = maps[place]


def fill_tests(
    tests: Sequence[ContrastTests],
    values: Sequence[Values],
    by_source: Mapping[int, Mapping[MeasureKind, Maps]],
    executor: Executor | None = None,
) -> None:
    """Fills in all the `tests`, from the measures and each source's datasets x voxels of maps."""
    executor = executor or Executor()
    threads = executor.at_once or 1
    jobs: list[tuple[ContrastTests, Job]] = [
        (family, partial(family.tester.map_tests, Question(MAP, source), maps[MAP], threads))
        for source, maps in by_source.items()
        for family in tests
    ]
    # TFCE takes all cores for one map, since its few long jobs would leave some idle.
    _run_jobs(
        "Tests of maps: step", jobs, replace(executor, at_once=1) if tests[0].tester.enhance else executor
    )
    jobs = [(family, job) for family in tests for job in family.tester.measure_jobs(values)]
    for source, parts in zip(by_source, pattern_parts(values, list(by_source)), strict=True):
        question = Question(PATTERN, source)
        jobs += [
            (family, partial(family.tester.pattern_tests, question, by_source[source], parts))
            for family in tests
        ]
    _run_jobs("Other tests: step", jobs, executor)
    for family in tests:
        family.add_whole_brain(WHOLE_BRAIN)
        _warn_of_untested(family.contrast, values)


def _run_jobs(label: str, jobs: Sequence[tuple[ContrastTests, Job]], executor: Executor) -> None:
    """Each job's outcomes go to its contrast."""
    outcomes = executor.map(label, operator.call, [job for _, job in jobs])
    for (family, _), found in zip(jobs, outcomes, strict=True):
        family.add(found)


def tested_values(
    values: Sequence[Values], chosen: Sequence[int], volumes: np.ndarray | None, seconds: np.ndarray
) -> list[Values]:
    """Those of the `chosen` sources, each with what it must be adjusted for.

    The datasets' `volumes` are given if they differ along the contrasts. `seconds` are the repetition times.
    """
    measures = all_measures()
    found = []
    for measured in values:
        measure = measures[measured.kind.name]
        columns = []
        if measure.grows_with_length and volumes is not None:
            columns.append(volumes)
        if measure.dynamic and np.ptp(seconds) > SAME_SECONDS * seconds.min():
            columns.append(seconds)
        covariates = np.log(np.column_stack(columns)) if columns else None
        found.append(replace(measured.about(set(chosen)), covariates=covariates))
    return found


def _warn_of_untested(contrast: Contrast, values: Sequence[Values]) -> None:
    names = [
        measured.kind.name
        for measured in values
        if measured.covariates is not None
        and contrast.kind != TASK
        and not contrast.model.adjusting_for(contrast.weights @ measured.covariates).can_be_tested
    ]
    if names:
        log.warning(
            "%s: %s cannot be tested, since scan length or repetition time alone gives this contrast.",
            contrast.name,
            listed(names),
        )
