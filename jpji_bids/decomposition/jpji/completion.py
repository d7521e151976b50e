"""A dataset's individual sources: what is left beside its shared ones."""

import numpy as np
from scipy.linalg import polar

from jpji_bids.decomposition.jpji.independence import relax, rotate
from jpji_bids.decomposition.reduction import PrincipalComponents

ROTATION_STEPS = 10  # few, since they start from the dataset's own ICA


def complete(dataset: PrincipalComponents, shared: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The square unmixing matrix whose first rows are `shared`; `start` is the dataset's own ICA."""
    order = len(dataset.maps)
    if len(shared) == order:
        return shared
    remainder = np.linalg.svd(shared)[2][len(shared) :]
    inside = start @ remainder.T
    least_shared = np.argsort(-np.sum(inside**2, axis=1))[: len(remainder)]
    individual = rotate(dataset.maps, polar(inside[least_shared])[0] @ remainder, ROTATION_STEPS)
    unmixing = np.vstack([shared, individual])
    allowed = np.ones((order, order), bool)
    allowed[: len(shared)] = False
    return relax(unmixing.astype(np.float32) @ dataset.maps, allowed) @ unmixing
