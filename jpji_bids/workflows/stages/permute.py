"""The group level's statistics: from a decomposition's files to the tests, maps and clusters."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.errors import counted
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.parallel.resources import maps_mb
from jpji_bids.parallel.threads import Job, with_progress
from jpji_bids.runtime.workspace import Runner, Workspace, open_workspace
from jpji_bids.settings import Settings
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.confounding import Rival, matching_window
from jpji_bids.stats.contrasts import Contrast, GroupDesign, task_contrast
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.maps import slices
from jpji_bids.stats.values import Measures
from jpji_bids.workflows.stages.events import Effects, task_effects
from jpji_bids.workflows.stages.findings import write_statistics
from jpji_bids.workflows.stages.measure import Reader, Window, find_broad_networks, read_datasets

WINDOWS_IN_A_PASS = 2  # each takes room for all maps, and few studies have more

Step = tuple[Job, Callable[[Any], None]]  # a job, and what keeps its result on this machine

log = logging.getLogger(__name__)


def run_statistics(
    cohort: Cohort,
    results: Results,
    design: GroupDesign,
    contrasts: Sequence[Contrast],
    folders: Sequence[Path],
    settings: Settings,
    spare_mb: float,
    tested: Sequence[int] | None = None,
    rivals: Sequence[Rival] = (),
) -> None:
    """`folders` are the derivatives and then the raw folders; `spare_mb` may be filled with maps.

    Sources that are not `tested` are still described, and stay in the regressions and partial correlations.
    Each finding is held against the `rivals`.
    """
    # What one person's datasets share among themselves says nothing of a population.
    sources = results.sources.loc[results.sources["n_participants"] > 1, "source"].tolist()
    chosen = [source for source in sources if tested is None or source in tested]
    descriptions, tests = Descriptions(design, results.subgroups, settings.alpha), []
    task: Sequence[Effects] = ()
    if chosen:
        task = task_effects(cohort.datasets, list(design.datasets["condition"]), [*folders[1:], folders[0]])
        enhance = cluster_enhancer(cohort.space) if settings.inference == "tfce" else None
        for contrast in [*contrasts, *(task_contrast(design) if task else ())]:
            tests.append(ContrastTests(contrast, settings.n_permutations, settings.random_seed, enhance))
    if tests:
        log.info("Testing %s in %s.", counted(len(chosen), "source"), counted(len(tests), "contrast"))
    volumes = results.datasets["n_volumes"].to_numpy()
    alike = by_window(tests, volumes)
    broad = find_broad_networks(cohort, results, sources) if chosen and contrasts else None
    spare_mb -= maps_mb(len(sources) * (3 * len(contrasts) + 18), cohort.space.size)
    for some in slices(len(alike), WINDOWS_IN_A_PASS) if sources else ():
        windows = list(alike)[some]
        mapped = {window: chosen if window else sources for window in windows}
        measured = [window for window in windows if alike[window]]
        reader = Reader(cohort.space, sources, mapped, measured, settings.connectivity, broad)
        with open_workspace(cohort, len(reader.layers), settings, spare_mb) as workspace:
            measures = read_datasets(reader, cohort, results, task, workspace)
            steps = map_steps(reader.layers, alike, chosen, descriptions, workspace)
            # TFCE takes all cores for one map, since its few long jobs would leave some idle.
            take(
                "Tests of maps: step",
                list(steps),
                workspace.in_turn if settings.inference == "tfce" else workspace.run,
            )
            for window, own in measures.items():
                steps = measure_steps(alike[window], own.of(chosen), volumes if window else None)
                take("Other tests: step", list(steps), workspace.run)
    write_statistics(cohort, results, design, tests, descriptions, rivals, folders[0], settings)


def by_window(tests: Sequence[ContrastTests], volumes: np.ndarray) -> dict[Window, list[ContrastTests]]:
    """The datasets' own lengths are always there, for the descriptions."""
    alike: dict[Window, list[ContrastTests]] = {None: []}
    for one in tests:
        if window := matching_window(one.contrast, volumes):
            log.info(
                "%s: lengths differ, so all are measured %d volumes at a time.", one.contrast.name, window
            )
        alike.setdefault(window, []).append(one)
    return alike


def map_steps(
    layers: Sequence[tuple[Window, int]],
    alike: Mapping[Window, Sequence[ContrastTests]],
    chosen: Sequence[int],
    descriptions: Descriptions,
    workspace: Workspace,
) -> Iterator[Step]:
    for number, (window, source) in enumerate(layers):
        maps = workspace.store.layer(number)
        if window is None:
            yield descriptions.job(maps), partial(descriptions.add, source)
        for one in alike[window] if source in chosen else ():
            yield partial(one.tester.map_tests, source, maps, workspace.threads), one.add


def measure_steps(
    tests: Sequence[ContrastTests], measures: Measures, volumes: np.ndarray | None
) -> Iterator[Step]:
    """`volumes` are given if they differ along these contrasts."""
    for one in tests:
        lengths = None if volumes is None else one.contrast.weights @ np.log(volumes)
        yield from ((job, one.add) for job in one.tester.measure_jobs(measures, lengths))


def take(verb: str, steps: Sequence[Step], run: Runner) -> None:
    results = with_progress(verb, run([job for job, _ in steps]), len(steps))
    for result, (_, keep) in zip(results, steps, strict=True):
        keep(result)
