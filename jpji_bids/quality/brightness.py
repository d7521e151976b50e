"""A run's mean image, taken while the run is read for smoothing, since reading is the slowest step."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jpji_bids.spaces.interface import Image, Space, TableImage

ENOUGH_VOLUMES = 24  # for a mean image: at a temporal SNR of 50 it is then right to 0.4%


@dataclass(frozen=True, eq=False)
class AveragedRun(TableImage):
    """Stands in for a run of any format. Once it has been read, `mean_in` gives the mean image."""

    run: Image
    means: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def of(cls, run: Image) -> Self:
        return cls(run.path, run.space, run.volumes, run.time_step, run.time_unit, run)

    @property
    def chosen(self) -> range:
        """Evenly spaced volumes, counted from the last because the first may not be steady."""
        return range(self.volumes - 1, 0, -max(1, self.volumes // ENOUGH_VOLUMES))

    def stream(self) -> Iterator[np.ndarray]:
        total, chosen = np.zeros(self.space.mask.shape, np.float32, order="F"), self.chosen
        for index, volume in enumerate(self.run.stream()):
            if index in chosen:
                with np.errstate(invalid="ignore", over="ignore"):
                    total += volume
            yield volume
        self.means.append(total / len(chosen))

    def table(self) -> np.ndarray:
        assert isinstance(self.run, TableImage)
        table = self.run.table()
        with np.errstate(invalid="ignore", over="ignore"):
            self.means.append(table.take(self.chosen, axis=1).mean(axis=1))
        return table

    def mean_in(self, space: Space) -> np.ndarray:
        """At the columns of a space, which may be on another grid."""
        mean = np.nan_to_num(self.means[-1], posinf=0, neginf=0)
        if space.matches(self.space):
            return mean[space.mask]
        if not self.space.located:
            return space.interpolated(mean.ravel(), self.space)
        return self.space.sampler(mean.ravel(), smooth=True)(space.positions())
