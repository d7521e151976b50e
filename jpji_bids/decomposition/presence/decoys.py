"""Templates that nobody holds: mixtures of the datasets' noise.

A dataset matches them by chance alone, and that is much if the mask is small or the data are smooth.
"""

import numpy as np

from jpji_bids.decomposition.projections import Templates, projection, prominence, strengths_without, summed
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.parallel.pool import Pool

DECOYS = 8


def group_order(pool: Pool) -> int:
    """That of the better datasets, so that poor ones take nothing away."""
    return int(np.quantile(pool.orders, 0.75))


def decoys_of(pool: Pool) -> Templates:
    return summed(pool, pool.map(decoy_weights, np.maximum(pool.orders, group_order(pool)).tolist()))


def decoy_weights(dataset: PrincipalComponents, order: int) -> np.ndarray:
    """Decoys x components: random weights on the components beyond the `order`, which are noise."""
    weights = np.random.default_rng(0).standard_normal((len(dataset.maps), DECOYS))
    weights[:order] = 0
    return weights.T


def decoy_share(
    dataset: PrincipalComponents, part: np.ndarray, decoys: np.ndarray, most: int | None = None
) -> float:
    """How much of a decoy the dataset's components reproduce, or the first `most` of them."""
    counts = prominence(dataset) * (np.arange(len(dataset.maps)) < (most or np.inf))
    return float(np.mean(strengths_without(projection(dataset, decoys), part, counts) ** 2))
