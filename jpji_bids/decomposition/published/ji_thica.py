"""JI-ThICA (the paper's section II.D): JpJI-ICA's forerunner, whose cost has one triple of partners."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from jpji_bids.decomposition.published import paper_engine
from jpji_bids.decomposition.published.paper_engine import cost_terms, draw_partners
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.decomposition.separation import Separation

OUTER_ITERATIONS = 10  # one triple says less than all of them, so it gets twice JpJI-ICA's sweeps
# The cost grows as kurtosis squared, so no fixed sigma_0 suits all sources. Ours is this share of what
# identical maps would give: cross-cumulants of half the size of the maps' own.
JOINT_SHARE = 0.25


def separate(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    whitened = [own.maps for own in reduced]
    unmixing, maps, _ = paper_engine.iterate(whitened, rng, iterations=OUTER_ITERATIONS, triples=1)
    joint = [slot for slot in range(min(map(len, maps))) if is_joint(maps, slot, rng)]
    # Now that the types are known, each slot keeps to its own cost, with the joint slots first.
    order = [[*joint, *(slot for slot in range(len(own)) if slot not in joint)] for own in maps]
    start = [own[rows] for own, rows in zip(unmixing, order, strict=True)]
    unmixing, maps, changes = paper_engine.iterate(whitened, rng, triples=1, start=start, shared=len(joint))
    fresh = count(len(joint))
    ids = [np.array([*range(len(joint)), *(next(fresh) for _ in own[len(joint) :])]) for own in maps]
    features = paper_engine.features_of(paper_engine.feature_terms(maps, rng))
    return Separation(unmixing, ids, features, changes, changes[-1] < paper_engine.SETTLED_CHANGE)


def is_joint(maps: Sequence[np.ndarray], slot: int, rng: np.random.Generator) -> bool:
    """Each dataset asks one random triple. The model has no partial sources, so the majority decides."""
    if len(maps) == 1:
        return False
    votes = 0
    for k, own in enumerate(maps):
        partners = draw_partners([*maps[:k], *maps[k + 1 :]], slot, rng, triples=1)
        if_identical = max(cost_terms(source, source[None])[0] for source in (own[slot], *partners))
        votes += cost_terms(own[slot], partners)[0] > JOINT_SHARE * if_identical
    return votes > len(maps) / 2
