"""CIFTI-2 files, which nibabel parses and builds.

For 91k greyordinates it takes 0.25 s to parse a header and 0.4 s to build one. A study has thousands of
files with few different headers, so those are cached.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel import cifti2
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from jpji_bids.errors import BadData
from jpji_bids.files.content import damaged
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.interface import TableImage
from jpji_bids.spaces.mesh import BrainModels, Structure
from jpji_bids.spaces.surface import Surface
from jpji_bids.spaces.volume.nifti import MAX_VOLUMES, MAX_VOXELS

INDEX, STRUCTURE = "CIFTI_INDEX_TYPE_", "CIFTI_STRUCTURE_"
CACHED_HEADERS = 16
NIBABEL_ERRORS = (ExpatError, HeaderDataError, WrapStructError, cifti2.Cifti2HeaderError)


@dataclass(frozen=True)
class Axes:
    """What a header says of the time points or maps, and of the places."""

    kinds: list[str]  # such as SERIES and BRAIN_MODELS
    time_step: float  # 0 for maps
    labels: dict[int, str]  # of an atlas
    parcels: list[str]
    models: BrainModels | None


@dataclass(frozen=True, eq=False)
class CiftiImage(TableImage):
    data: ArrayProxy

    def table(self) -> np.ndarray:
        return read_cifti_data(self.path, self.data)


@dataclass(frozen=True, eq=False)
class Cifti(Surface):
    extension = ".dscalar.nii"
    noun = "greyordinates"

    def write(self, files: Transaction, path: Path, maps: np.ndarray, names: Sequence[str] = ()) -> None:
        table = self.filled(maps)
        header = _header_of_maps(tuple(self.map_names(path, table.shape[1], names)), self.models)
        _write(files, path, header, table)

    def write_series(self, files: Transaction, path: Path, data: np.ndarray, step: float) -> None:
        header = _header(cifti2.SeriesAxis(0, step, len(data)), self.models, "ConnDenseSeries")
        _write(files, path, header, self.filled(data))


def open_cifti(path: Path) -> CiftiImage:
    axes, data = read_cifti_header(path)
    if "PARCELS" in axes.kinds:
        raise BadData(
            f"{path} is parcellated: give the dense file that it was made from. Parcels are read from time "
            "series that are named like sub-01_task-rest_seg-Glasser_timeseries.ptseries.nii."
        )
    if axes.models is None or axes.kinds[0] not in ("SERIES", "SCALARS", "LABELS"):
        raise BadData(
            f"{path} has the axes {' x '.join(axes.kinds).lower()}, and not time or maps x brain_models: "
            "give a dtseries, dscalar or dlabel file."
        )
    if path.name.lower().endswith(".dtseries.nii") and axes.kinds[0] != "SERIES":
        raise BadData(f"{path} holds maps, not a time series: replace it, or leave the run out.")
    space = Cifti(np.ones(axes.models.size, bool), axes.models)
    return CiftiImage(path, space, data.shape[4], axes.time_step, "sec", data, labels=axes.labels)


def read_cifti_header(path: Path) -> tuple[Axes, ArrayProxy]:
    """With the data, not yet read. The header must fit the places and the file's length."""
    with _reading(path):
        with path.open("rb") as file:
            header = nib.Nifti2Header.from_fileobj(file, check=False)
        found = [part for part in header.extensions if isinstance(part, cifti2.Cifti2Extension)]
        if not found:
            raise ValueError("it has no CIFTI-2 header")
        axes = _parse_axes(found[0].content)
        data = ArrayProxy(path, header, mmap=False)
        places = axes.models.size if axes.models else len(axes.parcels)
        is_too_long = "SERIES" in axes.kinds and data.shape[4] > MAX_VOLUMES
        if places and (data.shape[5:] != (places,) or is_too_long):
            raise ValueError(f"its header has the shape {data.shape[4:]}, for {places} places")
        if data.dtype.kind not in "fiu" or min(data.shape) < 1:
            raise ValueError("it does not hold real numbers")
        expected = data.offset + np.prod(data.shape, dtype=float) * data.dtype.itemsize
        if (size := path.stat().st_size) < expected:
            raise ValueError(f"{size:,} bytes cannot hold the {expected:,.0f} that it promises")
    return axes, data


