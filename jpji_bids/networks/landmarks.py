"""Rough anatomy for when there is no atlas, from the MNI coordinates in landmarks.toml."""

import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

LANDMARKS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
STRUCTURES = LANDMARKS["structures"]
DEEP = ("basal ganglia", "thalamus", "brainstem", "cerebellum")  # which atlases of the cortex lack


def _mirrored(positions: np.ndarray) -> np.ndarray:
    return np.column_stack([np.abs(positions[:, 0]), positions[:, 1:]])


def regions_at(positions: np.ndarray, deep: bool = True) -> np.ndarray:
    """The region of the landmark nearest to each of n x 3 positions. Without `deep`, they are cortex."""
    regions = {name: points for name, points in LANDMARKS["regions"].items() if deep or name not in DEEP}
    names = np.array([name for name, points in regions.items() for _ in points])
    return names[KDTree(np.vstack(list(regions.values()))).query(_mirrored(positions))[1]]


def structure_anatomy(structures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From names like "left putamen" to sides, -1 or 1 or else 0, and regions, empty for the cortex."""
    names, places = np.unique(structures, return_inverse=True)
    sides = np.array([name.startswith("right") - name.startswith("left") for name in names])
    regions = [next((region for word, region in STRUCTURES.items() if word in name), "") for name in names]
    return sides[places], np.array(regions)[places]


def distances_to(structure: str, positions: np.ndarray) -> np.ndarray:
    """In mm, from each of n x 3 positions to the nearest line of the ventricles, vessels or the like."""
    lines = LANDMARKS["lines"][structure]
    points = np.vstack([np.linspace(start, end, 16) for line in lines for start, end in pairwise(line)])
    return KDTree(points).query(_mirrored(positions))[0]
