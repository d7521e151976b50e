"""Who holds which source. The evidence is weighed in evidence.py, by the model in model.py."""

import numpy as np

HOLDS, LACKS, UNDECIDED = "holds", "lacks", "undecided"
SURE = 0.95  # the probability that an answer needs, by the usual convention


def answers(confidences: np.ndarray) -> np.ndarray:
    """From probabilities of holding, to words."""
    return np.select([confidences >= SURE, confidences <= 1 - SURE], [HOLDS, LACKS], UNDECIDED)


def as_numbers(presence: np.ndarray) -> np.ndarray:
    """1 for holds, 0 for lacks, and NaN for undecided."""
    return np.select([presence == HOLDS, presence == LACKS], [1.0, 0.0], np.nan)
