"""The paper's summaries of a source's maps.

The maps were aligned to resemble each other, so their mean is non-zero by construction. These describe, and
test nothing.
"""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.parallel.threads import Job
from jpji_bids.stats.contrasts import person_weights
from jpji_bids.stats.design import GroupDesign
from jpji_bids.stats.linear import between_participants, false_discoveries, fit, one_sample
from jpji_bids.stats.values import Maps, voxel_pieces

TYPING_RATE = 0.01  # the paper's false discovery rate for differences between groups
BETWEEN = -1  # stands among the groups' numbers for the model that compares them


def _group_mean_maps(
    maps: Maps, weights: csr_array, groups: np.ndarray, rate: float
) -> tuple[list[np.ndarray], int]:
    """Each group's mean map, and the number of voxels that differ between the groups.

    A mean is zero unless its one-sample t test passes at this false discovery `rate`. `groups` are numbered
    from 0, for the participants whom `weights` give.
    """
    sizes = np.bincount(groups)
    parts = defaultdict(list)
    models = {number: one_sample(np.empty((size, 0))) for number, size in enumerate(sizes) if size > 1}
    if 1 < len(sizes) < len(groups):
        models[BETWEEN] = between_participants(np.eye(len(sizes))[groups, 1:], np.empty((len(groups), 0)))
    for values in (weights @ maps[:, piece] for piece in voxel_pieces(maps)):
        for number, model in models.items():
            fitted = fit(model, values if number == BETWEEN else values[groups == number])
            parts[number].append([fitted.effect, fitted.statistic])
    means = [np.zeros(maps.shape[1], np.float32)] * len(sizes)
    different = 0
    for number, model in models.items():
        effect, statistic = np.hstack(parts[number])
        if number == BETWEEN:
            different = int(false_discoveries(model, statistic, TYPING_RATE).sum())
        else:
            means[number] = np.where(false_discoveries(model, statistic, rate), effect, 0).astype(np.float32)
    return means, different


def spatial_type(mean_voxels: int, different_voxels: int) -> str:
    """The paper's second way of typing (section II.C), as it applies it to real data."""
    if different_voxels:
        return "partial"
    return "joint" if mean_voxels else "individual"


class Descriptions:
    """Mean maps and spatial types, by the study's groups, else by the subgroups found, else of everybody."""

    def __init__(self, design: GroupDesign, subgroups: pd.DataFrame, rate: float) -> None:
        participants, self.weights = person_weights(design)
        found = subgroups.set_index("participant_id")["subgroup"].loc[participants]
        if design.groups is not None:
            names = [f"{design.group_column} {level}" for level in design.groups.loc[participants]]
        else:
            names = ["all" if pd.isna(number) else f"subgroup {number:.0f}" for number in found]
        self.groups, self.numbers = np.unique(names, return_inverse=True)
        self.rate = rate
        self.means: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
        self.voxels: dict[int, tuple[int, int]] = {}

    def job(self, maps: Maps) -> Job[tuple[list[np.ndarray], int]]:
        return partial(_group_mean_maps, maps, self.weights, self.numbers, self.rate)

    def add(self, source: int, described: tuple[list[np.ndarray], int]) -> None:
        means, different = described
        for name, mean in zip(self.groups, means, strict=True):
            self.means[str(name)][source] = mean
        self.voxels[source] = int(np.any(means, axis=0).sum()), different

    def types(self, sources: pd.DataFrame) -> pd.DataFrame:
        columns = ["source", "type", "spatial_type", "n_mean_voxels", "n_different_voxels"]
        rows = [(s, sources["type"][s], spatial_type(*counts), *counts) for s, counts in self.voxels.items()]
        return pd.DataFrame(rows, columns=columns)


def feature_table(membership: pd.DataFrame, datasets: pd.DataFrame, groups: pd.Series | None) -> pd.DataFrame:
    """The members' JpJI-feature for each shared source, by group and condition."""
    shared = membership[membership["type"] != "individual"].merge(datasets[["dataset", "condition"]])
    shared["group"] = None if groups is None else shared["participant_id"].map(groups.astype(object))
    cells = shared.groupby(["source", "group", "condition"], dropna=False)
    return cells.agg(
        n_datasets=("dataset", "size"),
        n_participants=("participant_id", "nunique"),
        feature=("feature", "median"),
    ).reset_index()
