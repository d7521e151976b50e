"""What the participant level stores for each dataset, and the group level reads.

The files that tell of a dataset's scan: its mean and noise images, its traces and its carpet plot.

The stored datasets of one group analysis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import PIL.Image

from jpji_bids.files.content import damaged, require_content
from jpji_bids.files.names import (
    Entities,
    common_entities,
    files_of,
    natural_order,
    parse_name,
    prefix_of,
    sidecar_of,
)
from jpji_bids.files.writing import Transaction, transaction
from jpji_bids.outputs.paths import Outputs, spatial_reference
from jpji_bids.outputs.records import ReductionRecord
from jpji_bids.spaces import OUTPUT_EXTENSIONS, open_image
from jpji_bids.spaces.interface import Image, Space

SCAN_FILES = ("scan_images", "scan_traces", "scan_carpet")
CARPET_LIMIT = 2.5  # standard deviations, at black and white
TRACES = {
    "global_signal": "The mean over the brain before denoising, without drifts. It is a percentage of the "
    "median brightness, or of the median standard deviation if the runs' mean had been removed.",
    "dvars": "The root mean square change from the last kept volume, in the same unit.",
    "image_motion": "The movement in mm that best explains that change; n/a on surfaces.",
}


class ScanQuality(NamedTuple):
    values: dict[str, float]  # by their columns in the group's datasets table
    images: np.ndarray  # 2 x voxels: the mean (zero if it had been removed) and the noise, over their medians
    traces: np.ndarray  # volumes x TRACES
    carpet: np.ndarray  # volumes x some voxels, z-scored


def write_scan(files: Transaction, outputs: Outputs, scan: ScanQuality, space: Space) -> dict[str, float]:
    """Returns the measures that go into the dataset's record."""
    space.write(files, outputs["scan_images"], scan.images, ["mean", "noise"])
    rows = "".join("{:.4f}\t{:.4f}\t{:.4f}\n".format(*row) for row in scan.traces.tolist())
    files.text(outputs["scan_traces"], "\t".join(TRACES) + "\n" + rows.replace("nan", "n/a"))
    files.json(
        sidecar_of(outputs["scan_traces"]), {name: {"Description": own} for name, own in TRACES.items()}
    )
    grey = np.clip(128 + 128 * scan.carpet.T / CARPET_LIMIT, 0, 255).astype(np.uint8)
    with files.open(outputs["scan_carpet"]) as file:
        PIL.Image.fromarray(grey).save(file, "png", compress_level=0)
    return {name: float(f"{value:.5g}") for name, value in scan.values.items() if np.isfinite(value)}


DATA_FILES = ("pca_components", "pca_mixing", "pca_mask", "pca_mesh", "removed", *SCAN_FILES)


