"""The paper's engine and the methods that it was compared with, by their `--algorithm` names."""

from collections.abc import Callable, Sequence

import numpy as np

from jpji_bids.decomposition.published import paper, subspaces
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.decomposition.separation import Separation


def _jpji_paper(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    return paper.jpji_as_published([dataset.maps for dataset in reduced], rng)


PUBLISHED: dict[str, Callable[[Sequence[PrincipalComponents], np.random.Generator], Separation]] = {
    "jpji-paper": _jpji_paper,
    "ji-thica": paper.separate_ji_thica,
    "cobe": subspaces.separate_cobe,
    "cnfe": subspaces.separate_cnfe,
    "jive": subspaces.separate_jive,
}
