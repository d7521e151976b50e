"""A t statistic that holds when participants vary unequally, or come in families.

Its standard error is the larger of the usual one and the sandwich estimate (HC2, summed within blocks).
For two groups that is the smaller of Student's t and Welch's. Welch's alone is huge wherever a small
group happens to agree, which costs a map test much of its power.
"""

import numpy as np
from scipy import special

from jpji_bids.stats.linear import LARGEST_T, Model, fit
from jpji_bids.stats.maps import slices

MOST_LEVERAGE = 0.9
MODERATION = 1 / 3
COVERAGE = 0.95
VALUES_AT_ONCE = 2**18  # so that they stay in the processor's cache


def projections_and_errors(model: Model, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of participants' values, its size along the tested regressor, and that size's error.

    With several regressors it is the combination of them that fits the row best.
    """
    tested, free = model.degrees_of_freedom
    basis = model.basis.astype(rows.dtype)
    fitted = rows @ basis
    residuals = rows - fitted @ basis.T
    usual = np.einsum("rp,rp->r", residuals, residuals) / free
    if tested == 1:
        sizes, along = fitted[:, 0], basis[:, 0]
    else:
        sizes = np.linalg.norm(fitted[:, :tested], axis=1)
        along = fitted[:, :tested] / np.maximum(sizes, 1e-20)[:, None] @ basis[:, :tested].T
    residuals *= along
    parts = model.block_sums(residuals)
    weights = 1 / (1 - np.minimum(model.leverages, MOST_LEVERAGE))
    return sizes, np.sqrt(np.maximum(usual, np.square(parts, out=parts) @ weights.astype(rows.dtype)))


def robust_t(model: Model, rows: np.ndarray) -> np.ndarray:
    """With several regressors it is unsigned, and its square is their number times F."""
    sizes, errors = projections_and_errors(model, rows)
    return sizes / np.maximum(errors, np.maximum(np.abs(sizes) / LARGEST_T, 1e-20))


def flipped_t(model: Model, signs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Flips x columns: `robust_t` of one regressor, for participants x columns under each row of `signs`.

    The flipped values are never formed. With f their fit to the basis, a block's part of the sandwich is
    (s a - c f)², where a and c sum the regressor times the values and times the basis. As s² = 1, the sum
    over the blocks needs only products of the signs with fixed matrices.
    """
    basis, dtype = model.basis.astype(values.dtype), values.dtype
    count, width = basis.shape
    signs = signs[:, np.unique(model.block_numbers, return_index=True)[1]] if model.has_blocks else signs
    weights = (1 / (1 - np.minimum(model.leverages, MOST_LEVERAGE))).astype(dtype)
    c = model.block_sums(basis.T * basis[:, 0])
    t = np.empty((len(signs), values.shape[1]), dtype)
    for columns in slices(values.shape[1], 1 + VALUES_AT_ONCE // basis.size):
        some = values[:, columns]
        parts = model.block_sums((basis.T[:, None] * some.T).reshape(-1, count)).reshape(
            width, -1, len(weights)
        )
        a = parts[0]
        both = np.concatenate([parts, c[:, None] * (weights * a)]).reshape(-1, len(weights))
        for flips in slices(len(signs), 1 + VALUES_AT_ONCE // max(both.shape)):
            f, crossed = (both @ signs[flips].astype(dtype).T).reshape(2, width, len(a), -1)
            crossed = np.tensordot((c * weights) @ c.T, f, 1) - 2 * crossed
            sandwich = (a**2 @ weights)[:, None] + np.einsum("wcf,wcf->cf", f, crossed)
            left = np.sum(some**2, axis=0)[:, None] - np.einsum("wcf,wcf->cf", f, f)
            errors = np.sqrt(np.maximum(np.maximum(sandwich, left / model.degrees_of_freedom[1]), 1e-30))
            t[flips, columns] = np.clip(f[0] / errors, -LARGEST_T, LARGEST_T).T
    return t


def reported(model: Model, t: np.ndarray) -> np.ndarray:
    """t, or F for several regressors."""
    tested = model.degrees_of_freedom[0]
    return t if tested == 1 else np.where(t < LARGEST_T * 0.999, t**2 / tested, LARGEST_T**2)


def as_z(model: Model, t: np.ndarray) -> np.ndarray:
    """Nearly the normal deviate of the same p, so that tests of more and of fewer people can be ranked."""
    free = model.degrees_of_freedom[1]
    return np.sqrt((free - 0.5) * np.log1p(t**2 / free))


def trust_in(spreads: np.ndarray) -> np.ndarray:
    """Factors on z for tests of one kind, from the standard deviations of their values.

    Most of the largest t of a null study come from values that happen to vary little. So each test's spread
    is drawn a little towards the typical one, as in a moderated t. Signs change no spread.
    """
    usual = np.median(spreads[spreads > 0]) if np.any(spreads > 0) else 1
    return (np.clip(np.nan_to_num(spreads) / usual, 0.5, 2) ** MODERATION).astype(np.float32)


def effective_freedom(model: Model) -> float:
    """Satterthwaite's, were the variances equal: little more than its size if one group is small."""
    shares = model.shares
    free = shares.sum() ** 2 / np.sum(shares**2 / (1 - np.minimum(model.leverages, MOST_LEVERAGE)))
    return float(np.clip(free, 1, model.degrees_of_freedom[1]))


def estimates(
    model: Model, values: np.ndarray, unit: float | None = None, out_of_sample: bool = False
) -> dict[str, float]:
    """The statistic of one value for each participant, and the effect with its intervals.

    The effect size is the effect of a step of `unit` in the regressor, in residual standard deviations.
    `parametric_p` is below 0.05 just where the interval excludes zero. Scores that were each learnt from the
    other people count every pair of people twice, which can double the variance of their effect.
    """
    plain, tested, free = fit(model, values[:, None]), *model.degrees_of_freedom
    widening = np.sqrt(2) if out_of_sample else 1
    effect, statistic = plain.effect[0], reported(model, robust_t(model, plain.residuals.T) / widening)[0]
    freedom = effective_freedom(model) if tested == 1 else free
    p = special.fdtrc(tested, freedom, statistic**2 if tested == 1 else statistic)
    found = {"effect": effect, "statistic": statistic, "parametric_p": p}
    if not plain.residuals.any():
        return found
    if tested > 1:
        low = share_explained(statistic, tested, free, COVERAGE)  # one-sided, like the test
        high = share_explained(plain.statistic[0], tested, free, (1 - COVERAGE) / 2)
        return found | {"effect_low": min(low, effect), "effect_high": max(high, effect)}
    regressor = model.tested[:, 0]
    error = projections_and_errors(model, values[None])[1][0] / np.linalg.norm(model.adjusted(regressor))
    error *= widening
    reach = special.stdtrit(freedom, (1 + COVERAGE) / 2)
    found |= {"effect_low": effect - reach * error, "effect_high": effect + reach * error}
    if abs(statistic) > LARGEST_T * 0.999:
        return found
    if unit is None:  # a slope is for one standard deviation of its score
        unit = regressor.std(ddof=1) if len(np.unique(regressor)) > 2 else 1
    scale = unit / (np.linalg.norm(values - model.basis @ (values @ model.basis)) / np.sqrt(free))
    size = effect * scale
    margin = reach * np.sqrt((error * scale) ** 2 + size**2 / (2 * free))
    return found | {"effect_size": size, "effect_size_low": size - margin, "effect_size_high": size + margin}


def share_explained(f: float, tested: int, free: int, below: float) -> float:
    """The true share of variance for which this F has so much of its noncentral distribution below it."""
    if special.fdtr(tested, free, f) <= below:
        return 0.0
    centrality = special.ncfdtrinc(tested, free, below, f) if f * tested < 5000 else f * tested
    return float(centrality / (centrality + tested + free + 1))
