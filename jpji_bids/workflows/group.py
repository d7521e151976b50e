"""The group level, step by step: from the stored datasets to sources, findings and the report."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from operator import methodcaller
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.decomposition.reduction import are_parcels
from jpji_bids.errors import Problems, counted, listed
from jpji_bids.files.claims import claim
from jpji_bids.files.tables import column_key
from jpji_bids.inputs.parcel_runs import warn_of_unknown_gaps
from jpji_bids.inputs.source_labels import read_labels
from jpji_bids.inputs.xcpd import warn_of_dummy_scans
from jpji_bids.outputs.replacing import keep_edited_sources, keeping_results
from jpji_bids.outputs.results import Results, write_results
from jpji_bids.outputs.stored import Cohort
from jpji_bids.parallel.resources import memory_budget_mb, require_memory, usable_cores
from jpji_bids.quality.measures import MIN_OUTLIER_SCANS, OUTLIER_FLAGS
from jpji_bids.report.anonymous import without_folders
from jpji_bids.report.group_page import write_report
from jpji_bids.runtime.executor import open_executor, open_store
from jpji_bids.runtime.folders import check_output_folder, input_folders
from jpji_bids.runtime.freshness import warn_of_changes
from jpji_bids.runtime.memory import decomposing_mb, expected_sources, stored_mb, testing_mb
from jpji_bids.settings import Settings
from jpji_bids.stats.confounding import with_lengths_matched
from jpji_bids.stats.contrasts import plan_contrasts, task_contrast
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.design import OCCASIONS, Contrast, GroupDesign
from jpji_bids.workflows.checks import Checks, add_cautions, known_confounds, open_others
from jpji_bids.workflows.cohort import form_cohort, select_stored, with_stored_order
from jpji_bids.workflows.decompose import find_sources, require_room_for_sources
from jpji_bids.workflows.design import Variables, read_design, with_measured
from jpji_bids.workflows.findings import write_statistics
from jpji_bids.workflows.labels import label_sources, network_atlas, require_fitting_labels, tested_sources
from jpji_bids.workflows.screening import LoadedStudy, ScanMeasures, load_and_screen
from jpji_bids.workflows.statistics import measure_datasets, run_tests
from jpji_bids.workflows.task import StudyEvents, Task, read_task, task_of
from jpji_bids.workflows.templates import GivenTemplates, read_templates

USUAL_COLUMNS = ("age", "sex", "gender", "handedness")  # described even if no test uses them

log = logging.getLogger(__name__)


class Plan:
    """What the options ask for, read and checked before the long work. All problems are reported together."""

    def __init__(self, settings: Settings) -> None:
        self.folders = folders = input_folders(settings)  # the derivatives, and then the raw folders
        problems = Problems()
        datasets = select_stored(settings, problems)
        self.settings = settings = with_stored_order(datasets, settings)
        cohort = form_cohort(datasets, settings, problems)
        warn_of_changes(datasets, folders, settings)
        runs = [(dataset.name, run) for dataset in datasets for run in dataset.record.runs]
        warn_of_dummy_scans(folders[0], [run.dropped_before for _, run in runs])
        warn_of_unknown_gaps(list(dict.fromkeys(name for name, run in runs if run.unknown_gaps)))
        self.templates: GivenTemplates | None = None
        self.contrasts: Sequence[Contrast] = []
        self.events = StudyEvents()
        with problems.collect():
            if settings.templates:
                self.templates, cohort = read_templates(settings.templates, cohort)
        self.cohort = cohort
        with problems.collect():
            self.atlas = network_atlas(cohort, settings.networks)
        with problems.collect():
            self.labels = read_labels(settings.labels) if settings.labels else None
        with problems.collect():
            require_room_for_sources(cohort, settings.n_sources)
        with problems.collect():
            variables = Variables(cohort, folders)
            self.design = read_design(variables, settings)
            self.pending = variables.pending(self.design.table)  # the contrasts wait for these columns
            if not self.pending:
                self.contrasts = plan_contrasts(self.design, settings.contrast)
        with problems.collect():
            self.events = read_task(cohort.datasets, folders, settings.task_contrast)
        with problems.collect():
            self.others = open_others(settings.compare_with, cohort)
        sources = len(self.templates.known.maps) if self.templates else expected_sources(cohort, settings)
        needed_mb = testing_mb(cohort, sources, len(self.contrasts), self.events.term_counts, settings)
        needed_mb = max(needed_mb, decomposing_mb(cohort, sources, settings))
        self.spare_mb = max(0, memory_budget_mb(settings.mem_mb) - needed_mb)
        with problems.collect():
            require_memory(needed_mb, "The group level", settings.mem_mb)
        if settings.dry_run:
            _list_work(cohort, self.contrasts, needed_mb)
        problems.raise_any()
        if settings.covariates and not self.contrasts and not self.pending:
            log.warning("--covariates has no effect without a --group-column or conditions to compare.")


def run_group_level(settings: Settings) -> None:
    check_output_folder(settings)
    with ExitStack() as stack:
        if settings.output_dir.is_dir() and not settings.dry_run:
            stack.enter_context(claim(settings.output_dir))  # it reads and writes everybody's files
        warnings = stack.enter_context(_kept_warnings())
        plan = Plan(settings)
        if settings.dry_run:
            return
        settings = plan.settings
        executor = stack.enter_context(open_executor(settings, forks=are_parcels(plan.cohort.space.mask)))
        components_mb = 0 if settings.scheduler else stored_mb(plan.cohort)
        # Half stays free, since the tests may need more than was foreseen.
        store = stack.enter_context(open_store("datasets", components_mb, plan.spare_mb / 2, settings))

        cohort, pool, scans = load_and_screen(plan.cohort, executor, store)
        if plan.labels:
            require_fitting_labels(cohort, plan.templates, plan.labels, settings)
        keep_edited_sources(cohort)
        study = LoadedStudy(cohort, pool, executor, settings)
        results = find_sources(study, scans, plan.templates)
        with keeping_results(cohort):
            results, checks = _describe_sources(plan, cohort, scans, results)
            # From their files, so that a first run and a later one give the same.
            read = methodcaller("courses", len(results.maps))
            courses = list(executor.map("Read time courses", read, cohort.datasets))
            _test_sources(plan, study, results, courses, checks, 0 if store.folder else components_mb)
            _report_results(results, courses, checks, settings, warnings)
    log.info("The group level is done. The report is %s", cohort.outputs["report"])
    log.info("It names the participants. The one to send to others is %s", cohort.outputs["anonymous"].name)


def _describe_sources(
    plan: Plan, cohort: Cohort, scans: ScanMeasures, results: Results
) -> tuple[Results, Checks]:
    """Name the sources, hold their absences against the confounds, and write the group's tables."""
    try:
        renamed = bool(plan.settings.networks)
        results = label_sources(cohort, results, plan.atlas, plan.templates, renamed, plan.labels)
        variables = Variables(cohort, plan.folders, results.datasets)
        design = plan.design
        if cohort is not plan.cohort:  # copies were left out, and levels may have gone with them
            design = read_design(variables, plan.settings)
        elif plan.pending:
            design = with_measured(design, plan.pending, variables)
        confounds = known_confounds(results, scans, design, variables)
        results = add_cautions(results, confounds)
    finally:  # a mistake in the labels must not cost the decomposition
        write_results(cohort.outputs, results)
    _say_what_was_found(results)
    return results, Checks(design, variables, results.maps, confounds, plan.others)


