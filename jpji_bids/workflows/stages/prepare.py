"""Prepare: from the options to the group level's plan, with every problem found before the long work."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jpji_bids.errors import Problems, counted
from jpji_bids.inputs.atlases import Atlas
from jpji_bids.inputs.source_labels import Labels, read_labels
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.parallel.resources import memory_budget_mb
from jpji_bids.runtime.changed_input import warn_of_changes
from jpji_bids.runtime.folders import check_output_folder, input_folders
from jpji_bids.runtime.memory import group_mb, require_memory, stored_mb
from jpji_bids.settings import Settings
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.design import Contrast, GroupDesign
from jpji_bids.workflows.messages import list_work
from jpji_bids.workflows.stages.cohort import form_cohort, select_stored, with_stored_order
from jpji_bids.workflows.stages.compare import Other, open_others
from jpji_bids.workflows.stages.decompose import require_room_for_sources
from jpji_bids.workflows.stages.design import read_design
from jpji_bids.workflows.stages.events import read_task
from jpji_bids.workflows.stages.label import network_atlas
from jpji_bids.workflows.stages.templates import Reused, read_templates
from jpji_bids.workflows.stages.variables import Variables

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    settings: Settings  # with what the participant level chose
    folders: list[Path]  # the derivatives, and then the raw folders
    cohort: Cohort
    reused: Reused | None  # from --templates
    atlas: Atlas | None  # that names the sources
    labels: Labels | None  # that overrule the names and kinds
    design: GroupDesign
    contrasts: Sequence[Contrast]
    others: Sequence[Other]  # from --compare-with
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
