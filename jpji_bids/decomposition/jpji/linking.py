"""Candidates for rare sources: maps that recur in the single-dataset ICAs.

Maps that are alike peak in the same places. In a large study, the maps are therefore sorted by where they
peak, in several ways, and each is compared only with its neighbours. The time then grows with their number.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, vstack

from jpji_bids.decomposition.ica import rotate
from jpji_bids.decomposition.presence.model import LEAST_CONTRAST, odds_of
from jpji_bids.decomposition.projections import unit_rows
from jpji_bids.decomposition.reduction import PrincipalComponents, shape_of
from jpji_bids.parallel.pool import Pool
from jpji_bids.parallel.threads import slices

# Maps are compared by random sums of their voxels. This many keep a correlation to about 0.03.
SKETCH_LENGTH = 1024
# Each sorting goes by the peak among its own random voxels, and is cut into blocks that are compared within.
SORTINGS, PEAK_VOXELS, BLOCK_MAPS = 32, 256, 256
# Up to so many maps, comparing all pairs is no more work.
ALL_PAIRS = SORTINGS * BLOCK_MAPS


@dataclass(frozen=True)
class Sketches:
    """The maps of all datasets, one dataset after the other."""

    maps: np.ndarray  # maps x SKETCH_LENGTH, of unit length
    peaks: np.ndarray  # maps x SORTINGS
    owner: np.ndarray  # each map's dataset
    first: np.ndarray  # each dataset's first map

    def similarity(self, rows: np.ndarray, others: slice | None = None) -> np.ndarray:
        """The sizes of the correlations with the `others`, or among the rows; 0 within a dataset."""
        maps = self.maps[rows]
        sizes = np.abs(maps @ (self.maps[others] if others else maps).T)
        sizes[self.owner[rows, None] == self.owner[others or rows]] = 0
        return sizes


@lru_cache(maxsize=1)
def _random_voxels(voxels: int, seed: int) -> tuple[csr_array, np.ndarray]:
    """Voxels x SKETCH_LENGTH of signs that sum them, and the voxels among which peaks are sought."""
    rng = np.random.default_rng(seed)
    signs = rng.choice(np.array([-1, 1], np.float32), voxels)
    bins = rng.permutation(voxels) % SKETCH_LENGTH
    return csr_array((signs, bins, np.arange(voxels + 1))), rng.integers(voxels, size=SORTINGS * PEAK_VOXELS)


def count_sketch(maps: np.ndarray, unmixing: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Count sketches and peaks of `unmixing @ maps`. All datasets must use one seed."""
    summing, chosen = _random_voxels(maps.shape[1], seed)
    sums = maps @ summing
    sample = unmixing.astype(np.float32) @ maps.take(chosen, 1)
    peaks = np.abs(sample).reshape(len(sample), SORTINGS, PEAK_VOXELS).argmax(axis=2)
    return unit_rows(unmixing @ sums).astype(np.float32), peaks.astype(np.int16)


def _in_batches(items: np.ndarray, size: int) -> list[np.ndarray]:
    return [items[batch] for batch in slices(len(items), size)]


def _find_matches(sketches: Sketches, least: float) -> tuple[csr_array, np.ndarray]:
    """Maps x maps, True for pairs found to correlate above `least`; and each map's largest correlation."""
    pairs, best = (_all_matches if len(sketches.maps) <= ALL_PAIRS else _likely_matches)(sketches, least)
    return csr_array(pairs + pairs.T), best


def _all_matches(sketches: Sketches, least: float) -> tuple[csr_array, np.ndarray]:
    """As `_find_matches`, by comparing every pair of sketches."""
    best = np.zeros(len(sketches.maps))
    parts = []
    for rows in _in_batches(np.arange(len(best)), BLOCK_MAPS):
        earlier = slice(rows[-1] + 1)
        similarity = sketches.similarity(rows, earlier)
        best[earlier] = np.maximum(best[earlier], similarity.max(axis=0))
        best[rows] = np.maximum(best[rows], similarity.max(axis=1))
        parts.append(csr_array(similarity > least))
        parts[-1].resize(len(rows), len(best))
    return vstack(parts), best


def _likely_matches(sketches: Sketches, least: float) -> tuple[csr_array, np.ndarray]:
    """Each map's best match in its block of each sorting."""
    count = len(sketches.maps)
    partners = np.zeros((SORTINGS, count), np.int32)
    sizes = np.zeros((SORTINGS, count), np.float32)
    for sorting in range(SORTINGS):
        # The other sortings' peaks settle ties, so the order of the datasets has no say.
        for rows in _in_batches(np.lexsort(np.roll(sketches.peaks, sorting, axis=1).T), BLOCK_MAPS):
            similarity = sketches.similarity(rows)
            partners[sorting, rows] = rows[similarity.argmax(axis=1)]
            sizes[sorting, rows] = similarity.max(axis=1)
    found = sizes > least
    pairs = csr_array((found[found], (np.nonzero(found)[1], partners[found])), (count, count))
    return pairs, sizes.max(axis=0).astype(float)


