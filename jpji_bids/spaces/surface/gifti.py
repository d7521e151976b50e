"""GIFTI files, which come in pairs: the maps or the mesh of the left hemisphere, and of the right."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from nibabel.openers import ImageOpener

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.content import damaged, is_there, require_content
from jpji_bids.files.names import files_of, parse_name
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.interface import Image
from jpji_bids.spaces.mesh import CORTICES, Mesh, Meshes
from jpji_bids.spaces.surface import Surface, SurfaceImage
from jpji_bids.spaces.surface.gifti_parser import MOST_VALUES, MOST_VERTICES, BoundedParser, declared_shape
from jpji_bids.spaces.surface.models import BrainModels, Structure
from jpji_bids.spaces.surface.standard import medial_wall
from jpji_bids.spaces.volume.nifti import MAX_VOLUMES

SIDES, SIDE_FIELD = ("CortexLeft", "CortexRight"), "AnatomicalStructurePrimary"
LARGEST_LABEL = 2**24  # that float32 holds exactly
SWAPPED_MM = 20.0


@dataclass(frozen=True)
class Header:
    vertices: int
    volumes: int
    fields: dict[str, str]
    labels: dict[int, str]


@dataclass(frozen=True, eq=False)
class GiftiPair(SurfaceImage):
    renumbered: Mapping[int, int]  # the right hemisphere's labels that mean something else on the left

    def table(self) -> np.ndarray:
        table = np.empty((self.space.mask.size, self.volumes), np.float32)
        for path, span in zip(files_of(self.path), self.space.models.spans.values(), strict=True):
            arrays = [array.data for array in load(path).darrays]
            try:
                table[span] = np.vstack([array.T for array in arrays]).reshape(table[span].T.shape).T
            except (ValueError, AttributeError) as error:
                raise damaged(path, "its arrays are not those that its header promises") from error
        for key, new in self.renumbered.items():
            table[span][table[span] == key] = new
        return table


@dataclass(frozen=True, eq=False)
class Gifti(Surface):
    extension = ".func.gii"
    noun = "vertices"

    def brain_mask(self, run: Image, skull_stripped: bool) -> np.ndarray:
        """Unlike a CIFTI file, a hemisphere has a row for every vertex, and often numbers in all."""
        template, meshes = (
            parse_name(run.path).entities.get("space", ""),
            self.meshes() if self.located else {},
        )
        return self.each(lambda one: ~medial_wall(template, one, meshes.get(one.name)))

    def write(self, files: Transaction, path: Path, maps: np.ndarray, names: Sequence[str] = ()) -> None:
        fields = [{"Name": name} for name in self.map_names(path, len(np.atleast_2d(maps)), names)]
        self.write_arrays(files, path, maps, "NIFTI_INTENT_NONE", fields)

    def write_series(self, files: Transaction, path: Path, data: np.ndarray, step: float) -> None:
        fields = [{"TimeStep": f"{1000 * step:g}"}] * len(data)
        self.write_arrays(files, path, data, "NIFTI_INTENT_TIME_SERIES", fields)

    def write_arrays(
        self, files: Transaction, path: Path, maps: np.ndarray, intent: str, fields: Sequence[dict]
    ) -> None:
        table = self.filled(maps)
        for own, side, span in zip(files_of(path), SIDES, self.models.spans.values(), strict=True):
            pairs = zip(table[span].T, fields, strict=True)
            save(files, own, side, (GiftiDataArray(values, intent, meta=meta) for values, meta in pairs))


def save(files: Transaction, path: Path, side: str, arrays: Iterable[GiftiDataArray]) -> None:
    with files.open(path) as file:
        file.write(GiftiImage(meta=GiftiMetaData({SIDE_FIELD: side}), darrays=list(arrays)).to_bytes())


def load(path: Path) -> GiftiImage:
    if ".gii" not in path.name.lower():
        raise BadData(f"{path} is not a GIFTI file: convert it, as with mris_convert.")
    parser = BoundedParser(path)
    try:
        with ImageOpener(str(path)) as file:
            parser.parse(fptr=file)
        if parser.img is None:
            raise ValueError("it holds no GIFTI image")
    except Exception as error:  # nibabel raises many kinds on a broken file
        raise damaged(path, error) from error
    return parser.img


@lru_cache(maxsize=4)
def whole_hemispheres(*sizes: int) -> BrainModels:
    return BrainModels(
        tuple(Structure(name, np.arange(n), n) for name, n in zip(CORTICES, sizes, strict=True))
    )


def open_gifti(path: Path) -> GiftiPair:
    """The pair, by the name of either hemisphere."""
    paths = files_of(path)
    if len(paths) == 1:
        raise BadData(f"{path} is one hemisphere: name it and the other alike, with hemi-L and hemi-R.")
    for own, side in zip(paths, ("left", "right"), strict=True):
        if not is_there(own):
            raise MissingInput(f"{path} lacks its {side} hemisphere: add {own.name}, or leave it out.")
        require_content(own)
    left, right = (read_header(own, side) for own, side in zip(paths, SIDES, strict=True))
    if left.volumes != right.volumes:
        raise BadData(
            f"{paths[0]} has {left.volumes} volumes, its right hemisphere {right.volumes}: copy both again."
        )
    models = whole_hemispheres(left.vertices, right.vertices)
    step = left.fields.get("TimeStep", "")
    seconds = float(step) if step.replace(".", "", 1).isdecimal() else 0.0  # or milliseconds
    clashing = [key for key, name in right.labels.items() if key > 0 and left.labels.get(key, name) != name]
    renumbered = {key: LARGEST_LABEL - number for number, key in enumerate(clashing)}
    labels = {renumbered.get(key, key): name for key, name in right.labels.items()} | left.labels
    space = Gifti(np.ones(models.size, bool), models)
    return GiftiPair(paths[0], space, left.volumes, seconds, "", renumbered, labels=labels)


def read_header(path: Path, side: str) -> Header:
    """From the start and the end of the file: nibabel would unpack all of it."""
    try:
        with path.open("rb") as file:
            events = iterparse(file, ("start", "end"))
            root: Element = next(events)[1]
            first = next(one for event, one in events if (event, one.tag) == ("end", "DataArray"))
            file.seek(max(0, file.seek(0, os.SEEK_END) - 256))
            if b"</GIFTI>" not in file.read():
                raise ValueError("it ends early")
        vertices, columns, *_ = *declared_shape(first.attrib), 1
        volumes = int(root.attrib["NumberOfDataArrays"]) * columns
        entries = [*root.iterfind("MetaData/MD"), *first.iter("MD")]
        labels = {int(one.get("Key") or one.attrib["Index"]): one.text or "" for one in root.iter("Label")}
        if not 1 <= volumes <= MAX_VOLUMES or vertices > MOST_VERTICES or volumes * vertices > MOST_VALUES:
            raise ValueError(f"it claims {volumes} volumes of {vertices} vertices")
    except (OSError, LookupError, ValueError, ParseError, StopIteration) as error:
        raise damaged(path, str(error) or "it holds no data") from error
    if first.get("Intent") in ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE", "NIFTI_INTENT_NODE_INDEX"):
        raise BadData(f"{path} holds a mesh or a list of vertices: give a file with a value at every vertex.")
    fields = {one.findtext("Name", "").strip(): one.findtext("Value", "").strip() for one in entries}
    require_side(path, fields, side)
    return Header(vertices, volumes, fields, labels)


def require_side(path: Path, fields: dict[str, str], side: str) -> None:
    if (stated := fields.get(SIDE_FIELD)) in SIDES and stated != side:
        raise BadData(f"{path} stands for {side}, but says that it is {stated}: check which file is which.")


def read_mesh(path: Path, side: str, folded: bool = True) -> Mesh:
    require_content(path)
    mesh, fields = parse_mesh(path, path.stat().st_mtime_ns)
    require_side(path, fields, side)
    if folded and (kind := fields.get("GeometricType")) in ("Inflated", "VeryInflated", "Spherical", "Flat"):
        raise BadData(
            f"{path} is a mesh of the type {kind}, whose distances and positions are not the brain's: "
            "give the midthickness."
        )
    return mesh


@lru_cache(maxsize=8)
def parse_mesh(path: Path, modified: int) -> tuple[Mesh, dict[str, str]]:
    image = load(path)
    points, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if len(points) != 1 or len(faces) != 1:
        raise BadData(f"{path} holds no mesh of points and triangles: give a .surf.gii file.")
    mesh = Mesh(np.asarray(points[0].data, float), np.asarray(faces[0].data, int))
    is_shaped = mesh.points.shape[1:] == mesh.faces.shape[1:] == (3,) and mesh.faces.size
    if not (
        is_shaped and np.isfinite(mesh.points).all() and np.isin(mesh.faces, range(len(mesh.points))).all()
    ):
        raise damaged(path, "its points or triangles are not valid")
    return mesh, dict(image.meta) | dict(points[0].meta)


def read_meshes(left: Sequence[Path], right: Sequence[Path]) -> Meshes:
    """Each side is the mean of its files: the midthickness, or the white and the pial surface."""
    pair = []
    for paths, side in zip((left, right), SIDES, strict=True):
        first, *rest = (read_mesh(path, side) for path in paths)
        if any(one.points.shape != first.points.shape for one in rest):
            raise BadData(
                f"{paths[0]} and {paths[1]} have different vertices: give the meshes as --surfaces."
            )
        pair.append(
            Mesh(np.mean([one.points for one in (first, *rest)], axis=0), first.faces) if rest else first
        )
    if pair[0].points[:, 0].mean() > pair[1].points[:, 0].mean() + SWAPPED_MM:
        raise BadData(f"{left[0]} lies to the right of {right[0]}: give the left hemisphere first.")
    return pair[0], pair[1]


def write_meshes(files: Transaction, path: Path, meshes: Meshes) -> None:
    for own, side, mesh in zip(files_of(path), SIDES, meshes, strict=True):
        fields = {SIDE_FIELD: side, "GeometricType": "Anatomical"}
        points = GiftiDataArray(mesh.points.astype(np.float32), "NIFTI_INTENT_POINTSET", meta=fields)
        save(files, own, side, [points, GiftiDataArray(mesh.faces.astype(np.int32), "NIFTI_INTENT_TRIANGLE")])
