"""Model order: how many sources one dataset holds."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition import ORDER_METHODS, reduction
from jpji_bids.decomposition.eigen import Eigendecomposition
from jpji_bids.decomposition.ica import kurtosis
from jpji_bids.decomposition.order import criteria as bic
from jpji_bids.decomposition.order import criteria as entropy_rate
from jpji_bids.decomposition.order import criteria as subsampling
from jpji_bids.decomposition.order.band import filtered_noise, levelling
from jpji_bids.decomposition.order.criteria import OrderCurve
from jpji_bids.decomposition.presence.model import SMOOTHEST
from jpji_bids.decomposition.reduction import (
    component_scores,
    covariance,
    non_null,
    principal_axes,
    standardise,
    without_remnants,
)

# The entropy rate takes it that voxels far outnumber the dimensions. Above this rank smooth data no longer
# do, and with fewer columns a dimension than this, as with parcels, no data do.
LONG, FEW_COLUMNS = 300, 6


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
    """The order of time x voxel data, judged at their rank; noise-free data give the rank itself.

    The True cells of `mask`, in C order, are the columns. For cleaned data, `dimensions` is the rank
    that noisy data would have, and `whitener @ data` has white noise: within its pass
    band, if the data were `filtered`.
    """
    if method not in ORDER_METHODS:
        raise ValueError(f"Unknown order method {method!r}; choose from {', '.join(ORDER_METHODS)}.")
    mask = np.ones(data.shape[1], bool) if mask is None else mask
    between_rows = covariance(data) if known_covariance is None else known_covariance
    if whitener is None:  # noise of unknown history counts as white, unless it was filtered
        noise = None
        if (
            data.shape[1] > FEW_COLUMNS * len(data) / 2
        ):  # fewer columns cannot show a floor of noise in any band
            noise = filtered_noise(between_rows, principal_axes(between_rows)[1], np.arange(len(data)))
        filtered = noise is not None
        whitener = np.eye(len(data)) if noise is None else reduction.whitener(noise)
    spectrum = Eigendecomposition(whitener @ between_rows @ whitener.T)
    variances = without_remnants(non_null(spectrum.variances))
    rank = len(variances)
    if rank < 2:
        return OrderEstimate(rank, rank, OrderCurve(np.empty(0, int), np.empty(0)))
    factors = levelling(variances) if filtered else np.ones(rank)
    variances = variances * factors**2
    by_entropy = method in ("er-fm", "er-ar")
    measured, stand_ins = entropy_rate.measured_components(rank) if by_entropy else 2 * (np.arange(rank),)
    scores = component_scores((spectrum.axes(measured) * factors[measured]).T @ whitener, data)
    if method == "bic":
        order, curve = bic.order_by_bic(scores.astype(float))
    elif by_entropy:
        ratios = variances / variances[measured][stand_ins]
        order, curve = entropy_rate.order_by_entropy_rate(scores, stand_ins, ratios, mask, method == "er-fm")
    else:
        # Scaling each volume, as published, would give the noise of cleaned data unequal variances.
        untouched = dimensions is None and rank == len(data)
        order, curve = subsampling.order_by_subsampling(
            data if untouched else scores, mask, method, untouched
        )
    if by_entropy and (rank > LONG or data.shape[1] < FEW_COLUMNS * rank):
        order = min(order, beyond_smooth_noise(variances))
    if is_noise_free(scores, stand_ins, order, dimensions or len(data)):
        order = rank
    return OrderEstimate(order, rank, curve)


def beyond_smooth_noise(variances: np.ndarray) -> int:
    """How many of the variances exceed the largest that noise could give, judged by their middle half.

    With few independent voxels a volume, the noise's variances spread out like sources'. If c is the ratio of
    volumes to independent voxels, their interquartile range is about 1.6 sqrt(c) times their median, and the
    largest is (1 + sqrt(c))² times it (Marchenko and Pastur). The smoothest maps have SMOOTHEST times that c.
    """
    low, middle, high = np.quantile(variances, [0.25, 0.5, 0.75])
    ratio = min((high - low) / middle / 1.6, 1) ** 2
    return int(np.sum(variances > middle * (1 + np.sqrt(SMOOTHEST * ratio)) ** 2))


def is_noise_free(scores: np.ndarray, stand_ins: np.ndarray, order: int, dimensions: int) -> bool:
    """Are dimensions missing for want of noise, rather than because cleaning removed them?

    Cleaning leaves a floor of many, roughly Gaussian components beyond the order.
    """
    rank, floor = len(stand_ins), stand_ins[order:]
    if rank >= dimensions:
        return False
    if rank > dimensions / 2:
        return len(floor) <= 2
    return len(floor) < 8 or kurtosis(standardise(scores))[floor].mean() > 3
