"""From cleaned data to a model order and principal components. The command line and Python both come here."""

import numpy as np

from jpji_bids.decomposition.order import OrderEstimate, estimate_order
from jpji_bids.decomposition.reduction import (
    PrincipalComponents,
    are_parcels,
    principal_components,
    stored_count,
)
from jpji_bids.signal import cleaning, joining


def reduce_dataset(
    joined: joining.Joined, mask: np.ndarray, scale: np.ndarray, order_method: str, asked: int
) -> tuple[OrderEstimate, PrincipalComponents]:
    """Estimate the order where the noise is white, then keep the leading principal components.

    The time x columns data were divided by each column's noise, its `scale`. At least the `asked` number
    of components is kept, if the rank allows.
    """
    data = columns = joined.data
    if are_parcels(mask):
        # The criteria discount columns that are like the next one. Parcels that follow each other are alike
        # because they share a network, so these would be missed.
        columns = data[:, np.random.default_rng(0).permutation(data.shape[1])]
    dimensions = min(joined.dimensions, data.shape[1] - 1)
    estimate = estimate_order(
        columns, order_method, mask, dimensions, joined.whitener, joined.covariance, joined.filtered
    )
    count = min(estimate.rank, max(stored_count(estimate.order), asked))
    if estimate.order == estimate.rank:  # there was no noise to scale to
        return estimate, principal_components(data * scale, count)
    return estimate, principal_components(data, count, joined.covariance, quick=True)


def reduce_array(
    series: np.ndarray, mask: np.ndarray, asked: int
) -> tuple[OrderEstimate, PrincipalComponents]:
    """As the participant level reduces one time x columns run that needs no cleaning."""
    data = series - series.mean(axis=0, dtype=float)
    data = (data / np.abs(data).max()).astype(np.float32, order="C")  # any unit must fit float32
    volumes = len(data)
    removed, dimensions = cleaning.clean(data, np.ones((volumes, 1)), np.empty((volumes, 0)), despike=False)
    runs = [joining.CleanRun(data, mask, np.arange(volumes), removed, dimensions, are_parcels(mask))]
    data = joining.join(runs, mask)
    noises, scale = joining.scale_to_noise(data, runs)
    joined = joining.cut(data, runs, noises, [np.ones(volumes, bool)])
    return reduce_dataset(joined, mask, scale, "er-fm", asked)
