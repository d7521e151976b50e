"""The steps of the default engine, in order."""

import logging
from itertools import count

import numpy as np

from jpji_bids.decomposition.decoys import decoys_of
from jpji_bids.decomposition.evidence import Evidence, weigh
from jpji_bids.decomposition.jpji.completion import complete, listed_sources
from jpji_bids.decomposition.jpji.dividing import dividing_candidates
from jpji_bids.decomposition.jpji.judging import is_shared
from jpji_bids.decomposition.jpji.linking import linked_candidates
from jpji_bids.decomposition.jpji.refinement import refine
from jpji_bids.decomposition.jpji.stacking import common_sources, stack_of
from jpji_bids.decomposition.jpji.sweeps import partial_sources
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.separation import Separation
from jpji_bids.parallel.pool import Pool

log = logging.getLogger(__name__)


def separate(pool: Pool, rng: np.random.Generator, fixed_orders: bool) -> Separation:
    """Shared sources are numbered from 0, and have one sign in all their datasets."""
    linked, own_sources = linked_candidates(pool, rng)
    evidence = shared_sources(pool, linked, fixed_orders)
    chances = evidence.presence.chances
    weights, changes, converged = refine(pool, evidence.templates, chances > 0.5)

    partial = np.any(chances <= 1 - SURE, axis=0)
    datasets = zip(weights, chances, pool.orders, strict=True)
    listed = [listed_sources(rows, own, partial, order, fixed_orders) for rows, own, order in datasets]
    unmixing = pool.map(complete, [rows[own] for rows, own in zip(weights, listed, strict=True)], own_sources)
    fresh = count(len(partial))
    pairs = zip(listed, unmixing, strict=True)
    source_ids = [np.array([*own, *(next(fresh) for _ in rows[len(own) :])]) for own, rows in pairs]
    return Separation(unmixing, source_ids, [], changes, converged, evidence, weights)


def shared_sources(pool: Pool, linked: list[np.ndarray], fixed_orders: bool) -> Evidence:
    """Partial sources come first, so that the common ones do not share them out."""
    decoys = decoys_of(pool)
    stack = stack_of(pool, decoys, fixed_orders)
    common = common_sources(stack, np.empty(0))
    found = weigh(pool, common, decoys)  # for each dataset's footing

    dividing = dividing_candidates(pool, stack, common.maps)
    candidates = [np.vstack(own) for own in zip(common.weights, dividing, linked, strict=True)]
    log.debug("%d candidates for partial sources", len(candidates[0]))
    partial = partial_sources(pool, candidates, found.presence)
    if len(partial.maps):
        found = weigh(pool, partial + common_sources(stack, partial.maps), decoys)

    pairs = zip(found.strengths.T, found.presence.chances.T, strict=True)
    shared = [is_shared(own, chances >= SURE, found.presence) for own, chances in pairs]
    return found.of(np.flatnonzero(shared))
