"""The group level's statistics: from a decomposition's files to the tests, maps and clusters."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jpji_bids.errors import counted
from jpji_bids.levels.concluding import write_statistics
from jpji_bids.levels.streams import Streams
from jpji_bids.levels.task import task_effects
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.parallel.resources import maps_mb, usable_cores
from jpji_bids.parallel.threads import with_progress
from jpji_bids.settings import Settings
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.confounding import matching_window
from jpji_bids.stats.contrasts import Contrast, GroupDesign, task_contrast
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.measures import Measures
from jpji_bids.stats.testing import ContrastTests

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
) -> None:
    """`folders` are the derivatives and then the raw folders; `spare_mb` may be filled with maps.

    Sources that are not `tested` are still described, and stay in the regressions and partial correlations.
    """
    # What one person's datasets share among themselves says nothing of a population.
    sources = results.sources.loc[results.sources["n_participants"] > 1, "source"].tolist()
    chosen = [source for source in sources if tested is None or source in tested]
    sources_mb = maps_mb(len(sources) * (3 * len(contrasts) + 18), cohort.space.size)
    streams = Streams(cohort, results, sources, usable_cores(settings.nprocs), spare_mb - sources_mb)
    descriptions, tests = Descriptions(design, results.subgroups, settings.alpha), []
    task: dict[str, np.ndarray] = {}
    if chosen:
        task = read_task(streams, design, [*folders[1:], folders[0]])
        enhance = cluster_enhancer(cohort.space) if settings.inference == "tfce" else None
        for contrast in [*contrasts, *(task_contrast(design) if task else ())]:
            tests.append(ContrastTests(contrast, settings.n_permutations, settings.random_seed, enhance))
    if tests:
        log.info("Testing %s in %s.", counted(len(chosen), "source"), counted(len(tests), "contrast"))
    volumes = results.datasets["n_volumes"].to_numpy()
    windows = {one: matching_window(one.contrast, volumes) for one in tests}
    for window in dict.fromkeys([None, *windows.values()]) if sources else ():
        alike = [one for one in tests if windows[one] == window]
        compare_maps(alike, None if window else descriptions, streams, chosen, window)
        compare_measures(alike, streams, chosen, task, settings.connectivity, window)
    write_statistics(cohort, results, design, tests, descriptions, folders[0], settings)


def read_task(streams: Streams, design: GroupDesign, folders: Sequence[Path]) -> dict[str, np.ndarray]:
    likely = streams.results.likely[:, streams.sources]
    conditions, datasets = list(design.datasets["condition"]), streams.cohort.datasets
    return task_effects(datasets, conditions, lambda k: streams.courses(k) * likely[k], folders)


def compare_maps(
    tests: Sequence[ContrastTests],
    descriptions: Descriptions | None,
    streams: Streams,
    chosen: Sequence[int],
    window: int | None,
) -> None:
    for one in tests if window else ():
        log.info("%s: lengths differ, so all are measured %d volumes at a time.", one.contrast.name, window)
    for source, maps in with_progress("Tested source", streams.maps(window), len(streams.sources)):
        if descriptions:
            descriptions.add_maps(source, maps)
        for one in tests if source in chosen else ():
            one.add_maps(source, maps, streams.cores)


def compare_measures(
    tests: Sequence[ContrastTests],
    streams: Streams,
    chosen: Sequence[int],
    task: dict[str, np.ndarray],
    kind: str,
    window: int | None,
) -> None:
    if not tests:
        return
    results, sources, cut = streams.results, streams.sources, streams.cohort.datasets[0].condition is not None
    held, strength = results.decided[:, sources], results.matrix("strength")[:, sources]
    measures = Measures(sources, held, strength, *streams.activity(kind, window), task, cut).of(chosen)
    lengths = np.log(results.datasets["n_volumes"].to_numpy())
    for one in tests:
        one.add_measures(measures, one.contrast.weights @ lengths if window else None, streams.cores)
