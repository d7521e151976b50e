"""Repeated measures with gaps: from people's visits to the rows of an ordinary linear model.

A least squares estimate is a weighted sum of the visits, in which each person's visits enter through one
combination: their mean, their change, or their slope. Those combinations are the rows. The model that is
fitted to them gives the same estimate as one fitted to the visits, and its rows are independent people.

Within people, everybody has a level of their own (fixed effects), so that who drops out cannot pass for a
change. Between people the fit is generalised least squares: a person who missed a visit is compared with
the others at the visits that they had.
"""

import numpy as np
from scipy.linalg import orth
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve

from jpji_bids.stats.linear import CONSTANT, Model

# Between two visits of a person. It only weights the people: errors come from the data whatever it is.
WORKING_CORRELATION = 0.5
NOTHING = 1e-8  # of a column's length


def person_means(people: np.ndarray) -> csr_array:
    """People x visits. `people` numbers each visit's person from 0."""
    return csr_array((1 / np.bincount(people)[people], (people, np.arange(len(people)))))


def combined(rows: csr_array, columns: np.ndarray) -> np.ndarray:
    """`rows @ columns`, with exact zeros for the columns of which only rounding error is left."""
    made = rows @ columns
    return made * (np.linalg.norm(made, axis=0) > NOTHING * np.linalg.norm(columns, axis=0))


def share_between(columns: np.ndarray, people: np.ndarray) -> float:
    """Of the variance of visits x columns, the part that lies between people."""
    centred = columns - columns.mean(axis=0)
    return float(np.sum((person_means(people) @ centred)[people] ** 2) / max(np.sum(centred**2), 1e-300))


def person_rows(model: Model, people: np.ndarray, change: np.ndarray | None) -> csr_array:
    """Rows x visits of weights. `model` has a row for each visit.

    `change` is what is compared within people, along which the rows then point; None compares between them.
    A person has one row, or in an F test within people as many as their visits tell about it. With two
    visits, a row is their difference, or their mean if nobody missed one.
    """
    within = change is not None
    upwards = np.ones(len(people)) if change is None else change
    counts = np.bincount(people)
    rho = WORKING_CORRELATION
    shares = np.ones(len(counts)) if within else 1 - np.sqrt((1 - rho) / (1 - rho + counts * rho))
    # Taking this share of a person's mean from their visits leaves them uncorrelated.
    whitener = csr_array(eye_array(len(people)) - person_means(people)[people].multiply(shares[people, None]))
    white = Model(combined(whitener, model.tested), combined(whitener, model.nuisance))
    adjusted = white.adjusted(white.tested / np.linalg.norm(white.tested, axis=0).clip(1e-300))
    rows, visits, weights, count = [], [], [], 0
    for person, places in enumerate(np.split(np.argsort(people, kind="stable"), np.cumsum(counts)[:-1])):
        directions, sizes, _ = np.linalg.svd(adjusted[places], full_matrices=False)
        used = directions.T[sizes > NOTHING]
        if not within:  # those who add nothing to the estimate still tell how much people vary
            used = used[:1] if len(used) else np.full((1, len(places)), len(places) ** -0.5)
        elif not len(used) and np.ptp(upwards[places]):  # as somebody whose score is the mean one
            centred = upwards[places] - upwards[places].mean()
            used = centred[None] / np.linalg.norm(centred)
        for direction in used:
            rows += [count] * len(places)
            visits += list(places)
            sign = -1 if direction @ upwards[places] < 0 else 1
            weights += list(sign * (direction - shares[person] * direction.mean()))
            count += 1
    # So that a row is in the units of a difference, or of the mean of somebody who had every visit.
    scale = np.sqrt(2) if within else 1 / (np.sqrt(counts.max()) * (1 - shares.max()))
    values = scale * np.array(weights)
    made = csr_array((values * (np.abs(values) > NOTHING), (rows, visits)), (count, len(people)))
    made.eliminate_zeros()  # a visit that a row does not need may be missing
    return made


def pooled_rows(model: Model, people: np.ndarray, rows: csr_array) -> csr_array:
    """A few more rows x visits, with the changes in time that the people's `rows` leave out.

    They move no estimate. But somebody who alone missed certain visits is fitted exactly without them, so
    that their value would enter an effect and not its error.
    """
    same = person_means(people)[people].multiply(np.bincount(people)[people, None])
    covariance = csr_array(WORKING_CORRELATION * same + (1 - WORKING_CORRELATION) * eye_array(len(people)))
    design = np.hstack([model.tested, model.nuisance])
    variances = (rows @ covariance @ rows.T).diagonal()
    design = orth(design / np.linalg.norm(design, axis=0).clip(1e-300), NOTHING)
    untold = spsolve(covariance.tocsc(), design) - rows.T @ (rows @ design / variances[:, None])
    sizes, axes = np.linalg.eigh(untold.T @ (covariance @ untold))
    kept = sizes > 1e-6
    return csr_array((untold @ axes[:, kept] * np.sqrt(variances.mean() / sizes[kept])).T)


def for_own_baseline(model: Model, values: np.ndarray, baselines: np.ndarray) -> np.ndarray:
    """Values whose effect and usual t or F in `model` are those of an analysis of covariance.

    All are rows x columns, and each column has a covariate of its own. Its part is taken out, and the
    residuals are enlarged by what it costs to estimate its slope. One model then serves every source and
    voxel.
    """
    tested, free = model.degrees_of_freedom
    basis = model.basis.astype(values.dtype)
    fitted = basis.T @ values
    leaning = basis.T @ baselines
    residuals = values - basis @ fitted
    left = baselines - basis @ leaning
    squares = np.sum(left**2, axis=0)
    usable = squares > 1e-8 * np.sum(baselines**2, axis=0) + 1e-12
    squares = np.where(usable, squares, np.inf)
    slopes = np.sum(left * residuals, axis=0) / squares
    fitted -= leaning * slopes
    effect = fitted[:tested]
    leaning = leaning[:tested]
    whole = np.sum(effect**2, axis=0)
    lost = np.sum(effect * leaning, axis=0) ** 2 / (squares + np.sum(leaning**2, axis=0))
    kept = np.clip(1 - lost / np.maximum(whole, 1e-30), 1e-6, 1)
    growth = np.sqrt(free / np.maximum(free - usable, 1) / kept).astype(values.dtype)
    residuals -= left * slopes
    # An exact fit, as of a source that nobody gains or loses, leaves only rounding error.
    varies = whole + np.sum(residuals**2, axis=0) > CONSTANT**2 * np.sum(values**2, axis=0)
    return (basis @ fitted + residuals * growth) * varies
