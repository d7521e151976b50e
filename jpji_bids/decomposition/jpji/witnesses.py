"""A partial source must repeat in other people. One person's datasets are one witness, however many."""

from dataclasses import replace

import numpy as np

from jpji_bids.decomposition.halves import FEWEST_TO_HALVE
from jpji_bids.decomposition.jpji.criteria import is_shared
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.presence.evidence import Evidence
from jpji_bids.decomposition.presence.model import Presence
from jpji_bids.decomposition.projections import Templates, strengths_of, weighted
from jpji_bids.decomposition.reduction import standardise
from jpji_bids.parallel.pool import Pool

FOLDS = 10


def confirmed(pool: Pool, people: np.ndarray, partial: Templates, study: Presence) -> Templates:
    """The partial sources that are still such in other people."""
    each = np.eye(len(partial.maps))
    kept = [repeats(pool, people, partial.mixed(row[None]), study) for row in each]
    return partial.mixed(each[np.flatnonzero(kept)])


def without_unconfirmed_absences(
    pool: Pool, people: np.ndarray, templates: Templates, evidence: Evidence, first_common: int
) -> Evidence:
    """A common source can turn out to be lacked too. If that does not repeat, those answers are undecided."""
    confidences, each = evidence.presence.confidences.copy(), np.eye(len(templates.maps))
    for source in np.flatnonzero(confidences.min(axis=0) <= 1 - SURE):
        if source >= first_common and not repeats(
            pool, people, templates.mixed(each[[source]]), evidence.presence
        ):
            confidences[:, source] = np.maximum(confidences[:, source], 0.5)
    return replace(evidence, presence=replace(evidence.presence, confidences=confidences))


def repeats(pool: Pool, people: np.ndarray, template: Templates, study: Presence) -> bool:
    """Is one source still partial when each person is left out of its template?

    Leaving one dataset out is not enough, since the person's others match it for many reasons besides this
    source. What only one person holds passes, as that person's own.
    """
    sizes = np.bincount(people)
    if sizes.max() == 1 or len(sizes) < FEWEST_TO_HALVE:
        return True
    strengths = np.ravel(pool.map(strengths_of, template.weights, templates=template.maps))
    if len(np.unique(people[study.of_new_source(strengths) > 0.5])) == 1:
        return True
    held_out = strengths_in_other_people(pool, people, template, strengths)
    return is_partial(held_out, study.of_new_source(held_out, 1 / sizes[people]), people, study)


def is_partial(strengths: np.ndarray, confidences: np.ndarray, people: np.ndarray, study: Presence) -> bool:
    """Does somebody surely lack it, while two people, and most who may hold it, surely do?"""
    sure, likely = (len(np.unique(people[holders])) for holders in (confidences >= SURE, confidences > 0.5))
    return (
        confidences.min() <= 1 - SURE
        and sure >= max(2, likely / 2)
        and is_shared(strengths, confidences > 0.5, study)
    )


def strengths_in_other_people(
    pool: Pool, people: np.ndarray, template: Templates, strengths: np.ndarray
) -> np.ndarray:
    """Each dataset's strength for one template, from which its fold of the people has been taken out.

    People are dealt into the folds by their `strengths`, so that few holders are taken out at a time.
    """
    folds = np.argsort(np.argsort(np.bincount(people, strengths) / np.bincount(people)))[people] % FOLDS
    held_out = np.zeros(len(people))
    for fold in np.unique(folds):
        chosen = np.flatnonzero(folds == fold).tolist()
        some = pool.subset(chosen)
        rest = standardise(template.maps - some.sum(weighted, [template.weights[k] for k in chosen]))
        held_out[chosen] = np.ravel(some.map(strengths_of, len(chosen) * [np.zeros(1)], templates=rest))
    return held_out
