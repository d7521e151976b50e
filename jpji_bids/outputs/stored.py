"""What the participant level stores for each dataset, and the cohort that the group level makes of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import PIL.Image

from jpji_bids.files.content import damaged, require_content
from jpji_bids.files.names import (
    Entities,
    common_entities,
    files_of,
    natural_order,
    padded_numbers,
    parse_name,
    prefix_of,
    sidecar_of,
)
from jpji_bids.files.writing import Transaction, matrix_lines, transaction
from jpji_bids.outputs.columns import TRACES
from jpji_bids.outputs.paths import Outputs, outputs_beside, spatial_reference
from jpji_bids.outputs.records import ReductionRecord
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Image, Space

SCAN_FILES = ("scan_images", "scan_traces", "scan_carpet")
# Tables of parcels are rounded to a step of at most this share of each map's or time course's size.
# That adds under a millionth to its variance. All else is computed from the components, so they are finer.
ROUNDING = 1 / 300
COMPONENT_ROUNDING = 1 / 3000
CARPET_LIMIT = 2.5  # standard deviations, at black and white


class ScanQuality(NamedTuple):
    values: dict[str, float]  # by their columns in the group's datasets table
    images: np.ndarray  # 2 x voxels: the mean (zero if it had been removed) and the noise, over their medians
    traces: np.ndarray  # volumes x TRACES
    carpet: np.ndarray  # volumes x some voxels, z-scored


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
    def run_files(self) -> list[str]:
        """With those that were left out as copies."""
        return [*(run.file for run in self.record.runs), *self.record.repeated_runs]

    @cached_property
    def run_entities(self) -> list[Entities]:
        return [parse_name(Path(run.file)).entities for run in self.record.runs]

    @property
    def run_timings(self) -> list[tuple[list[int], float]]:
        """Each run's kept volumes and its repetition time."""
        return [(run.volumes, run.repetition_time) for run in self.record.runs]

    @property
    def volumes(self) -> int:
        return sum(len(run.volumes) for run in self.record.runs)

    @property
    def scan_measures(self) -> dict[str, float]:
        """Empty before format 3, which also brought the SCAN_FILES."""
        return self.record.scan_measures

    def displacement(self) -> np.ndarray | None:
        """Framewise, in mm, at the dataset's volumes."""
        runs = self.record.runs
        known = [
            np.take(run.framewise_displacement, run.volumes) for run in runs if run.framewise_displacement
        ]
        return np.concatenate(known) if len(known) == len(runs) else None

    def mean_displacement(self) -> float:
        """NaN if it is not known."""
        if (moved := self.displacement()) is not None:
            return float(moved.mean())
        means = np.array([run.mean_displacement for run in self.record.runs], float)
        return float(np.average(means, weights=[run.number_of_volumes for run in self.record.runs]))

    def space(self) -> Space:
        space = masked_space(open_image(self.outputs["pca_mask"]))
        return space.with_stored_mesh(self.outputs["pca_mesh"], self.record.settings.surfaces)

    def scores(self, space: Space) -> np.ndarray:
        """Components x the space's columns, at their true sizes: the data along orthonormal time courses."""
        image = open_image(self.outputs["pca_components"])
        if image.volumes != self.record.stored_components:
            raise damaged(image.path, "its decomposition.json counts other components")
        maps = space.read(image)
        maps *= np.sqrt(self.record.variances[: len(maps)], dtype=np.float32)[:, None]
        return maps

    def mixing(self) -> np.ndarray:
        return _read_mixing(self.outputs["pca_mixing"], (self.volumes, self.record.stored_components))

    def courses(self, sources: int) -> np.ndarray:
        """Volumes x shared sources, as the group level wrote them."""
        if not sources:
            return np.empty((self.volumes, 0))
        return _read_mixing(self.outputs["networks_mixing"], (self.volumes, sources))

    def removed(self) -> np.ndarray | None:
        """Volumes x n: what cleaning took out of each run, in that run's rows. Stored only for task data."""
        if "removed" not in self.record.file_sizes:
            return None
        return _read_mixing(self.outputs["removed"], (self.volumes, None))


