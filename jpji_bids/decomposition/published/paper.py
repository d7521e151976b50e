"""JpJI-ICA as published (section II.B), and its forerunner JI-ThICA (section II.D).

Sources are extracted slot by slot, with deflation. A slot is a row number: the maps in one slot are drawn
towards each other across datasets. `whitened` and `maps` have a components x voxels array for each dataset.
"""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space

from jpji_bids.decomposition.ica import CUMULANT_WEIGHTS, cross_cumulants
from jpji_bids.decomposition.published.paper_typing import identify_sources, negligible_feature
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.decomposition.separation import Separation, number_components

OUTER_ITERATIONS = 5  # the paper's MaxIter
INNER_TOLERANCE = 1e-6  # the paper's epsilon_0
MAX_INNER_ITERATIONS = 100
# The partners are redrawn for every extraction, so the maps never come wholly to rest.
SETTLED_CHANGE = 0.05

log = logging.getLogger(__name__)


def jpji_as_published(
    whitened: Sequence[np.ndarray],
    rng: np.random.Generator,
    *,
    weights: np.ndarray = CUMULANT_WEIGHTS,
    iterations: int = OUTER_ITERATIONS,
) -> Separation:
    """Sweep over the datasets, then type the sources by their JpJI-feature."""
    unmixing, maps, changes = iterate(whitened, rng, weights=weights, iterations=iterations)
    terms = feature_terms(maps, rng, weights)
    source_ids = identify_sources(maps, terms, rng)
    return Separation(unmixing, source_ids, features_of(terms), changes, changes[-1] < SETTLED_CHANGE)


def iterate(
    whitened: Sequence[np.ndarray],
    rng: np.random.Generator,
    *,
    weights: np.ndarray = CUMULANT_WEIGHTS,
    iterations: int = OUTER_ITERATIONS,
    triples: int | None = None,
    shared: int | None = None,
    start: Sequence[np.ndarray] | None = None,
) -> tuple[list[np.ndarray], list[np.ndarray], list[float]]:
    """The outer iteration: each dataset's unmixing matrix and maps, and how far each sweep moved them.

    The cost sums over this many `triples` of partners, in this many leading `shared` slots; by
    default, all of both. The `start` is by default the principal components.
    """
    unmixing = list(start or (np.eye(len(data)) for data in whitened))
    maps = [rows.astype(np.float32) @ data for rows, data in zip(unmixing, whitened, strict=True)]
    changes = []
    for iteration in range(iterations):
        moved = []
        # Labels often sort by group, so a fixed order of visits could imitate a group difference.
        for k in rng.permutation(len(whitened)):
            others = [rows[:shared] for rows in (*maps[:k], *maps[k + 1 :])]
            updated = _extract_sources(whitened[k], unmixing[k], others, rng, weights, triples)
            moved.append(np.mean(1 - np.sum(updated * unmixing[k], axis=1) ** 2))
            unmixing[k], maps[k] = updated, updated.astype(np.float32) @ whitened[k]
        changes.append(float(np.mean(moved)))
        log.info("Outer iteration %d of %d: change %.3f", iteration + 1, iterations, changes[-1])
    return unmixing, maps, changes


def _draw_partners(
    others: Sequence[np.ndarray], slot: int, rng: np.random.Generator, triples: int | None = None
) -> np.ndarray:
    """The other datasets' maps in this slot, in random order; datasets of lower order have none."""
    partners = [others[j][slot] for j in rng.permutation(len(others)) if slot < len(others[j])]
    return np.array(partners[: triples and triples + 2])


def _extract_sources(
    data: np.ndarray,
    previous: np.ndarray,
    others: Sequence[np.ndarray],
    rng: np.random.Generator,
    weights: np.ndarray,
    triples: int | None,
) -> np.ndarray:
    """One dataset's orthogonal unmixing matrix, given the others' current maps."""
    remaining = np.eye(len(data))  # columns span what deflation has left
    rows = []
    for slot in range(len(data)):
        partners = _draw_partners(others, slot, rng, triples)
        cost = 0.0
        direction = np.empty(0)
        if len(partners):
            cumulants = cross_cumulants(data, partners)[:, :triples]
            cost, direction = _best_direction(cumulants @ remaining, weights)
        if cost <= negligible_feature(len(partners[:triples])):
            direction = _individual_direction(data, remaining, previous[slot] @ remaining, weights)
        rows.append(remaining @ direction)
        remaining = remaining @ null_space(direction[None])
    return np.array(rows)


