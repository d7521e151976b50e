"""Hypotheses: the contrasts to test, once the cohort and its sources are known."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jpji_bids.measures.definition import TaskEffects
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.stats.confounding import matching_window
from jpji_bids.stats.contrasts import Contrast, GroupDesign, plan_contrasts, task_contrast
from jpji_bids.workflows.stages.design import read_design
from jpji_bids.workflows.stages.events import task_effects
from jpji_bids.workflows.stages.measure import Window
from jpji_bids.workflows.stages.prepare import Plan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Hypotheses:
    design: GroupDesign
    contrasts: dict[Contrast, Window]  # with the length at which each needs the datasets to be measured
    task: Sequence[TaskEffects]  # for each dataset, if there is a task


def pose_hypotheses(plan: Plan, cohort: Cohort, results: Results, sources: Sequence[int]) -> Hypotheses:
    design, contrasts, folders = plan.design, plan.contrasts, plan.folders
    if len(cohort.datasets) < len(plan.cohort.datasets):  # copies were left out
        design = read_design(cohort, folders, plan.settings)
        contrasts = plan_contrasts(design, plan.settings.contrast)
    if not sources:
        return Hypotheses(design, {}, ())
    task = task_effects(cohort.datasets, list(design.datasets["condition"]), [*folders[1:], folders[0]])
    contrasts = [*contrasts, *(task_contrast(design) if task else ())]
    return Hypotheses(design, matching_windows(contrasts, cohort), task)


def matching_windows(contrasts: Sequence[Contrast], cohort: Cohort) -> dict[Contrast, Window]:
    volumes = np.array([one.volumes for one in cohort.datasets])
    windows = {contrast: matching_window(contrast, volumes) for contrast in contrasts}
    for contrast, window in windows.items():
        if window:
            log.info("%s: lengths differ, so all are measured %d volumes at a time.", contrast.name, window)
    return windows
