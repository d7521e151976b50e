"""Dense CIFTI-2 files: a NIfTI-2 header, XML that describes the two axes, and a row for each place.

The XML is handled here, and tested against nibabel and Workbench. nibabel is many times slower at it, in
each of a study's thousands of files, and refuses some of the HCP's for their unused voxel sizes.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

import nibabel as nib
import numpy as np

from jpji_bids.errors import BadData
from jpji_bids.files.content import damaged
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.surface import Surface, SurfaceImage
from jpji_bids.spaces.surface.models import BrainModels, Structure
from jpji_bids.spaces.volume.nifti import MAX_VOLUMES, MAX_VOXELS

HEADER_BYTES = 544
CIFTI_EXTENSION = 32
INDEX, STRUCTURE, MODEL = "CIFTI_INDEX_TYPE_", "CIFTI_STRUCTURE_", "CIFTI_MODEL_TYPE_"
SERIES_INTENT, SCALAR_INTENT = (3002, "ConnDenseSeries"), (3006, "ConnDenseScalar")
TRANSFORM = "TransformationMatrixVoxelIndicesIJKtoXYZ"


@dataclass(frozen=True, eq=False)
class CiftiImage(SurfaceImage):
    header: nib.Nifti2Header

    def table(self) -> np.ndarray:
        return read_matrix(self.path, self.header)


@dataclass(frozen=True, eq=False)
class Cifti(Surface):
    extension = ".dscalar.nii"
    noun = "greyordinates"

    def write(self, files: Transaction, path: Path, maps: np.ndarray, names: Sequence[str] = ()) -> None:
        table, axis = self.filled(maps), axis_element(0, "SCALARS")
        for name in self.map_names(path, table.shape[1], names):
            SubElement(SubElement(axis, "NamedMap"), "MapName").text = name
        with files.open(path) as file:
            write_cifti(file, table, axis, self.models, SCALAR_INTENT)

    def write_series(self, files: Transaction, path: Path, data: np.ndarray, step: float) -> None:
        axis = axis_element(0, "SERIES", NumberOfSeriesPoints=len(data), SeriesStart=0, SeriesStep=step)
        axis.attrib |= {"SeriesExponent": "0", "SeriesUnit": "SECOND"}
        with files.open(path) as file:
            write_cifti(file, self.filled(data), axis, self.models, SERIES_INTENT)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, ValueError, OverflowError, ParseError, struct.error) as error:
        raise damaged(path, error) from error


def open_cifti(path: Path) -> CiftiImage:
    with reading(path):
        header, axes, kinds = read_axes(path)
        require_dense(path, kinds)
        models = read_models(tostring(axes[1]))
        volumes, step = count_volumes(path, header, models.size), time_step(axes[0])
        labels = {int(one.attrib["Key"]): one.text or "" for one in axes[0].iterfind(".//Label")}
    space = Cifti(np.ones(models.size, bool), models)
    return CiftiImage(path, space, volumes, step, "sec", header, labels=labels)


def read_axes(path: Path) -> tuple[nib.Nifti2Header, list[Element], list[str]]:
    """The header, the XML of each axis, and what each runs over, such as SERIES."""
    with path.open("rb") as file:
        header, xml = read_header(file, path.stat().st_size)
    elements = fromstring(xml).iterfind("Matrix/MatrixIndicesMap")
    by_number = {int(n): one for one in elements for n in one.attrib["AppliesToMatrixDimension"].split(",")}
    axes = [by_number[n] for n in range(len(by_number))]
    return header, axes, [one.attrib["IndicesMapToDataType"].removeprefix(INDEX) for one in axes]


def count_volumes(path: Path, header: nib.Nifti2Header, places: int) -> int:
    """Raises a ValueError if the header does not fit the places or the file."""
    volumes = int(header["dim"][5])
    if header["dim"][6] != places or not 1 <= volumes <= MAX_VOLUMES:
        raise ValueError(f"its header has the shape {header['dim'][5:7]}, for {places} places")
    if header.get_data_dtype().kind not in "fiu":
        raise ValueError("it does not hold real numbers")
    expected = header.get_data_offset() + volumes * places * header.get_data_dtype().itemsize
    if path.stat().st_size < expected:
        raise ValueError(f"{path.stat().st_size:,} bytes cannot hold the {expected:,} that it promises")
    return volumes


def time_step(axis: Element) -> float:
    return float(axis.get("SeriesStep", 0)) * 10.0 ** int(axis.get("SeriesExponent", 0))


def read_matrix(path: Path, header: nib.Nifti2Header) -> np.ndarray:
    """Places x volumes, as float32."""
    shape = int(header["dim"][6]), int(header["dim"][5])
    with reading(path):
        raw = np.fromfile(path, header.get_data_dtype(), np.prod(shape), offset=header.get_data_offset())
        table = raw.reshape(shape).astype(np.float32, copy=False)
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        table *= slope
        table += intercept or 0
    return table


def read_header(file: IO[bytes], size: int) -> tuple[nib.Nifti2Header, bytes]:
    block = file.read(HEADER_BYTES)
    if len(block) < HEADER_BYTES or block[4:7] != b"n+2":
        raise ValueError("it has no CIFTI-2 header")
    header = nib.Nifti2Header(block[:540], check=False)
    while file.tell() + 8 <= min(header.get_data_offset(), size):
        length, code = struct.unpack(f"{header.endianness}2i", file.read(8))
        content = file.read(min(max(length - 8, 0), size))
        if code == CIFTI_EXTENSION:
            return header, content.rstrip(b"\0")
    raise ValueError("its header describes no brain models")


def require_dense(path: Path, kinds: list[str]) -> None:
    if "PARCELS" in kinds:
        raise BadData(
            f"{path} is parcellated: give the dense file that it was made from. Parcels are read from time "
            "series that are named like sub-01_task-rest_seg-Glasser_timeseries.ptseries.nii."
        )
    if kinds[1:] != ["BRAIN_MODELS"] or kinds[0] not in ("SERIES", "SCALARS", "LABELS"):
        raise BadData(
            f"{path} has the axes {' x '.join(kinds).lower()}, and not time or maps x brain_models: give a "
            "dtseries, dscalar or dlabel file."
        )
    if path.name.lower().endswith(".dtseries.nii") and kinds[0] != "SERIES":
        raise BadData(
            f"{path} holds maps ({kinds[0].lower()}), not a time series: replace it, or leave the run out."
        )


@lru_cache(maxsize=4)
def read_models(xml: bytes) -> BrainModels:
    """All the files of a study share the one result."""
    axis, structures, offset = fromstring(xml), [], 0
    shape = tuple(
        int(n) for one in axis.iterfind("Volume") for n in one.attrib["VolumeDimensions"].split(",")
    )
    for model in sorted(axis.iterfind("BrainModel"), key=lambda one: int(one.attrib["IndexOffset"])):
        name, is_sheet = model.attrib["BrainStructure"], model.attrib["ModelType"] == MODEL + "SURFACE"
        mesh_size = int(model.attrib["SurfaceNumberOfVertices"]) if is_sheet else 0
        indices = np.array(
            model.findtext("VertexIndices" if is_sheet else "VoxelIndicesIJK", "").split(), int
        )
        indices, limits = (indices, (mesh_size,)) if is_sheet else (indices.reshape(-1, 3), shape)
        stated = int(model.attrib["IndexOffset"]), int(model.attrib["IndexCount"])
        is_inside = (
            indices.min() >= 0 and np.all(indices < limits) and np.prod(limits, dtype=float) <= MAX_VOXELS
        )
        if stated != (offset, len(np.unique(indices, axis=0))) or len(indices) != stated[1] or not is_inside:
            raise ValueError(f"the indices of {name} are not valid")
        structures.append(Structure(name.removeprefix(STRUCTURE), indices, mesh_size))
        offset += len(indices)
    if all(one.mesh_size for one in structures):
        return BrainModels(tuple(structures))
    (transform,) = axis.iterfind(f"Volume/{TRANSFORM}")
    affine = np.array((transform.text or "").split(), float).reshape(4, 4)
    affine[:3] *= 10.0 ** (int(transform.attrib["MeterExponent"]) + 3)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise ValueError("its affine is not valid")
    return BrainModels(tuple(structures), shape, affine)


def axis_element(dimension: int, kind: str, **more: object) -> Element:
    fields = {"AppliesToMatrixDimension": dimension, "IndicesMapToDataType": INDEX + kind} | more
    return Element("MatrixIndicesMap", {key: str(value) for key, value in fields.items()})


def as_lines(numbers: np.ndarray) -> str:
    return "\n".join(" ".join(map(str, row)) for row in np.atleast_2d(numbers).tolist())


@lru_cache(maxsize=1)
def models_element(models: BrainModels) -> Element:
    axis = axis_element(1, "BRAIN_MODELS")
    if models.affine is not None:
        volume = SubElement(axis, "Volume", VolumeDimensions=",".join(map(str, models.shape)))
        SubElement(volume, TRANSFORM, MeterExponent="-3").text = as_lines(models.affine)
    for one, span in models.spans.items():
        model = SubElement(axis, "BrainModel", IndexOffset=str(span.start), IndexCount=str(len(one.indices)))
        model.set("BrainStructure", STRUCTURE + one.name)
        model.set("ModelType", MODEL + ("SURFACE" if one.mesh_size else "VOXELS"))
        if one.mesh_size:
            model.set("SurfaceNumberOfVertices", str(one.mesh_size))
        SubElement(model, "VertexIndices" if one.mesh_size else "VoxelIndicesIJK").text = as_lines(
            one.indices
        )
    return axis


def write_cifti(
    file: IO[bytes], table: np.ndarray, axis: Element, models: BrainModels, intent: tuple[int, str]
) -> None:
    root = Element("CIFTI", Version="2")
    SubElement(root, "Matrix").extend([axis, models_element(models)])
    header = nib.Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, *table.shape[::-1]))
    header.set_data_dtype(np.float32)
    header.set_intent(intent[0], name=intent[1])
    header.extensions.append(nib.nifti1.Nifti1Extension(CIFTI_EXTENSION, tostring(root)))
    header.write_to(file)
    file.write(table.data)
