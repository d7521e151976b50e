"""Which templates are different sources, and which of them each dataset has room for."""

from collections.abc import Sequence

import numpy as np

from jpji_bids.decomposition.jpji.independence import kurtosis
from jpji_bids.decomposition.jpji.membership import NEARLY_ALL
from jpji_bids.decomposition.jpji.templates import unit_rows

# Two maps that correlate this much are one source.
SAME_CORRELATION = 0.8
# A template is a mixture if others leave less than this share of its variance unexplained.
NEW_VARIANCE = 0.1
# What is new in a template must be in the dataset at this share of the template's strength.
NEW_STRENGTH = 0.5
# A map with less new variance than this would amplify the noise in the time courses too much.
LEAST_NEW_VARIANCE = 0.03
# A source is given up unless this share of its members have room for it.
ROOM_IF_COMMON = 0.85
ROOM_IF_PARTIAL = 0.5


def held_together(held: np.ndarray) -> np.ndarray:
    """Entry i, j: the share of the members of source i that hold source j."""
    counts = held.T.astype(float) @ held
    return counts / np.maximum(np.diag(counts), 1)[:, None]


def unexplained(correlation: np.ndarray, source: int, others: Sequence[int]) -> float:
    """The variance that is left of one map after regression on others."""
    between = correlation[others, source]
    among = correlation[np.ix_(others, others)] + 1e-6 * np.eye(len(others))
    return float(correlation[source, source] - between @ np.linalg.solve(among, between))


def mean_strengths(strengths: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.sum(strengths * held, axis=0) / np.maximum(held.sum(axis=0), 1)


def purity(templates: np.ndarray, strengths: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The fourth moment of the part of each template that its members have.

    A blend of two overlapping sources can be more peaked than either, but no member has all of it.
    """
    return (kurtosis(templates) + 3) * mean_strengths(strengths, held) ** 4


def without_duplicates(correlation: np.ndarray, held: np.ndarray, purities: np.ndarray) -> np.ndarray:
    """The sources that have members and are no duplicates of purer ones."""
    kept: list[int] = []
    for source in np.argsort(-purities):
        if held[:, source].any() and np.all(np.abs(correlation[source, kept]) < SAME_CORRELATION):
            kept.append(source)
    return np.array(kept, int)


def without_mixtures(correlation: np.ndarray, held: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Those of the sources that are no mixtures of wider ones which their members hold too."""
    together = held_together(held) >= 0.5
    kept: list[int] = []
    for source in sorted(sources, key=lambda s: -held[:, s].sum()):
        if unexplained(correlation, source, [j for j in kept if together[source, j]]) > NEW_VARIANCE:
            kept.append(source)
    return np.array(kept, int)


def by_priority(strengths: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The sources, the strongest first, but the partial ones before the common ones.

    The many common networks of real scans would otherwise leave no room for a weak partial source.
    """
    return np.lexsort((-mean_strengths(strengths, held), held.mean(axis=0) >= NEARLY_ALL))


def blends(directions: Sequence[np.ndarray], strengths: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Which sources give, in most members, the same map as a source of higher priority does?

    The sum of two subgroups' sources is such a blend: it seems to be in everybody.
    """
    rank = np.argsort(by_priority(strengths, held))
    outdone = np.zeros(held.shape, bool)
    for k, own in enumerate(held):
        rows = directions[k][own]
        same = np.abs(rows @ rows.T) > SAME_CORRELATION
        outdone[k, own] = np.any(same & (rank[own] < rank[own, None]), axis=1)
    return outdone.sum(axis=0) >= held.sum(axis=0) / 2


def has_room(directions: np.ndarray, correlation: np.ndarray, source: int, taken: list[int]) -> bool:
    """Does the dataset show the source apart from the sources that it has `taken`?"""
    rows = unit_rows(directions[[source, *taken]])
    new = unexplained(rows @ rows.T, 0, range(1, len(rows)))
    needed = max(LEAST_NEW_VARIANCE, NEW_STRENGTH**2 * unexplained(correlation, source, taken))
    return len(taken) < rows.shape[1] and new > needed


def allot(
    directions: Sequence[np.ndarray], correlation: np.ndarray, strengths: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """`held`, as far as each dataset's maps are linearly independent."""
    partial = held.mean(axis=0) < NEARLY_ALL
    allotted = np.zeros_like(held)
    for source in by_priority(strengths, held):
        members = np.flatnonzero(held[:, source]).tolist()
        room = [
            k
            for k in members
            if has_room(directions[k], correlation, source, list(np.flatnonzero(allotted[k])))
        ]
        if len(room) >= max(2, (ROOM_IF_PARTIAL if partial[source] else ROOM_IF_COMMON) * len(members)):
            allotted[room, source] = True
    return allotted