def stored_records(output_dir: Path, subject: str = "*") -> list[Path]:
    patterns = (f"sub-{subject}/{level}func/sub-*_desc-pca_decomposition.json" for level in ("", "ses-*/"))
    paths = (path for pattern in patterns for path in output_dir.glob(pattern))
    return sorted(paths, key=lambda path: natural_order(path.name))


def read_stored(record_path: Path) -> StoredDataset:
    record = ReductionRecord.read(record_path, "run the participant level again")
    outputs = outputs_beside(record_path, "pca_record", "pca_components")
    return StoredDataset(outputs.entities, outputs, record)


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
        space.write_components(files, outputs["pca_components"], rounded(maps, space, COMPONENT_ROUNDING))
        write_matrix(files, outputs["pca_mixing"], rounded(mixing.T, space, COMPONENT_ROUNDING).T, "pca")
        if space.extension == ".tsv":
            space.write(files, outputs["pca_mask"], np.ones(space.size, bool))
        else:  # BIDS asks for an image's sidecar
            write_mask(files, outputs["pca_mask"], space, record)
        measures = _write_scan(files, outputs, scan, space) if scan else {}
        if removed is not None:
            write_matrix(files, outputs["removed"], removed, "removed")
        space.write_mesh(files, outputs["pca_mesh"])
        for path in outputs.starting("desc-"):  # of another file format, or from an earlier release
            if parse_name(path).entities["desc"] in ("pca", "removed", "quality"):
                files.obsolete.append(path)
        sizes = files.sizes({kind: outputs[kind] for kind in DATA_FILES})
        files.json(outputs["pca_record"], replace(record, scan_measures=measures, file_sizes=sizes).as_json())


def _write_scan(files: Transaction, outputs: Outputs, scan: ScanQuality, space: Space) -> dict[str, float]:
    """Returns the measures that go into the dataset's record."""
    space.write(files, outputs["scan_images"], scan.images, ["mean", "noise"])
    _write_numbers(files, outputs["scan_traces"], TRACES, scan.traces.astype(float).round(4))
    grey = np.clip(128 + 128 * scan.carpet.T / CARPET_LIMIT, 0, 255).astype(np.uint8)
    with files.open(outputs["scan_carpet"]) as file:
        PIL.Image.fromarray(grey).save(file, "png", compress_level=0)
    return {name: float(f"{value:.5g}") for name, value in scan.values.items() if np.isfinite(value)}


def rounded(rows: np.ndarray, space: Space, share: float = ROUNDING) -> np.ndarray:
    """For parcels, whose results are all text: each row to a power of ten within this `share` of its size."""
    if space.extension != ".tsv":
        return rows
    sizes = np.sqrt(np.mean(np.nan_to_num(rows.astype(float)) ** 2, axis=1, keepdims=True))
    steps = 10 ** np.floor(np.log10(share * np.where(sizes > 0, sizes, 1)))
    return np.round(rows / steps) * steps + 0  # the sum turns -0 into 0


def write_reduction_record(outputs: Outputs, record: ReductionRecord) -> None:
    with transaction(shared=True) as files:
        files.json(outputs["pca_record"], record.as_json())


def file_sizes(outputs: Outputs, kinds: Sequence[str]) -> dict[str, int]:
    found = {kind: list(filter(Path.is_file, files_of(outputs[kind]))) for kind in kinds}
    return {kind: sum(path.stat().st_size for path in paths) for kind, paths in found.items() if paths}


def is_whole(stored: StoredDataset) -> bool:
    return file_sizes(stored.outputs, DATA_FILES) == stored.record.file_sizes


def masked_space(mask: Image) -> Space:
    return mask.space.within(mask.only_volume() > 0)


