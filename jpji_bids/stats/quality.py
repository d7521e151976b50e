"""Signs that a source, a dataset or a contrast should not be taken at face value."""

import numpy as np
import pandas as pd
from scipy import ndimage

from jpji_bids.stats.contrasts import Contrast
from jpji_bids.stats.linear import fit, parametric_p

EDGE_MM = 6.0
EDGE_ODDS = 3.0
MOTION_CORRELATION = 0.3
LOW_STABILITY = 0.7
HIGH_DISPLACEMENT_MM = 0.5
LOW_COVERAGE = 0.9
FEW_VOLUMES_KEPT = 0.5
LEAST_LEFT_OUT = 0.2
CONFOUND_P = 0.01
CONFOUNDS = {
    "mean_fd": "head motion",
    "n_volumes": "the number of volumes",
    "n_components": "the model order",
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


def missed_sources(held: np.ndarray, strengths: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    """datasets x sources: non-members that have the source after all, beyond too low a model order."""
    typical = np.array([np.median(own[members]) for own, members in zip(strengths.T, held.T, strict=True)])
    return ~held & (left_out > np.maximum(typical**2 / 2, LEAST_LEFT_OUT))


def dataset_flags(datasets: pd.DataFrame, missed_a_source: np.ndarray) -> list[str | None]:
    return flags_of(
        order=missed_a_source,
        motion=datasets["mean_fd"] > HIGH_DISPLACEMENT_MM,
        coverage=datasets["mask_coverage"] < LOW_COVERAGE,
        censored=datasets["volumes_kept"] < FEW_VOLUMES_KEPT,
    )


def flags_of(**raised: pd.Series) -> list[str | None]:
    table = pd.DataFrame(raised)
    return [", ".join(table.columns[row]) or None for row in table.to_numpy(bool)]


def confounded_by(contrast: Contrast, datasets: pd.DataFrame) -> list[str]:
    """What else differs along the contrast. Noisier or shorter data give weaker sources and maps."""
    found = []
    for column, meaning in CONFOUNDS.items():
        values = np.round(contrast.weights @ datasets[[column]].to_numpy(float), 3)
        if np.isfinite(values).all():
            p = parametric_p(contrast.model, fit(contrast.model, values).statistic)
            found += [meaning] if p[0] < CONFOUND_P else []
    return found
