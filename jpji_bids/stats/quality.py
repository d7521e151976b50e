"""Signs that a source, a dataset or a contrast should not be taken at face value."""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.sparse import csr_array

from jpji_bids.stats.contrasts import Contrast
from jpji_bids.stats.linear import Model, between_participants, fit, parametric_p

EDGE_MM = 6.0
EDGE_ODDS = 3.0
MOTION_CORRELATION = 0.3
LOW_STABILITY = 0.7
HIGH_DISPLACEMENT_MM = 0.5
LOW_COVERAGE = 0.9
FEW_VOLUMES_KEPT = 0.5
CONFOUND_P = 0.01
# Datasets with one source more have a slightly lower quality, which explains nothing.
LEAST_QUALITY_RATIO = 1.4
CONFOUNDS = {
    "quality": "noise (data quality)",
    "mean_fd": "head motion",
    "n_volumes": "the number of volumes",
}


def edge_of(mask: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """For each voxel of the mask, whether it lies in the outer layer."""
    thick = np.array(mask.shape) > 2  # a single slice has no edge above or below
    depth = ndimage.distance_transform_edt(np.pad(mask, [(int(t), int(t)) for t in thick]), voxel_sizes)
    return depth[depth > 0] <= max(EDGE_MM, voxel_sizes[thick].max(initial=0)) * 1.001


def edge_shares(maps: np.ndarray, edge: np.ndarray) -> np.ndarray:
    return (maps[:, edge] ** 2).sum(axis=1) / (maps**2).sum(axis=1)


def source_flags(sources: pd.DataFrame, edge_voxels: float) -> list[str | None]:
    """`edge_voxels` is the share of the mask that is edge, which a flat map would have there."""
    limit = max(0.5, EDGE_ODDS * edge_voxels / (1 + (EDGE_ODDS - 1) * edge_voxels))
    return flags_of(
        edge=sources["edge_share"] > limit + 1e-6,
        motion=sources["motion_correlation"] > MOTION_CORRELATION,
        unstable=sources["stability"] < LOW_STABILITY,
    )


def dataset_flags(datasets: pd.DataFrame, has_no_room: np.ndarray) -> list[str | None]:
    return flags_of(
        order=has_no_room,
        motion=datasets["mean_fd"] > HIGH_DISPLACEMENT_MM,
        coverage=datasets["mask_coverage"] < LOW_COVERAGE,
        censored=datasets["volumes_kept"] < FEW_VOLUMES_KEPT,
    )


def flags_of(**raised: pd.Series) -> list[str | None]:
    table = pd.DataFrame(raised)
    return [", ".join(table.columns[row]) or None for row in table.to_numpy(bool)]


def confounded_by(contrast: Contrast, datasets: pd.DataFrame) -> list[str]:
    """What else differs along the contrast. Noisier or shorter data give weaker sources and maps."""
    return differing(contrast.model, contrast.weights, datasets)


def differing(model: Model, weights: csr_array, datasets: pd.DataFrame) -> list[str]:
    found, tested = [], model.adjusted(model.tested.astype(float))
    for column, meaning in CONFOUNDS.items():
        own = datasets[[column]].to_numpy(float)
        values = np.round(weights @ (np.log(own) if column == "quality" else own), 3)
        if (
            not np.isfinite(values).all()
            or parametric_p(model, fit(model, values).statistic)[0] >= CONFOUND_P
        ):
            continue
        explained = tested @ np.linalg.lstsq(tested, values)[0]
        if column != "quality" or max(np.ptp(explained), np.abs(explained).max()) > np.log(
            LEAST_QUALITY_RATIO
        ):
            found.append(meaning)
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
