"""Brain models: which vertex or voxel of which structure each place in a file stands for."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine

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
        ends = np.cumsum([len(one.indices) for one in self.structures]).tolist()
        return dict(zip(self.structures, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        return sum(len(one.indices) for one in self.structures)

    @cached_property
    def checksum(self) -> int:
        """Equal for models of the same places."""
        text = [(one.name, one.mesh_size, one.indices.tolist()) for one in self.structures]
        grid = None if self.affine is None else (self.affine.round(AFFINE_DECIMALS) + 0.0).tolist()
        return zlib.crc32(repr((text, grid)).encode())

    def voxel_positions(self, structure: Structure) -> np.ndarray:
        assert self.affine is not None
        return apply_affine(self.affine, structure.indices)

    def places(self) -> dict[str, set[tuple]]:
        """Each structure's vertices, or the positions of its voxels, in no order."""
        rows = {
            one.words: one.indices[:, None] if one.mesh_size else self.voxel_positions(one).round(2)
            for one in self.structures
        }
        return {words: set(map(tuple, own.tolist())) for words, own in rows.items()}

    def unlike(self, usual: "BrainModels") -> str:
        """How they differ, also where the counts are the same."""
        ours, theirs = self.places(), usual.places()
        if moved := [words for words in theirs | ours if ours.get(words) != theirs.get(words)]:
            return f"{self}, which differ in the {', '.join(moved)}"
        if {one.mesh_size for one in self.structures} != {one.mesh_size for one in usual.structures}:
            return str(self)
        if (
            self.affine is not None
            and usual.affine is not None
            and not np.allclose(self.affine, usual.affine)
        ):
            return "the same places, on a voxel grid with another origin or order of axes"
        return "the same places in another order"

    def __str__(self) -> str:
        sheets = [
            f"{len(one.indices):,} of {one.mesh_size:,} vertices of the {one.words}"
            for one in self.structures
            if one.mesh_size
        ]
        solids = [len(one.indices) for one in self.structures if not one.mesh_size]
        voxels = f"{sum(solids):,} voxels in {len(solids)} structure{'s' * (len(solids) > 1)}"
        return ", ".join([*sheets, *[voxels] * bool(solids)])
