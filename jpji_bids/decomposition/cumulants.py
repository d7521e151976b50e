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


def feature_term(source: np.ndarray, partner: np.ndarray) -> float:
    """The paper's D, with the mean map of the other members as each of the three partners."""
    product, square = source * partner, partner * partner
    sums = np.array([product.sum(), product @ partner, product @ square])
    second, third, fourth_moment = sums / len(source)
    return float(WEIGHTS @ np.array([second, third, fourth_moment - 3 * second * square.mean()]) ** 2)
