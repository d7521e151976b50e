"""Permute: from the datasets' values and maps to every test of every contrast."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jpji_bids.errors import counted
from jpji_bids.measures import all_measures, maps
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.parallel.resources import maps_mb
from jpji_bids.parallel.threads import Job, with_progress
from jpji_bids.runtime.scratch import InFiles, InMemory
from jpji_bids.runtime.workspace import Runner, Workspace, open_workspace
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.design import Contrast
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.gaps import WithoutGaps
from jpji_bids.stats.maps import slices
from jpji_bids.stats.values import Question, Values
from jpji_bids.workflows.stages.measure import Entry, Measurements, Window

WINDOWS_IN_A_PASS = 2  # each takes room for all maps, and few studies have more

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
    tests = [ContrastTests(one, settings.n_permutations, settings.random_seed, enhance) for one in contrasts]
    if tests:
        log.info("Testing %s in %s.", counted(len(chosen), "source"), counted(len(tests), "contrast"))
    alike = {
        window: [one for one in tests if contrasts[one.contrast] == window] for window in measured.values
    }
    volumes = np.array([one.volumes for one in cohort.datasets])
    spare_mb -= maps_mb(len(sources) * (3 * len(contrasts) + 18), cohort.space.size)
    for some in slices(len(alike), WINDOWS_IN_A_PASS) if sources else ():
        windows = list(alike)[some]
        layers = [(window, source) for window in windows for source in (chosen if window else sources)]
        with open_workspace(cohort, len(layers), settings, spare_mb) as workspace:
            make_maps(measured.entries, layers, cohort.space, workspace)
            steps = list(map_steps(layers, alike, chosen, descriptions, workspace, cohort.space.fills_gaps))
            # TFCE takes all cores for one map, since its few long jobs would leave some idle.
            take("Tests of maps: step", steps, workspace.in_turn if enhance else workspace.run)
            for window in windows:
                values = tested_values(measured.values[window], chosen)
                steps = list(measure_steps(alike[window], values, volumes if window else None))
                take("Other tests: step", steps, workspace.run)
    return tests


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
        by_window = {own: maps.regression_maps(replace(activity, window=own)) for own in dict(layers)}
        for number, (window, source) in enumerate(layers):
            made[number, n] = by_window[window][entry.sources.index(source)]
    store.put(start, made)


def map_steps(
    layers: Sequence[Layer],
    alike: Mapping[Window, Sequence[ContrastTests]],
    chosen: Sequence[int],
    descriptions: Descriptions,
    workspace: Workspace,
    has_gaps: bool,
) -> Iterator[Step]:
    for number, (window, source) in enumerate(layers):
        stored = workspace.store.layer(number)
        layer = WithoutGaps(stored) if has_gaps else stored
        if window is None:
            yield descriptions.job(layer), partial(descriptions.add, source)
        for one in alike[window] if source in chosen else ():
            yield (
                partial(one.tester.map_tests, Question(maps.MEASURE, source), layer, workspace.threads),
                one.add,
            )


def tested_values(values: Sequence[Values], chosen: Sequence[int]) -> list[Values]:
    measures = all_measures()
    return [own.about(set(chosen)) for own in values if measures[own.kind.name].tested]


def measure_steps(
    tests: Sequence[ContrastTests], values: Sequence[Values], volumes: np.ndarray | None
) -> Iterator[Step]:
    """`volumes` are given if they differ along these contrasts."""
    for one in tests:
        lengths = None if volumes is None else one.contrast.weights @ np.log(volumes)
        yield from ((job, one.add) for job in one.tester.measure_jobs(values, lengths))


def take(verb: str, steps: Sequence[Step], run: Runner) -> None:
    results = with_progress(verb, run([job for job, _ in steps]), len(steps))
    for result, (_, keep) in zip(results, steps, strict=True):
        keep(result)
