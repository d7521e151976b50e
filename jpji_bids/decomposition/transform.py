"""New datasets against a fitted decomposition, which they do not change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.decompose import Decomposition
from jpji_bids.decomposition.descriptors import courses_of
from jpji_bids.decomposition.known import numbered, own_sources
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.presence import answers
from jpji_bids.decomposition.projections import contribution
from jpji_bids.decomposition.reduction import PrincipalComponents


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
        fitted.evidence.of_new_dataset(each) if k is None else (fitted.strengths[k], fitted.confidences[k])
        for each, k in zip(datasets, places, strict=True)
    )
    strengths, confidences = map(np.array, zip(*evidence, strict=True))
    partial, by_dataset = fitted.types == "partial", zip(datasets, orders, confidences, strict=True)
    unmixing, listed = zip(
        *(own_sources(*each, maps, partial, fixed_orders) for each in by_dataset), strict=True
    )
    fresh = max(len(maps), *(ids.max() + 1 for ids in fitted.source_ids))
    ids, types = numbered(unmixing, listed, fitted.types, fresh)
    new = Transformed([], [], ids, types, strengths, confidences, answers(confidences), [], [])
    for dataset, rows, each in zip(datasets, unmixing, listed, strict=True):
        new.components.append(contribution(dataset, rows))
        new.mixing.append(courses_of(dataset, rows))
        new.personal_maps.append(personal_maps(dataset, maps))
        new.personal_courses.append(personal_courses(dataset, fitted.unmixed_maps, rows[len(each) :]))
    return new
