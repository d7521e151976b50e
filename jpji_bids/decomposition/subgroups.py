"""Subgroups of participants, from the partially joint sources that they hold or lack."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import betaln, gammaln

# A source that more participants hold is an ordinary one with dropouts, and marks no subgroup.
MOST_HOLDERS = 0.8
SMALLEST_SUBGROUP = 3
MOST_SUBGROUPS = 12
# Subgroups must explain the memberships this many times better than independent sources do.
BAYES_FACTOR = 20.0
# Beta prior of the share of a subgroup that holds a source: mostly all or none.
ALL_OR_NONE = 0.2
REASSIGNMENTS = 5
MOST_IN_A_TREE = 2000  # its memory grows with the square, so a larger study starts from a sample


def find_subgroups(held: np.ndarray) -> np.ndarray:
    """Labels from 1, the largest subgroup first; 0 for a participant who is in none.

    `held` is participants x partial sources. Values of 0.5 or more count as held, and NaN as undecided,
    which is no evidence either way.
    """
    votes = np.nan_to_num(np.sign(np.asarray(held, float) - 0.499))  # 1 holds, -1 lacks, 0 undecided
    holders = np.sum(votes > 0, axis=0)
    votes = votes[:, (holders >= SMALLEST_SUBGROUP) & (holders < MOST_HOLDERS * np.abs(votes).sum(axis=0))]
    labels = np.zeros(len(votes), int)
    if not votes.size:
        return labels
    # Sorted rows make the result independent of the order of participants.
    order = np.lexsort(votes.T)
    order = order[votes[order].any(axis=1)]
    found = _best_partition(votes[order])
    if found is not None:
        labels[order] = 1 + np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]
    return labels


def _best_partition(votes: np.ndarray) -> np.ndarray | None:
    """Labels from 0, for participants x sources of votes; None if no partition beats independent sources.

    The cuts of Ward's tree are improved by reassignment, and then compared by their Bayes factors.
    """
    left, _, right = np.linalg.svd(votes, full_matrices=False)
    if np.all(votes * np.outer(np.sign(left[:, 0]), np.sign(right[0])) == np.abs(votes)):
        # All sources, or the only one, divide the study alike. It is enough that both sides are sizeable.
        sides = (left[:, 0] * left[0, 0] < 0).astype(int)
        smaller = np.bincount(sides, minlength=2).min()
        return sides if smaller >= max(SMALLEST_SUBGROUP, 0.1 * len(sides)) else None
    sample = votes[:: -(-len(votes) // MOST_IN_A_TREE)]
    tree = linkage(sample, "ward")
    cuts = [_reassigned(votes, sample, fcluster(tree, n, "maxclust")) for n in range(2, MOST_SUBGROUPS + 1)]
    partitions = [cut for cut in cuts if cut.max() > 0 and np.bincount(cut).min() >= SMALLEST_SUBGROUP]
    best = max(partitions, key=lambda labels: _log_bayes_factor(votes, labels), default=None)
    return best if best is not None and _log_bayes_factor(votes, best) > np.log(BAYES_FACTOR) else None


def _vote_counts(votes: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Subgroups x sources: how many hold the source, and how many lack it."""
    subgroups = np.eye(labels.max() + 1)[labels].T
    return subgroups @ (votes > 0), subgroups @ (votes < 0)


def _reassigned(votes: np.ndarray, labelled: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Labels from 0, after each participant has moved to the subgroup of the `labelled` that fits best."""
    labels = np.unique(labels, return_inverse=True)[1]
    for _ in range(REASSIGNMENTS):
        have, lack = _vote_counts(labelled, labels)
        share = (have + 1) / (have + lack + 2)
        fit = (votes > 0) @ np.log(share).T + (votes < 0) @ np.log(1 - share).T + np.log(np.bincount(labels))
        labelled = votes
        labels = np.unique(fit.argmax(axis=1), return_inverse=True)[1]
    return labels


def _log_bayes_factor(votes: np.ndarray, labels: np.ndarray) -> float:
    """Of a latent class model to independent sources. A source may also ignore the classes."""
    have, lack = _vote_counts(votes, labels)
    by_class = np.sum(betaln(have + ALL_OR_NONE, lack + ALL_OR_NONE) - betaln(ALL_OR_NONE, ALL_OR_NONE), 0)
    independent = betaln(have.sum(axis=0) + 1, lack.sum(axis=0) + 1)
    sizes = np.bincount(labels)
    n = len(have)
    # The labels were fitted too: their prior probability, under any naming of the classes.
    partition = gammaln(n) + gammaln(sizes + 1).sum() - gammaln(len(labels) + n) + gammaln(n + 1)
    return float(partition + np.sum(np.logaddexp(by_class - independent, 0) - np.log(2)))
