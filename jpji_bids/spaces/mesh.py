"""A hemisphere's triangles, and the lengths and areas on them."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

CORTICES = ("CORTEX_LEFT", "CORTEX_RIGHT")
OWN, STANDARD = "each participant's own", "standard"  # origins


@dataclass(frozen=True, eq=False)
class Mesh:
    points: np.ndarray  # vertices x 3, in mm
    faces: np.ndarray  # triangles x 3

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.points.astype(np.float32).tobytes() + self.faces.astype(np.int32).tobytes())

    def __hash__(self) -> int:
        return self.checksum

    def __eq__(self, other: object) -> bool:
        """What is worked out for a mesh serves its copies, in other files and on other workers."""
        return isinstance(other, Mesh) and other.checksum == self.checksum

    def face_normals(self) -> np.ndarray:
        """Each is as long as its triangle's area."""
        a, b, c = self.points[self.faces.T]
        return np.cross(b - a, c - a) / 2

    def at_vertices(self, of_faces: np.ndarray) -> np.ndarray:
        """Each vertex takes a third from each of its triangles."""
        return np.bincount(self.faces.ravel(), of_faces.repeat(3), len(self.points)) / 3

    def areas(self) -> np.ndarray:
        return self.at_vertices(np.linalg.norm(self.face_normals(), axis=1))

    def neighbours(self) -> csr_array:
        pairs = self.faces.ravel(), np.roll(self.faces, 1, axis=1).ravel()
        one_way = csr_array((np.ones(self.faces.size, bool), pairs), (len(self.points),) * 2)
        return one_way + one_way.T

    def steps(self) -> csr_array:
        """The lengths of the edges, and of the straight ways across two triangles that share one.

        Paths along the edges alone zigzag, and are up to 15% longer than the way on the surface.
        """
        corners = np.concatenate([np.roll(self.faces, turn, axis=1) for turn in range(3)])
        corners[:, :2].sort(axis=1)  # an edge, and the corner that faces it
        a, b, c = corners[np.lexsort(corners.T[1::-1])].T
        twice = np.flatnonzero((a[1:] == a[:-1]) & (b[1:] == b[:-1]))
        across = unfolded_distance(*self.points[[a[twice], b[twice], c[twice], c[twice + 1]]])
        lengths = np.append(np.linalg.norm(self.points[a] - self.points[b], axis=1), across)
        pairs = np.sort([np.append(a, c[twice]), np.append(b, c[twice + 1])], axis=0)
        order = np.argsort(lengths)[: np.isfinite(lengths).sum()]
        shortest = order[
            np.unique(pairs[0, order] * len(self.points) + pairs[1, order], return_index=True)[1]
        ]
        one_way = csr_array((lengths[shortest] + 1e-9, tuple(pairs[:, shortest])), (len(self.points),) * 2)
        return one_way + one_way.T


Meshes = tuple[Mesh, Mesh]  # left and right


@dataclass(frozen=True)
class MeshSource:
    """Meshes that are read when they are needed: a study may have a pair for every participant."""

    origin: str  # for records and messages
    load: Callable[[], Meshes]
    files: tuple[Path, ...] = ()  # of the left hemisphere


def unfolded_distance(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """From c to d, with the triangles abc and abd laid flat; infinite if the way misses the edge ab."""
    length = np.linalg.norm(b - a, axis=1).clip(1e-9)
    axis = (b - a) / length[:, None]
    along_c, along_d = (np.sum((corner - a) * axis, axis=1) for corner in (c, d))
    off_c, off_d = (np.linalg.norm(np.cross(corner - a, axis), axis=1) for corner in (c, d))
    crossing = along_c + (along_d - along_c) * off_c / (off_c + off_d).clip(1e-9)
    return np.where((crossing > 0) & (crossing < length), np.hypot(along_d - along_c, off_c + off_d), np.inf)
