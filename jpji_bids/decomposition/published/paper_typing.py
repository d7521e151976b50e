"""The paper's typing of sources by their JpJI-feature (section II.C)."""

from collections.abc import Sequence
from itertools import count

import numpy as np

# 2-means always splits, so a split counts only if the features on its two sides differ this much.
FEATURE_GAP = 10.0
# A member's map correlates at least this much with the mean of the others.
MEMBER_CORRELATION = 0.5
# Two clusters whose mean maps correlate this much hold one source.
SAME_SOURCE_CORRELATION = 0.7


def negligible_feature(partners: int) -> float:
    """The feature that counts as zero: 1, as the authors have it, and less among few partners."""
    return min(1.0, 0.1 * partners)


def identify_sources(
    maps: Sequence[np.ndarray], terms: Sequence[Sequence[np.ndarray]], rng: np.random.Generator
) -> list[np.ndarray]:
    """A source id for each map; `terms[k][slot]` are the terms of that map's feature."""
    features, joint = slot_features(terms)
    threshold = automatic_threshold(features, joint)
    fresh = count()
    ids = [np.array([next(fresh) for _ in dataset_maps]) for dataset_maps in maps]
    for slot in range(len(features)):
        held = [k for k, dataset_maps in enumerate(maps) if slot < len(dataset_maps)]
        if len(held) < 2 or not (joint[slot] or features[slot] > threshold):
            continue
        slot_maps = np.array([maps[k][slot] for k in held])
        correlation = (slot_maps @ slot_maps.T).astype(float) / slot_maps.shape[1]
        clusters = [np.arange(len(held))] if joint[slot] else _cluster_datasets(correlation, rng)
        for cluster in clusters:
            source = next(fresh)
            for member in _coherent_members(correlation, cluster):
                ids[held[member]][slot] = source
    return ids


def slot_features(terms: Sequence[Sequence[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's mean feature, and whether it is joint."""
    by_slot = [[slots[slot] for slots in terms if slot < len(slots)] for slot in range(max(map(len, terms)))]
    features = np.array([np.mean([triples.sum() for triples in slot]) for slot in by_slot])
    return features, np.array([_is_joint(slot, len(terms)) for slot in by_slot])


def _is_joint(terms: Sequence[np.ndarray], datasets: int) -> bool:
    """Is the slot's feature about K - 1 times its first term, in nearly every dataset?"""
    partners = datasets - 1
    if partners == 0 or len(terms) < datasets:
        return False
    tolerance = min(2.0, partners / 4)
    agree = sum(
        triples.sum() > negligible_feature(partners)
        and abs(triples.sum() - partners * triples[0]) < tolerance * triples[0]
        for triples in terms
    )
    return bool(agree >= max(datasets - 2, 0.8 * datasets))


def automatic_threshold(features: np.ndarray, joint: np.ndarray) -> float:
    """The paper's sigma_opt, between the mean features of individual and of partial slots.

    The paper clusters (joint feature) / (slot feature). These ratios span many decades, so they are
    clustered as logarithms, where the joint feature is only an offset and drops out.
    """
    candidates = np.sort(features[~joint & (features > 0)])
    if len(candidates) < 2:
        return 0.0
    logs = np.log(candidates)
    # In one dimension, 2-means is solved exactly by trying every cut.
    scatter = [cut * logs[:cut].var() + len(logs[cut:]) * logs[cut:].var() for cut in range(1, len(logs))]
    cut = int(np.argmin(scatter))
    individual = candidates[cut]
    partial = candidates[cut + 1]
    return float(individual + partial) / 2 if partial > FEATURE_GAP * individual else 0.0


def _cluster_datasets(correlation: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """k-means of one slot's maps, with the largest k whose clusters are distinct sources."""
    from sklearn.cluster import KMeans  # slow to import

    similarity = np.abs(correlation)  # signs are arbitrary
    # Maps that correlate at r add an eigenvalue of 1 + r or more, which bounds the number of clusters.
    most = int(np.sum(np.linalg.eigvalsh(similarity) > 1 + MEMBER_CORRELATION))
    for clusters in range(most, 1, -1):
        labels = KMeans(clusters, n_init=10, random_state=int(rng.integers(2**31))).fit_predict(similarity)
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        weights = np.array([_aligning_signs(correlation, group) for group in groups])
        between = weights @ correlation @ weights.T
        between /= np.sqrt(np.outer(np.diag(between), np.diag(between)))
        if np.abs(np.triu(between, 1)).max() < SAME_SOURCE_CORRELATION:
            return groups
    return [np.arange(len(correlation))]


def _aligning_signs(correlation: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Signs that turn the group's maps the same way; zero outside the group."""
    signs = np.zeros(len(correlation))
    signs[group] = np.where(np.linalg.eigh(correlation[np.ix_(group, group)])[1][:, -1] < 0, -1, 1)
    return signs


def _coherent_members(correlation: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The group without the maps that do not resemble the rest: k-means must put those somewhere."""
    while len(group) > 1:
        signs = _aligning_signs(correlation, group)[group]
        aligned = correlation[np.ix_(group, group)] * np.outer(signs, signs)
        with_others = aligned.sum(axis=1) - 1
        fit = with_others / np.sqrt(np.maximum(aligned.sum() - 2 * with_others - 1, 1e-12))
        if fit.min() >= MEMBER_CORRELATION:
            break
        group = np.delete(group, np.argmin(fit))
    return group
