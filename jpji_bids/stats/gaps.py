"""Maps with gaps, where a dataset lacks parcels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jpji_bids.stats.maps import Maps


@dataclass(frozen=True)
class WithoutGaps:
    """Each NaN is the mean of the datasets that have a map there, so that a gap is never a difference."""

    maps: Maps

    @property
    def shape(self) -> tuple[int, ...]:
        return self.maps.shape

    def __getitem__(self, where: Any) -> np.ndarray:
        values = self.maps[where]
        known = np.nan_to_num(values)
        means = known.sum(axis=0) / np.maximum(np.count_nonzero(known, axis=0), 1)
        return np.where(np.isnan(values), means, values).astype(np.float32)
