"""The group level: its stages, in order. Each is a file in stages/."""

import logging

from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.replacing import keep_edited_sources, keeping_results
from jpji_bids.outputs.results import Results, write_results
from jpji_bids.settings import Settings
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.workflows.messages import kept_warnings, say_what_was_found
from jpji_bids.workflows.stages.caution import add_cautions, rivals_of
from jpji_bids.workflows.stages.checks import Checks
from jpji_bids.workflows.stages.decompose import find_sources
from jpji_bids.workflows.stages.findings import write_statistics
from jpji_bids.workflows.stages.hypotheses import final_design, pose_hypotheses
from jpji_bids.workflows.stages.label import label_sources, require_fitting_labels, tested_sources
from jpji_bids.workflows.stages.measure import measure_datasets
from jpji_bids.workflows.stages.permute import run_tests
from jpji_bids.workflows.stages.prepare import Plan, prepare
from jpji_bids.workflows.stages.report import report
from jpji_bids.workflows.stages.screen import Scans, screen
from jpji_bids.workflows.stages.variables import Variables

log = logging.getLogger(__name__)


def run_group_level(settings: Settings) -> None:
    with kept_warnings() as warnings:
        plan = prepare(settings)
        if settings.dry_run:
            return
        settings = plan.settings

        cohort, scans = screen(plan.cohort, settings)
        if plan.labels:
            require_fitting_labels(cohort, plan.reused, plan.labels, settings)
        keep_edited_sources(cohort)
        results = find_sources(cohort, scans, plan.reused, settings, plan.spare_for_decomposing_mb)
        with keeping_results(cohort):
            analyse_sources(plan, cohort, scans, results, warnings)
    log.info("The group level is done. The report is %s", cohort.outputs["report"])
    log.info("It names the participants. The one to send to others is %s", cohort.outputs["anonymous"].name)


def analyse_sources(plan: Plan, cohort: Cohort, scans: Scans, results: Results, warnings: list[str]) -> None:
    """The stages that every command runs, also on a stored decomposition."""
    settings = plan.settings
    try:
        renamed = bool(settings.networks)
        results = label_sources(cohort, results, plan.atlas, plan.reused, renamed, plan.labels)
        variables = Variables(cohort, plan.folders, results.datasets)
        design = final_design(plan, variables)
        rivals = rivals_of(results, scans, design, variables)
        results = add_cautions(results, rivals)
    finally:  # a mistake in the labels must not cost the decomposition
        write_results(cohort.outputs, results)
    say_what_was_found(results)

    sources = tested_sources(results, settings.sources)
    spare_mb = plan.spare_for_testing_mb(cohort, len(results.maps))
    asked = pose_hypotheses(plan, design, cohort, sources)
    measured = measure_datasets(
        cohort, results, sources, asked.contrasts.values(), asked.task.effects, settings
    )
    descriptions = Descriptions(design, results.subgroups, settings.alpha)
    tests = run_tests(cohort, measured, asked.contrasts, sources, descriptions, settings, spare_mb)
    checks = Checks(design, variables, results.maps, rivals, plan.others)
    write_statistics(cohort, results, tests, checks, descriptions, asked.task, settings)

    report(results, design, variables, settings, warnings)
