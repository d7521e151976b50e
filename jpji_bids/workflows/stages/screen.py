"""Before the decomposition: compare the scans with each other, and leave out those that are there twice."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.errors import listed
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.outputs.stored import Stored
from jpji_bids.quality.comparison import Reference, blind_voxels, compare, reference_of
from jpji_bids.quality.copies import fingerprint, region_means
from jpji_bids.quality.movement import displacement
from jpji_bids.quality.scan import some_columns
from jpji_bids.runtime.workspace import for_each
from jpji_bids.settings import Settings
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.stages.repeats import datasets_without_copies, warn_of_repeats

REFERENCE_SCANS = 60  # enough for a median image, and to hold a few scans of each large site

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scans:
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


def screen(cohort: Cohort, settings: Settings) -> tuple[Cohort, Scans]:
    """The cohort without copies, and the measures of its scans."""
    datasets, space = cohort.datasets, cohort.space
    measured = [one for one in datasets if one.scan_measures] or datasets
    sample = [scan_images(measured[k], space) for k in some_columns(len(measured), REFERENCE_SCANS)]
    reference = reference_of(np.array(sample), space)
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
    return cohort, Scans(stacked([found[k].values for k in kept]), reference.floor)


def scan_images(stored: Stored, space: Space) -> np.ndarray:
    """The mean and the noise image, each with a median of 1 in this mask, or zeros if there is none."""
    if not stored.scan_measures:
        return np.zeros((2, space.size), np.float32)
    images = space.read(open_image(stored.outputs["scan_images"]))
    if stored.record.model_order >= stored.record.rank:  # what was taken for noise is the sources
        images[1] = 0
    return images / np.maximum(np.median(images, axis=1, keepdims=True), 1e-6)


def blind_columns(stored: Stored, space: Space, floor: np.ndarray) -> np.ndarray | None:
    """The numbers of those that are darker than the `floor`, or missing. None if nothing tells."""
    dark = blind_voxels(scan_images(stored, space)[0], floor)
    if not space.fills_gaps:
        return dark
    return stored.missing(space) if dark is None else np.union1d(dark, stored.missing(space))


def inspect(stored: Stored, space: Space, reference: Reference, regions: csr_array) -> Inspection:
    """It may run on another machine."""
    runs = stored.record.runs
    courses = stored.mixing() @ np.array([regions @ own for own in stored.maps(space)])
    pieces = np.split(courses, np.cumsum([len(run.volumes) for run in runs])[:-1])
    pairs = zip(runs, pieces, strict=True)
    prints = {run.file: fingerprint(piece, np.array(run.volumes)) for run, piece in pairs if len(piece)}
    values = compare(scan_images(stored, space), reference) | stored.scan_measures
    if space.fills_gaps and (blind := blind_columns(stored, space, reference.floor)) is not None:
        values["signal_loss"] = len(blind) / space.size
    return Inspection(values, prints)


def stacked(rows: Sequence[dict[str, float | np.ndarray]]) -> dict[str, np.ndarray]:
    """From each dataset's measures to each measure's datasets, with NaN where it is missing."""
    examples = dict.fromkeys(SCAN_COLUMNS, np.nan) | {name: own for row in rows for name, own in row.items()}
    values = {name: np.array([row.get(name, np.nan * own) for row in rows]) for name, own in examples.items()}
    if "placement" in values:  # from where most scans lie, which a blurred median image does not show
        values["misplacement"] = displacement(values["placement"] - np.nanmedian(values["placement"], axis=0))
    return values
