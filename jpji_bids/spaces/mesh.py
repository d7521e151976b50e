"""A hemisphere's triangles, and the brain models that say which vertex or voxel each place in a file is."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy.sparse import csr_array

from jpji_bids.errors import counted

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
        across = _unfolded_distance(*self.points[[a[twice], b[twice], c[twice], c[twice + 1]]])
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


def _unfolded_distance(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """From c to d, with the triangles abc and abd laid flat; infinite if the way misses the edge ab."""
    length = np.linalg.norm(b - a, axis=1).clip(1e-9)
    axis = (b - a) / length[:, None]
    along_c, along_d = (np.sum((corner - a) * axis, axis=1) for corner in (c, d))
    off_c, off_d = (np.linalg.norm(np.cross(corner - a, axis), axis=1) for corner in (c, d))
    crossing = along_c + (along_d - along_c) * off_c / (off_c + off_d).clip(1e-9)
    return np.where((crossing > 0) & (crossing < length), np.hypot(along_d - along_c, off_c + off_d), np.inf)


AFFINE_DECIMALS = 3


@dataclass(frozen=True, eq=False)
class Structure:
    name: str  # CIFTI's, without its prefix
    indices: np.ndarray  # of its vertices in the mesh, or voxels x 3 in the grid
    mesh_size: int = 0  # the whole mesh's vertices; 0 for voxels

    @property
    def words(self) -> str:
        *rest, last = self.name.lower().replace("diencephalon_ventral", "ventral_diencephalon").split("_")
        return " ".join([last, *rest] if last in ("left", "right") else [*rest, last])


@dataclass(frozen=True, eq=False)
class BrainModels:
    """The structures' places follow each other in the file."""

    structures: tuple[Structure, ...]
    shape: tuple[int, ...] = ()  # of the voxels' grid
    affine: np.ndarray | None = None

    @cached_property
    def spans(self) -> dict[Structure, slice]:
        ends = np.cumsum([len(part.indices) for part in self.structures]).tolist()
        return dict(zip(self.structures, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        return sum(len(part.indices) for part in self.structures)

    def __hash__(self) -> int:
        return self.checksum

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BrainModels) and other.checksum == self.checksum

    @cached_property
    def checksum(self) -> int:
        """Equal for models of the same places."""
        text = [(part.name, part.mesh_size, part.indices.tolist()) for part in self.structures]
        grid = None if self.affine is None else (self.affine.round(AFFINE_DECIMALS) + 0.0).tolist()
        return zlib.crc32(repr((text, grid)).encode())

    def voxel_positions(self, structure: Structure) -> np.ndarray:
        assert self.affine is not None
        return apply_affine(self.affine, structure.indices)

    def places(self) -> dict[str, set[tuple]]:
        """Each structure's vertices, or the positions of its voxels, in no order."""
        places = {}
        for part in self.structures:
            rows = part.indices[:, None] if part.mesh_size else self.voxel_positions(part).round(2)
            places[part.words] = set(map(tuple, rows.tolist()))
        return places

    def unlike(self, usual: "BrainModels") -> str:
        """How they differ, also where the counts are the same."""
        found = self.places()
        wanted = usual.places()
        if moved := [words for words in wanted | found if found.get(words) != wanted.get(words)]:
            return f"{self}, which differ in the {', '.join(moved)}"
        if {part.mesh_size for part in self.structures} != {part.mesh_size for part in usual.structures}:
            return str(self)
        if not (self.affine is None or usual.affine is None or np.allclose(self.affine, usual.affine)):
            return "the same places, on a voxel grid with another origin or order of axes"
        return "the same places in another order"

    def __str__(self) -> str:
        phrases = [
            f"{len(part.indices):,} of {part.mesh_size:,} vertices of the {part.words}"
            for part in self.structures
            if part.mesh_size
        ]
        if solids := [len(part.indices) for part in self.structures if not part.mesh_size]:
            phrases.append(f"{sum(solids):,} voxels in {counted(len(solids), 'structure')}")
        return ", ".join(phrases)
