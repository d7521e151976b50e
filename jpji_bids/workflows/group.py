"""The group level: decompose the stored datasets, test the sources, and write the report."""

import logging
from collections.abc import Sequence

from jpji_bids.errors import Problems
from jpji_bids.outputs.results import read_results
from jpji_bids.parallel.resources import memory_budget_mb, usable_cores
from jpji_bids.report.group_page import write_report
from jpji_bids.runtime.changed_input import warn_of_changes
from jpji_bids.runtime.folders import check_output_folder, input_folders
from jpji_bids.runtime.memory import group_mb, require_memory
from jpji_bids.settings import Settings
from jpji_bids.stats.contrasts import Contrast, plan_contrasts
from jpji_bids.workflows.messages import kept_warnings, list_work, say_what_was_found
from jpji_bids.workflows.stages.caution import add_cautions, rivals_of
from jpji_bids.workflows.stages.cohort import form_cohort, select_stored, with_stored_order
from jpji_bids.workflows.stages.decompose import find_sources, require_room_for_sources
from jpji_bids.workflows.stages.design import read_design
from jpji_bids.workflows.stages.label import label_sources, network_atlas, tested_sources
from jpji_bids.workflows.stages.permute import run_statistics
from jpji_bids.workflows.stages.screen import screen
from jpji_bids.workflows.stages.templates import read_templates

log = logging.getLogger(__name__)


def run_group_level(settings: Settings) -> None:
    with kept_warnings() as warnings:
        check_output_folder(settings)
        folders, problems = input_folders(settings), Problems()
        datasets = select_stored(settings, problems)
        settings = with_stored_order(datasets, settings)
        cohort = form_cohort(datasets, settings, problems)
        warn_of_changes(datasets, folders, settings)
        reused = atlas = None
        with problems.collect():
            if settings.templates:
                reused, cohort = read_templates(settings.templates, cohort)
        with problems.collect():
            atlas = network_atlas(cohort, settings.networks)
        with problems.collect():
            require_room_for_sources(cohort, settings.n_sources)
        contrasts: Sequence[Contrast] = []
        with problems.collect():
            design = read_design(cohort, folders, settings)
            contrasts = plan_contrasts(design, settings.contrast)
        known = len(reused.known.maps) if reused else 0
        decomposing_mb, testing_mb = group_mb(cohort, len(contrasts), settings, known)
        with problems.collect():
            require_memory(max(decomposing_mb, testing_mb), "The group level", settings.mem_mb)
        if settings.dry_run:
            list_work(cohort, contrasts, max(decomposing_mb, testing_mb))
        problems.raise_any()
        if settings.dry_run:
            return
        if settings.covariates and not contrasts:
            log.warning("--covariates has no effect without a --group-column or conditions to compare.")

        screened, scans = screen(cohort, settings)
        if len(screened.datasets) < len(cohort.datasets):  # copies were left out
            cohort, design = screened, read_design(screened, folders, settings)
            contrasts = plan_contrasts(design, settings.contrast)
        budget_mb = memory_budget_mb(settings.mem_mb)
        find_sources(cohort, scans, reused, settings, budget_mb - decomposing_mb)
        found = label_sources(cohort, read_results(cohort), atlas, reused, renamed=bool(settings.networks))
        rivals = rivals_of(cohort, found, scans, folders, settings)
        found = add_cautions(cohort, found, rivals)
        say_what_was_found(found)
        tested = tested_sources(found, settings.sources)
        spare_mb = budget_mb - testing_mb
        run_statistics(cohort, found, design, contrasts, folders, settings, spare_mb, tested, rivals)
        log.info("Writing the report.")
        write_report(cohort, found, warnings, usable_cores(settings.nprocs))
    log.info("The group level is done. The report is %s", cohort.outputs["report"])
