"""Once it is known who holds what: the shared sources' maps, and then each dataset's components."""

import numpy as np
from scipy.linalg import polar

from jpji_bids.decomposition.ica import NARROWEST, group_cost, rotate, student_t_unmixing
from jpji_bids.decomposition.jpji.partial import TOGETHER, held_together
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.projections import closest_weights, contribution, sum_templates, unit_rows
from jpji_bids.decomposition.reduction import PrincipalComponents, standardise
from jpji_bids.parallel.pool import Pool

MOST_ROUNDS = 12
# The backgrounds' least widths in the first rounds. A narrow one would take an overlap for a peak.
BACKGROUND_WIDTHS = (0.2, 0.05, NARROWEST)
# Settled: 1 - r² between a holder's successive maps is below this, on average.
REFINED_CHANGE = 0.01

FINISHING_STEPS = 10  # few, since they start from the dataset's own ICA
# A map with less new variance than this would amplify the noise in the time courses too much.
LEAST_NEW_VARIANCE = 0.03
# Shared maps are kept to the model order if that leaves each of them this share of its variance.
WITHIN_ORDER = 0.9


def refine(pool: Pool, templates: np.ndarray, held: np.ndarray) -> tuple[list[np.ndarray], list[float], bool]:
    """Each dataset's weights for its version of the sources that it holds, and zeros for the others.

    Also how far these moved in each round, and whether they settled. The holders' mean maps are unmixed
    from each other, which lets them be correlated as true maps are.
    """

    def versions(maps: np.ndarray) -> list[np.ndarray]:
        closest = pool.map(closest_weights, templates=maps)
        return [rows * holds[:, None] for rows, holds in zip(closest, held, strict=True)]

    maps = templates
    weights = versions(templates)
    together = held_together(held) >= TOGETHER
    changes: list[float] = []
    while held.any() and len(changes) < MOST_ROUNDS:
        maps = _closest_mixtures(maps, sum_templates(pool, weights).maps, together)
        width = BACKGROUND_WIDTHS[min(len(changes), len(BACKGROUND_WIDTHS) - 1)]
        maps = student_t_unmixing(maps, together, width, group_cost(len(maps))).astype(np.float32) @ maps
        old = weights
        weights = versions(maps)
        agreement = np.array([np.sum(a * b, axis=1) for a, b in zip(old, weights, strict=True)])
        changes.append(float(np.mean(1 - agreement[held] ** 2)))
        if len(changes) >= len(BACKGROUND_WIDTHS) and changes[-1] < REFINED_CHANGE:
            return weights, changes, True
    return weights, changes, not held.any()


def _closest_mixtures(maps: np.ndarray, means: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each of the maps, its regression on the `means` that are `allowed` to it, at unit variance.

    A ridge fit has more of the strong networks than of the weak. So the means themselves would drift
    towards the strong ones with every round.
    """
    among = (means @ means.T).astype(float)
    with_maps = (maps @ means.T).astype(float)
    mixing = np.zeros(among.shape, np.float32)
    for source, usable in enumerate(allowed | np.eye(len(maps), dtype=bool)):
        mixing[source, usable] = np.linalg.lstsq(
            among[np.ix_(usable, usable)], with_maps[source, usable], rcond=1e-4
        )[0]
    return standardise(mixing @ means)


def listed_sources(
    weights: np.ndarray, confidences: np.ndarray, partial: np.ndarray, order: int, fixed: bool
) -> np.ndarray:
    """The shared sources among one dataset's components. This says nothing of what it holds.

    An order that is not `fixed` grows to take all that the dataset surely holds. Partial sources go
    first, since the many joint ones of real scans could leave them no room.
    """
    sure = confidences >= SURE
    room = order if fixed else max(order, int(sure.sum()))
    taken: list[int] = []
    left = weights.copy()
    for source in np.lexsort((-confidences.round(2), ~partial, ~sure)):
        new = left[source] @ left[source]
        if confidences[source] > 0.5 and new > LEAST_NEW_VARIANCE and len(taken) < room:
            taken.append(source)
            left -= np.outer(left @ left[source] / new, left[source])
    return np.sort(np.array(taken, int))


def complete_unmixing(dataset: PrincipalComponents, shared: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Components x stored components: the `shared` rows, then individual sources up to the model order.

    These come from an ICA of what the shared ones leave, which begins at `start`, the single-dataset ICA.
    """
    order = len(start)
    stored = len(dataset.maps)
    if len(shared) <= order and np.all(np.sum(shared[:, :order] ** 2, axis=1) > WITHIN_ORDER):
        shared = unit_rows(shared * (np.arange(stored) < order))
    if len(shared) >= order:
        return shared
    leading = np.eye(order, stored) * np.sqrt(dataset.variances[:order, None])
    unexplained = leading - leading @ np.linalg.pinv(shared) @ shared
    remainder = np.linalg.svd(unexplained, full_matrices=False)[2][: order - len(shared)]
    inside = start @ remainder[:, :order].T
    least_shared = np.argsort(-np.sum(inside**2, axis=1))[: len(remainder)]
    turn = rotate(contribution(dataset, remainder), polar(inside[least_shared])[0], FINISHING_STEPS)
    unmixing = np.vstack([shared, turn @ remainder])
    allowed = np.ones((order, order), bool)
    allowed[: len(shared)] = False
    return student_t_unmixing(contribution(dataset, unmixing), allowed) @ unmixing
