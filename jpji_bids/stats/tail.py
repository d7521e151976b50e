"""TFCE is slow, so only some rearrangements are enhanced, and a fitted tail stands for the rest.

The largest scores of a null follow a generalised Pareto distribution (Winkler et al., 2016).
"""

import numpy as np
from scipy import stats

FEWEST_COMPUTED = 500
COMPUTED_SHARE = 0.2
TAIL = 0.2  # of the computed scores


def computed_count(permutations: int) -> int:
    return min(permutations, max(FEWEST_COMPUTED, round(COMPUTED_SHARE * permutations)))


def extended(null: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """The `null`, whose first score is the observed one, and then evenly spaced quantiles of the others.

    They come in a random order, so they are independent of the other tests, which errs on the strict side.
    So does the tail's shape, which is by moments but never shorter than the exponential's.
    """
    if len(null) == length:
        return null
    scores, shares = null[1:], (rng.permutation(length - len(null)) + 0.5) / (length - len(null))
    drawn, start = np.quantile(scores, shares), np.quantile(scores, 1 - TAIL)
    beyond, in_tail = scores[scores > start] - start, shares > 1 - TAIL
    if len(beyond) > 1 and beyond.var() > 0:
        shape = max(0, (1 - beyond.mean() ** 2 / beyond.var()) / 2)
        drawn[in_tail] = stats.genpareto.isf(
            (1 - shares[in_tail]) / TAIL, shape, start, beyond.mean() * (1 - shape)
        )
    return np.concatenate([null, drawn.astype(null.dtype)])