def _best_direction(cumulants: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest cost u M u' and its unit vector: the limit of the paper's thin-SVD steps."""
    costs, directions = np.linalg.eigh(np.einsum("o,osi,osj->ij", weights, cumulants, cumulants))
    return float(costs[-1]), directions[:, -1]


def _individual_direction(
    data: np.ndarray, remaining: np.ndarray, start: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Inner iteration of the single-dataset cost, where a map is its own partner."""
    length = np.linalg.norm(start)
    direction = start / length if length > 1e-6 else np.eye(len(start))[0]
    for _ in range(MAX_INNER_ITERATIONS):
        old = direction
        source = (remaining @ direction).astype(np.float32) @ data
        direction = _best_direction(cross_cumulants(data, source[None]) @ remaining, weights)[1]
        if 1 - (direction @ old) ** 2 < INNER_TOLERANCE:
            break
    return direction


def _cost_terms(
    source: np.ndarray, partners: np.ndarray, weights: np.ndarray = CUMULANT_WEIGHTS
) -> np.ndarray:
    """The paper's D for each triple of partners; none if there are no partners."""
    return weights @ cross_cumulants(source[None], partners)[..., 0] ** 2 if len(partners) else np.empty(0)


def feature_terms(
    maps: Sequence[np.ndarray], rng: np.random.Generator, weights: np.ndarray = CUMULANT_WEIGHTS
) -> list[list[np.ndarray]]:
    """By dataset and slot, the terms whose sum is the map's JpJI-feature."""
    return [
        [
            _cost_terms(source, _draw_partners([*maps[:k], *maps[k + 1 :]], slot, rng), weights)
            for slot, source in enumerate(dataset_maps)
        ]
        for k, dataset_maps in enumerate(maps)
    ]


def features_of(terms: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """For each dataset, the JpJI-feature of each map: the sum of its `feature_terms`."""
    return [np.array([slot.sum() for slot in dataset_terms]) for dataset_terms in terms]


JI_THICA_ITERATIONS = 10  # one triple says less than all of them, so it gets twice JpJI-ICA's sweeps
# The cost grows as kurtosis squared, so no fixed sigma_0 suits all sources. Ours is this share of what
# identical maps would give: cross-cumulants of half the size of the maps' own.
JOINT_SHARE = 0.25


def separate_ji_thica(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    """As JpJI-ICA, but the cost has one triple of partners, and a source is joint or individual."""
    whitened = [dataset.maps for dataset in reduced]
    orders = [len(data) for data in whitened]
    unmixing, maps, _ = iterate(whitened, rng, iterations=JI_THICA_ITERATIONS, triples=1)
    joint = [slot for slot in range(min(orders)) if _majority_finds_joint(maps, slot, rng)]
    # Now that the types are known, each slot keeps to its own cost, with the joint slots first.
    start = [rows[[*joint, *np.delete(np.arange(len(rows)), joint)]] for rows in unmixing]
    unmixing, maps, changes = iterate(whitened, rng, triples=1, start=start, shared=len(joint))
    ids = number_components([np.arange(len(joint))] * len(orders), orders, len(joint))
    features = features_of(feature_terms(maps, rng))
    return Separation(unmixing, ids, features, changes, changes[-1] < SETTLED_CHANGE)


def _majority_finds_joint(maps: Sequence[np.ndarray], slot: int, rng: np.random.Generator) -> bool:
    """Each dataset asks one random triple. The model has no partial sources, so the majority decides."""
    if len(maps) == 1:
        return False
    votes = 0
    for k, dataset_maps in enumerate(maps):
        partners = _draw_partners([*maps[:k], *maps[k + 1 :]], slot, rng, triples=1)
        if_identical = max(_cost_terms(source, source[None])[0] for source in (dataset_maps[slot], *partners))
        votes += _cost_terms(dataset_maps[slot], partners)[0] > JOINT_SHARE * if_identical
    return votes > len(maps) / 2
