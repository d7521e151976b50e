"""The shared sources' maps, once it is known who holds them."""

import numpy as np

from jpji_bids.decomposition.jpji.independence import NARROWEST, group_cost, student_t_unmixing
from jpji_bids.decomposition.jpji.partial import TOGETHER, held_together
from jpji_bids.decomposition.projections import closest_weights, summed
from jpji_bids.decomposition.reduction import standardise
from jpji_bids.parallel.pool import Pool

MOST_ROUNDS = 12
# The backgrounds' least widths in the first rounds. A narrow one would take an overlap for a peak.
WIDTHS = (0.2, 0.05, NARROWEST)
# Settled: 1 - r² between a holder's successive maps is below this, on average.
SETTLED_CHANGE = 0.01


def refine(pool: Pool, templates: np.ndarray, held: np.ndarray) -> tuple[list[np.ndarray], list[float], bool]:
    """Each dataset's weights for its version of the sources that it holds, and zeros for the others.

    Also how far these moved in each round, and whether they settled. The holders' mean maps are unmixed
    from each other, which lets them be correlated as true maps are.
    """

    def versions(maps: np.ndarray) -> list[np.ndarray]:
        closest = pool.map(closest_weights, templates=maps)
        return [rows * holds[:, None] for rows, holds in zip(closest, held, strict=True)]

    maps, weights, together = templates, versions(templates), held_together(held) >= TOGETHER
    changes: list[float] = []
    while held.any() and len(changes) < MOST_ROUNDS:
        maps = closest_mixtures(maps, summed(pool, weights).maps, together)
        maps = (
            student_t_unmixing(
                maps, together, WIDTHS[min(len(changes), len(WIDTHS) - 1)], group_cost(len(maps))
            ).astype(np.float32)
            @ maps
        )
        old, weights = weights, versions(maps)
        agreement = np.array([np.sum(a * b, axis=1) for a, b in zip(old, weights, strict=True)])
        changes.append(float(np.mean(1 - agreement[held] ** 2)))
        if len(changes) >= len(WIDTHS) and changes[-1] < SETTLED_CHANGE:
            return weights, changes, True
    return weights, changes, not held.any()


def closest_mixtures(maps: np.ndarray, means: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each of the maps, its regression on the `means` that are `allowed` to it, at unit variance.

    An imitation has more of the strong networks than of the weak. So the means themselves would drift
    towards the strong ones with every round.
    """
    among, with_maps = (means @ means.T).astype(float), (maps @ means.T).astype(float)
    mixing = np.zeros(among.shape, np.float32)
    for source, usable in enumerate(allowed | np.eye(len(maps), dtype=bool)):
        mixing[source, usable] = np.linalg.lstsq(
            among[np.ix_(usable, usable)], with_maps[source, usable], rcond=1e-4
        )[0]
    return standardise(mixing @ means)
