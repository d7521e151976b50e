"""Would another sample give the same source? Halves of the participants are decomposed apart."""

import logging
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from jpji_bids.decomposition.decompose import Decomposition, decompose
from jpji_bids.decomposition.projections import clarity
from jpji_bids.parallel.pool import Pool

FEWEST_TO_HALVE = 4  # two in each half

log = logging.getLogger(__name__)


def with_refitted_stability(
    found: Decomposition, pool: Pool, participants: np.ndarray, splits: int, algorithm: str, seed: int | None
) -> Decomposition:
    """Stability becomes the mean correlation between a source's maps in two halves, over the splits.

    `participants` has each dataset's, since one person's datasets must stay in one half.
    """
    if not splits:
        return found
    people = np.unique(participants, return_inverse=True)[1]
    if people.max() + 1 < FEWEST_TO_HALVE:
        return replace(found, stability=np.full(len(found.shared_maps), np.nan))
    # People are drawn in the order of their data's clarity, so that their places in the list have no say.
    ranked, rng = np.argsort(np.bincount(people, pool.map(clarity))), np.random.default_rng(seed)
    agreements = []
    for split in range(splits):
        log.info("Decomposing two halves of the participants, %d of %d.", split + 1, splits)
        halves = np.array_split(rng.permutation(ranked), 2)
        pools = (pool.subset(np.flatnonzero(np.isin(people, half)).tolist()) for half in halves)
        refitted = (decompose(half, algorithm, seed).shared_maps for half in pools)
        first, second = (counterparts(found.shared_maps, maps) for maps in refitted)
        agreements.append(np.maximum(np.mean(first * second, axis=1), 0))
    return replace(found, stability=np.mean(agreements, axis=0, dtype=float))


def counterparts(maps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each of the maps, a different one of the others, signed alike; zeros where they run out."""
    likeness, matched = maps @ others.T, np.zeros_like(maps)
    rows, columns = linear_sum_assignment(-np.abs(likeness))
    matched[rows] = np.sign(likeness[rows, columns, None]) * others[columns]
    return matched
