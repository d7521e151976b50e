"""How the time courses of each two sources go together: correlation, partial correlation and tangent."""

from collections.abc import Callable, Sequence

import numpy as np

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.measures.definition import Activity, Measure, equal_stretches, learning_sample
from jpji_bids.networks.time_courses import fisher_z


def connectivity(courses: np.ndarray, kind: str) -> np.ndarray:
    """From time x sources to sources x sources: Pearson's `correlation`, or the `partial` one.

    The partial correlation is that of the covariance after Ledoit and Wolf's shrinkage.
    """
    if kind == "correlation":
        scores = standardise(courses.T)
        matrix = scores @ scores.T / len(courses)
    else:
        precision = np.linalg.pinv(_shrunk_covariance(courses), hermitian=True)
        scales = np.sqrt(np.maximum(np.diag(precision), 1e-12))
        matrix = -precision / np.outer(scales, scales)
    np.fill_diagonal(matrix, 1)
    return matrix


def network_correlations(mixing: np.ndarray, components: np.ndarray, networks: np.ndarray) -> np.ndarray:
    """Networks x networks: the mean correlation between two different voxels, one from each network.

    The data are time x components of `mixing`, times components x voxels. `networks` numbers each voxel's
    from 0, and is -1 for the rest. A network of one voxel has NaN with itself.
    """
    factor = np.linalg.qr(mixing - mixing.mean(axis=0)).R.astype(np.float32)
    series = factor @ components[:, networks >= 0]
    lengths = np.linalg.norm(series, axis=0)
    members = (networks[networks >= 0, None] == np.arange(networks.max() + 1)) & (lengths > 0)[:, None]
    sums = series / np.maximum(lengths, 1e-30) @ members
    sizes = members.sum(axis=0)
    pairs = np.outer(sizes, sizes) - np.diag(sizes)
    return (sums.T @ sums - np.diag(sizes)) / np.where(pairs, pairs, np.nan)


def _tested_connectivity(activity: Activity) -> np.ndarray:
    """Sources x sources: Fisher's z of the chosen kind, as a mean over the windows if there are any."""
    courses = activity.courses
    kind = activity.choices.connectivity
    each = [connectivity(courses[rows], kind) for rows in equal_stretches(len(courses), activity.window)]
    return fisher_z(np.array(each)).mean(axis=0)


CONNECTIVITY = Measure(
    name="connectivity",
    compute=_tested_connectivity,
    of="pairs",
    subject="Its connectivity",
    meaning="its connectivity with each other source",
    axis="connectivity, Fisher's z",
    rank=50,
)


MEAN_STEPS = 30
MEAN_TOLERANCE = 1e-5
SMALLEST_VARIANCE = 1e-9  # a constant time course has none


def _shrunk_covariance(courses: np.ndarray) -> np.ndarray:
    """Sources x sources: the correlations of time x sources, shrunk as by Ledoit and Wolf (2004).

    scikit-learn's is the same, but its import and checks take longer than a whole cohort does here.
    """
    scores = standardise(courses.T.astype(float))
    matrix = scores @ scores.T / len(courses)
    target = np.trace(matrix) / len(matrix) * np.eye(len(matrix))
    sampling_error = (np.mean(np.sum(scores**2, axis=0) ** 2) - np.sum(matrix**2)) / len(courses)
    distance = np.sum((matrix - target) ** 2)
    return matrix + min(sampling_error / max(distance, 1e-30), 1) * (target - matrix)


def _of_eigenvalues(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """The function of a symmetric matrix, or of each in a stack."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def _matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of a sources x sources covariance matrix."""
    return _of_eigenvalues(lambda values: np.maximum(values, SMALLEST_VARIANCE) ** exponent, matrix)


def tangent(covariance: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """log(R^-1/2 C R^-1/2), for a sources x sources covariance C or a stack of them, and the reference R."""
    whitener = _matrix_power(reference, -0.5)
    relative = whitener @ covariance @ whitener
    return _of_eigenvalues(lambda values: np.log(np.maximum(values, SMALLEST_VARIANCE)), relative)


def _tangent_reference(covariances: np.ndarray) -> np.ndarray:
    """The geometric mean of datasets x sources x sources: the matrix at which their mean tangent is zero."""
    reference = covariances.mean(axis=0)
    last_size = np.inf
    rate = 1.0
    for _ in range(MEAN_STEPS):
        step = tangent(covariances, reference).mean(axis=0)
        root = _matrix_power(reference, 0.5)
        size = np.abs(step).max()
        if size >= last_size:  # widely spread matrices overshoot
            rate /= 2
        last_size = size
        reference = root @ _of_eigenvalues(np.exp, rate * step) @ root
        if size < MEAN_TOLERANCE:
            break
    return reference


def _cohort_reference(activities: Sequence[Activity]) -> np.ndarray:
    """Sources x sources: the geometric mean of the datasets' shrunk correlation matrices."""
    sample = learning_sample(activities)
    return _tangent_reference(np.array([_shrunk_covariance(activity.courses) for activity in sample]))


def _tangent_connectivity(activity: Activity) -> np.ndarray:
    """Sources x sources in the tangent space at the cohort's geometric mean (Varoquaux et al., 2010).

    It predicts traits better than correlations do (Dadi et al., 2019). An entry is not specific to its pair,
    so it is tested only within patterns. nilearn's equals it, but refuses to transform a single dataset.
    """
    courses = activity.courses
    covariances = [
        _shrunk_covariance(courses[rows]) for rows in equal_stretches(len(courses), activity.window)
    ]
    return tangent(np.array(covariances), activity.learnt["tangent"]).mean(axis=0)


TANGENT = Measure(
    name="tangent",
    compute=_tangent_connectivity,
    learn=_cohort_reference,
    of="pairs",
    subject="Its tangent connectivity",
    meaning="its connectivity in the tangent space at the cohort's geometric mean",
    rank=55,
    needs_source=False,  # a classifier needs every value
    tested=False,
    pattern_weight=1,
)
