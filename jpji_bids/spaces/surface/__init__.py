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
from jpji_bids.spaces.interface import Image, Mismatch, Sampler, Space, TableImage
from jpji_bids.spaces.mesh import CORTICES, Mesh, MeshSource
from jpji_bids.spaces.surface import smoothing
from jpji_bids.spaces.surface.models import BrainModels, Structure
from jpji_bids.spaces.volume import Volume, sample
from jpji_bids.spaces.volume.smoothing import FWHM_PER_SIGMA

MESH_CURE = (
    "give the midthickness meshes as --surfaces LEFT RIGHT, or download the standard ones with "
    "`python -m jpji_bids.fetch_atlases`"
)

LAST_KERNEL: dict[tuple, list[smoothing.Patch]] = {}  # the next run mostly needs the same
KERNEL_LOCK = Lock()


@dataclass(frozen=True, eq=False)
class SurfaceImage(TableImage):
    space: "Surface"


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
        return {one.name: one.mesh_size for one in self.models.structures if one.mesh_size}

    @property
    def located(self) -> bool:
        return self.mesh_sizes.keys() <= set(CORTICES if self.source else ())

    @property
    def mesh_origin(self) -> str | None:
        return self.source.origin if self.source else None

    def on(self, source: MeshSource | None) -> "Surface":
        return replace(self, source=source)

    def write_mesh(self, files: Transaction, path: Path) -> None:
        from jpji_bids.spaces.surface.gifti import write_meshes  # which imports this module

        if self.source:
            write_meshes(files, path, self.source.load())

    def with_stored_mesh(self, path: Path, origin: str | None) -> "Surface":
        from jpji_bids.spaces.surface.meshes import from_files

        left, right = files_of(path)
        return self.on(from_files(origin, [left], [right]) if origin else None)

    def meshes(self) -> Mapping[str, Mesh]:
        if not self.located:
            raise MissingInput(f"No mesh was found for {self}: {MESH_CURE}.")
        return dict(zip(CORTICES, self.source.load(), strict=True)) if self.source else {}

    def each(self, values: Callable[[Structure], np.ndarray | float | str]) -> np.ndarray:
        """A value for every place, from one for each structure or for each of its places."""
        parts = [(np.asarray(values(one)), len(one.indices)) for one in self.models.structures]
        return np.concatenate([own if own.ndim else own.repeat(count) for own, count in parts])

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
        entities, kind = (name := parse_name(path)).entities, name.suffix.removesuffix("s")
        kind = " ".join(filter(None, [entities.get("desc"), entities.get("stat"), kind]))
        names = names or ([kind] if count == 1 else [f"{kind} {number}" for number in range(count)])
        return ["".join(filter(str.isprintable, " ".join(one.split()))) for one in names]

    def structures(self) -> np.ndarray:
        return self.each(lambda one: one.words)[self.mask]

    def on_surface(self) -> np.ndarray:
        return self.each(lambda one: one.mesh_size > 0)[self.mask]

    def matches(self, other: Space) -> bool:
        return type(other) is type(self) and other.models.checksum == self.models.checksum

    def __str__(self) -> str:
        return str(self.models)

    def unlike(self, usual: Space) -> str:
        if isinstance(usual, Surface) and usual.models.checksum != self.models.checksum:
            return self.models.unlike(usual.models)
        return f"{self}, as {self.noun}"

    def read(self, image: Image) -> np.ndarray:
        if isinstance(image, TableImage) and image.space.matches(self):
            return smoothing.columns_of(image.table(), self.stored_places)
        self.require_related(image)
        return super().read(image)

    def require_related(self, image: Image) -> None:
        if isinstance(image.space, Surface):
            theirs = image.space.mesh_sizes
            if any(theirs.get(name, size) != size for name, size in self.mesh_sizes.items()):
                raise BadData(
                    f"{image.path} has {image.space}, but the runs have {self}: give a file on their mesh."
                )
        elif not isinstance(image.space, Volume):
            raise BadData(f"{image.path} has {image.space}, but the runs have {self}: give an image.")
        elif not self.located:
            raise MissingInput(f"{image.path} is a volume, and the vertices have no positions: {MESH_CURE}.")

    def nearest_values(self, image: Image) -> np.ndarray:
        self.require_related(image)
        values, everywhere = np.nan_to_num(image.only_volume().astype(np.float32)), self.resampled(None)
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
        return self.each(taken)[self.mask]

    def on_mesh(self, values: np.ndarray, name: str) -> np.ndarray:
        whole = np.zeros(self.mesh_sizes.get(name, 0), np.float32)
        for one, span in self.models.spans.items():
            if one.mesh_size and one.name == name:
                whole[one.indices] = self.filled(values)[span, 0]
        return whole

    def smooth(self, run: Image, fwhm: float, size: float | None) -> tuple[np.ndarray, Space, np.ndarray]:
        table, valid, brightness = self.usable_table(run)
        if fwhm:
            table = smoothing.smooth_table(table, valid, self.kernel(fwhm / FWHM_PER_SIGMA))
        return smoothing.columns_of(table, np.flatnonzero(valid)), self.within(valid), brightness

    def kernel_mb(self, fwhm: float) -> float:
        sizes = ((len(one.indices), one.mesh_size) for one in self.models.structures)
        return sum(smoothing.kernel_mb(*own, fwhm / FWHM_PER_SIGMA) for own in sizes) if fwhm else 0.0

    def kernel(self, sigma: float) -> list[smoothing.Patch]:
        meshes = self.meshes()
        key = sigma, self.models.checksum, *meshes.values()
        with KERNEL_LOCK:
            if key not in LAST_KERNEL:
                LAST_KERNEL.clear()
                LAST_KERNEL[key] = [
                    patch
                    for one, span in self.models.spans.items()
                    for patch in (
                        smoothing.vertex_patches(meshes[one.name], one.indices, span.start, sigma)
                        if one.mesh_size
                        else smoothing.voxel_patches(self.models.voxel_positions(one), span.start, sigma)
                    )
                ]
            return LAST_KERNEL[key]

    def neighbours(self) -> csr_array:
        """They share an edge of the mesh, or a face within one subcortical structure."""
        meshes, blocks = self.meshes(), []
        for one in self.models.structures:
            if one.mesh_size:
                blocks.append(meshes[one.name].neighbours()[one.indices][:, one.indices])
            else:
                pairs = KDTree(one.indices).query_pairs(1.1, output_type="ndarray").T
                one_way = csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (len(one.indices),) * 2)
                blocks.append(one_way + one_way.T)
        return csr_array(block_diag(blocks, "csr"))[self.stored_places][:, self.stored_places]

    def positions(self) -> np.ndarray:
        meshes, in_grid = self.meshes(), self.models.voxel_positions
        places = self.each(
            lambda one: meshes[one.name].points[one.indices] if one.mesh_size else in_grid(one)
        )
        return places[self.mask]

    def extents(self) -> np.ndarray:
        meshes, affine = self.meshes(), self.models.affine
        voxel = 0.0 if affine is None else abs(np.linalg.det(affine[:3, :3]))
        sizes = self.each(lambda one: meshes[one.name].areas()[one.indices] if one.mesh_size else voxel)
        return sizes[self.mask]

    def voxel_affine(self) -> np.ndarray:
        return super().voxel_affine() if self.models.affine is None else self.models.affine

    def sampler(self, values: np.ndarray, smooth: bool) -> Sampler:
        """Of the subcortical columns alone, and never smooth: structures must not run into each other."""
        if self.models.affine is None:
            return lambda points: np.zeros(points.shape[:-1], np.float32)
        volume, known = np.zeros(self.models.shape, np.float32), self.filled(values)
        for one, span in self.models.spans.items():
            if not one.mesh_size:
                volume[tuple(one.indices.T)] = known[span, 0]
        return partial(sample, volume, self.models.affine, 0)
