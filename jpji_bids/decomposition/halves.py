"""What repeats between halves of the cohort, each of which gets a group PCA and ICA of its own."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from jpji_bids.decomposition.jpji.independence import independent_rows
from jpji_bids.decomposition.projections import clarity, projection, prominence
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_axes, standardise, whitened
from jpji_bids.decomposition.stacking import Stack
from jpji_bids.parallel.pool import Pool

REPEATS = 0.8  # the correlation that is usually asked of two runs of an ICA
FEWEST_TO_HALVE = 4  # people, two in each half
ENOUGH_VOXELS = 10_000  # for an ICA that is only compared
# The three ways to make two halves of four quarters.
SPLITS = (((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2)))
# A half's map that shares less variance with a source than this is not its counterpart.
COUNTERPART = 0.25

Pair = tuple[np.ndarray, np.ndarray]  # the two halves' maps


class Halves:
    """`people` numbers each dataset's person from 0. One person's datasets stay in one half."""

    def __init__(self, pool: Pool, people: np.ndarray, stack: Stack) -> None:
        self.step = max(1, stack.maps.shape[1] // ENOUGH_VOXELS)
        quarter = quarters(people, np.array(pool.map(clarity)))
        pools = {n: pool.subset(np.flatnonzero(quarter == n).tolist()) for n in set(quarter.tolist())}
        sums = {n: own.sum(sketch, maps=stack.maps, step=self.step) for n, own in pools.items()}
        splits = ([[sums[n] for n in half if n in sums] for half in split] for split in SPLITS)
        self.principal = [
            (principal_maps(np.sum(first, axis=0)), principal_maps(np.sum(second, axis=0)))
            for first, second in splits
            if first and second
        ]
        self.unmixed: dict[int, list[Pair]] = {}

    def independent(self, order: int) -> list[Pair]:
        """For each split, both halves' ICAs of this order."""
        if order not in self.unmixed:
            self.unmixed[order] = [(ica(a[:order]), ica(b[:order])) for a, b in self.principal]
        return self.unmixed[order]

    def matched(self, order: int) -> Iterator[Pair]:
        """For each split, the first half's maps and their counterparts in the second."""
        return ((first, counterparts(first, second)) for first, second in self.independent(order))

    def stability(self, maps: np.ndarray, order: int) -> np.ndarray:
        """Of each of the sources x voxels `maps`, by the halves' ICAs of this order."""
        return agreement(standardise(maps[:, :: self.step]), self.independent(order))


def quarters(people: np.ndarray, clarities: np.ndarray) -> np.ndarray:
    """Each dataset's quarter. People are dealt out by their data's clarity, so their places have no say.

    With too few people, it is the datasets that are dealt out.
    """
    if people.max() + 1 < FEWEST_TO_HALVE:
        people = np.arange(len(people))
    return np.argsort(np.argsort(np.bincount(people, clarities)))[people] % 4


def sketch(dataset: PrincipalComponents, maps: np.ndarray, step: int) -> np.ndarray:
    """The dataset's imitations of the maps: their products with the maps, then every so many voxels."""
    projected = projection(dataset, maps).astype(np.float32)
    return (projected * prominence(dataset).astype(np.float32)) @ np.hstack(
        [projected.T, dataset.maps[:, ::step]]
    )


def principal_maps(sketches: np.ndarray) -> np.ndarray:
    """The stack of some datasets, from the sum of their sketches, by Nyström's approximation.

    Its maps are mixtures of these datasets alone.
    """
    products, imitations = np.hsplit(sketches, [len(sketches)])
    variances, axes = principal_axes(products.astype(float))
    return whitened((axes / np.sqrt(variances)).T.astype(np.float32) @ imitations)[0]


def ica(white: np.ndarray) -> np.ndarray:
    return independent_rows(white).astype(np.float32) @ white


def counterparts(maps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each z-scored map, a different one of the others, signed alike; zeros if none is like it."""
    likeness, matched = maps @ others.T / maps.shape[1], np.zeros_like(maps)
    rows, columns = linear_sum_assignment(-np.abs(likeness))
    own = likeness[rows, columns, None]
    matched[rows] = np.sign(own) * (own**2 > COUNTERPART) * others[columns]
    return matched


def agreement(maps: np.ndarray, splits: list[Pair]) -> np.ndarray:
    """The correlation between each map's counterparts in two halves, as a mean over the splits."""
    each = [
        np.mean(counterparts(maps, first) * counterparts(maps, second), axis=1) for first, second in splits
    ]
    return np.clip(each, 0, 1).mean(axis=0, dtype=float) if splits else np.full(len(maps), np.nan)
