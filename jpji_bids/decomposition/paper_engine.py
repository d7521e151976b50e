"""JpJI-ICA as published (section II.B): sources are extracted slot by slot, with deflation.

A slot is a row number: the maps in one slot are drawn towards each other across datasets.
"""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space

from jpji_bids.decomposition.cumulants import cost_matrix, cross_cumulants, feature_terms
from jpji_bids.decomposition.paper_typing import identify_sources, negligible_feature
from jpji_bids.decomposition.separation import Separation

OUTER_ITERATIONS = 5  # the paper's MaxIter
INNER_TOLERANCE = 1e-6  # the paper's epsilon_0
MAX_INNER_ITERATIONS = 100
# The partners are redrawn for every extraction, so the maps never come wholly to rest.
SETTLED_CHANGE = 0.05

log = logging.getLogger(__name__)


def separate(whitened: Sequence[np.ndarray], rng: np.random.Generator) -> Separation:
    """Sweep over the datasets, then type the sources by their JpJI-feature."""
    unmixing = [np.eye(len(data)) for data in whitened]
    maps = [data.copy() for data in whitened]
    changes = []
    for iteration in range(OUTER_ITERATIONS):
        moved = []
        # Labels often sort by group, so a fixed order of visits could imitate a group difference.
        for k in rng.permutation(len(whitened)):
            updated = extract_sources(whitened[k], unmixing[k], [*maps[:k], *maps[k + 1 :]], rng)
            moved.append(np.mean(1 - np.sum(updated * unmixing[k], axis=1) ** 2))
            unmixing[k], maps[k] = updated, updated.astype(np.float32) @ whitened[k]
        changes.append(float(np.mean(moved)))
        log.info("Outer iteration %d of %d: change %.3f", iteration + 1, OUTER_ITERATIONS, changes[-1])
    terms = [slot_terms(own, [*maps[:k], *maps[k + 1 :]], rng) for k, own in enumerate(maps)]
    features = [np.array([slot.sum() for slot in own]) for own in terms]
    source_ids = identify_sources(maps, terms, rng)
    return Separation(unmixing, source_ids, features, changes, changes[-1] < SETTLED_CHANGE)


def draw_partners(others: Sequence[np.ndarray], slot: int, rng: np.random.Generator) -> np.ndarray:
    """The other datasets' maps in this slot, in random order; datasets of lower order have none."""
    return np.array([others[j][slot] for j in rng.permutation(len(others)) if slot < len(others[j])])


def extract_sources(
    data: np.ndarray, previous: np.ndarray, others: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """One dataset's orthogonal unmixing matrix, given the others' current maps."""
    remaining = np.eye(len(data))  # columns span what deflation has left
    rows = []
    for slot in range(len(data)):
        partners = draw_partners(others, slot, rng)
        cost, direction = 0.0, np.empty(0)
        if len(partners):
            cost, direction = best_direction(cross_cumulants(data, partners) @ remaining)
        if cost <= negligible_feature(len(partners)):
            direction = individual_direction(data, remaining, previous[slot] @ remaining)
        rows.append(remaining @ direction)
        remaining = remaining @ null_space(direction[None])
    return np.array(rows)


def best_direction(cumulants: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest cost and its unit vector: the limit of the paper's thin-SVD steps while M is fixed."""
    costs, directions = np.linalg.eigh(cost_matrix(cumulants))
    return float(costs[-1]), directions[:, -1]


def individual_direction(data: np.ndarray, remaining: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Inner iteration of the single-dataset cost, where a map is its own partner."""
    length = np.linalg.norm(start)
    direction = start / length if length > 1e-6 else np.eye(len(start))[0]
    for _ in range(MAX_INNER_ITERATIONS):
        source = (remaining @ direction).astype(np.float32) @ data
        old, (_, direction) = direction, best_direction(cross_cumulants(data, source[None]) @ remaining)
        if 1 - (direction @ old) ** 2 < INNER_TOLERANCE:
            break
    return direction


def slot_terms(maps: np.ndarray, others: Sequence[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """For each of a dataset's maps, the terms of its feature; none if it has no partners."""
    drawn = (draw_partners(others, slot, rng) for slot in range(len(maps)))
    return [
        feature_terms(source, partners) if len(partners) else np.empty(0)
        for source, partners in zip(maps, drawn, strict=True)
    ]
