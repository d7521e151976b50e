"""Pairs of GIFTI files, with the maps or time series of the left hemisphere and of the right."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np
from nibabel.gifti import GiftiDataArray

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.content import damaged, is_there, require_content
from jpji_bids.files.names import files_of, parse_name
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.interface import Image, TableImage
from jpji_bids.spaces.mesh import CORTICES
from jpji_bids.spaces.surface import Surface
from jpji_bids.spaces.surface.gifti_parser import (
    GIFTI_VALUE_LIMIT,
    MOST_VERTICES,
    SIDES,
    declared_shape,
    load_gifti,
    require_side,
    save_gifti,
)
from jpji_bids.spaces.surface.meshes import write_meshes  # noqa: F401
from jpji_bids.spaces.surface.models import BrainModels, Structure
from jpji_bids.spaces.surface.standard import medial_wall
from jpji_bids.spaces.volume.nifti import MAX_VOLUMES

LARGEST_LABEL = 2**24  # that float32 holds exactly


@dataclass(frozen=True)
class GiftiHeader:
    vertices: int
    volumes: int
    fields: dict[str, str]
    labels: dict[int, str]


@dataclass(frozen=True, eq=False)
class GiftiPair(TableImage):
    space: Surface
    renumbered: Mapping[int, int]  # the right hemisphere's labels that mean something else on the left

    def table(self) -> np.ndarray:
        table = np.empty((self.space.mask.size, self.volumes), np.float32)
        for path, span in zip(files_of(self.path), self.space.models.spans.values(), strict=True):
            arrays = [array.data for array in load_gifti(path).darrays]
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
        template = parse_name(run.path).entities.get("space", "")
        meshes = self.meshes() if self.located else {}
        return self.by_structure(lambda cortex: ~medial_wall(template, cortex, meshes.get(cortex.name)))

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
        for file, side, span in zip(files_of(path), SIDES, self.models.spans.values(), strict=True):
            pairs = zip(table[span].T, fields, strict=True)
            save_gifti(files, file, side, (GiftiDataArray(row, intent, meta=meta) for row, meta in pairs))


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
    for file, side in zip(paths, ("left", "right"), strict=True):
        if not is_there(file):
            raise MissingInput(f"{path} lacks its {side} hemisphere: add {file.name}, or leave it out.")
        require_content(file)
    left, right = (read_gifti_header(file, side) for file, side in zip(paths, SIDES, strict=True))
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


def read_gifti_header(path: Path, side: str) -> GiftiHeader:
    """From the start and the end of the file. nibabel would unpack all of it, which takes seconds."""
    try:
        with path.open("rb") as file:
            events = iterparse(file, ("start", "end"))
            root: Element = next(events)[1]
            first = next(node for event, node in events if (event, node.tag) == ("end", "DataArray"))
            file.seek(max(0, file.seek(0, os.SEEK_END) - 256))
            if b"</GIFTI>" not in file.read():
                raise ValueError("it ends early")
        vertices, columns, *_ = *declared_shape(first.attrib), 1
        volumes = int(root.attrib["NumberOfDataArrays"]) * columns
        entries = [*root.iterfind("MetaData/MD"), *first.iter("MD")]
        labels = {int(tag.get("Key") or tag.attrib["Index"]): tag.text or "" for tag in root.iter("Label")}
        if not 1 <= volumes <= min(MAX_VOLUMES, GIFTI_VALUE_LIMIT / vertices) or vertices > MOST_VERTICES:
            raise ValueError(f"it claims {volumes} volumes of {vertices} vertices")
    except (OSError, LookupError, ValueError, ParseError, StopIteration) as error:
        raise damaged(path, str(error) or "it holds no data") from error
    if first.get("Intent") in ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE", "NIFTI_INTENT_NODE_INDEX"):
        raise BadData(f"{path} holds a mesh or a list of vertices: give a file with a value at every vertex.")
    fields = {node.findtext("Name", "").strip(): node.findtext("Value", "").strip() for node in entries}
    require_side(path, fields, side)
    return GiftiHeader(vertices, volumes, fields, labels)
