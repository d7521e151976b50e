"""From the datasets' measures and maps to every permutation test of every contrast."""

import logging
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jpji_bids.errors import counted, listed
from jpji_bids.measures import all_measures
from jpji_bids.measures.definition import PATTERN, WHOLE_BRAIN, Activity
from jpji_bids.measures.maps import MEASURE as MAP_MEASURE
from jpji_bids.measures.maps import maps_to_test
from jpji_bids.parallel.resources import maps_mb
from jpji_bids.parallel.threads import Job
from jpji_bids.runtime.executor import DiskArray, Executor, open_store
from jpji_bids.runtime.memory import testing_job_mb
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.design import TASK, Contrast
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.maps import Maps, WithoutGaps
from jpji_bids.stats.values import Question, Values, pattern_parts
from jpji_bids.workflows.measure import Measurements, ScanLength
from jpji_bids.workflows.screening import LoadedDataset, LoadedStudy

SAME_SECONDS = 0.01  # repetition times within this share of each other


log = logging.getLogger(__name__)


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
    testing = replace(study.executor, at_once=at_once, forks=False)
    shape = len(cohort.datasets), cohort.space.size
    volumes = np.array([dataset.volumes for dataset in cohort.datasets])
    seconds = np.array([np.mean([step for _, step in dataset.run_timings]) for dataset in cohort.datasets])

    def test_at(window: ScanLength) -> None:
        """The maps of one length are freed before those of the next are made."""
        sources = chosen if window else measured.sources
        with open_store("maps", maps_mb(len(sources) * shape[0], shape[1]), spare_mb, settings) as store:
            stored = {source: store.empty(shape) for source in sources}
            by_place = {measured.sources.index(source): maps for source, maps in stored.items()}
            each = measured.activities, range(shape[0])
            study.map("Made the maps of dataset", _store_maps, *each, window=window, stored=by_place)
            by_source: dict[int, Maps] = {
                source: WithoutGaps(maps) if cohort.space.fills_gaps else maps
                for source, maps in stored.items()
            }
            if window is None:
                jobs = [descriptions.job(maps) for maps in by_source.values()]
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
    dataset: LoadedDataset,
    activity: Activity,
    row: int,
    window: ScanLength,
    stored: Mapping[int, np.ndarray | DiskArray],
) -> None:
    """`stored` has datasets x voxels for each source, which goes by its place in the `activity`."""
    activity = replace(activity, mixing=dataset.mixing, components=dataset.maps, window=window)
    maps = maps_to_test(activity, dataset.relative_noise)
    for place, of_source in stored.items():
        of_source[row] = maps[place]


def fill_tests(
    tests: Sequence[ContrastTests],
    values: Sequence[Values],
    by_source: Mapping[int, Maps],
    executor: Executor | None = None,
) -> None:
    """Fills in all the `tests`, from the measures and each source's datasets x voxels of maps."""
    executor = executor or Executor()
    threads = executor.at_once or 1
    jobs: list[tuple[ContrastTests, Job]] = [
        (family, partial(family.tester.map_tests, Question(MAP_MEASURE, source), maps, threads))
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
        warn_of_untested(family.contrast, values)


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
