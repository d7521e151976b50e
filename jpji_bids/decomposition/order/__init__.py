"""Model order: how many sources one dataset holds."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition import ORDER_METHODS
from jpji_bids.decomposition.ica import kurtosis
from jpji_bids.decomposition.order import criteria
from jpji_bids.decomposition.order.criteria import OrderCurve
from jpji_bids.decomposition.presence.model import SMOOTHEST
from jpji_bids.decomposition.reduction import (
    component_scores,
    covariance,
    principal_axes,
    standardise,
    without_remnants,
)

# The entropy rate takes it that voxels far outnumber the dimensions. Above this rank smooth data no longer
# do, and with fewer columns a dimension than this, as with parcels, no data do.
LONG, FEW_COLUMNS = 300, 6
SIGNAL_TO_FLOOR = 1.5  # a source stands this far above the whitened noise of filtered data


@dataclass(frozen=True)
class OrderEstimate:
    order: int  # 0 if nothing stands out from the noise
    rank: int
    curve: OrderCurve


def estimate_order(
    data: np.ndarray,
    method: str = "er-fm",
    mask: np.ndarray | None = None,
    dimensions: int | None = None,
    whitener: np.ndarray | None = None,
    known_covariance: np.ndarray | None = None,
    filtered: bool = False,
) -> OrderEstimate:
    """Apply a criterion to the principal components of time x voxel data. Noise-free data give their rank.

    The True cells of `mask`, in C order, are the columns. For cleaned data, `dimensions` is the rank that
    noisy data would have, and `whitener @ data` has white noise: within its pass band, if the data were
    `filtered`. `known_covariance` is that of the rows of `data`.
    """
    if method not in ORDER_METHODS:
        raise ValueError(f"Unknown order method {method!r}; choose from {', '.join(ORDER_METHODS)}.")
    mask = np.ones(data.shape[1], bool) if mask is None else mask
    whitener = np.eye(len(data)) if whitener is None else whitener
    if known_covariance is None:
        variances, axes = principal_axes(covariance(whitener @ data))
    else:
        variances, axes = principal_axes(whitener @ known_covariance @ whitener.T)
    variances = without_remnants(variances)
    rank = len(variances)
    if rank < 2:
        return OrderEstimate(rank, rank, OrderCurve(np.empty(0, int), np.empty(0)))
    gains = np.ones(rank)
    if filtered:
        # No filter is known exactly, and the criteria would count every ripple that its model leaves.
        floor = np.median(variances)
        gains = np.where(variances > SIGNAL_TO_FLOOR * floor, 1, np.sqrt(floor / variances))
    variances = variances * gains**2
    by_entropy = method in ("er-fm", "er-ar")
    measured, nearest = criteria.measured_components(rank) if by_entropy else 2 * (np.arange(rank),)
    scores = component_scores((axes[:, measured] * gains[measured]).T @ whitener, data)
    if by_entropy:
        ratios = variances / variances[measured][nearest]
        order, curve = criteria.order_by_entropy_rate(scores, nearest, ratios, mask, method == "er-fm")
        if rank > LONG or data.shape[1] < FEW_COLUMNS * rank:
            order = min(order, _marchenko_pastur_order(variances))
    elif method == "bic":
        order, curve = criteria.order_by_bic(scores.astype(float))
    else:
        # Scaling each volume, as published, would give the noise of cleaned data unequal variances.
        is_raw = dimensions is None and rank == len(data)
        order, curve = criteria.order_by_subsampling(data if is_raw else scores, mask, method, is_raw)
    if _is_noise_free(scores, nearest, order, dimensions or len(data)):
        order = rank
    return OrderEstimate(order, rank, curve)


def _marchenko_pastur_order(variances: np.ndarray) -> int:
    """How many of the variances exceed the largest that noise could give, judged by their middle half.

    With few independent voxels a volume, the noise's variances spread out like sources'. If c is the ratio of
    volumes to independent voxels, their interquartile range is about 1.6 sqrt(c) times their median, and the
    largest is (1 + sqrt(c))² times it (Marchenko and Pastur). The smoothest maps have SMOOTHEST times that c.
    """
    low, middle, high = np.quantile(variances, [0.25, 0.5, 0.75])
    ratio = min((high - low) / middle / 1.6, 1) ** 2
    return int(np.sum(variances > middle * (1 + np.sqrt(SMOOTHEST * ratio)) ** 2))


def _is_noise_free(scores: np.ndarray, nearest: np.ndarray, order: int, dimensions: int) -> bool:
    """Are dimensions missing for want of noise, rather than because cleaning removed them?

    Cleaning leaves a floor of many, roughly Gaussian components beyond the order.
    """
    rank = len(nearest)
    floor = nearest[order:]
    if rank >= dimensions:
        return False
    if rank > dimensions / 2:
        return len(floor) <= 2
    return len(floor) < 8 or kurtosis(standardise(scores))[floor].mean() > 3
