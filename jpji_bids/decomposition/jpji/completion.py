"""A dataset's components: the shared sources that it has room for, and then its individual ones."""

import numpy as np
from scipy.linalg import polar

from jpji_bids.decomposition.jpji.independence import rotate, student_t_unmixing
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.projections import contribution, unit_rows
from jpji_bids.decomposition.reduction import PrincipalComponents

FINISHING_STEPS = 10  # few, since they start from the dataset's own ICA
# A map with less new variance than this would amplify the noise in the time courses too much.
LEAST_NEW_VARIANCE = 0.03
# Shared maps are kept to the model order if that leaves each of them this share of its variance.
WITHIN_ORDER = 0.9


def listed_sources(
    weights: np.ndarray, confidences: np.ndarray, partial: np.ndarray, order: int, fixed: bool
) -> np.ndarray:
    """The shared sources among one dataset's components. This says nothing of what it holds.

    An order that is not `fixed` grows to take all that the dataset surely holds. Partial sources go
    first, since the many joint ones of real scans could leave them no room.
    """
    sure = confidences >= SURE
    room = order if fixed else max(order, int(sure.sum()))
    taken: list[int] = []
    left = weights.copy()
    for source in np.lexsort((-confidences.round(2), ~partial, ~sure)):
        new = left[source] @ left[source]
        if confidences[source] > 0.5 and new > LEAST_NEW_VARIANCE and len(taken) < room:
            taken.append(source)
            left -= np.outer(left @ left[source] / new, left[source])
    return np.sort(np.array(taken, int))


def complete(dataset: PrincipalComponents, shared: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Rows of weights: `shared`, then individual sources up to the order of `start`, the dataset's ICA."""
    order, stored = len(start), len(dataset.maps)
    if len(shared) <= order and np.all(np.sum(shared[:, :order] ** 2, axis=1) > WITHIN_ORDER):
        shared = unit_rows(shared * (np.arange(stored) < order))
    if len(shared) >= order:
        return shared
    leading = np.eye(order, stored) * np.sqrt(dataset.variances[:order, None])
    unexplained = leading - leading @ np.linalg.pinv(shared) @ shared
    remainder = np.linalg.svd(unexplained, full_matrices=False)[2][: order - len(shared)]
    inside = start @ remainder[:, :order].T
    least_shared = np.argsort(-np.sum(inside**2, axis=1))[: len(remainder)]
    turn = rotate(contribution(dataset, remainder), polar(inside[least_shared])[0], FINISHING_STEPS)
    unmixing = np.vstack([shared, turn @ remainder])
    allowed = np.ones((order, order), bool)
    allowed[: len(shared)] = False
    return student_t_unmixing(contribution(dataset, unmixing), allowed) @ unmixing
