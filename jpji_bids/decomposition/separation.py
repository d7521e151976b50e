"""What an engine returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Separation:
    """The first three fields have one entry for each dataset."""

    unmixing: list[np.ndarray]  # square; `unmixing[k] @ whitened[k]` are the unit-variance maps
    source_ids: list[np.ndarray]  # equal ints in two datasets name the same source
    features: list[np.ndarray]
    changes: list[float]  # how far the maps moved in each iteration
    converged: bool
