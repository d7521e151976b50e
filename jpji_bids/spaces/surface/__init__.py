"""Vertices of the cortex, and in CIFTI files also the voxels of subcortical structures."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from threading import Lock

import numpy as np
from scipy.sparse import block_diag, csr_array
from scipy.spatial import KDTree

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.names import files_of, parse_name
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.interface import Image, Mismatch, Sampler, Space, transposed_rows
from jpji_bids.spaces.mesh import CORTICES, BrainModels, Mesh, MeshSource, Structure
from jpji_bids.spaces.surface import smoothing
from jpji_bids.spaces.surface.meshes import from_files, write_meshes
from jpji_bids.spaces.volume import Volume, sample
from jpji_bids.spaces.volume.smoothing import FWHM_PER_SIGMA

MESH_CURE = (
    "give the midthickness meshes as --surfaces LEFT RIGHT, or download the standard ones with "
    "`python -m jpji_bids.fetch_atlases`"
)
KERNEL_LOCK = Lock()


@dataclass(frozen=True, eq=False)
class Surface(Space):
    models: BrainModels
    source: MeshSource | None = None
    located_by = "mesh"
    mismatch = Mismatch(
        "brain models",
        "have other brain models",
        "give them the others' with `wb_command -cifti-create-dense-from-template`",
    )

    @property
    def mesh_sizes(self) -> dict[str, int]:
        return {part.name: part.mesh_size for part in self.models.structures if part.mesh_size}

    @property
    def located(self) -> bool:
        return self.mesh_sizes.keys() <= set(CORTICES if self.source else ())

    @property
    def mesh_origin(self) -> str | None:
        return self.source.origin if self.source else None

    def on(self, source: MeshSource | None) -> "Surface":
        return replace(self, source=source)

    def write_mesh(self, files: Transaction, path: Path) -> None:
        if self.source:
            write_meshes(files, path, self.source.load())

    def with_stored_mesh(self, path: Path, origin: str | None) -> "Surface":

        left, right = files_of(path)
        return self.on(from_files(origin, [left], [right]) if origin else None)

    def meshes(self) -> Mapping[str, Mesh]:
        if not self.located:
            raise MissingInput(f"No mesh was found for {self}: {MESH_CURE}.")
        return dict(zip(CORTICES, self.source.load(), strict=True)) if self.source else {}

    def by_structure(self, values: Callable[[Structure], np.ndarray | float | str]) -> np.ndarray:
        """A value for every place, from one for each structure or for each of its places."""
        parts = [(np.asarray(values(part)), len(part.indices)) for part in self.models.structures]
        return np.concatenate([value if value.ndim else value.repeat(count) for value, count in parts])

    def filled(self, maps: np.ndarray) -> np.ndarray:
        """Maps x columns as places x maps."""
        table = np.zeros((self.mask.size, len(np.atleast_2d(maps))), np.float32)
        table[self.mask] = np.atleast_2d(maps).T
        return table

    @abstractmethod
    def write_series(self, files: Transaction, path: Path, data: np.ndarray, step: float) -> None:
        """Time x columns, with `step` seconds between the volumes."""

    def map_names(self, path: Path, count: int, names: Sequence[str]) -> list[str]:
        """Without names, the file's kind and the map's number. XML has no place for control characters."""
        file = parse_name(path)
        words = file.entities.get("desc"), file.entities.get("stat"), file.suffix.removesuffix("s")
        kind = " ".join(filter(None, words))
        names = names or ([kind] if count == 1 else [f"{kind} {number}" for number in range(count)])
        return ["".join(filter(str.isprintable, " ".join(name.split()))) for name in names]

    def structures(self) -> np.ndarray:
        return self.by_structure(lambda part: part.words)[self.mask]

    def on_surface(self) -> np.ndarray:
        return self.by_structure(lambda part: part.mesh_size > 0)[self.mask]

    def matches(self, other: Space) -> bool:
        return type(other) is type(self) and other.models == self.models

    def __str__(self) -> str:
        return str(self.models)

    def unlike(self, usual: Space) -> str:
        if isinstance(usual, Surface) and usual.models != self.models:
            return self.models.unlike(usual.models)
        return f"{self}, as {self.noun}"

    def read(self, image: Image) -> np.ndarray:
        self.require_related(image)
        return super().read(image)

    def require_related(self, image: Image) -> None:
        if isinstance(image.space, Surface):
            sizes = image.space.mesh_sizes
            if any(sizes.get(name, size) != size for name, size in self.mesh_sizes.items()):
                raise BadData(
                    f"{image.path} has {image.space}, but the runs have {self}: give a file on their mesh."
                )
        elif not isinstance(image.space, Volume):
            raise BadData(f"{image.path} has {image.space}, but the runs have {self}: give an image.")
        elif not self.located:
            raise MissingInput(f"{image.path} is a volume, and the vertices have no positions: {MESH_CURE}.")

    def nearest_values(self, image: Image) -> np.ndarray:
        self.require_related(image)
        values = np.nan_to_num(image.only_volume().astype(np.float32))
        everywhere = self.resampled(None)
        if isinstance(image.space, Volume):
            return sample(values, image.space.affine, 0, everywhere.positions())
        return everywhere.interpolated(values, image.space)

    def interpolated(self, values: np.ndarray, other: Space) -> np.ndarray:
        """A volume is sampled at the columns' positions. On one mesh, vertices go by their numbers."""
        if not isinstance(other, Surface):
            return other.sampler(values, smooth=True)(self.positions())

        def taken(structure: Structure) -> np.ndarray | float:
            if not structure.mesh_size:
                return in_voxels(self.models.voxel_positions(structure))
            whole = other.on_mesh(values, structure.name)
            return whole[structure.indices] if len(whole) == structure.mesh_size else 0.0

        in_voxels = other.sampler(values, smooth=False)
        return self.by_structure(taken)[self.mask]

    def on_mesh(self, values: np.ndarray, name: str) -> np.ndarray:
        whole = np.zeros(self.mesh_sizes.get(name, 0), np.float32)
        for part, span in self.models.spans.items():
            if part.mesh_size and part.name == name:
                whole[part.indices] = self.filled(values)[span, 0]
        return whole

    def smooth(self, run: Image, fwhm: float, size: float | None) -> tuple[np.ndarray, Space, np.ndarray]:
        table, valid, brightness = self.usable_table(run)
        if fwhm:
            table = smoothing.smooth_table(table, valid, self.kernel(fwhm / FWHM_PER_SIGMA))
        return transposed_rows(table, np.flatnonzero(valid)), self.within(valid), brightness

    def kernel_mb(self, fwhm: float) -> float:
        parts = self.models.structures if fwhm else ()
        return sum(smoothing.kernel_mb(part, fwhm / FWHM_PER_SIGMA) for part in parts)

    def kernel(self, sigma: float) -> list[smoothing.Patch]:
        with KERNEL_LOCK:  # runs that start together would each make it
            return smoothing.gaussian_kernel(self.models, tuple(self.meshes().items()), sigma)

    def neighbours(self) -> csr_array:
        """They share an edge of the mesh, or a face within one subcortical structure."""
        meshes = self.meshes()
        blocks = []
        for part in self.models.structures:
            if part.mesh_size:
                blocks.append(meshes[part.name].neighbours()[part.indices][:, part.indices])
            else:
                pairs = KDTree(part.indices).query_pairs(1.1, output_type="ndarray").T
                one_way = csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (len(part.indices),) * 2)
                blocks.append(one_way + one_way.T)
        return csr_array(block_diag(blocks, "csr"))[self.stored_places][:, self.stored_places]

    def positions(self) -> np.ndarray:
        meshes = self.meshes()
        parts = [
            meshes[part.name].points[part.indices] if part.mesh_size else self.models.voxel_positions(part)
            for part in self.models.structures
        ]
        return np.concatenate(parts)[self.mask]

    def extents(self) -> np.ndarray:
        areas = {name: mesh.areas() for name, mesh in self.meshes().items()}
        voxel = abs(np.linalg.det(self.voxel_affine()[:3, :3]))
        sizes = self.by_structure(lambda part: areas[part.name][part.indices] if part.mesh_size else voxel)
        return sizes[self.mask]

    def voxel_affine(self) -> np.ndarray:
        return super().voxel_affine() if self.models.affine is None else self.models.affine

    def sampler(self, values: np.ndarray, smooth: bool) -> Sampler:
        """Of the subcortical columns alone, and never smooth: structures must not run into each other."""
        if self.models.affine is None:
            return lambda points: np.zeros(points.shape[:-1], np.float32)
        volume = np.zeros(self.models.shape, np.float32)
        known = self.filled(values)
        for part, span in self.models.spans.items():
            if not part.mesh_size:
                volume[tuple(part.indices.T)] = known[span, 0]
        return partial(sample, volume, self.models.affine, 0)
