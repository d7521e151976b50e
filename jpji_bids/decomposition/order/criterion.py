"""The model behind every criterion: p free directions, and equal noise in all the others."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Curve:
    """A criterion's value at each candidate order; lower is better."""

    orders: np.ndarray
    values: np.ndarray


def round_half_up(value: float) -> int:
    return int(np.floor(value + 0.5))


def free_parameters(orders: np.ndarray, dimensions: int) -> np.ndarray:
    """Of a covariance matrix with so many free directions and equal noise in the rest."""
    return 1 + orders * dimensions - orders * (orders - 1) / 2


def tail_means(values: np.ndarray) -> np.ndarray:
    """The mean of `values[p:]` for every p."""
    return np.cumsum(values[::-1])[::-1] / np.arange(len(values), 0, -1)


def description_length(variances: np.ndarray, samples: float) -> np.ndarray:
    """MDL per sample for the orders 0 to N - 1, from N descending variances."""
    size = len(variances)
    orders = np.arange(size)
    signal = np.concatenate([[0.0], np.cumsum(np.log(variances[:-1]))])
    noise = (size - orders) * np.log(tail_means(variances))
    return (signal + noise + free_parameters(orders, size) * np.log(samples) / samples) / 2
