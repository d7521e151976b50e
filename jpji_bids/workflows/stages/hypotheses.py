"""Hypotheses: the contrasts to test, once the cohort and its sources are known."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jpji_bids.outputs.cohort import Cohort
from jpji_bids.stats.confounding import with_lengths_matched
from jpji_bids.stats.contrasts import plan_contrasts, task_contrast
from jpji_bids.stats.design import Contrast, GroupDesign
from jpji_bids.workflows.stages.design import read_design
from jpji_bids.workflows.stages.events import Task, task_of
from jpji_bids.workflows.stages.measure import Window
from jpji_bids.workflows.stages.prepare import Plan
from jpji_bids.workflows.stages.variables import Variables

log = logging.getLogger(__name__)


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
