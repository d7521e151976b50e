"""What one dataset adds to the templates, and what it shows of them."""

import numpy as np

from jpji_bids.decomposition.reduction import PrincipalComponents


def contribution(dataset: PrincipalComponents, weights: np.ndarray) -> np.ndarray:
    return weights.astype(np.float32) @ dataset.maps


def projection(dataset: PrincipalComponents, templates: np.ndarray) -> np.ndarray:
    """Templates x components: the weights of the dataset's closest map to each template."""
    return (templates @ dataset.maps.T).astype(float) / templates.shape[1]


def strengths_without(projected: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The dataset's best correlation with each unit-variance template, less its `own` weights in it."""
    others = 1 - 2 * np.sum(projected * own, axis=-1) + np.sum(own * own, axis=-1)
    return np.minimum(np.linalg.norm(projected - own, axis=-1) / np.sqrt(np.maximum(others, 1e-4)), 1)


def correlations(templates: np.ndarray) -> np.ndarray:
    return (templates @ templates.T).astype(float) / templates.shape[1]


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-12)
