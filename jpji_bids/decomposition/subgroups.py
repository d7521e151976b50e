"""Subgroups of participants, from the partially joint sources that they hold."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import betaln, gammaln

# A source that more participants hold is an ordinary one with dropouts, and marks no subgroup.
NEARLY_ALL = 0.8
SMALLEST_SUBGROUP = 3
MOST_SUBGROUPS = 12
# Subgroups must explain the memberships this many times better than independent sources do.
BAYES_FACTOR = 20.0
# Beta prior of the share of a subgroup that holds a source: mostly all or none.
ALL_OR_NONE = 0.2
REASSIGNMENTS = 5


def find_subgroups(held: np.ndarray) -> np.ndarray:
    """Labels from 1, the largest subgroup first; all 0 if there are no subgroups.

    `held` is participants x partial sources, and values of 0.5 or more count as held.
    """
    holds = np.asarray(held) >= 0.5
    holders = holds.sum(axis=0)
    holds = holds[:, (holders >= SMALLEST_SUBGROUP) & (holders < NEARLY_ALL * len(holds))]
    # Sorted rows make the result independent of the order of participants.
    order = np.lexsort(holds.T) if holds.size else np.arange(len(holds))
    labels = np.zeros(len(holds), int)
    found = best_partition(holds[order].astype(float))
    if found is not None:
        labels[order] = 1 + np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]
    return labels


def best_partition(holds: np.ndarray) -> np.ndarray | None:
    if holds.shape[1] == 0:
        return None
    unlike_first = holds != holds[0]
    if np.all(unlike_first == unlike_first[:, :1]):
        # All sources, or the only one, divide the study alike. It is enough that both sides are sizeable.
        sides = holds[:, 0].astype(int)
        return sides if np.bincount(sides).min() >= max(SMALLEST_SUBGROUP, 0.1 * len(sides)) else None
    tree = linkage(holds, "ward")
    cuts = [reassigned(holds, fcluster(tree, n, "maxclust")) for n in range(2, MOST_SUBGROUPS + 1)]
    partitions = [cut for cut in cuts if cut.max() > 0 and np.bincount(cut).min() >= SMALLEST_SUBGROUP]
    best = max(partitions, key=lambda labels: log_bayes_factor(holds, labels), default=None)
    return best if best is not None and log_bayes_factor(holds, best) > np.log(BAYES_FACTOR) else None


def counts(holds: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Subgroups x sources: how many hold the source, and how many lack it."""
    subgroups = np.eye(labels.max() + 1)[labels].T
    return subgroups @ holds, subgroups @ (1 - holds)


def reassigned(holds: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Labels from 0, after each participant has moved to the subgroup that fits best."""
    labels = np.unique(labels, return_inverse=True)[1]
    for _ in range(REASSIGNMENTS):
        have, lack = counts(holds, labels)
        share = (have + 1) / (have + lack + 2)
        fit = holds @ np.log(share).T + (1 - holds) @ np.log(1 - share).T + np.log(np.bincount(labels))
        labels = np.unique(fit.argmax(axis=1), return_inverse=True)[1]
    return labels


def log_bayes_factor(holds: np.ndarray, labels: np.ndarray) -> float:
    """Of a latent class model to independent sources. A source may also ignore the classes."""
    have, lack = counts(holds, labels)
    by_class = np.sum(betaln(have + ALL_OR_NONE, lack + ALL_OR_NONE) - betaln(ALL_OR_NONE, ALL_OR_NONE), 0)
    independent = betaln(have.sum(axis=0) + 1, lack.sum(axis=0) + 1)
    sizes, n = np.bincount(labels), len(have)
    # The labels were fitted too: their prior probability, under any naming of the classes.
    partition = gammaln(n) + gammaln(sizes + 1).sum() - gammaln(len(labels) + n) + gammaln(n + 1)
    return float(partition + np.sum(np.logaddexp(by_class - independent, 0) - np.log(2)))
