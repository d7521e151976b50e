"""Connectivity in the tangent space of covariance matrices (Varoquaux et al., 2010).

It predicts traits better than correlations do (Dadi et al., 2019). An entry is not specific to its pair of
sources, so it is tested only as a part of those sources' patterns.
"""

from collections.abc import Callable, Iterable

import numpy as np
from sklearn.covariance import ledoit_wolf

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.measures.windows import windows

MOST_STEPS, TOLERANCE = 30, 1e-5
SMALLEST_VARIANCE = 1e-9  # a constant time course has none


def shrunk_covariance(courses: np.ndarray) -> np.ndarray:
    """Sources x sources, of z-scored time x sources courses, after Ledoit and Wolf's shrinkage."""
    return ledoit_wolf(standardise(courses.T.astype(float)).T, assume_centered=True)[0]


def of_eigenvalues(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """The function of a symmetric matrix, or of each in a stack."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of a sources x sources covariance matrix."""
    return of_eigenvalues(lambda values: np.maximum(values, SMALLEST_VARIANCE) ** exponent, matrix)


def tangent(covariance: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """log(R^-1/2 C R^-1/2), for a sources x sources covariance C or a stack of them, and the reference R."""
    whitener = power(reference, -0.5)
    relative = whitener @ covariance @ whitener
    return of_eigenvalues(lambda values: np.log(np.maximum(values, SMALLEST_VARIANCE)), relative)


def tangent_reference(covariances: np.ndarray) -> np.ndarray:
    """The geometric mean of datasets x sources x sources: the matrix at which their mean tangent is zero."""
    reference, last, rate = covariances.mean(axis=0), np.inf, 1.0
    for _ in range(MOST_STEPS):
        step, root = tangent(covariances, reference).mean(axis=0), power(reference, 0.5)
        size = np.abs(step).max()
        rate, last = rate if size < last else rate / 2, size  # widely spread matrices overshoot
        reference = root @ of_eigenvalues(np.exp, rate * step) @ root
        if size < TOLERANCE:
            break
    return reference


def cohort_reference(activities: Iterable[Activity]) -> np.ndarray:
    return tangent_reference(np.array([shrunk_covariance(activity.courses) for activity in activities]))


def tangent_connectivity(activity: Activity) -> np.ndarray:
    """Sources x sources, at the cohort's reference, as a mean over the windows if there are any."""
    courses = activity.courses
    covariances = [shrunk_covariance(courses[rows]) for rows in windows(len(courses), activity.window)]
    return tangent(np.array(covariances), activity.learnt["tangent"]).mean(axis=0)


MEASURE = Measure(
    name="tangent",
    compute=tangent_connectivity,
    learn=cohort_reference,
    of="pairs",
    subject="Its tangent connectivity",
    meaning="its connectivity in the tangent space at the cohort's geometric mean",
    rank=55,
    needs_source=False,  # a classifier needs every value
    tested=False,
    pattern_weight=1,
)
