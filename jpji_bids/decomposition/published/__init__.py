"""The paper's engine and the methods that it was compared with, by their `--algorithm` names."""

from collections.abc import Callable, Sequence

import numpy as np

from jpji_bids.decomposition.published import cnfe, cobe, ji_thica, jive, paper_engine
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.decomposition.separation import Separation


def jpji_paper(reduced: Sequence[PrincipalComponents], rng: np.random.Generator) -> Separation:
    return paper_engine.separate([own.maps for own in reduced], rng)


PUBLISHED: dict[str, Callable[[Sequence[PrincipalComponents], np.random.Generator], Separation]] = {
    "jpji-paper": jpji_paper,
    "ji-thica": ji_thica.separate,
    "cobe": cobe.separate,
    "cnfe": cnfe.separate,
    "jive": jive.separate,
}
