"""The group level: its stages, in order. Each is a file in stages/.

Prepare: from the options to the group level's plan, with every problem found before the long work.

Hypotheses: the contrasts to test, once the cohort and its sources are known.

Report: the pages, the tables for a paper, and with --figures its figures.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import AppError, Problems, counted
from jpji_bids.files.tables import column_key
from jpji_bids.inputs.atlases import Atlas
from jpji_bids.inputs.source_labels import Labels, read_labels
from jpji_bids.outputs.replacing import keep_edited_sources, keeping_results
from jpji_bids.outputs.results import Results, write_results
from jpji_bids.outputs.stored import Cohort
from jpji_bids.parallel.resources import memory_budget_mb, usable_cores
from jpji_bids.report.anonymous import without_folders
from jpji_bids.report.group_page import write_report
from jpji_bids.runtime.folders import check_output_folder, input_folders
from jpji_bids.runtime.freshness import warn_of_changes
from jpji_bids.runtime.memory import group_mb, require_memory, stored_mb
from jpji_bids.settings import Settings
from jpji_bids.stats.confounding import with_lengths_matched
from jpji_bids.stats.contrasts import plan_contrasts, task_contrast
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.design import OCCASIONS, Contrast, GroupDesign
from jpji_bids.workflows.checks import Checks, OtherAnalysis, add_cautions, open_others, rivals_of
from jpji_bids.workflows.cohort import form_cohort, select_stored, with_stored_order
from jpji_bids.workflows.decompose import find_sources, require_room_for_sources
from jpji_bids.workflows.design import read_design
from jpji_bids.workflows.findings import write_statistics
from jpji_bids.workflows.labels import label_sources, network_atlas, require_fitting_labels, tested_sources
from jpji_bids.workflows.measure import Window, measure_datasets
from jpji_bids.workflows.messages import kept_warnings, list_work, say_what_was_found
from jpji_bids.workflows.permute import run_tests
from jpji_bids.workflows.screening import ScanMeasures, screen
from jpji_bids.workflows.task import Task, read_task, task_of
from jpji_bids.workflows.templates import Templates, read_templates
from jpji_bids.workflows.variables import Variables

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    settings: Settings  # with what the participant level chose
    folders: list[Path]  # the derivatives, and then the raw folders
    cohort: Cohort
    reused: Templates | None  # from --templates
    atlas: Atlas | None  # that names the sources
    labels: Labels | None  # that overrule the names and kinds
    design: GroupDesign
    contrasts: Sequence[Contrast]
    others: Sequence[OtherAnalysis]  # from --compare-with
    spare_for_decomposing_mb: float  # the memory that is left beyond what it needs, which saves reading
    remembered_mb: float  # of the components, if they stay in memory
    task_terms: tuple[int, int]  # that are tested in each source, and in each pair

    def spare_for_testing_mb(self, cohort: Cohort, n_sources: int) -> float:
        """Before the decomposition, the number of sources was a guess. So the limit is checked again."""
        needed_mb = group_mb(cohort, len(self.contrasts), self.settings, n_sources, self.task_terms)[1]
        needed_mb += self.remembered_mb
        require_memory(needed_mb, f"Testing {counted(n_sources, 'source')}", self.settings.mem_mb)
        return memory_budget_mb(self.settings.mem_mb) - needed_mb


def prepare(settings: Settings) -> Plan:
    check_output_folder(settings)
    folders, problems = input_folders(settings), Problems()
    datasets = select_stored(settings, problems)
    settings = with_stored_order(datasets, settings)
    cohort = form_cohort(datasets, settings, problems)
    warn_of_changes(datasets, folders, settings)
    reused = atlas = labels = None
    with problems.collect():
        if settings.templates:
            reused, cohort = read_templates(settings.templates, cohort)
    with problems.collect():
        atlas = network_atlas(cohort, settings.networks)
    with problems.collect():
        labels = read_labels(settings.labels) if settings.labels else None
    with problems.collect():
        require_room_for_sources(cohort, settings.n_sources)
    contrasts: Sequence[Contrast] = []
    with problems.collect():
        design = read_design(Variables(cohort, folders), settings)
        contrasts = plan_contrasts(design, settings.contrast)
    task = (0, 0)
    with problems.collect():
        events = read_task(cohort.datasets, folders, settings.task_contrast)
        task = len(events.trial_types) + len(events.contrasts), len(events.coupled)
    with problems.collect():
        others = open_others(settings.compare_with, cohort)
    needed_mb = group_mb(cohort, len(contrasts), settings, len(reused.known.maps) if reused else 0, task)
    with problems.collect():
        require_memory(max(needed_mb), "The group level", settings.mem_mb)
    if settings.dry_run:
        list_work(cohort, contrasts, max(needed_mb))
    problems.raise_any()
    if settings.covariates and not contrasts:
        log.warning("--covariates has no effect without a --group-column or conditions to compare.")
    budget_mb, remembered_mb = memory_budget_mb(settings.mem_mb), 0.0
    # Three stages read the components. The pool's whitened copy has the first call on the memory.
    if not settings.scheduler and 2 * stored_mb(cohort) <= budget_mb - max(needed_mb):
        cohort, remembered_mb = cohort.remembered(), stored_mb(cohort)
    spare_mb = budget_mb - needed_mb[0] - remembered_mb
    return Plan(
        settings,
        folders,
        cohort,
        reused,
        atlas,
        labels,
        design,
        contrasts,
        others,
        spare_mb,
        remembered_mb,
        task,
    )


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


def analyse_sources(
    plan: Plan, cohort: Cohort, scans: ScanMeasures, results: Results, warnings: list[str]
) -> None:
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


@dataclass(frozen=True)
class Hypotheses:
    contrasts: dict[Contrast, Window]  # with the length at which each needs the datasets to be measured
    task: Task


def final_design(plan: Plan, variables: Variables) -> GroupDesign:
    """It is read again if copies were left out, or if it names what the decomposition measures."""
    is_same = len(variables.cohort.datasets) == len(plan.cohort.datasets) and not plan.design.provisional
    return plan.design if is_same else read_design(variables, plan.settings)


def pose_hypotheses(plan: Plan, design: GroupDesign, cohort: Cohort, sources: Sequence[int]) -> Hypotheses:
    if not sources:
        return Hypotheses({}, Task())
    contrasts = plan.contrasts if design is plan.design else plan_contrasts(design, plan.settings.contrast)
    task = task_of(cohort, plan.folders, plan.settings.task_contrast)
    contrasts = [*contrasts, *(task_contrast(design) if task.effects else ())]
    return Hypotheses(matching_windows(contrasts, cohort), task)


def matching_windows(contrasts: Sequence[Contrast], cohort: Cohort) -> dict[Contrast, Window]:
    volumes = np.array([dataset.volumes for dataset in cohort.datasets])
    matched = [with_lengths_matched(contrast, volumes) for contrast in contrasts]
    for contrast in matched:
        if contrast.window:
            log.info(
                "%s: lengths differ, so all are measured %d volumes at a time.",
                contrast.name,
                contrast.window,
            )
        elif contrast.length_adjusted:
            log.info("%s: lengths differ a little, so the tests are adjusted for them.", contrast.name)
    return {contrast: contrast.window for contrast in matched}


USUAL_COLUMNS = ("age", "sex", "gender", "handedness")  # described even if no test uses them


def report(
    results: Results, design: GroupDesign, variables: Variables, settings: Settings, warnings: Sequence[str]
) -> None:
    log.info("Writing the report%s.", " and the figures" * settings.figures)
    described, cores = described_columns(design, variables), usable_cores(settings.nprocs)
    folders = [*variables.folders, *folders_in(settings)]
    warnings = [without_folders(warning, folders) for warning in warnings]
    write_report(variables.cohort, results, warnings, cores, described, settings.figures)


def folders_in(settings: Settings) -> list[Path]:
    """Those that the options name, or in which the files lie that they name."""
    values = (value if isinstance(value, tuple) else (value,) for value in vars(settings).values())
    paths = [value for value in chain(*values) if isinstance(value, Path)]
    return [path if path.is_dir() else path.parent for path in paths]


def described_columns(design: GroupDesign, variables: Variables) -> pd.DataFrame:
    """A row for each dataset, for the table of demographics, which has motion and length anyway."""
    named = [
        name
        for name in design.table
        if variables.builtin_key(name) not in (*OCCASIONS, "mean_fd", "n_volumes")
    ]
    table = design.table[named].reindex(variables.people.index)
    for name in (name for name in USUAL_COLUMNS if name not in map(column_key, named)):
        with suppress(AppError):  # nobody asked for it, so it need not be there
            table[name] = variables.read([name], {})[0][name]
    return table.assign(**variables.sites(named))
