"""How many maps repeat between halves of the cohort at each order, and the order that this chooses."""

from dataclasses import dataclass

import numpy as np

# So many maps may fail. Each half has only half the people, and two ICAs cut some true networks differently.
# Much fewer leave small cohorts with too few networks, and much more cost the tests their power.
MOST_FAILING = 16


@dataclass(frozen=True)
class SourceCurve:
    """What chose the order of the group's ICA."""

    tried: np.ndarray  # orders, rising
    repeating: np.ndarray  # at each, how many maps both halves give; a mean over the splits

    @property
    def chosen(self) -> int:
        """The order at which `MOST_FAILING` fail. Counting the orders below it evens out a rough curve."""
        orders = np.arange(1, 1 + self.tried.max(initial=0))
        failing = np.interp(orders, [0, *self.tried], [0, *(self.tried - self.repeating)])
        return int(np.sum(failing <= MOST_FAILING))
