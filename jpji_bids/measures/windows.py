"""Measuring datasets of unequal length alike.

Most measures are slightly biased in a short scan. A longer one gets the same bias, and loses no volume, if
it is measured in stretches of the short one's length and these are averaged.
"""

import numpy as np


def windows(volumes: int, length: int | None) -> list[slice]:
    """The fewest evenly spaced stretches that cover the dataset."""
    length = min(length or volumes, volumes)
    starts = np.linspace(0, volumes - length, -(-volumes // length)).round().astype(int)
    return [slice(start, start + length) for start in starts]
