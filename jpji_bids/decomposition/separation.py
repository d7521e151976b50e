"""What an engine returns."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.evidence import Evidence


@dataclass(frozen=True)
class Separation:
    """The first three fields have one entry for each dataset."""

    unmixing: list[np.ndarray]  # square; `unmixing[k] @ whitened[k]` are the unit-variance maps
    source_ids: list[np.ndarray]  # equal ints in two datasets name the same source
    features: list[np.ndarray]  # empty if they are to be measured against the other members
    changes: list[float]  # how far the maps moved in each iteration
    converged: bool
    evidence: Evidence | None = None  # if the engine decides membership by it; its sources are ids 0, 1, ...
