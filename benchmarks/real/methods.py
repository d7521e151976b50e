"""Our networks and those of concatenated group ICA with dual regression, in one form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import FastICA

from benchmarks.real.cohorts import Cohort, Scans
from jpji_bids import JpJIICA
from jpji_bids.decomposition.reduction import standardise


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
    own = model.personal_courses_, model.personal_maps_
    return Networks(model.shared_maps_, *own, lambda scans: model.transform(scans).personal_courses)


def group_ica(cohort: Cohort, order: int = 20) -> Networks:
    pooled = np.sum([np.cov(scan.T - scan.mean(axis=1)) for scan in cohort.scans], axis=0)
    principal = standardise(np.linalg.eigh(pooled).eigenvectors.T[-order:])
    ica = FastICA(whiten=False, max_iter=1000, random_state=0).fit(principal.T)
    maps = standardise(ica.components_ @ principal)

    def courses_in(scans: Scans) -> Scans:
        return [scan @ maps.T / maps.shape[1] for scan in scans]

    courses = courses_in(cohort.scans)
    personal = [np.linalg.lstsq(*pair)[0] for pair in zip(courses, cohort.scans, strict=True)]
    return Networks(maps, courses, personal, courses_in)


def pairs_of(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of two sets of maps that belong together, and their correlations; the best pair first."""
    likeness = first @ second.T / first.shape[1]
    rows, columns = linear_sum_assignment(np.abs(likeness), maximize=True)
    ranked = np.argsort(-np.abs(likeness[rows, columns]))
    return rows[ranked], columns[ranked], likeness[rows, columns][ranked]
