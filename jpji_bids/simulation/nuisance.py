"""What a scanner adds to a mixture, and the confounds table that fMRIPrep would report for it."""

import numpy as np
import pandas as pd

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.inputs.confounds import HEAD_RADIUS_MM, MOTION_COLUMNS, TISSUE_COLUMNS
from jpji_bids.simulation.canvas import Canvas

BASELINE = 800.0
FLUCTUATION = 8.0  # the s.d. of sources and noise together: 1% of the baseline
DRIFT = 12.0  # over a run
MOTION_STEP = 0.04  # mm, at the edge of the head
MOTION_GAIN = 60.0  # per mm, at the edge of the head
TISSUE_GAIN = 4.0
EDGE_MM = 8.0
COSINE_CUTOFF = 1 / 128  # Hz, as in fMRIPrep


def record(
    mixture: np.ndarray, space: Canvas, repetition_time: float, rng: np.random.Generator
) -> tuple[np.ndarray, pd.DataFrame]:
    """A run's BOLD, as time x voxels, and its confounds. They and a linear trend explain all nuisance."""
    volumes = len(mixture)
    offsets = space.positions - space.positions.mean(axis=0)
    outward = offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-9)
    edge = np.exp(-space.depths / EDGE_MM)

    # A movement brightens one side of the head and darkens the other; a rotation does so by quadrants.
    motion = MOTION_STEP * autoregressive(volumes, len(MOTION_COLUMNS), 0.95, rng)
    motion_maps = edge * np.concatenate([outward.T, (outward * np.roll(outward, 1, axis=1)).T])
    tissue = TISSUE_GAIN * standardise(autoregressive(volumes, len(TISSUE_COLUMNS), 0.5, rng).T).T
    tissue_maps = np.array([1 - edge, edge])
    drift = DRIFT * np.outer(np.linspace(-0.5, 0.5, volumes), 1 + outward @ rng.normal(0, 0.5, 3))

    bold = BASELINE * (1 - 0.3 * edge) + mixture * (FLUCTUATION / mixture.std())
    bold += drift + MOTION_GAIN * motion @ motion_maps + tissue @ tissue_maps
    return bold.astype(np.float32), confounds_table(bold, motion, tissue, repetition_time)


def autoregressive(volumes: int, count: int, memory: float, rng: np.random.Generator) -> np.ndarray:
    series = rng.standard_normal((volumes, count))
    for volume in range(1, volumes):
        series[volume] += memory * series[volume - 1]
    return series


def confounds_table(
    bold: np.ndarray, motion: np.ndarray, tissue: np.ndarray, repetition_time: float
) -> pd.DataFrame:
    """`motion` is in mm at the edge of the head; the table has rotations in radians."""
    signals = pd.DataFrame(motion / np.repeat([1, HEAD_RADIUS_MM], 3), columns=list(MOTION_COLUMNS))
    signals[list(TISSUE_COLUMNS)] = BASELINE + tissue
    signals["global_signal"] = bold.mean(axis=1)
    steps = signals.diff().add_suffix("_derivative1")
    squares = [(own**2).add_suffix("_power2") for own in (signals, steps)]
    table = pd.concat([signals, steps, *squares], axis=1)
    table["framewise_displacement"] = np.append(np.nan, np.abs(np.diff(motion, axis=0)).sum(axis=1))
    table["dvars"] = np.append(np.nan, np.sqrt(np.mean(np.diff(bold, axis=0) ** 2, axis=1)))
    table["std_dvars"] = table["dvars"] / table["dvars"].median()
    for index, component in enumerate(np.linalg.svd(tissue, full_matrices=False)[0].T):
        table[f"a_comp_cor_{index:02d}"] = component
    position = (np.arange(len(bold)) + 0.5) / len(bold)
    for index in range(int(2 * len(bold) * repetition_time * COSINE_CUTOFF)):
        table[f"cosine{index:02d}"] = np.sqrt(2 / len(bold)) * np.cos(np.pi * (index + 1) * position)
    return table
