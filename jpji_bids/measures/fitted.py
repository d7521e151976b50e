"""The activity of datasets that are given as arrays, measured as the group level measures stored ones."""

import numpy as np

from jpji_bids.decomposition.presence import as_numbers
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.measures.amplitude import amplitudes, logarithm
from jpji_bids.measures.definition import Activity


def activity_of(
    dataset: PrincipalComponents,
    courses: np.ndarray,
    unmixed_maps: np.ndarray,
    presence: np.ndarray,
    confidence: np.ndarray,
    strength: np.ndarray,
    repetition_time: float = 2.0,
) -> Activity:
    """Of one unbroken run. `courses` is time x sources, and `presence` has the estimator's words."""
    return Activity(
        courses=courses,
        runs=[(range(len(courses)), repetition_time)],
        presence=as_numbers(presence),
        confidence=confidence,
        strength=strength,
        log_amplitude=logarithm(amplitudes(dataset, courses, unmixed_maps)),
        mixing=dataset.mixing,
        components=dataset.maps,
    )
