"""How many maps repeat between halves of the cohort at each order, and the order that this chooses."""

from dataclasses import dataclass

import numpy as np

# So many maps may fail. Each half has only half the people, and two ICAs cut some true networks differently.
# Much fewer leave small cohorts with too few networks, and much more cost the tests their power.
# It was chosen on the three real cohorts of docs/accuracy.md.
MOST_FAILING = 16
# A curve has collapsed if it falls to this share of its height. Those of real cohorts dip by up to 40%.
COLLAPSED = 0.5


@dataclass(frozen=True)
class SourceCurve:
    """What chose the order of the group's ICA."""

    tried: np.ndarray  # orders, rising
    repeating: np.ndarray  # at each, how many maps both halves give; a mean over the splits

    @property
    def chosen(self) -> int:
        """The order at which `MOST_FAILING` fail. Counting the orders below it evens out a rough curve.

        If no more than that fail at the highest order, it is chosen: the lower ones blended the sources.

        With few columns, as of parcels, an order far beyond the number of networks cuts them to pieces, and
        fewer maps repeat than at a lower one. Then there are no more networks than repeated there.
        """
        if len(self.tried) == 0:
            return 0
        orders = np.arange(1, 1 + self.tried.max())
        failing = np.interp(orders, [0, *self.tried], [0, *(self.tried - self.repeating)])
        passing = failing <= MOST_FAILING
        order = len(orders) if passing[-1] else int(passing.sum())
        repeating = (orders - failing)[:order]
        if order and repeating[-1] < COLLAPSED * repeating.max():
            return min(order, int(np.ceil(repeating.max())) + 1)
        return order
