"""The null distribution of a map's largest statistic, over sign flips or shuffles.

The robust t is slow, and never exceeds the usual t. So the usual t, which is one matrix product, picks out
the few voxels that could be the largest.
"""

from collections.abc import Callable, Iterable

import numpy as np

from jpji_bids.parallel.threads import in_threads, slices
from jpji_bids.stats.linear import VALUES_AT_ONCE, Model, as_z, flipped_t, robust_t
from jpji_bids.stats.rearranging import Rearrangements

TIE = 1e-4  # statistics within this share of each other are equal but for rounding
SCREENED_VOXELS = 2048  # at a time
WAYS_AT_ONCE = 128  # a block of results stays in the processor's cache
MAPS_AT_ONCE = 16
FEW_PARTICIPANTS = 30  # among more, nearly every voxel is within reach of some signs
# If the nuisance columns take up less than this share of a flipped voxel, a bound replaces their fit.
SMALL_SHARE = 0.5

Enhancer = Callable[[np.ndarray], np.ndarray]  # from maps x voxels of t, to their unsigned scores


def largest_score(
    model: Model, ways: Rearrangements, pieces: Iterable[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The maximum statistic: for each rearrangement, the largest of a voxel's moderation times its z.

    Each of the map's `pieces` is its participants x voxels residuals, with unit columns, and their
    moderation.
    """
    largest = np.zeros(len(ways), np.float32)
    # With few participants each step is so short that threads would mostly wait for Python.
    length = SCREENED_VOXELS * (4 if len(model.tested) <= FEW_PARTICIPANTS else 1)

    def compute(block: np.ndarray, moderation: np.ndarray, rows: np.ndarray, voxels: np.ndarray) -> None:
        by_voxel = np.ascontiguousarray(block.T)
        for batch in slices(len(rows), 1 + VALUES_AT_ONCE // len(block)):
            t = robust_t(model, ways[rows[batch]].of_rows(by_voxel[voxels[batch]]))
            np.maximum.at(largest, rows[batch], moderation[voxels[batch]] * as_z(model, t))

    for residuals, factors in pieces:
        ranked = np.argsort(-factors, kind="stable")
        for chosen in (ranked[batch] for batch in slices(len(ranked), length)):
            block = residuals.take(chosen, axis=1).astype(np.float32, copy=False)
            moderation = factors[chosen]
            guesses = np.full(len(ways), -1)
            if not largest.any():  # a high start rules out most of the rest
                guesses = _likely_peaks(
                    model, ways, block[:, :SCREENED_VOXELS] * moderation[:SCREENED_VOXELS]
                )
                compute(block, moderation, np.arange(len(ways)), guesses)
            rows, voxels = _contenders(model, ways, block, moderation, largest)
            is_new = voxels != guesses[rows]
            compute(block, moderation, rows[is_new], voxels[is_new])
    return largest


def _sums_of_squares(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rearrangements x voxels, along regressors x rearrangements x participants of `weights`."""
    products = weights.reshape(-1, len(values)) @ values
    total, *others = np.square(products, out=products).reshape(*weights.shape[:2], -1)
    for square in others:  # in place, which is twice as fast as einsum
        total += square
    return total


def _likely_peaks(model: Model, ways: Rearrangements, residuals: np.ndarray) -> np.ndarray:
    """For each rearrangement, the voxel with the largest effect."""
    tested = model.tested_basis.T.astype(np.float32)[:, None]
    batches = (ways[batch] for batch in slices(len(ways), WAYS_AT_ONCE))
    weights = (batch.undone(tested * batch.factors) for batch in batches)
    return np.concatenate([_sums_of_squares(rows, residuals).argmax(axis=1) for rows in weights])


def _reach_of_signs(model: Model, residuals: np.ndarray) -> np.ndarray:
    """For each voxel, the most of its sum of squares that any signs could put along the model's columns."""
    sizes = np.abs(residuals)
    hat = np.abs(model.basis @ model.basis.T).astype(np.float32)
    return np.einsum("pv,pv->v", sizes, hat @ sizes) * (1 + TIE)


def _contenders(
    model: Model, ways: Rearrangements, residuals: np.ndarray, moderation: np.ndarray, largest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a rearrangement and a voxel whose usual t could beat the `largest` score.

    With a, b and c the sums of squares along the tested regressors, along the nuisance and in all, that is
    where a / (c - b) is above the partial R² of that score: where a / R² + b > c. R² is that of the least
    moderated voxel, and the other voxels are enlarged to match.
    """
    tested, free = model.degrees_of_freedom
    needed = np.maximum(-np.expm1(-((largest / moderation.min()) ** 2) / (free - 0.5)), 1e-6)
    enlarged = residuals * (moderation / moderation.min())
    basis = model.basis.T.astype(np.float32, order="C")[:, None]
    voxels = np.arange(residuals.shape[1])
    reach = np.full(len(voxels), np.inf)
    squared = None if ways.places is None else residuals**2  # flips leave c at 1
    room = 1.0  # the share of c that b leaves at the least, if b is not computed

    def totals(batch: Rearrangements) -> np.ndarray | float:
        return 1.0 if squared is None else batch.undone(batch.factors**2) @ squared

    if len(residuals) > FEW_PARTICIPANTS and len(basis) > tested:
        sample = ways[:WAYS_AT_ONCE]
        along_nuisance = _sums_of_squares(sample.undone(basis[tested:] * sample.factors), residuals)
        if (bound := np.max(along_nuisance / (totals(sample) + 1e-12))) < SMALL_SHARE:
            basis = basis[:tested]
            room = 1 - bound
    elif len(residuals) <= FEW_PARTICIPANTS and ways.places is None:
        reach = _reach_of_signs(model, enlarged)
        voxels = np.argsort(-reach)
        enlarged = enlarged.take(voxels, axis=1)
    found = []
    easiest_first = np.argsort(needed)
    for chosen in (easiest_first[batch] for batch in slices(len(ways), WAYS_AT_ONCE)):
        batch = ways[chosen]
        within = max(1, int(np.count_nonzero(reach > needed[chosen[0]])))
        weights = batch.undone(basis * batch.factors)
        weights[:tested] /= np.sqrt(needed[chosen])[:, None]
        beyond = _sums_of_squares(weights, enlarged[:, :within]) > room * totals(batch)
        rows, columns = np.divmod(np.flatnonzero(beyond), within)
        found.append([chosen[rows], voxels[columns]])
    rows, columns = np.hstack(found)
    return rows, columns


def t_maps(model: Model, ways: Rearrangements, residuals: np.ndarray) -> np.ndarray:
    """Rearrangements x columns: the robust t of participants x columns of residuals, in each way."""
    if ways.places is None and model.tested.shape[1] == 1:
        return flipped_t(model, ways.factors, residuals)
    maps = np.empty((residuals.shape[1], len(ways)), residuals.dtype)
    for chosen in slices(len(ways), 1 + VALUES_AT_ONCE // len(residuals)):
        batch = ways[chosen]
        for voxels in slices(len(maps), 1 + VALUES_AT_ONCE // batch.factors.size):
            rows = batch.of_all(residuals[:, voxels].T).reshape(-1, len(residuals))
            maps[voxels, chosen] = robust_t(model, rows).reshape(-1, len(batch))
    return maps.T


def largest_enhanced(
    model: Model,
    ways: Rearrangements,
    pieces: Callable[[], Iterable[np.ndarray]],
    enhance: Enhancer,
    cores: int,
) -> np.ndarray:
    """For each rearrangement, the map's largest TFCE score. `pieces` gives its residuals on every call."""

    def largest_in(chosen: slice) -> np.ndarray:
        t = np.hstack([t_maps(model, ways[chosen], residuals) for residuals in pieces()])
        return np.concatenate([enhance(row[None]).max(axis=1) for row in t])

    batches = slices(len(ways), MAPS_AT_ONCE)
    return np.concatenate(list(in_threads(largest_in, batches, cores)))


def exceedance(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The permutation p: the share of the rearrangements, the real one included, that reach each value."""
    below = np.searchsorted(np.sort(null), observed - TIE * np.abs(observed) - 1e-9)
    return np.maximum(1, len(null) - below) / len(null)
