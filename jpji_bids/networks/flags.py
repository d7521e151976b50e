"""Signs that a source or a dataset should not be taken at face value."""

import numpy as np
import pandas as pd

EDGE_MM = 6.0
EDGE_ODDS = 3.0
MOTION_CORRELATION = 0.3
LOW_STABILITY = 0.7
HIGH_DISPLACEMENT_MM = 0.5
LOW_COVERAGE = 0.9
FEW_VOLUMES_KEPT = 0.5
# What `dataset_flags` raises, besides the outliers of quality/measures.py.
DATASET_FLAGS = {
    "motion": f"its mean displacement is above {HIGH_DISPLACEMENT_MM:g} mm",
    "coverage": f"it covers under {LOW_COVERAGE:.0%} of the typical mask",
    "censored": f"under {FEW_VOLUMES_KEPT:.0%} of its volumes were kept",
    "order": "it shows a shared source that is not among its own components",
}


def edge_shares(maps: np.ndarray, edge: np.ndarray) -> np.ndarray:
    return (maps[:, edge] ** 2).sum(axis=1) / (maps**2).sum(axis=1)


def edge_limit(edge_voxels: float, odds: float) -> float:
    """The share with so many times the odds of a flat map, which has `edge_voxels` on the edge."""
    return odds * edge_voxels / (1 + (odds - 1) * edge_voxels)


def source_flags(sources: pd.DataFrame, edge_voxels: float) -> list[str | None]:
    limit = max(0.5, edge_limit(edge_voxels, EDGE_ODDS))
    return flags_of(
        edge=sources["edge_share"] > limit + 1e-6,
        motion=sources["motion_correlation"] > MOTION_CORRELATION,
        unstable=sources["stability"] < LOW_STABILITY,
    )


def dataset_flags(
    datasets: pd.DataFrame, has_no_room: np.ndarray, outliers: pd.DataFrame
) -> list[str | None]:
    return flags_of(
        order=has_no_room,
        motion=datasets["mean_fd"] > HIGH_DISPLACEMENT_MM,
        coverage=datasets["mask_coverage"] < LOW_COVERAGE,
        censored=datasets["volumes_kept"] < FEW_VOLUMES_KEPT,
        **outliers,
    )


def flags_of(**raised: pd.Series) -> list[str | None]:
    table = pd.DataFrame(raised)
    return [", ".join(table.columns[row]) or None for row in table.to_numpy(bool)]
