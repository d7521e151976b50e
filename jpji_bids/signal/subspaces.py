"""Cleaned data fill all time courses but a few.

Working with those few, and not with a volumes x volumes projector, keeps long runs fast.
"""

import numpy as np

from jpji_bids.decomposition.reduction import covariance

COLLINEAR = 1e-7
# Sums in float32 err by less than a hundredth of this share of a volume's variance.
ABOVE_ROUNDING = 1e-3


def without(courses: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The residual of time x anything data, from a regression on orthonormal `courses`."""
    fitted = courses @ (courses.T @ data)
    return np.subtract(data, fitted, out=fitted)


def fills_the_rest(between_rows: np.ndarray, removed: np.ndarray) -> bool:
    """Does every time course but the `removed` ones have far more variance than rounding could give it?"""
    usual = np.trace(between_rows) / len(between_rows)
    lifted = (usual * removed) @ removed.T
    lifted += between_rows
    lifted[np.diag_indices_from(lifted)] -= ABOVE_ROUNDING * usual
    try:
        np.linalg.cholesky(lifted)  # exists only if all eigenvalues are positive
    except np.linalg.LinAlgError:
        return False
    return True


def cleaned_covariance(data: np.ndarray, removed: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """Of `data / scale`. Twice as fast in float32, which will do unless the data have next to no noise."""
    quick = covariance(data, scale, np.float32)
    return quick if fills_the_rest(quick, removed) else covariance(data, scale)
