"""Pairs of GIFTI files, with the maps or time series of the left hemisphere and of the right."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage
from nibabel.nifti1 import intent_codes

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.content import damaged, is_there, require_content
from jpji_bids.files.names import files_of, parse_name
from jpji_bids.files.tables import to_number
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.interface import Image, TableImage
from jpji_bids.spaces.mesh import CORTICES, BrainModels, Structure
from jpji_bids.spaces.surface import Surface, gifti_parser
from jpji_bids.spaces.surface.gifti_parser import GIFTI_VALUE_LIMIT, SIDES
from jpji_bids.spaces.surface.meshes import medial_wall
from jpji_bids.spaces.volume.nifti import MAX_VOLUMES

LARGEST_LABEL = 2**24  # that float32 holds exactly


@dataclass(frozen=True, eq=False)
class GiftiPair(TableImage):
    space: Surface
    renumbered: Mapping[int, int]  # the right hemisphere's labels that mean something else on the left

    def table(self) -> np.ndarray:
        table = np.empty((self.space.mask.size, self.volumes), np.float32)
        for path, span in zip(files_of(self.path), self.space.models.spans.values(), strict=True):
            arrays = [array.data for array in gifti_parser.load_gifti(path).darrays]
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
        # Compressing maps of floats saves a tenth of the disk, and takes most of the time.
        is_dense = intent == "NIFTI_INTENT_NONE" and np.count_nonzero(table) > table.size / 2
        array = partial(GiftiDataArray, intent=intent, encoding="B64BIN" if is_dense else "B64GZ")
        for hemisphere, side, span in zip(files_of(path), SIDES, self.models.spans.values(), strict=True):
            arrays = (array(row, meta=meta) for row, meta in zip(table[span].T, fields, strict=True))
            with files.open(hemisphere) as file:
                file.write(gifti_parser.gifti_bytes(side, arrays))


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
    (left, volumes), (right, right_volumes) = map(_read_start, paths, SIDES)
    if volumes != right_volumes:
        raise BadData(f"{paths[0]} has {volumes} volumes, its right hemisphere {right_volumes}: copy both.")
    models = whole_hemispheres(left.darrays[0].dims[0], right.darrays[0].dims[0])
    step = to_number(left.darrays[0].meta.get("TimeStep", left.meta.get("TimeStep")))  # in s or ms
    labels, others = (
        {tag.key: getattr(tag, "label", "") for tag in image.labeltable.labels} for image in (left, right)
    )
    clashing = [key for key, name in others.items() if key > 0 and labels.get(key, name) != name]
    renumbered = {key: LARGEST_LABEL - number for number, key in enumerate(clashing)}
    labels = {renumbered.get(key, key): name for key, name in others.items()} | labels
    space = Gifti(np.ones(models.size, bool), models)
    return GiftiPair(paths[0], space, volumes, step if step > 0 else 0.0, "", renumbered, labels=labels)


def _read_start(path: Path, side: str) -> tuple[GiftiImage, int]:
    """A hemisphere up to its first array, and its number of volumes. Unpacking them all may take seconds."""
    image, arrays = gifti_parser.load_gifti_start(path)
    first = image.darrays[0]
    if intent_codes.label[first.intent] in ("pointset", "triangle", "node index"):
        raise BadData(f"{path} holds a mesh or a list of vertices: give a file with a value at every vertex.")
    gifti_parser.require_side(path, dict(image.meta) | dict(first.meta), side)
    volumes = arrays * math.prod(first.dims[1:])
    if not 1 <= volumes <= min(MAX_VOLUMES, GIFTI_VALUE_LIMIT / first.dims[0]):
        raise damaged(path, f"it claims {volumes} volumes of {first.dims[0]} vertices")
    return image, volumes
