"""Before the decomposition: compare the scans with each other, and leave out those that are there twice.

A recording counts once, and only if it is known whose it is.

Copies hold the same noise, which would pass for sources that everybody else lacks.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.errors import BadData, listed
from jpji_bids.inputs.runs import Run
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.outputs.stored import Cohort, StoredDataset
from jpji_bids.quality.comparison import ScanReference, blind_voxels, build_reference, compare_with_reference
from jpji_bids.quality.copies import FINGERPRINT_VOLUMES, find_copies, fingerprint, region_means
from jpji_bids.quality.scan import rms_displacement, spaced_columns
from jpji_bids.runtime.jobs import ParticipantJob
from jpji_bids.runtime.scratch import for_each
from jpji_bids.settings import Settings
from jpji_bids.signal.components import CleanRun
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space

REFERENCE_SCANS = 60  # enough for a median image, and to hold a few scans of each large site

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanMeasures:
    values: dict[str, np.ndarray]  # by measure, a row of one number or several for each dataset
    floor: np.ndarray  # for each voxel, the least brightness that counts as signal

    @property
    def table(self) -> pd.DataFrame:
        """The columns for the datasets table."""
        return pd.DataFrame({name: self.values[name] for name in SCAN_COLUMNS})


@dataclass(frozen=True)
class Inspection:
    """Of one dataset."""

    values: dict[str, float | np.ndarray]
    prints: dict[str, np.ndarray]  # each run's fingerprint, by its file


def screen(cohort: Cohort, settings: Settings) -> tuple[Cohort, ScanMeasures]:
    """The cohort without copies, and the measures of its scans."""
    datasets, space = cohort.datasets, cohort.space
    measured = [one for one in datasets if one.scan_measures] or datasets
    sample = [scan_images(measured[k], space) for k in spaced_columns(len(measured), REFERENCE_SCANS)]
    reference = build_reference(np.array(sample), space)
    work = partial(inspect, space=space, reference=reference, regions=region_means(space))
    found = for_each("Compared dataset", work, datasets, settings)
    kept = datasets_without_copies(datasets, [inspection.prints for inspection in found])
    cohort = cohort.of(kept)
    warn_of_repeats([file for dataset in cohort.datasets for file in dataset.record.repeated_runs])
    if old := [one.name for one in cohort.datasets if not one.scan_measures]:
        log.warning(
            "An earlier release stored these datasets, so their alignment, local signal, smoothness, global "
            "signal and spikes could not be checked: %s. A missing caution says little until you run the "
            "participant level again.",
            listed(old),
        )
    return cohort, ScanMeasures(stacked([found[k].values for k in kept]), reference.floor)


def scan_images(stored: StoredDataset, space: Space) -> np.ndarray:
    """The mean and the noise image, each with a median of 1 in this mask, or zeros if there is none."""
    if not stored.scan_measures:
        return np.zeros((2, space.size), np.float32)
    images = space.read(open_image(stored.outputs["scan_images"]))
    if stored.record.model_order >= stored.record.rank:  # what was taken for noise is the sources
        images[1] = 0
    return images / np.maximum(np.median(images, axis=1, keepdims=True), 1e-6)


def blind_columns(stored: StoredDataset, space: Space, floor: np.ndarray) -> np.ndarray | None:
    """The numbers of those that are darker than the `floor`, or missing. None if nothing tells."""
    dark = blind_voxels(scan_images(stored, space)[0], floor)
    if not space.fills_gaps:
        return dark
    return stored.missing(space) if dark is None else np.union1d(dark, stored.missing(space))


def inspect(stored: StoredDataset, space: Space, reference: ScanReference, regions: csr_array) -> Inspection:
    """It may run on another machine."""
    runs = stored.record.runs
    courses = stored.mixing() @ np.array([regions @ own for own in stored.maps(space)])
    pieces = np.split(courses, np.cumsum([len(run.volumes) for run in runs])[:-1])
    pairs = zip(runs, pieces, strict=True)
    prints = {run.file: fingerprint(piece, np.array(run.volumes)) for run, piece in pairs if len(piece)}
    values = compare_with_reference(scan_images(stored, space), reference) | stored.scan_measures
    if space.fills_gaps and (blind := blind_columns(stored, space, reference.floor)) is not None:
        values["signal_loss"] = len(blind) / space.size
    return Inspection(values, prints)


def stacked(rows: Sequence[dict[str, float | np.ndarray]]) -> dict[str, np.ndarray]:
    """From each dataset's measures to each measure's datasets, with NaN where it is missing."""
    examples = dict.fromkeys(SCAN_COLUMNS, np.nan) | {name: own for row in rows for name, own in row.items()}
    values = {name: np.array([row.get(name, np.nan * own) for row in rows]) for name, own in examples.items()}
    if "placement" in values:  # from where most scans lie, which a blurred median image does not show
        values["misplacement"] = rms_displacement(
            values["placement"] - np.nanmedian(values["placement"], axis=0)
        )
    return values


def without_repeated_runs(
    job: ParticipantJob, cleaned: Sequence[CleanRun], grid: Space
) -> tuple[ParticipantJob, list[Run]]:
    """Before one person's runs are joined: the job with the first run of each recording, and the others."""
    common = np.all([run.mask for run in cleaned], axis=0)
    if len(job.runs) == 1 or not common.any():
        return job, []
    regions, prints = region_means(grid.within(common)), []
    for run in cleaned:
        courses = np.array([regions @ volume[common[run.mask]] for volume in run.data[:FINGERPRINT_VOLUMES]])
        prints.append(fingerprint(courses, run.volumes[:FINGERPRINT_VOLUMES]))
    repeats = [job.runs[number] for copies in find_copies(prints) for number in copies[1:]]
    warn_of_repeats([run.files.bold.name for run in repeats])

    def others(runs: Sequence[Run]) -> tuple[Run, ...]:
        return tuple(run for run in runs if run not in repeats)

    datasets = [replace(dataset, runs=others(dataset.runs)) for dataset in job.datasets]
    return ParticipantJob(others(job.runs), tuple(dataset for dataset in datasets if dataset.runs)), repeats


