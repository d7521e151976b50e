"""Subgroups of participants, from the partially joint sources that they hold."""

import numpy as np


def find_subgroups(held: np.ndarray) -> np.ndarray:
    """Labels from 1 for the rows of participants x partial sources; all 0 if there are no subgroups."""
    patterns, labels, sizes = np.unique(held > 0.5, axis=0, return_inverse=True, return_counts=True)
    if len(patterns) < 2 or sizes.min() < 3:
        return np.zeros(len(held), int)
    return labels.ravel() + 1
