"""What a statistic would be if nothing differed, and one correction over all the tests of a contrast."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from jpji_bids.parallel.threads import in_threads
from jpji_bids.stats.linear import Model, as_z, flipped_t, robust_t
from jpji_bids.stats.maps import slices
from jpji_bids.stats.rearranging import Rearrangements
from jpji_bids.stats.values import MeasureKind

TIE = 1e-4  # statistics within this share of each other are equal but for rounding
VOXELS_AT_ONCE = 2048
FIRST_SAMPLES = (8, 64, 512)
WAYS_AT_ONCE = 128  # a block of results stays in the processor's cache
VALUES_AT_ONCE = 2**18
MAPS_AT_ONCE = 16
FEW_PARTICIPANTS = 30  # among more, nearly every voxel is within reach of some signs
MANY_BLANK = 50  # fewer are not worth setting aside
# If the nuisance columns take up less than this share of a flipped voxel, a bound replaces their fit.
SMALL_SHARE = 0.7

Shortener = Callable[[np.ndarray], np.ndarray]  # takes anything x participants
Enhancer = Callable[[np.ndarray], np.ndarray]  # from maps x voxels of t, to their unsigned scores


def largest_score(
    model: Model,
    ways: Rearrangements,
    pieces: Iterable[tuple[np.ndarray, np.ndarray]],
    blank: np.ndarray | None = None,
) -> np.ndarray:
    """For each rearrangement, the largest of a voxel's trust times its z.

    Each of the `pieces` of the map is its residuals, with unit columns, and its trust.
    It saves time to mark the participants whose maps are `blank`, as they are if they lack the source.
    """
    largest = np.zeros(len(ways), np.float32)
    shorten = shortener(model, blank)
    # With few participants each step is so short that threads would mostly wait for Python.
    length = VOXELS_AT_ONCE * (4 if len(model.tested) <= FEW_PARTICIPANTS else 1)
    # A few voxels come first, since a higher start rules out more of the rest.
    samples = [slice(0, length, length // size) for size in FIRST_SAMPLES]
    for residuals, trust in pieces:
        ranked = np.argsort(-trust, kind="stable")
        for voxels in (ranked[block] for block in [*samples, *slices(len(ranked), length)]):
            block = residuals.take(voxels, axis=1).astype(np.float32, copy=False)
            rows, columns = contenders(model, ways, block, largest / trust[voxels].max(), shorten)
            by_voxel = np.ascontiguousarray(block.T)
            for some in slices(len(rows), 1 + VALUES_AT_ONCE // len(block)):
                t = robust_t(model, ways[rows[some]].of_rows(by_voxel[columns[some]]))
                np.maximum.at(largest, rows[some], trust[voxels[columns[some]]] * as_z(model, t))
        samples = []
    return largest


def shortener(model: Model, blank: np.ndarray | None) -> Shortener:
    """To fewer numbers than there are participants, with the same products with any voxel's residuals.

    The residuals of blank maps are a mixture of the nuisance columns, so a few numbers stand for them all.
    """
    if blank is None or blank.sum() < MANY_BLANK:
        return lambda rows: rows
    nuisance = np.linalg.qr(model.basis[blank, model.tested.shape[1] :])[0]
    others, span = np.flatnonzero(~blank), np.zeros((len(blank), nuisance.shape[1]), np.float32)
    span[blank] = nuisance
    return lambda rows: np.hstack([rows[:, others], rows @ span])


def reach_of_signs(model: Model, residuals: np.ndarray) -> np.ndarray:
    """For each voxel, the most of its sum of squares that any signs could put along the model's columns."""
    sizes, hat = np.abs(residuals), np.abs(model.basis @ model.basis.T).astype(np.float32)
    return np.einsum("pv,pv->v", sizes, hat @ sizes) * (1 + TIE)


def contenders(
    model: Model, ways: Rearrangements, residuals: np.ndarray, largest: np.ndarray, shorten: Shortener
) -> tuple[np.ndarray, np.ndarray]:
    """The rearrangements and voxels whose usual t beats the `largest` z. The slow robust t never exceeds it.

    With a, b and c the sums of squares along the tested regressors, along the nuisance and in all, that is
    where a / (c - b) is above the partial R² of that z. It cannot be, unless (a + b) / c is too.
    """
    tested, free = model.degrees_of_freedom
    needed = np.maximum(-np.expm1(-(largest**2) / (free - 0.5)), 1e-6)
    basis, limit = model.basis.T.astype(np.float32, order="C")[:, None], 1.0
    reach, ranked = np.full(residuals.shape[1], np.inf), np.arange(residuals.shape[1])
    if ways.places is None and len(residuals) <= FEW_PARTICIPANTS:
        reach = reach_of_signs(model, residuals)
        ranked = np.argsort(-reach)
        residuals = residuals.take(ranked, axis=1)
    short = shorten(residuals.T).T

    def squares(rows: np.ndarray, voxels: int | None = None) -> np.ndarray:
        products = shorten(rows.reshape(-1, len(residuals))) @ short[:, :voxels]
        total, *others = np.square(products, out=products).reshape(*rows.shape[:2], -1)
        for square in others:  # in place, which is twice as fast as einsum
            total += square
        return total

    if ways.places is not None:
        squared = residuals**2
    elif (
        len(basis) > tested
        and (bound := 1.5 * squares(basis[tested:] * ways.factors[:WAYS_AT_ONCE]).max()) < SMALL_SHARE
    ):
        basis, limit = basis[:tested], 1 - bound
    found, easiest_first = [], np.argsort(needed)
    for chosen in (easiest_first[batch] for batch in slices(len(ways), WAYS_AT_ONCE)):
        some, within = ways[chosen], max(1, int(np.count_nonzero(reach > needed[chosen[0]])))
        weights = some.undone(np.concatenate([basis * some.factors, some.factors[None] ** 2]))
        weights[:tested] /= np.sqrt(needed[chosen])[:, None]
        beyond = squares(weights[:-1], within) > (limit if ways.places is None else weights[-1] @ squared)
        rows, voxels = np.divmod(np.flatnonzero(beyond), within)
        found.append((chosen[rows], ranked[voxels]))
    return np.concatenate([rows for rows, _ in found]), np.concatenate([voxels for _, voxels in found])


