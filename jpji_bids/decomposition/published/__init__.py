"""The paper's engine and the methods that it was compared with, by their `--algorithm` names."""

from collections.abc import Callable, Sequence

import numpy as np

from jpji_bids.decomposition.published import paper as ji_thica
from jpji_bids.decomposition.published import paper as paper_engine
from jpji_bids.decomposition.published import subspaces as cnfe
from jpji_bids.decomposition.published import subspaces as cobe
from jpji_bids.decomposition.published import subspaces as jive
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.decomposition.separation import Separation


def jpji_paper(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    return paper_engine.jpji_as_published([own.maps for own in reduced], rng)


PUBLISHED: dict[str, Callable[[Sequence[PrincipalComponents], np.random.Generator], Separation]] = {
    "jpji-paper": jpji_paper,
    "ji-thica": ji_thica.separate_ji_thica,
    "cobe": cobe.separate_cobe,
    "cnfe": cnfe.separate_cnfe,
    "jive": jive.separate_jive,
}
