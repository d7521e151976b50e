"""What a statistic would be if nothing differed, and one correction over all the tests of a contrast."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jpji_bids.parallel.threads import in_threads
from jpji_bids.stats.linear import Model
from jpji_bids.stats.rearranging import Rearrangements
from jpji_bids.stats.robust import robust_t

TIE = 1e-4  # statistics within this share of each other are equal but for rounding
VOXELS_AT_ONCE = 2048
WAYS_AT_ONCE = 128  # a block of results stays in the processor's cache
VALUES_AT_ONCE = 2**18
# If the nuisance columns take up less than this share of a flipped voxel, a bound replaces their fit.
SMALL_SHARE = 0.25
# A kind's share of the error rate, if not 1. Strength mostly repeats what the other tests say.
WEIGHTS = {"strength": 0.25}

Enhancer = Callable[[np.ndarray], np.ndarray]  # from maps x voxels of t, to their unsigned scores


def slices(count: int, length: int) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, count, length))


def largest_t(model: Model, ways: Rearrangements, residuals: np.ndarray, cores: int = 1) -> np.ndarray:
    """For each rearrangement, the largest |robust t| over the voxels. `residuals` has unit columns."""

    def of_part(part: np.ndarray) -> np.ndarray:
        largest = np.zeros(len(ways), np.float32)
        for voxels in slices(part.shape[1], VOXELS_AT_ONCE):
            raise_largest(model, ways, np.ascontiguousarray(part[:, voxels], np.float32), largest)
        return largest

    parts = np.array_split(residuals, min(cores, 1 + residuals.shape[1] // VOXELS_AT_ONCE), axis=1)
    return np.max(list(in_threads(of_part, parts, cores)), axis=0)


def raise_largest(model: Model, ways: Rearrangements, residuals: np.ndarray, largest: np.ndarray) -> None:
    """The robust t is slow, but never exceeds the usual one. So matrix products rule out most voxels."""
    tested, free = model.degrees_of_freedom
    basis, by_voxel, most_taken = model.basis.T.astype(np.float32), residuals.T.copy(), 0.0
    for chosen in slices(len(ways), WAYS_AT_ONCE):
        some, best = ways[chosen], largest[chosen]
        squares = some.undone(basis[:, None] * some.factors).reshape(-1, len(residuals)) @ residuals
        squares = np.square(squares, out=squares).reshape(len(basis), len(some), -1)
        explained = sum(squares[1:tested], squares[0])  # becomes the usual partial R², or a bound on it
        if len(basis) > tested:
            taken, total = sum(squares[tested + 1 :], squares[tested]), np.float32(1 + TIE)
            if some.places is not None:
                total = some.undone(total * some.factors**2) @ residuals**2 + 1e-20
            elif chosen.start == 0 and (bound := 1.5 * float(taken.max())) < SMALL_SHARE:
                basis, most_taken = basis[:tested], bound
            explained /= np.subtract(total, taken, out=taken)
        top = explained.argmax(axis=1)
        np.maximum(best, np.abs(robust_t(model, some.of_rows(by_voxel[top]))), out=best)
        needed = (1 - most_taken) * best**2 / (best**2 + free)
        open_rows = np.flatnonzero(explained[np.arange(len(top)), top] > needed * (1 + TIE))
        rows, voxels = np.nonzero(explained[open_rows] > needed[open_rows, None])
        for pairs in slices(len(rows), 1 + VALUES_AT_ONCE // len(residuals)):
            own = open_rows[rows[pairs]]
            np.maximum.at(best, own, np.abs(robust_t(model, some[own].of_rows(by_voxel[voxels[pairs]]))))


def t_maps(model: Model, ways: Rearrangements, residuals: np.ndarray) -> np.ndarray:
    """Rearrangements x voxels."""
    maps = np.empty((residuals.shape[1], len(ways)), residuals.dtype)
    for voxels in slices(len(maps), 1 + VALUES_AT_ONCE // ways.factors.size):
        rows = ways.of_all(residuals[:, voxels].T).reshape(-1, len(residuals))
        maps[voxels] = robust_t(model, rows).reshape(-1, len(ways))
    return maps.T


def largest_enhanced(
    model: Model, ways: Rearrangements, residuals: np.ndarray, enhance: Enhancer, cores: int = 1
) -> np.ndarray:
    def of_some(chosen: slice) -> np.ndarray:
        return enhance(t_maps(model, ways[chosen], residuals)).max(axis=1)

    batches = list(slices(len(ways), 1 + VALUES_AT_ONCE // residuals.shape[1]))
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
