"""Rough anatomy in MNI coordinates, for when there is no atlas. A point stands for its mirror image too."""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

Point = tuple[int, int, int]

# A place belongs to the region of the nearest landmark.
# fmt: off
REGIONS: dict[str, list[Point]] = {
    "medial frontal": [(6, 56, 6), (6, 48, 32), (6, 34, 16), (6, 22, 38), (6, 28, 54), (6, 6, 56),
                       (4, 4, 36)],
    "lateral frontal": [(28, 56, 12), (44, 42, 8), (28, 40, 34), (48, 24, 22), (40, 18, 44), (26, 14, 56),
                        (52, 22, 4)],
    "orbitofrontal": [(8, 44, -18), (28, 52, -12), (38, 30, -14), (16, 24, -20)],
    "central": [(56, -4, 28), (48, -8, 46), (38, -22, 56), (24, -24, 68), (8, -26, 64), (56, -18, 36)],
    "insular": [(36, 18, 0), (40, 2, 0), (38, -12, 10)],
    "superior temporal": [(56, -6, -2), (54, -22, 10), (60, -36, 14)],
    "lateral temporal": [(44, 12, -30), (56, -10, -24), (60, -32, -8), (54, -54, 4), (52, -50, -18),
                         (48, -26, -26), (36, -4, -40), (36, -44, -20)],
    "medial temporal": [(24, -4, -22), (26, -20, -18), (26, -34, -8)],
    "lateral parietal": [(58, -38, 36), (48, -60, 32), (42, -46, 50), (34, -66, 46), (24, -56, 62)],
    "medial parietal": [(6, -52, 24), (6, -32, 40), (8, -64, 42), (8, -50, 56)],
    "medial occipital": [(8, -84, 4), (10, -80, 26), (14, -64, 6), (18, -54, -4), (14, -76, -8)],
    "lateral occipital": [(24, -94, 2), (42, -76, 0), (30, -82, 24), (32, -76, -12)],
    "basal ganglia": [(12, 12, 8), (24, 6, 0), (28, -8, 2), (10, 10, -6), (16, -2, 20)],
    "thalamus": [(10, -14, 8), (16, -26, 6)],
    "brainstem": [(4, -22, -12), (6, -26, -30), (2, -36, -48)],
    "cerebellum": [(6, -52, -14), (22, -46, -26), (30, -62, -26), (10, -70, -22), (26, -80, -30),
                   (44, -62, -34), (38, -46, -36), (30, -60, -50), (10, -56, -44), (14, -74, -44)],
}
DEEP = ("basal ganglia", "thalamus", "brainstem", "cerebellum")  # which atlases of the cortex lack
STRUCTURES = {  # CIFTI's, by a word of their names
    "caudate": "basal ganglia", "putamen": "basal ganglia", "pallidum": "basal ganglia",
    "accumbens": "basal ganglia", "thalamus": "thalamus", "diencephalon": "thalamus", "stem": "brainstem",
    "cerebellum": "cerebellum", "hippocampus": "medial temporal", "amygdala": "medial temporal",
}

# Lines through the middle of what is not brain.
VENTRICLES: list[list[Point]] = [
    [(12, 24, 6), (6, 10, 14), (9, -10, 22), (17, -30, 21), (26, -44, 12), (30, -52, 4)],  # lateral
    [(0, -2, -4), (0, -22, 2)],  # third
    [(0, -38, -22), (0, -46, -32), (0, -44, -44)],  # fourth
]
VESSELS: list[list[Point]] = [
    [(0, 68, 24), (0, 46, 56), (0, 10, 76), (0, -30, 82), (0, -66, 70), (0, -90, 42), (0, -102, 10),
     (0, -94, -18)],  # superior sagittal sinus
    [(0, -94, -18), (26, -94, -24), (48, -76, -26), (58, -52, -32), (46, -40, -50)],  # transverse and sigmoid
    [(0, -30, 6), (0, -44, 2), (0, -58, -2)],  # the great cerebral vein, into the straight sinus
    [(0, -44, 2), (14, -34, -8), (18, -20, -16)],  # basal vein
    [(0, -32, -58), (0, -14, -36), (0, -10, -18), (12, 2, -20), (0, 12, -16)],  # basal arteries
    [(12, 2, -20), (30, 8, -18), (44, 10, -12)],  # middle cerebral artery
]
DROPOUT: list[list[Point]] = [  # beside the air in the skull
    [(6, 16, -24), (6, 50, -26)], [(6, 34, -26), (26, 34, -22)],  # under the frontal lobe
    [(34, 8, -46), (42, -14, -40), (52, -28, -32)],  # under the temporal lobe
]
EYES: list[list[Point]] = [[(34, 64, -36), (32, 52, -36)]]
# fmt: on


def _mirrored(positions: np.ndarray) -> np.ndarray:
    return np.column_stack([np.abs(positions[:, 0]), positions[:, 1:]])


def regions_at(positions: np.ndarray, deep: bool = True) -> np.ndarray:
    """The region of the landmark nearest to each of n x 3 positions. Without `deep`, they are cortex."""
    regions = {name: points for name, points in REGIONS.items() if deep or name not in DEEP}
    names = np.array([name for name, points in regions.items() for _ in points])
    return names[KDTree(np.vstack(list(regions.values()))).query(_mirrored(positions))[1]]


def structure_anatomy(structures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From names like "left putamen" to sides, -1 or 1 or else 0, and regions, empty for the cortex."""
    names, places = np.unique(structures, return_inverse=True)
    sides = np.array([name.startswith("right") - name.startswith("left") for name in names])
    regions = [next((region for word, region in STRUCTURES.items() if word in name), "") for name in names]
    return sides[places], np.array(regions)[places]


def distances_to(lines: list[list[Point]], positions: np.ndarray) -> np.ndarray:
    """In mm, from each of n x 3 positions to the nearest of the lines."""
    points = np.vstack([np.linspace(start, end, 16) for line in lines for start, end in pairwise(line)])
    return KDTree(points).query(_mirrored(positions))[0]
