"""The steps of the default engine, in order."""

import logging
from itertools import count

import numpy as np

from jpji_bids.decomposition.jpji.completion import complete
from jpji_bids.decomposition.jpji.linking import linked_candidates
from jpji_bids.decomposition.jpji.selection import allot
from jpji_bids.decomposition.jpji.stacking import stacked_candidates
from jpji_bids.decomposition.jpji.sweeps import refine, sweep_until_settled
from jpji_bids.decomposition.pool import Pool
from jpji_bids.decomposition.separation import Separation

log = logging.getLogger(__name__)


def separate(pool: Pool, rng: np.random.Generator) -> Separation:
    """Shared sources are numbered from 0, and have one sign in all their datasets."""
    linked, own_sources = linked_candidates(pool, rng)
    candidates = [np.vstack(both) for both in zip(stacked_candidates(pool), linked, strict=True)]
    log.info("%d candidate sources, %d of them from linked maps", len(candidates[0]), len(linked[0]))

    sources, changes, converged = sweep_until_settled(pool, candidates)
    directions, correlation = refine(pool, sources)
    held = allot(directions, correlation, sources.evidence.strengths, sources.held)
    kept = np.flatnonzero(held.any(axis=0))
    log.info("%d shared sources after %d sweeps", len(kept), len(changes) + 1)

    shared = [rows[own] for rows, own in zip(directions, held, strict=True)]
    unmixing = pool.map(complete, shared, own_sources)
    fresh = count(len(kept))
    source_ids = [
        np.array([*np.flatnonzero(own[kept]), *(next(fresh) for _ in range(order - own.sum()))])
        for own, order in zip(held, pool.orders, strict=True)
    ]
    return Separation(unmixing, source_ids, [], changes, converged, sources.evidence.of(kept))
