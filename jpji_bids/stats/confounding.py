"""What else differs along a contrast, or between subgroups."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.stats.contrasts import Contrast
from jpji_bids.stats.linear import Model, between_participants, fit, parametric_p

CONFOUND_P = 0.01
# Datasets with one source more have a slightly lower quality, which explains nothing.
LEAST_QUALITY_RATIO = 1.4
CONFOUNDS = {
    "quality": "noise (data quality)",
    "mean_fd": "head motion",
    "n_volumes": "the number of volumes",
}


def confounded_by(contrast: Contrast, datasets: pd.DataFrame) -> list[str]:
    """What else differs along the contrast. Noisier or shorter data give weaker sources and maps."""
    return differing(contrast.model, contrast.weights, datasets)


def differing(model: Model, weights: csr_array, datasets: pd.DataFrame) -> list[str]:
    found, tested = [], model.adjusted(model.tested.astype(float))
    for column, meaning in CONFOUNDS.items():
        own = datasets[[column]].to_numpy(float)
        values = np.round(weights @ (np.log(own) if column == "quality" else own), 3)
        if np.isfinite(values).all() and parametric_p(model, fit(model, values).statistic)[0] < CONFOUND_P:
            explained = tested @ np.linalg.lstsq(tested, values)[0]
            ratio = np.exp(max(np.ptp(explained), np.abs(explained).max())) if column == "quality" else np.inf
            found += [meaning] if ratio > LEAST_QUALITY_RATIO else []
    return found


def subgroup_confounds(datasets: pd.DataFrame, subgroups: pd.DataFrame) -> list[str]:
    """What else differs between the subgroups."""
    placed = subgroups.dropna()
    if placed.empty:
        return []
    own = placed["participant_id"].to_numpy(str)[:, None] == datasets["participant_id"].to_numpy(str)
    levels = pd.get_dummies(placed["subgroup"], drop_first=True).to_numpy(float)
    model = between_participants(levels, np.empty((len(placed), 0)))
    return differing(model, csr_array(own / own.sum(axis=1, keepdims=True)), datasets)