def _test_sources(
    plan: Plan,
    study: LoadedStudy,
    results: Results,
    courses: Sequence[np.ndarray],
    checks: Checks,
    pool_mb: float,
) -> None:
    """Measure each dataset, test every contrast, and write the findings. `pool_mb` are in use already."""
    settings = plan.settings
    cohort = study.cohort
    design = checks.design
    sources = tested_sources(results, settings.sources)
    contrasts: Sequence[Contrast] = []
    task = Task()
    if sources:
        contrasts = plan.contrasts if design is plan.design else plan_contrasts(design, settings.contrast)
        events = plan.events
        if cohort is not plan.cohort:
            events = read_task(cohort.datasets, plan.folders, settings.task_contrast)
        task = task_of(cohort, events)
        if task.effects:
            contrasts = [*contrasts, *task_contrast(design)]
        contrasts = _match_lengths(contrasts, cohort)

    # Before the decomposition, the number of sources was a guess.
    needed_mb = testing_mb(cohort, len(results.maps), len(contrasts), plan.events.term_counts, settings)
    require_memory(needed_mb + pool_mb, f"Testing {counted(len(results.maps), 'source')}", settings.mem_mb)
    spare_mb = memory_budget_mb(settings.mem_mb) - needed_mb - pool_mb

    windows = [contrast.window for contrast in contrasts]
    measured = measure_datasets(study, results, courses, sources, windows, task.effects)
    descriptions = Descriptions(design, results.subgroups, settings.alpha)
    tests = run_tests(study, measured, contrasts, sources, descriptions, spare_mb)
    write_statistics(study, results, tests, checks, descriptions, task)


def _match_lengths(contrasts: Sequence[Contrast], cohort: Cohort) -> list[Contrast]:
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
    return matched


