"""Partial sources: templates and holders are estimated in turn.

A template is what the holders have and the others have not. It tells the two apart better than the
source's map does, and the map is made from it afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from jpji_bids.decomposition.jpji.criteria import TOGETHER, gap, held_together, is_shared, new_part
from jpji_bids.decomposition.jpji.independence import independent_rows
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.presence.model import Presence
from jpji_bids.decomposition.projections import Templates, projection, prominence, strengths_without, summed
from jpji_bids.decomposition.reduction import whitened
from jpji_bids.parallel.pool import Pool
from jpji_bids.parallel.threads import with_progress

SWEEPS = 3
# A gap must keep this share of its size in a check.
KEPT_GAP = 0.6
SAME_HOLDERS = 0.8
# A template that others explain but for this share of its variance is a mixture of them.
NEW_VARIANCE = 0.1


@dataclass(frozen=True)
class Candidate:
    mixture: np.ndarray  # of the templates
    confidences: np.ndarray  # that each dataset holds it
    gap: float


@dataclass(frozen=True)
class Matches:
    """How the datasets meet some templates. The lists have an entry for each dataset."""

    projections: list[np.ndarray]
    weights: list[np.ndarray]
    counts: list[np.ndarray]

    def mixed(self, mixture: np.ndarray) -> "Matches":
        """Its rows are weights on the templates."""
        return Matches(
            [mixture @ p for p in self.projections], [mixture @ w for w in self.weights], self.counts
        )

    def strengths(self, left_out: bool = True) -> np.ndarray:
        """Datasets x templates."""
        datasets = zip(self.projections, self.weights, self.counts, strict=True)
        return np.array([strengths_without(p, left_out * w, c) for p, w, c in datasets])


def partial_sources(pool: Pool, candidates: list[np.ndarray], study: Presence) -> Templates:
    """The templates of those candidates that some datasets hold and others lack.

    `candidates` has each dataset's candidates x components weights. In each sweep the holders are estimated,
    and the template becomes the holders' mean imitation less that of the others.
    """
    counts, weights = pool.map(prominence), candidates
    for sweep in range(SWEEPS):
        templates = summed(pool, weights)
        matches = Matches(pool.map(projection, templates=templates.maps), templates.weights, counts)
        correlation = (templates.maps @ templates.maps.T).astype(float) / templates.maps.shape[1]
        # A candidate gets one sweep to sharpen, before somebody must surely lack it.
        kept = select(matches, correlation, study, 1 - SURE if sweep else 0.5)
        mixture = np.reshape([one.mixture for one in kept], (len(kept), len(templates.maps)))
        confidences = np.reshape([one.confidences for one in kept], (len(kept), len(counts))).T
        sides = confidences / confidences.sum(axis=0) - (1 - confidences) / np.sum(1 - confidences, axis=0)
        datasets = zip(matches.projections, counts, sides, strict=True)
        weights = [mixture @ projected * count * side[:, None] for projected, count, side in datasets]
    return unmixed(templates.mixed(mixture), confidences > 0.5)


def judged(mixtures: np.ndarray, matches: Matches, study: Presence, lacks_below: float) -> list[Candidate]:
    """Those of the mixtures of templates that are partial sources, the clearest first.

    `matches` are those of the mixtures.
    """
    strengths, plain, found = matches.strengths(), matches.strengths(left_out=False), []
    columns = zip(mixtures, strengths.T, plain.T, strict=True)
    for mixture, strength, with_own_part in with_progress("Judged candidate", columns, len(mixtures)):
        confidences = study.of_new_source(strength)
        held = confidences > 0.5
        if confidences.min() <= lacks_below and is_shared(strength, held, study):
            # If the two sides cancel, leaving a dataset out makes a gap where the template has none.
            size = gap(strength, held)
            if gap(with_own_part, held) > KEPT_GAP * size > 0:
                found.append(Candidate(mixture, confidences, size))
    return sorted(found, key=lambda one: -one.gap)


def select(matches: Matches, correlation: np.ndarray, study: Presence, lacks_below: float) -> list[Candidate]:
    """Different partial sources. One that owes its holders to clearer ones is judged by what is new in it."""
    kept: list[Candidate] = []

    def consider(one: Candidate, is_remainder: bool) -> None:
        held = one.confidences > 0.5
        mixtures = np.reshape([other.mixture for other in kept], (len(kept), len(correlation)))
        together = held_together(np.column_stack([held, *(other.confidences > 0.5 for other in kept)]))
        others = mixtures[together[0, 1:] >= TOGETHER]
        new, variance = new_part(correlation, one.mixture, others)
        if variance <= NEW_VARIANCE:
            return
        of_new = matches.mixed(new[None])
        if not len(others) or gap(of_new.strengths()[:, 0], held) > KEPT_GAP * one.gap:
            # One subgroup's templates are kept uncorrelated, or their small errors would pass for one more.
            alike = mixtures[np.minimum(together[0, 1:], together[1:, 0]) >= SAME_HOLDERS]
            kept.append(replace(one, mixture=new_part(correlation, one.mixture, alike)[0]))
        elif not is_remainder:
            for remainder in judged(new[None], of_new, study, lacks_below):
                consider(remainder, is_remainder=True)

    clearest = judged(np.eye(len(correlation)), matches, study, lacks_below)
    for one in with_progress("Compared candidate", clearest, len(clearest)):
        consider(one, is_remainder=False)
    return kept


def unmixed(templates: Templates, held: np.ndarray) -> Templates:
    """Who holds them cannot tell apart the sources of one subgroup, so an ICA does."""
    together, unmixing = held_together(held) >= SAME_HOLDERS, np.eye(held.shape[1])
    count, subgroups = connected_components(together & together.T)
    for rows in (np.flatnonzero(subgroups == number) for number in range(count)):
        white, whitener, _ = whitened(templates.maps[rows])
        if len(white) == len(rows) > 1:
            unmixing[np.ix_(rows, rows)] = independent_rows(white) @ whitener
    return templates.mixed(unmixing)
