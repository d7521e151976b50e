"""The last step of the group's ICA, which looks at the differences between people as well as at the maps."""

import numpy as np
from scipy.optimize import minimize

from jpji_bids.decomposition.jpji.independence import blocks, thinned

# What differences between people count for, beside sparse maps. With far less, a network that is faint in
# some people is shared out among the others. With far more, the maps become less sparse.
# It was chosen on the three real cohorts of docs/accuracy.md.
UNEVENNESS = 2.5e-3
# Unevenness is judged against that of the usual map, but never against less than long, clean scans have.
LEAST_USUAL = 0.01
ENOUGH_DATASETS = 40  # among fewer, some blend is uneven by chance, and the maps would repeat less
LEAST_SHARE = 0.1  # of the usual one; a logarithm would make too much of less
STEPS, TOLERANCE = 100, 1e-4


def sparse_and_uneven(white: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The rotation of the maps that makes each sparse, and keeps whole what varies between people.

    `white` is maps x voxels, and `products` datasets x maps x maps. Cumulants are ruled by a few peaks, so
    sparseness is judged by the mean of sqrt(1 + y²). A network's strength varies between people more than a
    blend's does, which is the evidence that independent vector analysis uses.
    """
    identity, white = np.eye(len(white)), thinned(white)
    # A poor dataset has less of everything.
    products = products / (np.einsum("kii->k", products)[:, None, None] + 1e-12) * len(white)
    usual = np.median(np.log(np.einsum("kii->ki", products) + LEAST_SHARE).var(axis=0))
    weight = UNEVENNESS * (min(len(products) / ENOUGH_DATASETS, 1) / max(float(usual), LEAST_USUAL)) ** 2

    def rotation(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        skew = flat.reshape(identity.shape) - flat.reshape(identity.shape).T
        inverse = np.linalg.inv(identity - skew)  # Cayley's transform
        return inverse @ (identity + skew), inverse

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        rows, inverse = rotation(flat)
        single = rows.astype(np.float32)
        (dense, by_dense), (uneven, by_uneven) = density(single, white), unevenness(single, products)
        gradient = inverse.T @ (by_dense - weight * by_uneven) @ (identity + rows).T
        return dense - weight * uneven, (gradient - gradient.T).ravel()

    options = {"maxiter": STEPS, "gtol": TOLERANCE, "ftol": 1e-7}
    return rotation(minimize(loss, np.zeros(identity.size), jac=True, method="L-BFGS-B", options=options).x)[
        0
    ]


def density(rows: np.ndarray, white: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over the maps y = `rows @ white` of the mean of sqrt(1 + y²), and its gradient."""
    value, gradient = 0.0, np.zeros(rows.shape)
    for columns in blocks(white):
        maps = rows @ white[:, columns]
        sizes = np.sqrt(1 + maps * maps)
        value += float(sizes.sum(dtype=float))
        gradient += (maps / sizes) @ white[:, columns].T
    return value / white.shape[1], gradient / white.shape[1]


def unevenness(rows: np.ndarray, products: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over the rows of the squared variance, over datasets, of the log share; and its gradient.

    The square lets one very uneven source count for more than many slightly uneven ones.
    """
    images = rows @ products
    shares = np.einsum("kri,ri->kr", images, rows) + LEAST_SHARE
    logs = np.log(shares, dtype=float)
    logs -= logs.mean(axis=0)
    variances = np.mean(logs**2, axis=0)
    weights = (8 * variances * logs / shares / len(products)).astype(np.float32)
    return float(np.sum(variances**2)), np.einsum("kr,kri->ri", weights, images)
