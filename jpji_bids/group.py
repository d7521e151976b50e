"""The group level: decompose the stored datasets, test the sources, and write the report."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jpji_bids import resources
from jpji_bids.dataset import results
from jpji_bids.dataset.cohort import Cohort, form_cohort, select_stored
from jpji_bids.dataset.description import check_output_folder
from jpji_bids.dataset.finding import find_derivatives, raw_folders
from jpji_bids.dataset.freshness import warn_of_changes
from jpji_bids.dataset.loading import open_pool
from jpji_bids.decomposition.decompose import decompose
from jpji_bids.decomposition.jpji.linking import MOST_CANDIDATES
from jpji_bids.decomposition.stability import with_refitted_stability
from jpji_bids.errors import MissingInput, Problems, listed
from jpji_bids.inference import read_design, run_statistics
from jpji_bids.report.group_page import write_report
from jpji_bids.settings import Settings
from jpji_bids.stats.contrasts import Contrast, plan_contrasts
from jpji_bids.stats.quality import subgroup_confounds

log = logging.getLogger(__name__)


def run_group_level(settings: Settings) -> None:
    with kept_warnings() as warnings:
        check_output_folder(settings)
        folders, problems = input_folders(settings), Problems()
        cohort = form_cohort(select_stored(settings, problems), settings, problems)
        warn_of_changes(cohort.datasets, folders[0], settings)
        contrasts: Sequence[Contrast] = []
        with problems.collect():
            design = read_design(cohort, folders, settings)
            contrasts = plan_contrasts(design, settings.contrast)
        decomposing_mb, testing_mb = memory_mb(cohort, len(contrasts), settings)
        with problems.collect():
            resources.require_memory(max(decomposing_mb, testing_mb), "The group level", settings)
        if settings.dry_run:
            list_work(cohort, contrasts, max(decomposing_mb, testing_mb))
        problems.raise_any()
        if settings.dry_run:
            return
        if settings.covariates and not contrasts:
            log.warning("--covariates has no effect without a --group-column or conditions to compare.")

        budget_mb = resources.memory_budget_mb(settings)
        find_sources(cohort, settings, budget_mb - decomposing_mb)
        found = results.read_results(cohort)
        say_what_was_found(found)
        run_statistics(cohort, found, design, contrasts, folders, settings, budget_mb - testing_mb)
        write_report(cohort, found, warnings)
    log.info("The group level is done. The report is %s", cohort.outputs["report"])


def input_folders(settings: Settings) -> list[Path]:
    """The derivatives, then the raw folders. The images need no longer be there."""
    try:
        root = find_derivatives(settings)
    except MissingInput:
        if not settings.bids_dir.is_dir():
            raise
        root = settings.bids_dir
    return [root, *raw_folders(settings, root)]


def find_sources(cohort: Cohort, settings: Settings, spare_mb: float) -> None:
    """No label reaches this step, which is what makes the permutation tests valid."""
    identifier = results.decomposition_id(cohort, settings)
    if results.is_written(cohort, identifier):
        log.info("The decomposition of these %d datasets is already done.", len(cohort.datasets))
        return
    log.info(
        "Decomposing %d datasets of %d to %d components and %d voxels, with %s.",
        *(
            len(cohort.datasets),
            min(cohort.orders),
            max(cohort.orders),
            cohort.mask.sum(),
            settings.algorithm,
        ),
    )
    with open_pool(cohort, settings, spare_mb) as pool:
        algorithm, seed = settings.algorithm, settings.random_seed
        found = decompose(pool, algorithm, seed, fixed_orders=settings.n_components != "auto")
        participants = np.array([dataset.participant for dataset in cohort.datasets])
        found = with_refitted_stability(found, pool, participants, settings.n_splits, algorithm, seed)
        log.info("Writing the maps and time courses.")
        results.write_results(cohort, pool, found, identifier, settings)


def say_what_was_found(found: results.Results) -> None:
    log.info("Sources: %s.", ", ".join(f"{count} {kind}" for kind, count in found.counts.items()))
    if undecided := found.sources["n_undecided"].sum():
        log.info("%d of %d answers on who holds what are undecided.", undecided, len(found.strength))
    if confounds := subgroup_confounds(found.datasets, found.subgroups):
        log.warning(
            "The subgroups also differ in %s, which may be what sets them apart.", " and ".join(confounds)
        )
    if low := list(found.datasets["dataset"][found.datasets["flags"].str.contains("order", na=False)]):
        log.warning(
            "These datasets show a shared source that is not among their own components: %s. Their "
            "desc-networks files have it; --n-components %d or more would make room.",
            listed(low),
            found.datasets["n_components"].max() + 2,
        )
    if not found.record["Converged"]:
        log.warning(
            "The decomposition did not converge: the maps still changed by %.3g in the last iteration. "
            "Compare the result with another --random-seed or --n-components.",
            found.record["Changes"][-1],
        )


def memory_mb(cohort: Cohort, contrasts: int, settings: Settings) -> tuple[float, float]:
    """The least that decomposing and testing need; any more memory saves reading files again."""
    voxels, cores = int(cohort.mask.sum()), min(resources.cores(settings), len(cohort.datasets))
    count, order = len(cohort.datasets), max(cohort.orders)
    stored = max(dataset.record["StoredComponents"] for dataset in cohort.datasets)
    fixed = resources.LIBRARIES_MB + 0.1 * count + resources.maps_mb(12 * cores, math.prod(cohort.grid.shape))
    decomposing, templates = cores * (stored + 12 * order) + 60 * order, 4 * order
    if settings.algorithm != "jpji":  # they hold all datasets, with their estimates
        decomposing += 4 * sum(cohort.orders)
    elif count > len(cohort.participants):  # each person's own sources recur, and get templates too
        recurring = min(MOST_CANDIDATES, sum(cohort.orders) // 2)
        decomposing, templates = decomposing + (4 + 3 * cores) * recurring, templates + recurring
    # Each dataset's float64 weights in the templates, five times over.
    weights_mb = resources.maps_mb(10 * count * templates, stored)
    testing = 5 * count + cores * 4 * order + order * (3 * contrasts + 12)
    designs_mb = resources.maps_mb(settings.n_permutations, count * (contrasts + 12) + 8 * order * contrasts)
    return (
        fixed + weights_mb + resources.maps_mb(decomposing, voxels),
        fixed + designs_mb + resources.maps_mb(testing, voxels),
    )


def list_work(cohort: Cohort, contrasts: Sequence[Contrast], needed_mb: float) -> None:
    for dataset, order in zip(cohort.datasets, cohort.orders, strict=True):
        print(f"{dataset.name}\t{order} components")
    for contrast in contrasts:
        print(f"Contrast: {contrast.name}\t{len(contrast.participants)} participants")
    print(f"{len(cohort.datasets)} datasets. Memory needed: about {needed_mb:.0f} MB.")


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """The report repeats the warnings, since nobody reads a cluster job's log."""
    messages: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    keeper, logger = Keeper(logging.WARNING), logging.getLogger("jpji_bids")
    logger.addHandler(keeper)
    try:
        yield messages
    finally:
        logger.removeHandler(keeper)
