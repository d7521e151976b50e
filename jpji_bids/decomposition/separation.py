"""What every algorithm returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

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


def number_components(
    shared: Sequence[np.ndarray], orders: Sequence[int], first_free: int
) -> list[np.ndarray]:
    """Each dataset's source ids: its `shared` sources, then new numbers for its individual ones."""
    fresh = count(first_free)
    return [
        np.array([*sources, *(next(fresh) for _ in range(order - len(sources)))])
        for sources, order in zip(shared, orders, strict=True)
    ]
