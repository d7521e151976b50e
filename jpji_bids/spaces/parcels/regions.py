"""Where parcels lie: the voxels or vertices that their atlas's image gives to each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.spaces.interface import Image, Space


@dataclass(frozen=True, eq=False)
class Regions:
    """Its arrays have a row for each parcel. One that the image lacks has no extent."""

    space: Space  # of the image, within the parcels
    parcels: np.ndarray  # for each of its columns, the parcel's number
    count: int

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.parcels, values, self.count)

    @cached_property
    def extents(self) -> np.ndarray:
        return self.sums(self.space.extents())

    @cached_property
    def on_surface(self) -> np.ndarray:
        return self.sums(self.space.on_surface() - 0.5) > 0

    @cached_property
    def centres(self) -> np.ndarray:
        """The parcel's place that is nearest to its mean, which may itself lie outside a curved parcel."""
        points = self.space.positions()
        means = pd.DataFrame(points).groupby(self.parcels).transform("mean").to_numpy()
        nearest = pd.Series(np.linalg.norm(points - means, axis=1)).groupby(self.parcels).idxmin()
        centres = np.tile(points.mean(axis=0), (self.count, 1))
        centres[nearest.index] = points[nearest]
        return centres

    @cached_property
    def neighbours(self) -> csr_array:
        first, second = (self.parcels[own] for own in self.space.neighbours().nonzero())
        pairs = first[first != second], second[first != second]
        return csr_array((np.ones(len(pairs[0]), bool), pairs), (self.count, self.count))

    def commonest_values(self, image: Image) -> np.ndarray:
        """Of a mask or a label image."""
        places = pd.DataFrame(
            {"parcel": self.parcels, "value": self.space.nearest_values(image)[self.space.mask]}
        )
        commonest = places.value_counts().index.to_frame(index=False).drop_duplicates("parcel")
        values = np.zeros(self.count, np.float32)
        values[commonest["parcel"]] = commonest["value"]
        return values
