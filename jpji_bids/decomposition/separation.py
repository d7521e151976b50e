"""What an engine returns."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.presence.evidence import Evidence


@dataclass(frozen=True)
class SourceCurve:
    """What chose the order of the group's ICA."""

    tried: np.ndarray  # orders, rising
    repeating: np.ndarray  # at each, how many maps both halves give; a mean over the splits
    chosen: int


@dataclass(frozen=True)
class Separation:
    """The lists of arrays have one entry for each dataset."""

    unmixing: list[np.ndarray]  # `unmixing[k] @ whitened[k]` are the unit-variance maps
    source_ids: list[np.ndarray]  # equal ints in two datasets name the same source
    features: list[np.ndarray]  # empty if they are to be measured against the other members
    changes: list[float]  # how far the maps moved in each iteration
    converged: bool
    # Only from an engine that decides who holds what by evidence. Its sources are the ids 0, 1, ...
    evidence: Evidence | None = None
    versions: list[np.ndarray] | None = None  # sources x components: each holder's map, or zeros
    stability: np.ndarray | None = None  # of each source
    curve: SourceCurve | None = None  # None if the number of sources was given
