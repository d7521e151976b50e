"""A question on dynamics carries its own rival: the same measure in stationary data."""

from dataclasses import dataclass, field

import numpy as np

from jpji_bids.stats.values import Question

STATIC = "static connectivity and spectra (stationary data that share them show it too)"


@dataclass(frozen=True, kw_only=True)
class DynamicQuestion(Question):
    stationary: np.ndarray = field(compare=False)  # for each dataset

    def as_row(self) -> dict[str, object]:
        return {name: value for name, value in super().as_row().items() if name != "stationary"}
