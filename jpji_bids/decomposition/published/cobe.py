"""Common orthogonal basis extraction (Zhou et al. 2016), followed by Thin ICA."""

from collections.abc import Sequence

import numpy as np

from jpji_bids.decomposition.published.subspaces import common_directions, complete, correlations, maps_of
from jpji_bids.decomposition.published.thin_ica import thin_ica
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.decomposition.separation import Separation


def separate(
    reduced: Sequence[PrincipalComponents], rng: np.random.Generator, *, epsilon: float | None = None
) -> Separation:
    """`epsilon` is the published, fixed threshold; by default the threshold follows the noise."""
    basis = maps_of(common_directions(reduced, correlations(reduced), epsilon), reduced)
    rotation, changes = thin_ica(basis)
    return complete(reduced, rotation.astype(np.float32) @ basis, changes, rng)
