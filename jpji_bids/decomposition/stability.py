"""Stability by the whole algorithm: halves of the participants are decomposed apart."""

import logging
from dataclasses import replace

import numpy as np

from jpji_bids.decomposition.decompose import Decomposition, decompose
from jpji_bids.decomposition.halves import FEWEST_TO_HALVE, agreement
from jpji_bids.decomposition.jpji.group_ica import TooManySources
from jpji_bids.decomposition.projections import leading_snr
from jpji_bids.parallel.pool import Pool

log = logging.getLogger(__name__)


def with_refitted_stability(
    found: Decomposition,
    pool: Pool,
    participants: np.ndarray,
    splits: int,
    algorithm: str,
    seed: int | None,
    fixed_orders: bool = False,
    mask: np.ndarray | None = None,
) -> Decomposition:
    """Stability becomes the mean correlation between a source's maps in two halves, over the splits.

    `participants` has each dataset's, since one person's datasets must stay in one half.
    """
    if not splits:
        return found
    people = np.unique(participants, return_inverse=True)[1]
    if people.max() + 1 < FEWEST_TO_HALVE:
        return replace(found, stability=np.full(len(found.shared_maps), np.nan))
    # People are drawn in the order of their data's SNR, so that their places in the list have no say.
    ranked, rng = np.argsort(np.bincount(people, pool.map(leading_snr))), np.random.default_rng(seed)
    # A number of sources that was given holds for the halves too.
    given = len(found.shared_maps) if algorithm == "jpji" and found.curve is None else None

    def refitted(half: np.ndarray) -> np.ndarray:
        chosen = np.flatnonzero(np.isin(people, half))
        some = pool.subset(chosen.tolist())
        try:
            return decompose(some, algorithm, seed, fixed_orders, given, people[chosen], mask).shared_maps
        except TooManySources as error:  # half the people have fewer dimensions; the rest cannot repeat
            return decompose(
                some, algorithm, seed, fixed_orders, error.most, people[chosen], mask
            ).shared_maps

    pairs = []
    for split in range(splits):
        log.info("Decomposing two halves of the participants, %d of %d.", split + 1, splits)
        first, second = np.array_split(rng.permutation(ranked), 2)
        pairs.append((refitted(first), refitted(second)))
    return replace(found, stability=agreement(found.shared_maps, pairs))
