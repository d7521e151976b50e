"""Read each stored dataset once, compare its scan with the others, and leave out those that are there twice.

Copies hold the same noise, which would pass for sources that everybody else lacks.
"""

import logging
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components
from jpji_bids.decomposition.sampling import lattice_sample
from jpji_bids.errors import BadData, listed
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.outputs.stored import Cohort, StoredDataset
from jpji_bids.parallel.pool import LocalPool, Pool
from jpji_bids.parallel.threads import Result
from jpji_bids.quality.comparison import (
    ScanReference,
    blind_voxels,
    build_reference,
    compare_with_reference,
    relative_noise,
)
from jpji_bids.quality.copies import find_copies, fingerprint, region_means
from jpji_bids.quality.scan import rms_displacement, spaced_columns
from jpji_bids.runtime.executor import Executor, Store
from jpji_bids.settings import Settings
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.runs import too_many_components

REFERENCE_SCANS = 60  # enough for a median image, and to hold a few scans of each large site

ScanMeasures = dict[str, np.ndarray]  # by measure, a row of one number or several for each dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class LoadedDataset(PrincipalComponents):
    """What the pool holds of a dataset. Every later step works on this, and opens none of its files again."""

    scan_measures: dict[str, float | np.ndarray]
    fingerprints: dict[str, np.ndarray]  # of each run, by its file


@dataclass(frozen=True)
class LoadedStudy:
    """What every step after the screening works with."""

    cohort: Cohort
    pool: Pool  # the cohort's datasets, loaded
    executor: Executor
    settings: Settings

    def map(
        self, label: str, function: Callable[..., Result], *each: Sequence, **shared: Any
    ) -> list[Result]:
        """Dataset k gets `function(dataset, *(values[k] for values in each), **shared)`."""
        if not isinstance(self.pool, LocalPool):
            return self.pool.map(function, *each, **shared)
        call = partial(self.pool.call, function, each, shared)
        return list(self.executor.map(label, call, range(len(self.pool.orders))))


def load_and_screen(cohort: Cohort, executor: Executor, store: Store) -> tuple[Cohort, Pool, ScanMeasures]:
    """The cohort without copies, its datasets, and the measures of its scans."""
    space = cohort.space
    measured = [dataset for dataset in cohort.datasets if dataset.scan_measures] or cohort.datasets
    sample = [measured[k] for k in spaced_columns(len(measured), REFERENCE_SCANS)]
    images = {dataset: _scan_images(dataset, space) for dataset in sample}
    reference = build_reference(np.array(list(images.values())), space)
    load = partial(_load_dataset, space=space, reference=reference, regions=region_means(space))
    items = [
        (dataset, order, cohort.missing(dataset), images.get(dataset))
        for dataset, order in zip(cohort.datasets, cohort.orders, strict=True)
    ]
    pool = executor.load_pool(load, items, cohort.orders, store)

    kept = _without_copies(cohort.datasets, pool.map(operator.attrgetter("fingerprints")))
    if len(kept) < len(cohort.datasets):
        cohort = cohort.subset(kept)
        pool = pool.subset(kept)
    warn_of_repeats([file for dataset in cohort.datasets for file in dataset.record.repeated_runs])
    if old := [dataset.name for dataset in cohort.datasets if not dataset.scan_measures]:
        log.warning(
            "An earlier release stored these datasets, so their alignment, local signal, smoothness, global "
            "signal and spikes could not be checked: %s. A missing caution says little until you run the "
            "participant level again.",
            listed(old),
        )
    return cohort, pool, _by_measure(pool.map(operator.attrgetter("scan_measures")))