# Linked maps correlate at least this much, and nearly as well as the pair that starts their group.
# Both limits on likeness were set on simulations. Higher ones lose a source of two whose map also moves.
LINK_CORRELATION = 0.4
LINK_SHARE = 0.75
# A group is followed up if its typical map matches the others' mean this well.
LINKED_STRENGTH = 0.5
# Bounds the memory and time of the sweeps.
MOST_CANDIDATES = 500
# Each link that is weighed is compared with all maps. There are no more where all pairs are compared.
MOST_LINKS = ALL_PAIRS // 2
LINKS_AT_ONCE = 128

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Link:
    """Maps of different datasets that are taken for one source."""

    rows: np.ndarray  # of `Sketches.maps`, at most one from each dataset
    signs: np.ndarray

    def total(self, sketches: Sketches) -> np.ndarray:
        return self.signs @ sketches.maps[self.rows]


def linked_candidates(pool: Pool, rng: np.random.Generator) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each dataset's weights in the candidates, and the unmixing matrix of its own ICA."""
    unmixing, sketches = _sketched(pool, int(rng.integers(2**63)))
    components, columns = np.transpose(pool.map(shape_of))
    # A few hundred parcels have room for fewer sources than that, and their maps recur by chance.
    links = promising(list(find_links(sketches)), sketches, min(MOST_CANDIDATES, columns[0] // 2))
    weights = [np.zeros((len(links), count)) for count in components]
    for candidate, link in enumerate(links):
        for row, sign in zip(link.rows, link.signs, strict=True):
            k = sketches.owner[row]
            weights[k][candidate, : pool.orders[k]] = sign * unmixing[k][row - sketches.first[k]]
    return weights, unmixing


def _sketched(pool: Pool, seed: int) -> tuple[list[np.ndarray], Sketches]:
    """Each dataset's own ICA as an unmixing matrix, and short sketches of all their maps."""
    unmixing, maps, peaks = zip(*pool.map(_single_dataset_ica, pool.orders, seed=seed), strict=True)
    owner = np.repeat(np.arange(len(maps)), pool.orders)
    first = np.cumsum([0, *pool.orders[:-1]])
    return list(unmixing), Sketches(np.vstack(maps), np.vstack(peaks), owner, first)


def _single_dataset_ica(dataset: PrincipalComponents, order: int, seed: int) -> tuple[np.ndarray, ...]:
    """The dataset's own ICA: its unmixing matrix, and the sketches and peaks of its maps."""
    unmixing = rotate(dataset.maps[:order], np.eye(order))
    return unmixing, *count_sketch(dataset.maps[:order], unmixing, seed)


def find_links(sketches: Sketches) -> Iterator[Link]:
    """The best matched map that is still free gathers its like from the other datasets, and so on."""
    matches, best = _find_matches(sketches, LINK_CORRELATION)
    free = best > LINK_CORRELATION
    # The two maps of a pair tie. The tie goes by the maps, so that the order of datasets has no say.
    for leader in np.lexsort((np.abs(sketches.maps).max(axis=1), -best.round(4))):
        if not free[leader]:
            continue
        alike = _free_and_alike(
            leader, max(LINK_CORRELATION, LINK_SHARE * best[leader]), sketches, matches, free
        )
        correlations = sketches.maps[alike] @ sketches.maps[leader]
        ranked = np.argsort(-np.abs(correlations))
        closest = ranked[np.unique(sketches.owner[alike[ranked]], return_index=True)[1]]
        free[alike[closest]] = False
        if len(closest) > 1:
            yield Link(alike[closest], np.sign(correlations[closest]))


def _free_and_alike(
    leader: int, least: float, sketches: Sketches, matches: csr_array, free: np.ndarray
) -> np.ndarray:
    """The leader, its matches, their matches and so on, as long as they are like the leader."""
    found = [np.array([leader])]
    seen = {int(leader)}
    while len(found[-1]):
        reached = np.unique(matches[found[-1]].indices)
        new = np.array([row for row in reached[free[reached]].tolist() if row not in seen], int)
        seen.update(new.tolist())
        found.append(new[np.abs(sketches.maps[new] @ sketches.maps[leader]) > least])
    return np.concatenate(found)


def promising(links: list[Link], sketches: Sketches, most: int) -> list[Link]:
    """The links that look like partial sources in the sketches, and so are worth a full template."""
    widest = np.argsort([-np.linalg.norm(link.total(sketches)) for link in links])
    merit = np.zeros(len(links))
    for batch in _in_batches(widest[:MOST_LINKS], LINKS_AT_ONCE):
        totals = np.array([links[n].total(sketches) for n in batch])
        lengths = np.linalg.norm(totals, axis=1)
        for n, length, projected in zip(batch, lengths, unit_rows(totals) @ sketches.maps.T, strict=True):
            part = np.zeros(len(projected))
            part[links[n].rows] = links[n].signs / length
            explained = np.add.reduceat((projected - part) ** 2, sketches.first)
            others = 1 + np.add.reduceat(part * (part - 2 * projected), sketches.first)
            strengths = np.minimum(np.sqrt(explained / np.maximum(others, 1e-4)), 1)
            members = strengths[sketches.owner[links[n].rows]]
            # What most datasets have is left to the group ICA, which sees it better.
            if odds_of(np.median(members)) > LEAST_CONTRAST * odds_of(np.quantile(strengths, 0.25)):
                merit[n] = np.sum(members**2) * (np.median(members) > LINKED_STRENGTH)
    followed = [links[n] for n in np.argsort(-merit)[:most] if merit[n] > 0]
    recurring = np.count_nonzero(merit) + len(widest[MOST_LINKS:])
    if recurring > len(followed) and most == MOST_CANDIDATES:
        log.warning(
            "Maps recur in %d groups of datasets. The %d most widely held are followed; the rest "
            "are reported as individual.",
            recurring,
            len(followed),
        )
    return followed