def read_cifti_data(path: Path, data: ArrayProxy) -> np.ndarray:
    """Places x volumes, as float32."""
    with _reading(path):
        return np.require(np.asarray(data, np.float32)[0, 0, 0, 0].T, requirements=["C", "W"])


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, ValueError, TypeError, OverflowError, *NIBABEL_ERRORS) as error:
        raise damaged(path, error) from error


@lru_cache(maxsize=CACHED_HEADERS)
def _parse_axes(xml: bytes) -> Axes:
    matrix = cifti2.Cifti2Extension.from_bytes(xml).get_object().matrix
    maps = [matrix.get_index_map(axis) for axis in sorted(matrix.mapped_indices)]
    kinds = [axis.indices_map_to_data_type.removeprefix(INDEX) for axis in maps]
    tables = (named.label_table for named in maps[0].named_maps if named.label_table)
    return Axes(
        kinds,
        (maps[0].series_step or 0) * 10.0 ** (maps[0].series_exponent or 0),
        {key: label.label or "" for table in tables for key, label in table.items()},
        [parcel.name for parcel in maps[-1].parcels],
        _brain_models(maps[1]) if kinds[1:] == ["BRAIN_MODELS"] else None,
    )


def _brain_models(axis: cifti2.Cifti2MatrixIndicesMap) -> BrainModels:
    """nibabel does not check that the indices are distinct, and inside their mesh or grid."""
    shape = tuple(axis.volume.volume_dimensions) if axis.volume else ()
    structures = []
    offset = 0
    for model in sorted(axis.brain_models, key=lambda model: model.index_offset):
        mesh_size = model.surface_number_of_vertices if model.model_type.endswith("SURFACE") else 0
        indices = np.array(list(model.vertex_indices if mesh_size else model.voxel_indices_ijk))
        limits = (mesh_size,) if mesh_size else shape
        is_inside = np.all((indices >= 0) & (indices < limits)) and np.prod(limits, dtype=float) <= MAX_VOXELS
        counts = {model.index_count, len(indices), len(np.unique(indices, axis=0))}
        if model.index_offset != offset or len(counts) > 1 or not is_inside:
            raise ValueError(f"the indices of {model.brain_structure} are not valid")
        structures.append(Structure(model.brain_structure.removeprefix(STRUCTURE), indices, mesh_size))
        offset += len(indices)
    if all(structure.mesh_size for structure in structures):
        return BrainModels(tuple(structures))
    transform = axis.volume.transformation_matrix_voxel_indices_ijk_to_xyz
    affine = np.array(transform.matrix, float)
    affine[:3] *= 10.0 ** (transform.meter_exponent + 3)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise ValueError("its affine is not valid")
    return BrainModels(tuple(structures), shape, affine)


@lru_cache(maxsize=CACHED_HEADERS)
def _header_of_maps(names: tuple[str, ...], models: BrainModels) -> nib.Nifti2Header:
    return _header(cifti2.ScalarAxis(names), models, "ConnDenseScalar")


def _header(rows: cifti2.Axis, models: BrainModels, intent: str) -> nib.Nifti2Header:
    grid = {"affine": models.affine, "volume_shape": models.shape}
    first, *others = (
        cifti2.BrainModelAxis.from_surface(part.indices, part.mesh_size, STRUCTURE + part.name)
        if part.mesh_size
        else cifti2.BrainModelAxis(STRUCTURE + part.name, voxel=part.indices, **grid)
        for part in models.structures
    )
    xml = cifti2.Cifti2Header.from_axes((rows, sum(others, first))).to_xml()
    header = nib.Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, len(rows), models.size))
    header.set_data_dtype(np.float32)
    header.set_intent(intent, name=intent)
    header.extensions.append(cifti2.Cifti2Extension.from_bytes(xml))
    return header


def _write(files: Transaction, path: Path, header: nib.Nifti2Header, table: np.ndarray) -> None:
    with files.open(path) as file:
        header.copy().write_to(file)
        file.write(table.data)