def warn_of_repeats(files: Sequence[str]) -> None:
    if files:
        log.warning(
            "These runs are the same recording as an earlier run of the same person, and are left out: %s. "
            "Check that no other run belongs in their place.",
            listed(dict.fromkeys(Path(file).name for file in files)),
        )


def datasets_without_copies(
    datasets: Sequence[StoredDataset], prints: Sequence[Mapping[str, np.ndarray]]
) -> list[int]:
    """The numbers of the datasets to analyse. `prints` has each dataset's fingerprints, by their runs' files.

    Of one person's copies the first stays. Of a recording that is filed under several people none does.
    """
    owners = {run.file: dataset.participant for dataset in datasets for run in dataset.record.runs}
    files = [file for by_file in prints for file in by_file]
    refused: set[str] = set()
    for numbers in find_copies([values for by_file in prints for values in by_file.values()]):
        copies = list(dict.fromkeys(files[number] for number in numbers))  # a run's conditions may overlap
        if len(copies) == 1:
            continue
        if len({owners[file] for file in copies}) == 1:
            dropped, cure = copies[1:], "Remove the copy from the input"
        else:
            dropped = copies
            cure = "Find out whose it is, remove the other person's copy and their output folder"
        refused.update(dropped)
        log.warning(
            "These runs are the same recording, or nearly so: %s. %s, and run both levels again. "
            "Left out until then: %s.",
            listed(Path(file).name for file in copies),
            cure,
            listed(dataset.name for dataset in datasets if _holds_any(dataset, set(dropped))),
        )
    kept = [number for number, dataset in enumerate(datasets) if not _holds_any(dataset, refused)]
    if not kept:
        raise BadData("Every dataset holds a recording that is filed twice: remove the copies named above.")
    return kept


def _holds_any(dataset: StoredDataset, files: set[str]) -> bool:
    return any(run.file in files for run in dataset.record.runs)
