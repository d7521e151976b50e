"""What else differs along a contrast, or between subgroups."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.stats.contrasts import TASK, Contrast
from jpji_bids.stats.linear import Model, between_participants, fit, parametric_p

CONFOUND_P = 0.01
# Datasets with one source more have a slightly lower quality, which explains nothing.
LEAST_QUALITY_RATIO = 1.4
CONFOUNDS = {
    "quality": "noise (data quality)",
    "mean_fd": "head motion",
    "n_volumes": "the number of volumes",
}
# Lengths count as equal within this share, or within about one standard error.
UNEQUAL, UNEQUAL_P = 0.02, 0.3


def shift(model: Model, values: np.ndarray) -> tuple[float, float]:
    """How far the participants' values move along the tested regressors, and its p."""
    values, tested = np.round(values, 4)[:, None], model.adjusted(model.tested.astype(float))
    explained = tested @ np.linalg.lstsq(tested, values)[0]
    return max(np.ptp(explained), np.abs(explained).max()), parametric_p(model, fit(model, values).statistic)[
        0
    ]


def confounded_by(contrast: Contrast, datasets: pd.DataFrame) -> dict[str, np.ndarray]:
    """What else differs along the contrast, in words, with the participants' values."""
    return {} if contrast.kind == TASK else dict(differing(contrast.model, contrast.weights, datasets))


def differing(model: Model, weights: csr_array, datasets: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    for column, meaning in CONFOUNDS.items():
        own = datasets[column].to_numpy(float)
        values = weights @ (np.log(own) if column == "quality" else own)
        if (known := np.isfinite(values)).any() and model.of(known).is_estimable:
            size, p = shift(model.of(known), values[known])
            if p < CONFOUND_P and size > (np.log(LEAST_QUALITY_RATIO) if column == "quality" else 1e-3):
                yield meaning, values


def subgroup_confounds(datasets: pd.DataFrame, subgroups: pd.DataFrame) -> list[str]:
    """What else differs between the subgroups."""
    placed = subgroups.dropna()
    if placed.empty:
        return []
    people = pd.Index(placed["participant_id"]).get_indexer(datasets["participant_id"])
    own = np.flatnonzero(people >= 0)
    shares = 1 / np.bincount(people[own])[people[own]]
    weights = csr_array((shares, (people[own], own)), (len(placed), len(datasets)))
    levels = pd.get_dummies(placed["subgroup"], drop_first=True).to_numpy(float)
    model = between_participants(levels, np.empty((len(placed), 0)))
    return list(dict(differing(model, weights, datasets)))


def matching_window(contrast: Contrast, volumes: np.ndarray) -> int | None:
    """The longest stretch of volumes at which lengths no longer differ along the contrast.

    None if they do not differ as they are.
    """
    if contrast.kind == TASK:
        return None
    lengths = np.unique(volumes[contrast.weights.indices])[::-1]
    for window in lengths:
        size, p = shift(contrast.model, contrast.weights @ np.log(np.minimum(volumes, window)))
        if size < UNEQUAL or p > UNEQUAL_P:
            break
    return None if window == lengths[0] else int(window)
