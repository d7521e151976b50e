"""The group level: its stages, in order. Each is a file in stages/."""

import logging

from jpji_bids.outputs.results import write_results
from jpji_bids.parallel.resources import usable_cores
from jpji_bids.report.group_page import write_report
from jpji_bids.settings import Settings
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.workflows.messages import kept_warnings, say_what_was_found
from jpji_bids.workflows.stages.caution import add_cautions, rivals_of
from jpji_bids.workflows.stages.decompose import find_sources
from jpji_bids.workflows.stages.findings import write_statistics
from jpji_bids.workflows.stages.hypotheses import pose_hypotheses
from jpji_bids.workflows.stages.label import label_sources, tested_sources
from jpji_bids.workflows.stages.measure import measure_datasets
from jpji_bids.workflows.stages.permute import run_tests
from jpji_bids.workflows.stages.prepare import prepare
from jpji_bids.workflows.stages.screen import screen

log = logging.getLogger(__name__)


def run_group_level(settings: Settings) -> None:
    with kept_warnings() as warnings:
        plan = prepare(settings)
        if settings.dry_run:
            return
        settings, folders = plan.settings, plan.folders

        cohort, scans = screen(plan.cohort, settings)
        results = find_sources(cohort, scans, plan.reused, settings, plan.spare_for_decomposing_mb)
        try:
            results = label_sources(cohort, results, plan.atlas, plan.reused, renamed=bool(settings.networks))
            rivals = rivals_of(cohort, results, scans, folders, settings)
            results = add_cautions(results, rivals)
        finally:  # a mistake in the labels must not cost the decomposition
            write_results(cohort.outputs, results)
        say_what_was_found(results)

        sources = tested_sources(results, settings.sources)
        asked = pose_hypotheses(plan, cohort, results, sources)
        measured = measure_datasets(cohort, results, asked.contrasts.values(), asked.task, settings)
        descriptions = Descriptions(asked.design, results.subgroups, settings.alpha)
        tests = run_tests(
            cohort, measured, asked.contrasts, sources, descriptions, settings, plan.spare_for_testing_mb
        )
        write_statistics(cohort, results, asked.design, tests, descriptions, rivals, folders[0], settings)

        log.info("Writing the report.")
        write_report(cohort, results, warnings, usable_cores(settings.nprocs))
    log.info("The group level is done. The report is %s", cohort.outputs["report"])