def t_maps(model: Model, ways: Rearrangements, residuals: np.ndarray) -> np.ndarray:
    """Rearrangements x voxels."""
    if ways.places is None and model.tested.shape[1] == 1:
        return flipped_t(model, ways.factors, residuals)
    maps = np.empty((residuals.shape[1], len(ways)), residuals.dtype)
    for chosen in slices(len(ways), 1 + VALUES_AT_ONCE // len(residuals)):
        some = ways[chosen]
        for voxels in slices(len(maps), 1 + VALUES_AT_ONCE // some.factors.size):
            rows = some.of_all(residuals[:, voxels].T).reshape(-1, len(residuals))
            maps[voxels, chosen] = robust_t(model, rows).reshape(-1, len(some))
    return maps.T


def largest_enhanced(
    model: Model,
    ways: Rearrangements,
    pieces: Callable[[], Iterable[np.ndarray]],
    enhance: Enhancer,
    cores: int,
) -> np.ndarray:
    """`pieces` gives the residuals of the whole map, and is called many times."""

    def of_some(chosen: slice) -> np.ndarray:
        t = np.hstack([t_maps(model, ways[chosen], residuals) for residuals in pieces()])
        return np.concatenate([enhance(row[None]).max(axis=1) for row in t])

    batches = list(slices(len(ways), MAPS_AT_ONCE))
    return np.concatenate(list(in_threads(of_some, batches, cores)))


def exceedance(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The share of the rearrangements, the real one included, that reach each observed value."""
    return np.maximum(
        1, len(null) - np.searchsorted(np.sort(null), observed - TIE * np.abs(observed) - 1e-9)
    ) / len(null)


class Family:
    """Corrects over all of a contrast's tests, from each kind's `largest` score in each rearrangement.

    Across kinds the smallest p counts (Westfall and Young), since the largest of many voxels would
    otherwise drown the tests of single numbers.

    Any difference at all makes the whole brain's null hypothesis false. So once that `gate` is rejected, its
    share of the error rate can go to the sources' patterns (closed testing). These then need to be corrected
    only for the sources in which nothing differs, whose `null_share` is estimated.
    """

    def __init__(
        self, largest: Mapping[MeasureKind, np.ndarray], gate_score: float = 0, null_share: float = 1
    ) -> None:
        self.largest, self.gate_score, self.null_share = largest, gate_score, null_share
        self.shares = {kind: kind.share for kind in largest}
        self.gate = next((kind for kind in largest if kind.passes_share_to), None)
        self.later_shares = {
            kind: kind.share
            + (self.gate.share if self.gate and kind.name == self.gate.passes_share_to else 0)
            for kind in largest
            if kind != self.gate
        }
        self.smallest_p, self.later_smallest_p = map(self._smallest_p, (self.shares, self.later_shares))

    def _smallest_p(self, shares: Mapping[MeasureKind, float]) -> np.ndarray:
        """In each rearrangement, over the kinds."""
        each = [exceedance(self.largest[kind], self.largest[kind]) / share for kind, share in shares.items()]
        return np.min(each, axis=0)

    def corrected_p(self, kind: MeasureKind, observed: np.ndarray) -> np.ndarray:
        within_kind = exceedance(self.largest[kind], observed)

        def reached(smallest: np.ndarray, p: np.ndarray) -> np.ndarray:
            return np.searchsorted(np.sort(smallest), p * (1 + 1e-9), side="right") / len(smallest)

        first = reached(self.smallest_p, within_kind / kind.share)
        if self.gate is None or kind == self.gate:
            return np.maximum(first, within_kind)
        gate_p = self.corrected_p(self.gate, np.array(self.gate_score))
        if kind.name == self.gate.passes_share_to:
            later = reached(self.later_smallest_p, within_kind * self.null_share / self.later_shares[kind])
            return np.minimum(np.maximum(first, within_kind), np.maximum(gate_p, later))
        later = reached(self.later_smallest_p, within_kind / self.later_shares[kind])
        return np.maximum(np.maximum(np.minimum(first, gate_p), later), within_kind)


def null_share_of(p: np.ndarray) -> float:
    """Storey's estimate of the share of true null hypotheses, from how many p are above a half."""
    return min(1.0, 2 * (1 + np.sum(p > 0.5)) / max(len(p), 1))
