"""Which maps of different datasets are alike, in a time that grows only with their number.

Maps that are alike peak in the same places. In a large study, the maps are therefore sorted by where
they peak, in several ways, and each is compared only with its neighbours in these sortings.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, vstack

from jpji_bids.decomposition.projections import unit_rows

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
def random_voxels(voxels: int, seed: int) -> tuple[csr_array, np.ndarray]:
    """Voxels x SKETCH_LENGTH of signs that sum them, and the voxels among which peaks are sought."""
    rng = np.random.default_rng(seed)
    signs, bins = rng.choice(np.array([-1, 1], np.float32), voxels), rng.permutation(voxels) % SKETCH_LENGTH
    return csr_array((signs, bins, np.arange(voxels + 1))), rng.integers(voxels, size=SORTINGS * PEAK_VOXELS)


def sketch(maps: np.ndarray, unmixing: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Count sketches and peaks of `unmixing @ maps`. All datasets must use one seed."""
    summing, chosen = random_voxels(maps.shape[1], seed)
    sums, sample = maps @ summing, unmixing.astype(np.float32) @ maps.take(chosen, 1)
    peaks = np.abs(sample).reshape(len(sample), SORTINGS, PEAK_VOXELS).argmax(axis=2)
    return unit_rows(unmixing @ sums).astype(np.float32), peaks.astype(np.int16)


def in_batches(items: np.ndarray, size: int) -> list[np.ndarray]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def find_matches(sketches: Sketches, least: float) -> tuple[csr_array, np.ndarray]:
    """Maps x maps, True for pairs found to correlate above `least`; and each map's largest correlation."""
    pairs, best = (all_matches if len(sketches.maps) <= ALL_PAIRS else likely_matches)(sketches, least)
    return csr_array(pairs + pairs.T), best


def all_matches(sketches: Sketches, least: float) -> tuple[csr_array, np.ndarray]:
    """As `find_matches`, by comparing every pair of sketches."""
    best, parts = np.zeros(len(sketches.maps)), []
    for rows in in_batches(np.arange(len(best)), BLOCK_MAPS):
        earlier = slice(rows[-1] + 1)
        similarity = sketches.similarity(rows, earlier)
        best[earlier] = np.maximum(best[earlier], similarity.max(axis=0))
        best[rows] = np.maximum(best[rows], similarity.max(axis=1))
        parts.append(csr_array(similarity > least))
        parts[-1].resize(len(rows), len(best))
    return vstack(parts), best


def likely_matches(sketches: Sketches, least: float) -> tuple[csr_array, np.ndarray]:
    """Each map's best match in its block of each sorting."""
    count = len(sketches.maps)
    partners, sizes = np.zeros((SORTINGS, count), np.int32), np.zeros((SORTINGS, count), np.float32)
    for sorting in range(SORTINGS):
        # The other sortings' peaks settle ties, so the order of the datasets has no say.
        for rows in in_batches(np.lexsort(np.roll(sketches.peaks, sorting, axis=1).T), BLOCK_MAPS):
            similarity = sketches.similarity(rows)
            partners[sorting, rows] = rows[similarity.argmax(axis=1)]
            sizes[sorting, rows] = similarity.max(axis=1)
    found = sizes > least
    pairs = csr_array((found[found], (np.nonzero(found)[1], partners[found])), (count, count))
    return pairs, sizes.max(axis=0).astype(float)
