"""Cross-cumulants between a dataset and its partners' maps, and the cost that they make up."""

import numpy as np

WEIGHTS = np.array([0.5, 0.75, 1.0])  # of the orders 2, 3 and 4


def cross_cumulants(data: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """The paper's C: cum(z, a), cum(z, a, b) and cum(z, a, b, c) for every row z of `data`.

    Each row a of `partners` starts a triple with the next two, b and c, in cyclic order. All rows
    have zero mean. The result is orders x starts x rows of `data`.
    """
    voxels = data.shape[1]
    a, b, c = partners, np.roll(partners, -1, axis=0), np.roll(partners, -2, axis=0)
    ab = a * b
    second, third, fourth_moment = (product @ data.T / voxels for product in (a, ab, ab * c))
    mean_ab = ab.mean(axis=1, keepdims=True)
    mean_ac = np.einsum("pv,pv->p", a, c)[:, None] / voxels
    fourth = (
        fourth_moment
        - np.roll(mean_ab, -1, axis=0) * second
        - mean_ac * np.roll(second, -1, axis=0)
        - mean_ab * np.roll(second, -2, axis=0)
    )
    return np.array([second, third, fourth], dtype=np.float64)


def cost_matrix(cumulants: np.ndarray) -> np.ndarray:
    """The paper's M: the cost of a unit demixing vector u is u M u'."""
    weighted = (np.sqrt(WEIGHTS)[:, None, None] * cumulants).reshape(-1, cumulants.shape[-1])
    return weighted.T @ weighted


def feature_terms(source: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """The paper's D for each start; their sum is the JpJI-feature of the map `source`."""
    return WEIGHTS @ cross_cumulants(source[None], partners)[..., 0] ** 2
