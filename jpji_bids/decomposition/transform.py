"""New datasets against a fitted decomposition, which they do not change."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from jpji_bids.decomposition.decompose import Decomposition
from jpji_bids.decomposition.jpji.completion import complete, listed_sources
from jpji_bids.decomposition.jpji.independence import rotate
from jpji_bids.decomposition.measures import courses_of
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.presence import answers
from jpji_bids.decomposition.projections import closest_weights, contribution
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
    presence: np.ndarray
    personal_maps: list[np.ndarray]
    personal_courses: list[np.ndarray]


def transform(
    datasets: Sequence[PrincipalComponents],
    seen: Sequence[tuple[int | None, int]],
    fitted: Decomposition,
    fixed_orders: bool,
) -> Transformed:
    """`seen` has each dataset's place in the fit, if it had one, and its order."""
    maps, (places, orders) = fitted.shared_maps, zip(*seen, strict=True)
    evidence = (
        fitted.evidence.of_new_dataset(own) if k is None else (fitted.strengths[k], fitted.confidences[k])
        for own, k in zip(datasets, places, strict=True)
    )
    strengths, chances = map(np.array, zip(*evidence, strict=True))
    new = Transformed([], [], [], [], strengths, chances, answers(chances), [], [])
    fresh = count(max(len(maps), *(ids.max() + 1 for ids in fitted.source_ids)))
    for dataset, order, own in zip(datasets, orders, chances, strict=True):
        closest = closest_weights(dataset, maps)
        listed = listed_sources(closest, own, fitted.types == "partial", order, fixed_orders)
        unmixing = complete(dataset, closest[listed], rotate(dataset.maps[:order], np.eye(order)))
        individual = unmixing[len(listed) :]
        individual *= skew_signs(contribution(dataset, individual))[:, None]
        new.components.append(contribution(dataset, unmixing))
        new.mixing.append(courses_of(dataset, unmixing))
        new.source_ids.append(np.array([*listed, *(next(fresh) for _ in individual)]))
        new.source_types.append(np.array([*fitted.types[listed], *len(individual) * ["individual"]]))
        new.personal_maps.append(personal_maps(dataset, maps))
        new.personal_courses.append(personal_courses(dataset, fitted.unmixed_maps, individual))
    return new
