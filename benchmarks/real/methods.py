"""Our networks and those of concatenated group ICA with dual regression, in one form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.group_ica import Scans, dual_regression, group_maps
from benchmarks.real.cohorts import Cohort
from jpji_bids import JpJIICA


@dataclass(frozen=True)
class Networks:
    maps: np.ndarray  # networks x columns, z-scored
    courses: Scans
    personal_maps: Scans
    courses_in: Callable[[Scans], Scans]  # other scans


Method = Callable[[Cohort], Networks]


def fit(cohort: Cohort) -> JpJIICA:
    return JpJIICA().fit(cohort.scans, mask=cohort.mask)


def jpji(cohort: Cohort) -> Networks:
    model = fit(cohort)
    personal = model.personal_courses_, model.personal_maps_
    return Networks(model.shared_maps_, *personal, lambda scans: model.transform(scans).personal_courses)


def group_ica(cohort: Cohort, order: int = 20) -> Networks:
    maps = group_maps(cohort.scans, order)
    return Networks(maps, *dual_regression(cohort.scans, maps), lambda scans: dual_regression(scans, maps)[0])


def pairs_of(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of two sets of maps that belong together, and their correlations; the best pair first."""
    likeness = first @ second.T / first.shape[1]
    rows, columns = linear_sum_assignment(np.abs(likeness), maximize=True)
    ranked = np.argsort(-np.abs(likeness[rows, columns]))
    return rows[ranked], columns[ranked], likeness[rows, columns][ranked]
