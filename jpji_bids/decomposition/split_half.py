"""Split-half reproducibility: each half of the cohort gets a group PCA and ICA of its own."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from jpji_bids.decomposition.ica import ica_rotation
from jpji_bids.decomposition.jpji.group_ica import GroupPCA, sparse_and_uneven
from jpji_bids.decomposition.projections import (
    STRICT_HALF_WEIGHT,
    leading_snr,
    projection,
    reproduced_products,
    ridge_coefficients,
    ridge_shrinkage,
    sum_templates,
)
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_axes, standardise, whitened
from jpji_bids.parallel.pool import Factors, Pool

REPEATS = 0.8  # the correlation that is usually asked of two runs of an ICA
FEWEST_TO_HALVE = 4  # people, two in each half
HALF_VOXELS = 10_000  # enough for an ICA that is only compared
# The three ways to make two halves of four quarters.
SPLITS = (((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2)))

Pair = tuple[np.ndarray, np.ndarray]  # the two halves' maps


@dataclass(frozen=True)
class Half:
    """One half's group PCA, as `principal` dimensions x sampled voxels, and its ICAs."""

    quarters: list[Pool]
    step: int
    principal: np.ndarray
    quick: dict[int, np.ndarray] = field(default_factory=dict)  # the ICAs so far, by order
    full: dict[int, np.ndarray] = field(default_factory=dict)

    def quick_ica(self, order: int) -> np.ndarray:
        """Order x sampled voxels, by cumulants, which takes no pass over the datasets."""
        if order not in self.quick:
            white = self.principal[:order]
            self.quick[order] = ica_rotation(white).astype(np.float32) @ white
        return self.quick[order]

    def full_ica(self, order: int) -> np.ndarray:
        """Order x sampled voxels, by the method that gives the whole cohort's common sources."""
        maps = self.quick_ica(order)
        if order not in self.full and len(maps) > 1:
            rotation = sparse_and_uneven(maps, self.reproduced(maps, STRICT_HALF_WEIGHT))
            self.full[order] = rotation.astype(np.float32) @ maps
        return self.full.get(order, maps)

    def reproduced(self, maps: np.ndarray, half_weight: float) -> np.ndarray:
        """Each dataset's `reproduced_products`: datasets x maps x maps."""
        options = {"maps": maps, "step": self.step, "half_weight": half_weight}
        return np.concatenate([pool.map(reproduced_products, **options) for pool in self.quarters])


Split = tuple[Half, Half]


def splits_of(pool: Pool, people: np.ndarray, pca: GroupPCA) -> list[Split]:
    """`people` numbers each dataset's person from 0. One person's datasets stay in one half."""
    step = max(1, pca.maps.shape[1] // HALF_VOXELS)
    quarter = quarters(people, np.array(pool.map(leading_snr)))
    pools = {n: pool.subset(np.flatnonzero(quarter == n).tolist()) for n in set(quarter.tolist())}
    sketches = {n: part.sum(nystrom_sketch, maps=pca.maps, step=step) for n, part in pools.items()}

    def half(numbers: list[int]) -> Half:
        total = np.sum([sketches[n] for n in numbers], axis=0)
        return Half([pools[n] for n in numbers], step, principal_maps(total))

    filled = ([[n for n in side if n in pools] for side in split] for split in SPLITS)
    return [(half(first), half(second)) for first, second in filled if first and second]


def quarters(people: np.ndarray, snrs: np.ndarray) -> np.ndarray:
    """Each dataset's quarter. People are dealt out by their data's SNR, so their places have no say.

    With too few people, it is the datasets that are dealt out.
    """
    if people.max() + 1 < FEWEST_TO_HALVE:
        people = np.arange(len(people))
    return np.argsort(np.argsort(np.bincount(people, snrs)))[people] % 4


def nystrom_sketch(dataset: PrincipalComponents, maps: np.ndarray, step: int) -> Factors:
    """The dataset's ridge fits of the maps: their products with the maps, then every so many voxels."""
    projected = projection(dataset, maps).astype(np.float32)
    weights = projected * ridge_shrinkage(dataset).astype(np.float32)
    return weights, np.hstack([projected.T, dataset.maps[:, ::step]])


def principal_maps(sketches: np.ndarray) -> np.ndarray:
    """Dimensions x voxels: a group PCA by Nyström's approximation, from the sum of the datasets' sketches.

    Its maps are mixtures of these datasets alone.
    """
    products, fits = np.hsplit(sketches, [len(sketches)])
    variances, axes = principal_axes(products.astype(float))
    return whitened((axes / np.sqrt(variances)).T.astype(np.float32) @ fits)[0]


def split_half_stability(maps: np.ndarray, splits: list[Split], order: int) -> np.ndarray:
    """How well each of the sources x voxels `maps` repeats in the halves' ICAs of this order."""
    if not splits:
        return np.full(len(maps), np.nan)
    pairs = [(first.full_ica(order), second.full_ica(order)) for first, second in splits]
    return split_half_correlation(standardise(maps[:, :: splits[0][0].step]), pairs)


def partial_stability(pool: Pool, people: np.ndarray, templates: np.ndarray, held: np.ndarray) -> np.ndarray:
    """How well each partial source's map repeats between two halves of its holders.

    A half's ICA can miss what few people have. So a half's map is its holders' mean ridge fit of the
    template, less its other people's, which takes out what anybody could draw. `held` is datasets x sources.
    """
    if not len(templates):
        return np.empty(0)
    snrs = np.bincount(people, pool.map(leading_snr))
    sides = np.zeros((2, *held.shape))
    for source, holds in enumerate(held.T):
        ranks = np.argsort(np.lexsort((snrs, np.bincount(people, holds) > 0)))
        for half, side in enumerate(sides):
            for chosen, sign in ((holds, 1), (~holds, -1)):
                chosen = chosen & (ranks[people] % 2 == half)
                side[chosen, source] = sign / max(chosen.sum(), 1)
    fits = pool.map(ridge_coefficients, maps=templates)
    first, second = (
        sum_templates(pool, [fit * weights[:, None] for fit, weights in zip(fits, side, strict=True)]).maps
        for side in sides
    )
    return np.clip(np.mean(first * second, axis=1), 0, 1)


def split_half_correlation(maps: np.ndarray, pairs: list[Pair]) -> np.ndarray:
    """The correlation between each map's counterparts in two halves, as a mean over the pairs of halves."""
    each = [np.mean(matched_maps(maps, a) * matched_maps(maps, b), axis=1) for a, b in pairs]
    return np.clip(each, 0, 1).mean(axis=0, dtype=float)


def matched_maps(maps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Maps x voxels: each z-scored map's match among the others, by Hungarian assignment and signed alike.

    A map for which none is left gets zeros.
    """
    correlations = maps @ others.T / maps.shape[1]
    matched = np.zeros_like(maps)
    rows, columns = linear_sum_assignment(-np.abs(correlations))
    matched[rows] = np.sign(correlations[rows, columns, None]) * others[columns]
    return matched
