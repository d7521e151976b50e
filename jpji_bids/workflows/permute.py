"""Permute: from the datasets' values and maps to every test of every contrast."""

import logging
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jpji_bids.errors import counted, listed
from jpji_bids.measures import all_measures, maps
from jpji_bids.measures.definition import PATTERN, WHOLE_BRAIN
from jpji_bids.outputs.stored import Cohort
from jpji_bids.parallel.resources import maps_mb
from jpji_bids.parallel.threads import Job, with_progress
from jpji_bids.runtime.scratch import InFiles, InMemory, Runner, Workspace, open_workspace
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.design import TASK, Contrast
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.maps import Maps, WithoutGaps, slices
from jpji_bids.stats.values import Question, Values, pattern_parts
from jpji_bids.workflows.measure import Entry, Measurements, Window

WINDOWS_IN_A_PASS = 2  # each takes room for all maps, and few studies have more
SAME_SECONDS = 0.01  # repetition times within this share of each other

Step = tuple[Job, Callable[[Any], None]]  # a job, and what keeps its result on this machine
Layer = tuple[Window, int]  # one source's maps of all datasets

log = logging.getLogger(__name__)


def run_tests(
    cohort: Cohort,
    measured: Measurements,
    contrasts: Mapping[Contrast, Window],
    chosen: Sequence[int],
    descriptions: Descriptions,
    settings: Settings,
    spare_mb: float,
) -> list[ContrastTests]:
    """`spare_mb` may be filled with maps. The `descriptions` are made from the same maps.

    Sources that are not `chosen` are still described, and stay in the regressions and partial correlations.
    """
    sources = measured.sources if len(cohort.participants) > 1 else []
    enhance = cluster_enhancer(cohort.space) if settings.inference == "tfce" and contrasts else None
    tests = [
        ContrastTests(contrast, settings.n_permutations, settings.random_seed, enhance)
        for contrast in contrasts
    ]
    if tests:
        log.info("Testing %s in %s.", counted(len(chosen), "source"), counted(len(tests), "contrast"))
    alike = {
        window: [family for family in tests if contrasts[family.contrast] == window]
        for window in measured.values
    }
    volumes = np.array([dataset.volumes for dataset in cohort.datasets])
    seconds = np.array(
        [np.mean([run.repetition_time for run in dataset.record.runs]) for dataset in cohort.datasets]
    )
    spare_mb -= maps_mb(len(sources) * (3 * len(contrasts) + 18), cohort.space.size)
    for some in slices(len(alike), WINDOWS_IN_A_PASS) if sources else ():
        windows = list(alike)[some]
        layers = [(window, source) for window in windows for source in (chosen if window else sources)]
        with open_workspace(cohort, len(layers), settings, spare_mb) as workspace:
            make_maps(measured.entries, layers, cohort.space, workspace)
            stored = [workspace.store.layer(number) for number in range(len(layers))]
            layered = dict(
                zip(layers, map(WithoutGaps, stored) if cohort.space.fills_gaps else stored, strict=True)
            )
            described: list[Step] = [
                (descriptions.job(layer), partial(descriptions.add, source))
                for (window, source), layer in layered.items()
                if window is None
            ]
            take("Mean maps: step", described, workspace.run)
            for window in (window for window in windows if alike[window]):
                values = tested_values(measured.values[window], chosen, volumes if window else None, seconds)
                by_source = {source: layered[window, source] for source in chosen}
                fill_tests(alike[window], values, by_source, workspace)
    return tests


def fill_tests(
    tests: Sequence[ContrastTests],
    values: Sequence[Values],
    by_source: Mapping[int, Maps],
    workspace: Workspace | None = None,
) -> None:
    """Fills in all the `tests`, from each source's maps. Without a `workspace`, the jobs run here in turn."""
    here = partial(map, operator.call)
    run, in_turn, threads = (
        (workspace.run, workspace.in_turn, workspace.threads) if workspace else (here, here, 1)
    )
    steps: list[Step] = [
        (partial(family.tester.map_tests, Question(maps.MEASURE, source), layer, threads), family.add)
        for source, layer in by_source.items()
        for family in tests
    ]
    # TFCE takes all cores for one map, since its few long jobs would leave some idle.
    take("Tests of maps: step", steps, in_turn if tests[0].tester.enhance else run)
    steps = [(job, family.add) for family in tests for job in family.tester.measure_jobs(values)]
    steps += [
        (partial(family.tester.pattern_tests, Question(PATTERN, source), layer, parts), family.add)
        for (source, layer), parts in zip(
            by_source.items(), pattern_parts(values, list(by_source)), strict=True
        )
        for family in tests
    ]
    take("Other tests: step", steps, run)
    for family in tests:
        family.add_whole_brain(WHOLE_BRAIN)
        warn_of_untested(family.contrast, values)


def make_maps(entries: Sequence[Entry], layers: Sequence[Layer], space: Space, workspace: Workspace) -> None:
    """They go into the workspace's store."""
    store = workspace.store
    starts = range(0, len(entries), store.batch)
    jobs = [partial(store_maps, entries[k : k + store.batch], layers, space, store, k) for k in starts]
    list(with_progress("Made the maps of batch", workspace.run(jobs), len(jobs)))


def store_maps(
    entries: Sequence[Entry], layers: Sequence[Layer], space: Space, store: InMemory | InFiles, start: int
) -> None:
    """It may run on another machine."""
    made = np.empty((len(layers), len(entries), space.size), np.float32)
    for n, entry in enumerate(entries):
        activity = entry.activity(space=space)
        by_window = {length: maps.maps_to_test(replace(activity, window=length)) for length in dict(layers)}
        for number, (window, source) in enumerate(layers):
            made[number, n] = by_window[window][entry.sources.index(source)]
    store.put(start, made)


def tested_values(
    values: Sequence[Values], chosen: Sequence[int], volumes: np.ndarray | None, seconds: np.ndarray
) -> list[Values]:
    """Those of the `chosen` sources, each with what it must be adjusted for.

    The datasets' `volumes` are given if they differ along the contrasts. `seconds` are the repetition times.
    """
    measures, found = all_measures(), []
    for measured in values:
        measure, columns = measures[measured.kind.name], []
        if measure.grows_with_length and volumes is not None:
            columns.append(volumes)
        if measure.dynamic and np.ptp(seconds) > SAME_SECONDS * seconds.min():
            columns.append(seconds)
        covariates = np.log(np.column_stack(columns)) if columns else None
        found.append(replace(measured.about(set(chosen)), covariates=covariates))
    return found


def warn_of_untested(contrast: Contrast, values: Sequence[Values]) -> None:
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
            *(contrast.name, listed(names)),
        )


def take(verb: str, steps: Sequence[Step], run: Runner) -> None:
    results = with_progress(verb, run([job for job, _ in steps]), len(steps))
    for result, (_, keep) in zip(results, steps, strict=True):
        keep(result)
