"""New datasets against a fitted decomposition, which they do not change."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from jpji_bids.decomposition.decompose import Decomposition
from jpji_bids.decomposition.jpji.completion import complete
from jpji_bids.decomposition.jpji.independence import rotate
from jpji_bids.decomposition.jpji.selection import has_room
from jpji_bids.decomposition.jpji.templates import contribution, correlations, projection, unit_rows
from jpji_bids.decomposition.reduction import PrincipalComponents, skew_signs


@dataclass(frozen=True)
class Transformed:
    """As the estimator's attributes of the same names, indexed by new dataset."""

    components: list[np.ndarray]
    mixing: list[np.ndarray]
    source_ids: list[np.ndarray]
    source_types: list[np.ndarray]
    strengths: np.ndarray
    confidences: np.ndarray


def transform(datasets: Sequence[PrincipalComponents], fitted: Decomposition) -> Transformed:
    evidence, correlation = fitted.evidence, correlations(fitted.shared_maps)
    types = np.where(fitted.held.all(axis=0), "joint", "partial")
    fresh = count(max(ids.max() for ids in fitted.source_ids) + 1)
    strengths = np.array([np.linalg.norm(projection(own, evidence.templates), axis=1) for own in datasets])
    strengths = np.minimum(strengths, 1)
    held = np.zeros(strengths.shape, bool)
    components, mixing, source_ids, source_types = [], [], [], []
    for k, dataset in enumerate(datasets):
        closest = unit_rows(projection(dataset, fitted.shared_maps))
        taken: list[int] = []
        for source in np.argsort(-strengths[k]):
            if strengths[k, source] >= evidence.cuts[source] and has_room(
                closest, correlation, source, taken
            ):
                taken.append(source)
        held[k, taken] = True
        unmixing = with_individual_sources(dataset, closest[held[k]])
        individual = len(unmixing) - len(taken)
        components.append(contribution(dataset, unmixing))
        mixing.append(dataset.mixing @ np.linalg.inv(unmixing))
        source_ids.append(np.array([*sorted(taken), *(next(fresh) for _ in range(individual))]))
        source_types.append(np.array([*types[held[k]], *individual * ["individual"]]))
    confidences = evidence.confidences(strengths, held)
    return Transformed(components, mixing, source_ids, source_types, strengths, confidences)


def with_individual_sources(dataset: PrincipalComponents, shared: np.ndarray) -> np.ndarray:
    unmixing = complete(dataset, shared, rotate(dataset.maps, np.eye(len(dataset.maps))))
    individual = unmixing[len(shared) :]
    return np.vstack([shared, individual * skew_signs(contribution(dataset, individual))[:, None]])