@dataclass(frozen=True, eq=False)
class StoredDataset:
    """One dataset's participant-level output. `record` is its decomposition.json."""

    entities: Entities
    outputs: Outputs
    record: ReductionRecord

    @property
    def name(self) -> str:
        return self.outputs.prefix

    @property
    def participant(self) -> str:
        return f"sub-{self.entities['sub']}"

    @property
    def condition(self) -> str | None:
        return self.record.condition

    @property
    def run_entities(self) -> list[Entities]:
        return [parse_name(Path(run.file)).entities for run in self.record.runs]

    @property
    def volumes(self) -> int:
        return sum(len(run.volumes) for run in self.record.runs)

    @property
    def scan_measures(self) -> dict[str, float]:
        """Empty before format 3, which also brought the files of `scan_files`."""
        return self.record.scan_measures

    def displacement(self) -> np.ndarray | None:
        """Framewise, in mm, at the dataset's volumes."""
        runs = self.record.runs
        known = [np.take(own, run.volumes) for run in runs if (own := run.framewise_displacement)]
        return np.concatenate(known) if len(known) == len(runs) else None

    def mean_displacement(self) -> float:
        """NaN if it is not known."""
        if (moved := self.displacement()) is not None:
            return float(moved.mean())
        means = np.array([run.mean_displacement for run in self.record.runs], float)
        return float(np.average(means, weights=[run.number_of_volumes for run in self.record.runs]))

    def missing(self, space: Space) -> np.ndarray:
        """The numbers of the group's columns that the dataset lacks, and that `space.read` estimates."""
        if not space.fills_gaps:
            return np.empty(0, int)
        return np.flatnonzero(~space.covered_by(self.space()).mask[space.mask])

    def components(self) -> Image:
        image = open_image(self.outputs["pca_components"])
        if image.volumes != self.record.stored_components:
            raise damaged(image.path, "its decomposition.json counts other components")
        return image

    def maps(self, space: Space) -> np.ndarray:
        """The components in these columns. They must not be changed."""
        return space.read(self.components())

    def space(self) -> Space:
        image = open_image(self.outputs["pca_mask"])
        space = image.space.within(image.only_volume() > 0)
        return space.with_stored_mesh(self.outputs["pca_mesh"], self.record.settings.surfaces)

    def mixing(self) -> np.ndarray:
        return read_mixing(self.outputs["pca_mixing"], (self.volumes, self.record.stored_components))

    def removed(self) -> np.ndarray | None:
        """Volumes x n: what cleaning took out of each run, in that run's rows. Stored only for task data."""
        if "removed" not in self.record.file_sizes:
            return None
        return read_mixing(self.outputs["removed"], (self.volumes, None))

    def scores(self, space: Space) -> np.ndarray:
        """The components at their true sizes: the cleaned data, seen along orthonormal time courses."""
        maps = self.maps(space)
        return maps * np.sqrt(self.record.variances[: len(maps)], dtype=np.float32)[:, None]

    def time_courses(self, weights: np.ndarray) -> np.ndarray:
        """From weights on the rows of `scores` to time."""
        return self.mixing() / np.sqrt(self.record.variances[: len(weights)]) @ weights


@dataclass(frozen=True, eq=False)
class Remembered(StoredDataset):
    """One that decodes its components only once, and keeps them in memory."""

    decoded: dict[Space, np.ndarray] = field(default_factory=dict)

    def maps(self, space: Space) -> np.ndarray:
        if space not in self.decoded:
            self.decoded[space] = super().maps(space)
            self.decoded[space].flags.writeable = False
        return self.decoded[space]


def stored_records(output_dir: Path, subject: str = "*") -> list[Path]:
    patterns = (f"sub-{subject}/{level}func/sub-*_desc-pca_decomposition.json" for level in ("", "ses-*/"))
    paths = (path for pattern in patterns for path in output_dir.glob(pattern))
    return sorted(paths, key=lambda path: natural_order(path.name))


def read_stored(record_path: Path) -> StoredDataset:
    record = ReductionRecord.read(record_path, "run the participant level again")
    entities = {key: value for key, value in parse_name(record_path).entities.items() if key != "desc"}
    prefix = record_path.name.rsplit("_desc-", 1)[0]
    formats = [Outputs(record_path.parent, prefix, extension) for extension in OUTPUT_EXTENSIONS]
    return StoredDataset(
        entities, max(formats, key=lambda outputs: outputs["pca_components"].exists()), record
    )


def write_stored(
    outputs: Outputs,
    maps: np.ndarray,
    mixing: np.ndarray,
    space: Space,
    record: ReductionRecord,
    scan: ScanQuality | None = None,
    removed: np.ndarray | None = None,
) -> None:
    with transaction() as files:
        space.write(files, outputs["pca_components"], maps)
        write_mixing(files, outputs["pca_mixing"], mixing, "pca")
        write_mask(files, outputs["pca_mask"], space, record)
        measures = write_scan(files, outputs, scan, space) if scan else {}
        if removed is not None:
            meaning = (
                "Time course {} of those that cleaning took out of each run. They are orthonormal there."
            )
            write_matrix(files, outputs["removed"], removed, meaning, "removed")
        space.write_mesh(files, outputs["pca_mesh"])
        formats = (replace(outputs, extension=extension) for extension in OUTPUT_EXTENSIONS)
        files.obsolete += [path for own in formats for kind in DATA_FILES for path in files_of(own[kind])]
        sizes = files.sizes({kind: outputs[kind] for kind in DATA_FILES})
        files.json(outputs["pca_record"], replace(record, scan_measures=measures, file_sizes=sizes).as_json())


