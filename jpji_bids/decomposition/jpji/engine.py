"""The steps of the default engine, in order."""

from itertools import count

import numpy as np

from jpji_bids.decomposition.jpji.completion import complete, listed_sources
from jpji_bids.decomposition.jpji.counting import ORDERS
from jpji_bids.decomposition.jpji.linking import linked_candidates
from jpji_bids.decomposition.jpji.refinement import refine
from jpji_bids.decomposition.jpji.shared import shared_sources
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.presence.decoys import group_order
from jpji_bids.decomposition.separation import Separation
from jpji_bids.parallel.pool import Pool
from jpji_bids.parallel.threads import blas


def separate(
    pool: Pool, people: np.ndarray, rng: np.random.Generator, fixed_orders: bool, n_sources: int | None
) -> Separation:
    """The steps of docs/engine.md: candidates, shared sources, their refinement, and each dataset's own.

    Shared sources are numbered from 0, and have one sign in all their datasets.
    """
    linked, own_sources = linked_candidates(pool, rng)
    most_common = group_order(pool) if fixed_orders else ORDERS[-1]  # a dataset has no room for more
    with blas().limit(limits=1):  # BLAS rounds by its threads, and the count must not hang on the cores
        shared = shared_sources(pool, people, linked, most_common, n_sources)
    evidence = shared.evidence
    confidences = evidence.presence.confidences
    weights, changes, converged = refine(pool, evidence.templates, confidences > 0.5)

    partial = np.any(confidences <= 1 - SURE, axis=0)
    datasets = zip(weights, confidences, pool.orders, strict=True)
    listed = [listed_sources(rows, own, partial, order, fixed_orders) for rows, own, order in datasets]
    unmixing = pool.map(complete, [rows[own] for rows, own in zip(weights, listed, strict=True)], own_sources)
    fresh = count(len(partial))
    pairs = zip(listed, unmixing, strict=True)
    source_ids = [np.array([*own, *(next(fresh) for _ in rows[len(own) :])]) for own, rows in pairs]
    return Separation(
        unmixing, source_ids, [], changes, converged, evidence, weights, shared.stability, shared.curve
    )