def write_mask(files: Transaction, path: Path, space: Space, record: ReductionRecord) -> None:
    """`record` is that of a dataset in the same space."""
    space.write(files, path, np.ones(space.size, bool))
    sidecar = {"Type": "Brain", "Description": f"The {space.noun} that were analysed."}
    resolution = {"Resolution": str(space)} if "res" in parse_name(path).entities else {}
    files.json(sidecar_of(path), sidecar | resolution | spatial_reference(record))


def write_matrix(files: Transaction, path: Path, matrix: np.ndarray, stem: str) -> None:
    names = [f"{stem}_{number}" for number in padded_numbers(matrix.shape[1])]
    _write_numbers(files, path, names, matrix)


def _write_numbers(files: Transaction, path: Path, names: Iterable[str], matrix: np.ndarray) -> None:
    files.text(path, "\t".join(names) + "\n" + "".join(matrix_lines(matrix)))


def _read_mixing(path: Path, shape: tuple[int, int | None]) -> np.ndarray:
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
    """The stored datasets of one group analysis."""

    datasets: Sequence[StoredDataset]
    orders: Sequence[int]
    space: Space  # of the voxels that all datasets have
    coverage: Sequence[float]
    output_dir: Path
    # If the space fills gaps: for a dataset, the places that it lacks, in the shape of the space's mask.
    gaps: Mapping[StoredDataset, np.ndarray] = field(default_factory=dict)

    def subset(self, chosen: Sequence[int]) -> "Cohort":
        """Only these datasets, on the same voxels."""
        return replace(
            self,
            datasets=[self.datasets[k] for k in chosen],
            orders=[self.orders[k] for k in chosen],
            coverage=[self.coverage[k] for k in chosen],
        )

    def missing(self, dataset: StoredDataset) -> np.ndarray:
        """The numbers of the columns that the dataset lacks, and that `space.read` estimates."""
        return np.flatnonzero(self.gaps[dataset][self.space.mask] if dataset in self.gaps else [])

    @cached_property
    def participants(self) -> list[str]:
        return list(dict.fromkeys(dataset.participant for dataset in self.datasets))

    @cached_property
    def most_components(self) -> int:
        return max(dataset.record.stored_components for dataset in self.datasets)

    @cached_property
    def entities(self) -> Entities:
        return common_entities([dataset.entities for dataset in self.datasets], ignoring=["sub"])

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.output_dir / "group", prefix_of(self.entities), self.space.extension)

    @property
    def conditions(self) -> list[str | None]:
        """What tells one person's datasets apart, and can be compared within people."""
        if self.datasets[0].condition is not None:
            names = [str(dataset.condition) for dataset in self.datasets]
            spellings = {name.casefold(): name for name in reversed(names)}
            return [spellings[name.casefold()] for name in names]
        for key in ("ses", "task"):
            values = [dataset.entities.get(key) for dataset in self.datasets]
            pairs = {(dataset.participant, dataset.entities.get(key)) for dataset in self.datasets}
            if None not in values and len(pairs) > len(self.participants):
                return [f"{key}-{value}" for value in values]
        return [None] * len(self.datasets)

    def table(self) -> pd.DataFrame:
        """The columns of the datasets table that the records give."""
        datasets = self.datasets
        acquired = [sum(run.number_of_volumes for run in dataset.record.runs) for dataset in datasets]
        volumes = np.array([dataset.volumes for dataset in datasets])
        columns = {
            "dataset": [dataset.name for dataset in datasets],
            "participant_id": [dataset.participant for dataset in datasets],
            "condition": self.conditions,
            "n_volumes": volumes,
            "volumes_kept": np.nan if datasets[0].condition else volumes / acquired,
            "rank": [dataset.record.rank for dataset in datasets],
            "model_order": [dataset.record.model_order for dataset in datasets],
            "mean_fd": [dataset.mean_displacement() for dataset in datasets],
            "mask_coverage": self.coverage,
        }
        return pd.DataFrame(columns)