def _report_results(
    results: Results,
    courses: Sequence[np.ndarray],
    checks: Checks,
    settings: Settings,
    warnings: Sequence[str],
) -> None:
    variables = checks.variables
    log.info("Writing the report and the figures." if settings.figures else "Writing the report.")
    options = (value if isinstance(value, tuple) else (value,) for value in vars(settings).values())
    paths = [value for value in chain(*options) if isinstance(value, Path)]
    folders = [*variables.folders, *(path if path.is_dir() else path.parent for path in paths)]
    warnings = [without_folders(warning, folders) for warning in warnings]
    described = _described_columns(checks.design, variables)
    cores = usable_cores(settings.nprocs)
    write_report(variables.cohort, results, courses, warnings, cores, described, settings.figures)


def _described_columns(design: GroupDesign, variables: Variables) -> pd.DataFrame:
    """A row for each dataset, for the table of demographics, which has motion and length anyway."""
    named = [
        name
        for name in design.table
        if variables.builtin_key(name) not in (*OCCASIONS, "mean_fd", "n_volumes")
    ]
    table = design.table[named].reindex(variables.people.index)
    for name in (name for name in USUAL_COLUMNS if name not in map(column_key, named)):
        if (values := variables.if_there(name)) is not None:
            table[name] = values
    return table.assign(**variables.sites(named))


def _list_work(cohort: Cohort, contrasts: Sequence[Contrast], needed_mb: float) -> None:
    for dataset, order in zip(cohort.datasets, cohort.orders, strict=True):
        print(f"{dataset.name}\t{order} components")
    for contrast in contrasts:
        print(f"Contrast: {contrast.name}\t{len(contrast.participants)} participants")
    print(f"{len(cohort.datasets)} datasets. Memory needed: about {needed_mb:.0f} MB.")


def _say_what_was_found(found: Results) -> None:
    unsure = int(found.unsettled.sum())
    counts = found.counts | {"joint": found.counts["joint"] - unsure}
    rest = f", and {unsure} for which most scans cannot tell who holds them" if unsure else ""
    log.info("Sources: %s%s.", ", ".join(f"{count} {kind}" for kind, count in counts.items()), rest)
    if noise := (found.sources["kind"] == "noise").sum():
        log.info("%d of the %d shared sources look like noise.", noise, len(found.sources))
    if undecided := found.sources["n_undecided"].sum():
        log.info("%d of %d answers on who holds what are undecided.", undecided, len(found.strength))
    if unshown := found.sources["source"][found.sources["n_undecided"] == len(found.datasets)].tolist():
        log.warning(
            "Nobody shows these sources more clearly than chance could, so who holds them is undecided: %s. "
            "Their maps and time courses are measured all the same.",
            listed(unshown),
        )
    _warn_of_cautions(found)
    if low := list(found.datasets["dataset"][found.datasets["flags"].str.contains("order", na=False)]):
        log.warning(
            "These datasets show a shared source that is not among their own components: %s. Their "
            "desc-networks files have it; --n-components %d or more would make room.",
            listed(low),
            found.datasets["n_components"].max() + 2,
        )
    if not found.record.converged:
        log.warning(
            "The decomposition did not converge: the maps still changed by %.3g in the last iteration. "
            "The sources with a low stability are the ones to doubt.",
            found.record.changes[-1],
        )


def _warn_of_cautions(found: Results) -> None:
    outliers = []
    for row in found.datasets.itertuples():
        if flags := sorted(set(str(row.flags).split(", ")) & set(OUTLIER_FLAGS)):
            outliers.append(f"{row.dataset} ({', '.join(flags)})")
    if outliers:
        log.warning(
            "These scans stand out from the others: %s. Check their pages, and repair or exclude them.",
            listed(outliers),
        )
    networks = found.sources[found.sources["kind"] != "noise"]
    if len(found.datasets) < MIN_OUTLIER_SCANS and networks["n_lacking"].any():
        log.warning(
            "With so few scans their alignment cannot be compared, and a misaligned scan can seem to lack a "
            "source. Check the alignment on the participants' pages."
        )
    for caution, sources in networks.groupby("caution", sort=False)["source"]:
        log.warning(
            "Who lacks %s %s %s.", "sources" if len(sources) > 1 else "source", listed(sources), caution
        )
    for caution in found.subgroups["caution"].dropna().unique():
        log.warning("The subgroups %s.", caution)


@contextmanager
def _kept_warnings() -> Iterator[list[str]]:
    """The report repeats the warnings, since nobody reads a cluster job's log."""
    messages: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    keeper = Keeper(logging.WARNING)
    logger = logging.getLogger("jpji_bids")
    logger.addHandler(keeper)
    try:
        yield messages
    finally:
        logger.removeHandler(keeper)
