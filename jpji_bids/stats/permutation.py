"""What a statistic would be if nothing differed, and one correction over all the tests of a contrast.

The residuals of the model without the tested regressor change sign at random, a block at a time (a wild
bootstrap). Everybody keeps their own variance, which shuffling would mix. Yes/no values are shuffled
instead: they are not symmetric, and groups with equal shares have equal variances.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jpji_bids.parallel.threads import in_threads
from jpji_bids.stats.linear import Model
from jpji_bids.stats.robust import robust_t

TIE = 1e-4  # statistics within this share of each other are equal but for rounding
VOXELS_AT_ONCE = 2048
FLIPS_AT_ONCE = 128  # a block of results stays in the processor's cache
VALUES_AT_ONCE = 2**18
# If the nuisance columns take up less than this share of a flipped voxel, a bound replaces their fit.
SMALL_SHARE = 0.25
# A kind's share of the error rate, if not 1. Strength mostly repeats what the other tests say.
WEIGHTS = {"strength": 0.25}

Enhancer = Callable[[np.ndarray], np.ndarray]  # from maps x voxels of t, to their unsigned scores


def sign_flips(model: Model, count: int, rng: np.random.Generator) -> np.ndarray:
    """(1 + count) x participants. The first changes nothing."""
    signs = rng.choice(np.array([-1, 1], np.int8), (1 + count, model.block_numbers.max() + 1))
    signs[0] = 1
    return signs[:, model.block_numbers]


def shuffles(model: Model, count: int, rng: np.random.Generator) -> np.ndarray:
    """(1 + count) x participants, of places; the first changes nothing.

    Blocks of equal size change places, and so do the members of each (Winkler et al., 2015).
    """
    blocks = model.block_numbers
    sizes, orders = np.bincount(blocks)[blocks], np.tile(np.arange(len(blocks)), (1 + count, 1))
    for size in np.unique(sizes):
        people = np.flatnonzero(sizes == size)
        places = people[np.argsort(blocks[people], kind="stable")].reshape(-1, size)
        moved = places[rng.permuted(np.tile(np.arange(len(places)), (count, 1)), axis=1)]
        orders[1:, places] = rng.permuted(moved, axis=2)
    return orders


def slices(count: int, length: int) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, count, length))


def largest_t(model: Model, flips: np.ndarray, residuals: np.ndarray, cores: int = 1) -> np.ndarray:
    """For each flip, the largest |robust t| over the voxels. `residuals` has unit columns."""

    def of_part(part: np.ndarray) -> np.ndarray:
        largest = np.zeros(len(flips), np.float32)
        for voxels in slices(part.shape[1], VOXELS_AT_ONCE):
            raise_largest(model, flips, np.ascontiguousarray(part[:, voxels], np.float32), largest)
        return largest

    parts = np.array_split(residuals, min(cores, 1 + residuals.shape[1] // VOXELS_AT_ONCE), axis=1)
    return np.max(list(in_threads(of_part, parts, cores)), axis=0)


def raise_largest(model: Model, flips: np.ndarray, residuals: np.ndarray, largest: np.ndarray) -> None:
    """The robust t is slow, but never exceeds the usual one. So matrix products rule out most voxels."""
    tested, free = model.degrees_of_freedom
    basis, by_voxel, most_taken = model.basis.T.astype(np.float32), residuals.T.copy(), 0.0
    for chosen in slices(len(flips), FLIPS_AT_ONCE):
        signs, best = flips[chosen], largest[chosen]
        squares = ((basis[:, None] * signs).reshape(-1, len(residuals)) @ residuals) ** 2
        squares = squares.reshape(len(basis), len(signs), -1)
        explained = sum(squares[1:tested], squares[0])  # becomes the usual partial R², or a bound on it
        if len(basis) > tested:
            taken = sum(squares[tested + 1 :], squares[tested])
            if chosen.start == 0 and (bound := 1.5 * float(taken.max())) < SMALL_SHARE:
                basis, most_taken = basis[:tested], bound
            explained /= np.subtract(np.float32(1 + TIE), taken, out=taken)
        top = explained.argmax(axis=1)
        np.maximum(best, np.abs(robust_t(model, signs * by_voxel[top])), out=best)
        needed = (1 - most_taken) * best**2 / (best**2 + free)
        open_rows = np.flatnonzero(explained[np.arange(len(top)), top] > needed * (1 + TIE))
        rows, voxels = np.nonzero(explained[open_rows] > needed[open_rows, None])
        for some in slices(len(rows), 1 + VALUES_AT_ONCE // len(residuals)):
            own = open_rows[rows[some]]
            np.maximum.at(best, own, np.abs(robust_t(model, signs[own] * by_voxel[voxels[some]])))


def t_maps(model: Model, flips: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Flips x voxels."""
    maps = np.empty((len(flips), residuals.shape[1]), residuals.dtype)
    for voxels in slices(residuals.shape[1], 1 + VALUES_AT_ONCE // flips.size):
        rows = np.multiply(flips[:, None], residuals[:, voxels].T, order="C").reshape(-1, len(residuals))
        maps[:, voxels] = robust_t(model, rows).reshape(len(flips), -1)
    return maps


def largest_enhanced(
    model: Model, flips: np.ndarray, residuals: np.ndarray, enhance: Enhancer, cores: int = 1
) -> np.ndarray:
    def of_some(chosen: slice) -> np.ndarray:
        return enhance(t_maps(model, flips[chosen], residuals)).max(axis=1)

    batches = list(slices(len(flips), 1 + VALUES_AT_ONCE // residuals.shape[1]))
    return np.concatenate(list(in_threads(of_some, batches, cores)))


def exceedance(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The share of the rearrangements, the real one included, that reach each observed value."""
    return np.maximum(1, len(null) - np.searchsorted(np.sort(null), observed * (1 - TIE) - 1e-9)) / len(null)


class Family:
    """Corrects over all of a contrast's tests, from each kind's `largest` score in each rearrangement.

    Across kinds the smallest p counts (Westfall and Young), since the largest of many voxels would
    otherwise drown the tests of single numbers.
    """

    def __init__(self, largest: Mapping[str, np.ndarray]) -> None:
        self.largest = largest
        self.smallest_p = np.sort(
            np.min([exceedance(own, own) / WEIGHTS.get(kind, 1) for kind, own in largest.items()], axis=0)
        )

    def corrected_p(self, kind: str, observed: np.ndarray) -> np.ndarray:
        within_kind = exceedance(self.largest[kind], observed)
        reached = np.searchsorted(self.smallest_p, within_kind / WEIGHTS.get(kind, 1), side="right")
        return np.maximum(reached / len(self.smallest_p), within_kind)
