"""What the participant level stores for each dataset, and the group level reads."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.dataset.description import check_format
from jpji_bids.dataset.images import Grid, Image, damaged, open_image, read_maps, read_volume
from jpji_bids.dataset.names import Entities, Outputs, parse_name, sidecar_of
from jpji_bids.dataset.tables import read_json, require_content
from jpji_bids.dataset.writing import Transaction, transaction
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import BadData

RECORD_FIELDS: tuple[str, ...] = (
    "ModelOrder",
    "Rank",
    "StoredComponents",
    "Settings",
    "Runs",
    "Inputs",
    "Unit",
)
RECORD_FIELDS += ("Condition", "Variances")
DATA_FILES = ("pca_components", "pca_mixing", "pca_mask")


@dataclass(frozen=True, eq=False)
class Stored:
    """One dataset's participant-level output. `record` is its decomposition.json."""

    entities: Entities
    outputs: Outputs
    record: dict[str, Any]

    @property
    def name(self) -> str:
        return self.outputs.prefix

    @property
    def participant(self) -> str:
        return f"sub-{self.entities['sub']}"

    @property
    def condition(self) -> str | None:
        return self.record["Condition"]

    @property
    def run_entities(self) -> list[Entities]:
        return [parse_name(Path(run["File"])).entities for run in self.record["Runs"]]

    @property
    def volumes(self) -> int:
        return sum(len(run["Volumes"]) for run in self.record["Runs"])

    def displacement(self) -> np.ndarray | None:
        """Framewise, in mm, at the dataset's volumes."""
        runs = self.record["Runs"]
        if any(run["FramewiseDisplacement"] is None for run in runs):
            return None
        return np.concatenate([np.take(run["FramewiseDisplacement"], run["Volumes"]) for run in runs])

    def components(self) -> Image:
        image = open_image(self.outputs["pca_components"])
        if image.volumes != self.record["StoredComponents"]:
            raise damaged(image.path, "its decomposition.json counts other components")
        return image

    def mask(self) -> np.ndarray:
        return read_volume(open_image(self.outputs["pca_mask"])) > 0

    def mixing(self) -> np.ndarray:
        return read_mixing(self.outputs["pca_mixing"], (self.volumes, self.record["StoredComponents"]))

    def scores(self, mask: np.ndarray) -> np.ndarray:
        """The components at their true sizes: the cleaned data, seen along orthonormal time courses."""
        maps = read_maps(self.components(), mask)
        maps *= np.sqrt(self.record["Variances"][: len(maps)], dtype=np.float32)[:, None]
        return maps

    def time_courses(self, weights: np.ndarray) -> np.ndarray:
        """From weights on the rows of `scores` to time."""
        return self.mixing() / np.sqrt(self.record["Variances"][: len(weights)]) @ weights


def read_stored(record_path: Path) -> Stored:
    record = read_json(record_path)
    check_format(record, record_path)
    if absent := [field for field in RECORD_FIELDS if field not in record]:
        raise BadData(f"{record_path} lacks {absent[0]}: run the participant level again.")
    entities = {key: value for key, value in parse_name(record_path).entities.items() if key != "desc"}
    return Stored(entities, Outputs(record_path.parent, record_path.name.rsplit("_desc-", 1)[0]), record)


def write_stored(
    outputs: Outputs, reduced: PrincipalComponents, mask: np.ndarray, grid: Grid, record: dict[str, Any]
) -> None:
    with transaction() as files:
        files.maps(outputs["pca_components"], reduced.maps, mask, grid)
        write_mixing(files, outputs["pca_mixing"], reduced.mixing, "pca")
        files.mask(outputs["pca_mask"], mask, grid)
        sizes = {kind: files.staged[outputs[kind]].stat().st_size for kind in DATA_FILES}
        files.json(outputs["pca_record"], record | {"FileSizes": sizes})


def is_whole(stored: Stored) -> bool:
    paths = {kind: stored.outputs[kind] for kind in DATA_FILES}
    return {kind: path.stat().st_size for kind, path in paths.items() if path.is_file()} == stored.record.get(
        "FileSizes"
    )


def component_names(method: str, count: int) -> list[str]:
    return [f"{method}_{index:0{max(2, len(str(count - 1)))}d}" for index in range(count)]


def write_mixing(files: Transaction, path: Path, mixing: np.ndarray, method: str) -> None:
    names = component_names(method, mixing.shape[1])
    meanings = {
        name: f"Time course of volume {index} of the components image." for index, name in enumerate(names)
    }
    with files.open(path) as file:
        np.savetxt(file, mixing, "%.8g", "\t", header="\t".join(names), comments="")
    files.json(sidecar_of(path), {name: {"Description": meaning} for name, meaning in meanings.items()})


def read_mixing(path: Path, shape: tuple[int, int]) -> np.ndarray:
    require_content(path)
    try:
        mixing = np.loadtxt(path, delimiter="\t", skiprows=1, ndmin=2)
    except ValueError as error:
        raise damaged(path, error) from error
    if mixing.shape != shape or not np.isfinite(mixing).all():
        raise damaged(path, f"{shape[0]} rows of {shape[1]} numbers were expected")
    return mixing


def fingerprint(path: Path) -> str:
    """Tells whether an input has changed. Large images are judged by size and time, to spare reading them."""
    status = path.stat()
    if path.name.endswith(("_bold.nii", "_bold.nii.gz", "_preproc.nii", "_preproc.nii.gz")):
        return f"{status.st_size} bytes, modified {status.st_mtime_ns}"
    return f"sha256:{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}"
