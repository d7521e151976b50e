"""The parts of an ICA: cumulants, orthogonal rotation by the paper's cost, and oblique unmixing."""

import numpy as np
from scipy.linalg import polar, qr
from scipy.optimize import minimize

from jpji_bids.parallel.threads import cached_blocks

CUMULANT_WEIGHTS = np.array([0.5, 0.75, 1.0])  # of the orders 2, 3 and 4


def cross_cumulants(data: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """The paper's C: cum(z, a), cum(z, a, b) and cum(z, a, b, c) for every row z of `data`.

    Each row a of `partners` starts a triple with the next two, b and c, in cyclic order. All rows
    have zero mean. The result is orders x starts x rows of `data`.
    """
    voxels = data.shape[1]
    a = partners
    b = np.roll(partners, -1, axis=0)
    c = np.roll(partners, -2, axis=0)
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
    product = source * partner
    square = partner * partner
    sums = np.array([product.sum(), product @ partner, product @ square])
    second, third, fourth_moment = sums / len(source)
    fourth = fourth_moment - 3 * second * square.mean()
    return float(CUMULANT_WEIGHTS @ np.square([second, third, fourth]))


ROTATION_STEPS, THOROUGH_STEPS = 20, 100
ROTATION_TOLERANCE = 3e-4  # chosen for speed; the unstable sources of real scans move with it
OBLIQUE_STEPS = 20
OBLIQUE_TOLERANCE = 2e-3
# A map's values are modelled as Student's t with this many degrees of freedom.
T_FREEDOM = 2.0
# That model would mix maps whose kurtosis is below this, so they are left as they are.
HEAVY_TAILS = 0.3
# The least width of a map's background, in standard deviations of the map; noise-free maps have none.
NARROWEST = 0.02
ICA_VOXELS = 50_000  # are enough to estimate an unmixing matrix


def voxel_sample(maps: np.ndarray, enough: int | None = None) -> np.ndarray:
    """Every so many columns of maps x voxels: at least `enough`, and fewer than twice as many."""
    step = maps.shape[1] // (enough or ICA_VOXELS)
    return np.ascontiguousarray(maps[:, ::step]) if step > 1 else maps


def rotate(white: np.ndarray, rows: np.ndarray, steps: int = ROTATION_STEPS) -> np.ndarray:
    """Symmetric fixed-point ICA by the paper's cost of skewness and kurtosis (Thin ICA).

    `white` is uncorrelated maps x voxels. The orthonormal sources x maps `rows` turn within their span.
    """
    if len(rows) < 2:
        return rows
    turn = np.eye(len(rows))
    white = voxel_sample(white)
    for _ in range(steps):
        third, fourth = (c @ rows.T for c in _auto_cumulants(white, turn @ rows))
        skew, kurt = (np.sum(c * turn, axis=1, keepdims=True) for c in (third, fourth))
        gradient = CUMULANT_WEIGHTS[1] * skew * third + CUMULANT_WEIGHTS[2] * kurt * fourth
        cost = np.sum(gradient * turn, axis=1)
        left, _, right = np.linalg.svd(gradient / np.sqrt(cost + 1e-9)[:, None])
        old = turn
        turn = left @ right
        # Gaussian maps turn for ever, so each map counts by its cost.
        weight = np.minimum(cost, 1) ** 2
        if weight @ (1 - np.sum(old * turn, axis=1) ** 2) < ROTATION_TOLERANCE * len(rows):
            break
    return turn @ rows


def ica_rotation(white: np.ndarray) -> np.ndarray:
    """The rotation of uncorrelated maps x voxels that makes them independent, by a thorough `rotate`.

    It starts from maps that each peak at one of the most distinct voxels, which a pivoted QR picks. Principal
    components are nearly Gaussian, so from those the result would hang on rounding.
    """
    if len(white) < 2:
        return np.eye(len(white))
    white = voxel_sample(white)
    peaks = qr(white, mode="r", pivoting=True, check_finite=False)[1][: len(white)]
    return rotate(white, polar(white[:, peaks].T.astype(float))[0], THOROUGH_STEPS)


def _auto_cumulants(white: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows x maps, twice: cum(z, y, y) and cum(z, y, y, y) of each map z with each y = row @ white."""
    third, fourth = np.zeros((2, *rows.shape))
    single = rows.astype(np.float32)
    for columns in cached_blocks(*white.shape):
        block = white[:, columns]
        maps = single @ block
        power = maps * maps
        third += power @ block.T
        power *= maps
        fourth += power @ block.T
    return third / white.shape[1], fourth / white.shape[1] - 3 * rows


def student_t_unmixing(
    maps: np.ndarray, allowed: np.ndarray, narrowest: float = NARROWEST, cost: float = 1.0
) -> np.ndarray:
    """Oblique maximum-likelihood ICA: a maps x maps matrix that clears each map's background of the others.

    Map i may take in some of map j where `allowed[i, j]`. The values of the maps x voxels are modelled as
    Student's t around a free background level. The unmixed maps have unit variance, and may be correlated.
    """
    covariance = maps @ maps.T / maps.shape[1]
    maps = voxel_sample(maps)
    voxels = maps.shape[1]
    unmixing = np.eye(len(maps))
    allowed = allowed & ~np.eye(len(maps), dtype=bool)
    moving = np.flatnonzero(allowed.any(axis=1) & (kurtosis(maps) > HEAVY_TAILS))
    if len(moving) == 0:
        return unmixing
    level = np.median(maps[moving], axis=1, keepdims=True)
    width = np.maximum(np.median(np.abs(maps[moving] - level), axis=1, keepdims=True), narrowest)
    # The last column is the level. Steps are in units of the width, which evens out the curvature.
    units = np.column_stack([allowed[moving], np.ones(len(moving))]) * width

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        step = flat.reshape(units.shape) * units
        unmixing[moving] = np.eye(len(maps))[moving] + step[:, :-1]
        rows = (unmixing[moving] / width).astype(np.float32)
        offset = ((step[:, -1:] - level) / width).astype(np.float32)
        value = 0.0
        gradient = np.zeros(units.shape)
        for columns in cached_blocks(*maps.shape):
            block = maps[:, columns]
            values = rows @ block + offset
            spread = values * values + T_FREEDOM
            values /= spread
            value += float(np.log(spread, out=spread).sum()) / 2
            gradient[:, :-1] += values @ block.T
            gradient[:, -1] += values.sum(axis=1)
        gradient *= (T_FREEDOM + 1) / voxels / width
        gradient[:, :-1] -= np.linalg.inv(unmixing).T[moving]
        # Mixing two maps enlarges the determinant. Without this cost, that would pay for very sparse ones.
        gradient[:, :-1] += cost * step[:, :-1]
        value = value * (T_FREEDOM + 1) / voxels + cost * np.sum(step[:, :-1] ** 2) / 2
        return value - np.linalg.slogdet(unmixing)[1], (gradient * units).ravel()

    options = {"maxiter": OBLIQUE_STEPS, "gtol": OBLIQUE_TOLERANCE, "ftol": 1e-6}
    best = minimize(loss, np.zeros(units.size), jac=True, method="L-BFGS-B", options=options).x
    unmixing[moving] = np.eye(len(maps))[moving] + (best.reshape(units.shape) * units)[:, :-1]
    return unmixing / np.sqrt(np.sum(unmixing @ covariance * unmixing, axis=1, keepdims=True))


def group_cost(count: int) -> float:
    """The `cost` of mixing for so many group maps. Many real networks would pare each other down to peaks."""
    return float(np.clip(count / 3, 1, 10))


def kurtosis(maps: np.ndarray) -> np.ndarray:
    """The fourth cumulant of each unit-variance map."""
    return np.array([float(square @ square) for square in map(np.square, maps)]) / maps.shape[1] - 3
