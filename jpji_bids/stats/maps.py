"""One source's maps of all datasets, taken some voxels at a time, since they need not fit in memory."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jpji_bids.parallel.threads import slices

MOST_VALUES = 2**24  # of one piece


class Maps(Protocol):
    """Datasets x voxels of float32: an array, or files that give `maps[:, start:stop]`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, where: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class WithoutGaps:
    """Where a dataset lacks parcels, each NaN is the mean of the others, so that a gap is no difference."""

    maps: Maps

    @property
    def shape(self) -> tuple[int, ...]:
        return self.maps.shape

    def __getitem__(self, where: Any) -> np.ndarray:
        values = self.maps[where]
        known = np.nan_to_num(values)
        means = known.sum(axis=0) / np.maximum(np.count_nonzero(known, axis=0), 1)
        return np.where(np.isnan(values), means, values).astype(np.float32)


def voxel_pieces(maps: Maps) -> list[slice]:
    """They depend on the study alone, so that rounding does not depend on the machine."""
    return slices(maps.shape[1], max(1, MOST_VALUES // maps.shape[0]))
