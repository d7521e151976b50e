"""A partial source must repeat in other people. One person's datasets are one witness, however many."""

import numpy as np

from jpji_bids.decomposition.halves import FEWEST_TO_HALVE
from jpji_bids.decomposition.jpji.judging import is_shared
from jpji_bids.decomposition.presence import SURE, Presence
from jpji_bids.decomposition.projections import Templates, contribution, strengths_of
from jpji_bids.decomposition.reduction import standardise
from jpji_bids.parallel.pool import Pool

FOLDS = 10


def confirmed(pool: Pool, people: np.ndarray, partial: Templates, study: Presence) -> Templates:
    """The partial sources that are still such when each person is left out of their templates.

    Leaving one dataset out is not enough, since the person's others match it for many reasons besides this
    source. What only one person holds is kept, as that person's own.
    """
    sizes = np.bincount(people)
    if sizes.max() == 1 or len(sizes) < FEWEST_TO_HALVE or not len(partial.maps):
        return partial
    strengths = np.array(pool.map(strengths_of, partial.weights, templates=partial.maps))
    kept = []
    for source, own in enumerate(strengths.T):
        one = partial.mixed(np.eye(len(partial.maps))[[source]])
        if len(np.unique(people[study.of_new_source(own) > 0.5])) > 1:
            held_out = strengths_in_other_people(pool, people, one, own)
            chances = study.of_new_source(held_out, 1 / sizes[people])
            if not is_partial(held_out, chances, people, study):
                continue
        kept.append(source)
    return partial.mixed(np.eye(len(partial.maps))[kept])


def is_partial(strengths: np.ndarray, chances: np.ndarray, people: np.ndarray, study: Presence) -> bool:
    """Does somebody surely lack it, while two people, and most who may hold it, surely do?"""
    sure, likely = (len(np.unique(people[own])) for own in (chances >= SURE, chances > 0.5))
    return (
        chances.min() <= 1 - SURE
        and sure >= max(2, likely / 2)
        and is_shared(strengths, chances > 0.5, study)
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
        rest = standardise(template.maps - some.sum(contribution, [template.weights[k] for k in chosen]))
        held_out[chosen] = np.ravel(some.map(strengths_of, len(chosen) * [np.zeros(1)], templates=rest))
    return held_out