def _load_dataset(
    stored: StoredDataset,
    order: int,
    missing: np.ndarray,
    images: np.ndarray | None,
    space: Space,
    reference: ScanReference,
    regions: csr_array,
) -> LoadedDataset:
    """A second PCA whitens the components on the common mask, since they were stored white on their own.

    `missing` numbers the columns that the dataset lacks. Its mean and noise `images` may have been read
    already. `regions` are regions x voxels, whose mean time courses make a run's fingerprint.
    """
    record = stored.record
    scores = stored.scores(space)
    unit_courses = stored.mixing() / np.sqrt(record.variances[: len(scores)])  # time x components

    courses = unit_courses @ np.array([regions @ score for score in scores])
    by_run = np.split(courses, np.cumsum([len(run.volumes) for run in record.runs])[:-1])
    fingerprints = {
        run.file: fingerprint(piece, np.array(run.volumes))
        for run, piece in zip(record.runs, by_run, strict=True)
        if len(piece)
    }

    images = _scan_images(stored, space) if images is None else images
    measures = compare_with_reference(images, reference) | stored.scan_measures
    blind = blind_voxels(images[0], reference.floor)
    if space.fills_gaps:
        blind = missing if blind is None else np.union1d(blind, missing)
        measures["signal_loss"] = len(blind) / space.size

    reduced = principal_components(scores, quick=True)
    if reduced.rank < order:
        raise too_many_components(stored.name, reduced.rank, order)
    dataset = LoadedDataset(
        maps=reduced.maps,
        mixing=unit_courses @ reduced.mixing,
        variances=np.append(reduced.variances, record.variances[record.stored_components :]),
        # Over the common mask, the stored components have means that belong to the global signal.
        global_signal=unit_courses @ reduced.global_signal + (record.global_signal or 0),
        blind=blind,
        scan_measures=measures,
        fingerprints=fingerprints,
        # Parcels have arbitrary units.
        relative_noise=None if space.fills_gaps else relative_noise(images, reference),
    )
    return replace(dataset, sample=lattice_sample(dataset, space.mask))


def _scan_images(stored: StoredDataset, space: Space) -> np.ndarray:
    """The mean and the noise image, each with a median of 1 in this mask, or zeros if there is none."""
    if not stored.scan_measures:
        return np.zeros((2, space.size), np.float32)
    images = space.read(open_image(stored.outputs["scan_images"]))
    if stored.record.model_order >= stored.record.rank:  # what was taken for noise is the sources
        images[1] = 0
    return images / np.maximum(np.median(images, axis=1, keepdims=True), 1e-6)


def _by_measure(datasets: Sequence[dict[str, float | np.ndarray]]) -> ScanMeasures:
    """With NaN where a dataset lacks a measure."""
    examples: dict[str, Any] = dict.fromkeys(SCAN_COLUMNS, np.nan)
    for measures in datasets:
        examples |= measures
    values = {
        name: np.array([measures.get(name, np.nan * example) for measures in datasets])
        for name, example in examples.items()
    }
    if "placement" in values:  # from where most scans lie, which a blurred median image does not show
        usual = np.nanmedian(values["placement"], axis=0)
        values["misplacement"] = rms_displacement(values["placement"] - usual)
    return values


def warn_of_repeats(files: Sequence[str]) -> None:
    if files:
        log.warning(
            "These runs are the same recording as an earlier run of the same person, and are left out: %s. "
            "Check that no other run belongs in their place.",
            listed(dict.fromkeys(Path(file).name for file in files)),
        )


def _without_copies(
    datasets: Sequence[StoredDataset], fingerprints: Sequence[Mapping[str, np.ndarray]]
) -> list[int]:
    """The numbers of the datasets to analyse. `fingerprints` are by dataset, and by their runs' files.

    Of one person's copies the first stays. Of a recording that is filed under several people none does.
    """
    run_files = {dataset: {run.file for run in dataset.record.runs} for dataset in datasets}
    owners = {run.file: dataset.participant for dataset in datasets for run in dataset.record.runs}
    files = [file for by_file in fingerprints for file in by_file]
    refused: set[str] = set()
    for numbers in find_copies([values for by_file in fingerprints for values in by_file.values()]):
        copies = list(dict.fromkeys(files[number] for number in numbers))  # a run's conditions may overlap
        if len(copies) == 1:
            continue
        if len({owners[file] for file in copies}) == 1:
            dropped = copies[1:]
            cure = "Remove the copy from the input"
        else:
            dropped = copies
            cure = "Find out whose it is, remove the other person's copy and their output folder"
        refused.update(dropped)
        log.warning(
            "These runs are the same recording, or nearly so: %s. %s, and run both levels again. "
            "Left out until then: %s.",
            listed(Path(file).name for file in copies),
            cure,
            listed(dataset.name for dataset in datasets if run_files[dataset] & set(dropped)),
        )
    kept = [number for number, dataset in enumerate(datasets) if not run_files[dataset] & refused]
    if not kept:
        raise BadData("Every dataset holds a recording that is filed twice: remove the copies named above.")
    return kept
