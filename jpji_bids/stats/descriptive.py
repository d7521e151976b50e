"""The paper's summaries of a source's maps. The maps were aligned to resemble each other, so their mean
is non-zero by construction: these describe, and test nothing.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from jpji_bids.stats.contrasts import GroupDesign, participant_weights
from jpji_bids.stats.linear import between_participants, false_discoveries, fit, one_sample

TYPING_RATE = 0.01  # the paper's false discovery rate for differences between groups


def thresholded_mean(maps: np.ndarray, rate: float) -> np.ndarray:
    """The mean of participants x voxels, where a one-sample t test passes at this false discovery rate."""
    if len(maps) < 2:
        return np.zeros(maps.shape[1], np.float32)
    model = one_sample(np.empty((len(maps), 0)))
    fitted = fit(model, maps)
    return np.where(false_discoveries(model, fitted.statistic, rate), fitted.effect, 0).astype(np.float32)


def differing_voxels(maps: np.ndarray, groups: np.ndarray) -> int:
    """How many voxels differ between the groups, which are numbered from 0."""
    levels = np.unique(groups)
    if not 1 < len(levels) < len(groups):
        return 0
    model = between_participants((groups[:, None] == levels[1:]).astype(float), np.empty((len(groups), 0)))
    return int(false_discoveries(model, fit(model, maps).statistic, TYPING_RATE).sum())


def spatial_type(mean_voxels: int, different_voxels: int) -> str:
    """The paper's second way of typing (section II.C), as it applies it to real data."""
    if different_voxels:
        return "partial"
    return "joint" if mean_voxels else "individual"


class Descriptions:
    """Mean maps and spatial types, by the study's groups, else by the subgroups found, else of everybody."""

    def __init__(self, design: GroupDesign, subgroups: pd.DataFrame, rate: float) -> None:
        participants, self.weights = participant_weights(design, ((), ()))
        found = subgroups.set_index("participant_id")["subgroup"].loc[participants]
        if design.groups is not None:
            names = [f"{design.group_column} {level}" for level in design.groups.loc[participants]]
        else:
            names = ["all" if pd.isna(number) else f"subgroup {number:.0f}" for number in found]
        self.groups, self.numbers = np.unique(names, return_inverse=True)
        self.rate = rate
        self.means: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
        self.voxels: dict[int, tuple[int, int]] = {}

    def add_maps(self, source: int, maps: np.ndarray) -> None:
        """`maps` is datasets x voxels."""
        own = self.weights @ maps
        for number, name in enumerate(self.groups):
            self.means[str(name)][source] = thresholded_mean(own[self.numbers == number], self.rate)
        in_a_mean = np.any([means[source] for means in self.means.values()], axis=0)
        self.voxels[source] = int(in_a_mean.sum()), differing_voxels(own, self.numbers)

    def types(self, sources: pd.DataFrame) -> pd.DataFrame:
        columns = ["source", "type", "spatial_type", "n_mean_voxels", "n_different_voxels"]
        rows = [(s, sources["type"][s], spatial_type(*own), *own) for s, own in self.voxels.items()]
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
