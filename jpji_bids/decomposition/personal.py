"""Everybody's own map and time course of every shared source, whether they hold it or not."""

import numpy as np

from jpji_bids.decomposition.ica import group_cost, student_t_unmixing, voxel_sample
from jpji_bids.decomposition.jpji.partial import TOGETHER, held_together
from jpji_bids.decomposition.projections import contribution, projection, ridge_shrinkage, unit_rows
from jpji_bids.decomposition.reduction import PrincipalComponents, standardise

UNMIXING_VOXELS = 20_000
# Added to the diagonal of the time courses' correlation matrix. Dual regression is 0.
RIDGE = 0.5


def ridge_weights(courses: np.ndarray, ridge: float = RIDGE) -> np.ndarray:
    """From time x sources, to the sources x time weights of a ridge regression on the z-scored time courses.

    `weights @ data`, with each row z-scored, are the personal maps.
    """
    scores = standardise(courses.T)
    correlation = scores @ scores.T / len(courses)
    return np.linalg.solve(correlation + ridge * np.eye(len(scores)), scores) / len(courses)


def personal_maps(dataset: PrincipalComponents, courses: np.ndarray) -> np.ndarray:
    """Sources x voxels, z-scored: the ridge regression of the dataset on its time x sources `courses`."""
    return contribution(dataset, unit_rows(ridge_weights(courses) @ dataset.mixing))


def unmixed_maps(shared_maps: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The maps that time courses are regressed on. `held` is datasets x sources.

    Where two weak sources' time courses go together, each one's mean map has a trace of the other. A
    regression on those maps would take the correlation out again.
    """
    sample = standardise(voxel_sample(shared_maps, UNMIXING_VOXELS))
    unmixing = student_t_unmixing(sample, held_together(held) >= TOGETHER, cost=group_cost(len(sample)))
    return standardise(unmixing.astype(np.float32) @ shared_maps)


def personal_courses(
    dataset: PrincipalComponents, shared_maps: np.ndarray, individual: np.ndarray
) -> np.ndarray:
    """Time x sources, from a regression of each volume on the group's unmixed maps.

    The dataset's `individual` sources, as rows of weights, are regressed too, or they would leak in.
    Those that are no more than weak components have little to leak, and would only add noise.
    """
    individual = individual[individual**2 @ ridge_shrinkage(dataset) > 0.5]
    on_components = np.vstack([projection(dataset, shared_maps), individual])
    products = on_components @ on_components.T
    shared = len(shared_maps)
    products[:shared, :shared] = shared_maps @ shared_maps.T / shared_maps.shape[1]
    return dataset.mixing @ np.linalg.lstsq(products, on_components, rcond=1e-4)[0][:shared].T
