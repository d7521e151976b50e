"""Brain models: which vertex or voxel of which structure each place in a file stands for."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine

from jpji_bids.errors import counted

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