def write_record(outputs: Outputs, record: ReductionRecord) -> None:
    with transaction(shared=True) as files:
        files.json(outputs["pca_record"], record.as_json())


def file_sizes(outputs: Outputs, kinds: Sequence[str]) -> dict[str, int]:
    found = {kind: list(filter(Path.is_file, files_of(outputs[kind]))) for kind in kinds}
    return {kind: sum(path.stat().st_size for path in paths) for kind, paths in found.items() if paths}


def is_whole(stored: StoredDataset) -> bool:
    return file_sizes(stored.outputs, DATA_FILES) == stored.record.file_sizes


def write_mask(files: Transaction, path: Path, space: Space, record: ReductionRecord) -> None:
    """`record` is that of a dataset in the same space."""
    space.write(files, path, np.ones(space.size, bool))
    sidecar = {"Type": "Brain", "Description": f"The {space.noun} that were analysed."}
    resolution = {"Resolution": str(space)} if "res" in parse_name(path).entities else {}
    files.json(sidecar_of(path), sidecar | resolution | spatial_reference(record))


def write_mixing(files: Transaction, path: Path, mixing: np.ndarray, method: str) -> None:
    write_matrix(files, path, mixing, "Time course of volume {} of the components image.", method)


def write_matrix(
    files: Transaction, path: Path, matrix: np.ndarray, meaning: str, stem: str = "source"
) -> None:
    """`meaning` describes a column, with braces for its number."""
    digits = max(2, len(str(matrix.shape[1] - 1)))
    names = [f"{stem}_{index:0{digits}d}" for index in range(matrix.shape[1])]
    line = "\t".join(len(names) * ["%.8g"]) + "\n"
    rows = "".join(line % tuple(row) for row in matrix.tolist())
    files.text(path, "\t".join(names) + "\n" + rows.replace("nan", "n/a"))
    files.json(sidecar_of(path), {name: {"Description": meaning.format(n)} for n, name in enumerate(names)})


def read_mixing(path: Path, shape: tuple[int, int | None]) -> np.ndarray:
    require_content(path)
    try:
        mixing = np.loadtxt(path, delimiter="\t", skiprows=1, ndmin=2)
    except ValueError as error:
        raise damaged(path, error) from error
    if mixing.shape != (shape[0], shape[1] or mixing.shape[1]) or not np.isfinite(mixing).all():
        raise damaged(path, f"{shape[0]} rows of {shape[1] or 'some'} numbers were expected")
    return mixing


@dataclass(frozen=True, eq=False)
class Cohort:
    datasets: Sequence[StoredDataset]
    orders: Sequence[int]
    space: Space  # of the voxels that all datasets have
    coverage: Sequence[float]
    output_dir: Path

    def of(self, chosen: Sequence[int]) -> "Cohort":
        """Only these datasets, on the same voxels."""
        datasets, orders = [self.datasets[k] for k in chosen], [self.orders[k] for k in chosen]
        return replace(self, datasets=datasets, orders=orders, coverage=[self.coverage[k] for k in chosen])

    def remembered(self) -> "Cohort":
        datasets = [Remembered(one.entities, one.outputs, one.record) for one in self.datasets]
        return replace(self, datasets=datasets)

    @cached_property
    def participants(self) -> list[str]:
        return list(dict.fromkeys(dataset.participant for dataset in self.datasets))

    @property
    def entities(self) -> Entities:
        return common_entities([dataset.entities for dataset in self.datasets], ignoring=["sub"])

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.output_dir / "group", prefix_of(self.entities), self.space.extension)

    @property
    def conditions(self) -> list[str | None]:
        """What tells one person's datasets apart, and can be compared within people."""
        if self.datasets[0].condition is not None:
            spellings = {str(one.condition).casefold(): one.condition for one in reversed(self.datasets)}
            return [spellings[str(one.condition).casefold()] for one in self.datasets]
        for key in ("ses", "task"):
            values = [one.entities.get(key) for one in self.datasets]
            pairs = {(one.participant, value) for one, value in zip(self.datasets, values, strict=True)}
            if None not in values and len(pairs) > len({participant for participant, _ in pairs}):
                return [f"{key}-{value}" for value in values]
        return [None] * len(self.datasets)
