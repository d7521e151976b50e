"""The participant level's record of how a dataset was made, and whether it must be made again."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids._version import __version__
from jpji_bids.decomposition.order import OrderEstimate
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import AppError
from jpji_bids.files.content import fingerprint
from jpji_bids.files.names import sidecar_of
from jpji_bids.inputs.confounds import MASK_MEAN
from jpji_bids.inputs.runs import Run
from jpji_bids.outputs.description import FORMAT_VERSION
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.stored import is_whole, read_stored, write_record
from jpji_bids.runtime.jobs import Dataset, Job
from jpji_bids.settings import Settings

# The record's name for each option that changes the participant level's result.
RECORDED_OPTIONS = {
    "SmoothingFWHM": "smoothing_fwhm",
    "HighPass": "high_pass",
    "Despike": "despike",
    "DummyScans": "dummy_scans",
    "VoxelSize": "voxel_size",
    "OrderMethod": "order_method",
}
# These are recorded only if they were given, so that older records still match.
LATER_OPTIONS = {"GlobalSignal": "global_signal", "FDThreshold": "fd_threshold"}

log = logging.getLogger(__name__)


def settings_of(run: Run, settings: Settings) -> dict[str, Any]:
    """What must be equal in all the datasets of a group analysis."""
    strategy = settings.denoise_strategy
    if strategy == "auto":
        strategy = "simple" if set(run.confounds.signals) - {MASK_MEAN} else "none"
    options = {name: getattr(settings, option) for name, option in RECORDED_OPTIONS.items()}
    options |= {name: own for name, option in LATER_OPTIONS.items() if (own := getattr(settings, option))}
    if not run.image.space.all_tissues:
        options["Surfaces"] = run.image.space.mesh_origin
    return options | {
        "DenoiseStrategy": strategy,
        "ConfoundSignals": list(run.confounds.signals),
        "Mask": fingerprint(settings.mask) if settings.mask else None,
        "InputDescription": run.files.entities.get("desc"),
        "HemodynamicDelay": settings.hemodynamic_delay if settings.unit == "condition" else None,
    }


def relative(path: Path, root: Path) -> str:
    """The input may be mounted anywhere, so its files go by their place within it."""
    return path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name


def run_inputs(run: Run, root: Path, settings: Settings) -> dict[str, str]:
    paths = [run.files.bold, None if settings.mask else run.files.mask, run.files.confounds]
    paths += [run.events.path] if run.events else []
    paths += run.own_meshes
    if run.files.confounds and settings.denoise_strategy == "compcor":
        paths.append(sidecar_of(run.files.confounds))
    return {relative(path, root): fingerprint(path) for path in paths if path and path.exists()}


def inputs_of(job: Job, root: Path, settings: Settings) -> dict[str, Any]:
    return {
        "Unit": settings.unit or "subject",
        "Settings": settings_of(job.runs[0], settings),
        "Inputs": {name: own for run in job.runs for name, own in run_inputs(run, root, settings).items()},
        "Timing": [[run.repetition_time, run.start_time, *(volume_timing(run) or ())] for run in job.runs],
    }


def record_of(
    dataset: Dataset,
    volumes: Mapping[Run, np.ndarray],
    estimate: OrderEstimate,
    reduced: PrincipalComponents,
    root: Path,
    settings: Settings,
) -> dict[str, Any]:
    return {
        "Method": "Principal component analysis",
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "ModelOrder": min(max(estimate.order, 1), len(reduced.maps)),
        "Rank": estimate.rank,
        "StoredComponents": len(reduced.maps),
        "OrderMethod": settings.order_method,
        "OrderCandidates": estimate.curve.orders,
        "OrderCurve": estimate.curve.values,
        "Variances": reduced.variances[: estimate.rank],
        "Condition": dataset.condition,
        "NComponents": settings.n_components,
        "SpatialReference": dataset.runs[0].spatial_reference,
        "Runs": [run_record(run, volumes[run], root) for run in dataset.runs],
    }


def volume_timing(run: Run) -> list[float] | None:
    return None if run.volume_timing is None else run.volume_timing.tolist()


def run_record(run: Run, volumes: np.ndarray, root: Path) -> dict[str, Any]:
    displacement = run.confounds.displacement
    return {
        "File": relative(run.files.bold, root),
        "RepetitionTime": run.repetition_time,
        "StartTime": run.start_time,
        "DroppedBefore": run.dropped_before,
        "VolumeTiming": volume_timing(run),
        "NumberOfVolumes": run.image.volumes,
        "Volumes": volumes,
        "ConfoundRegressors": run.confounds.count,
        "FramewiseDisplacement": None if displacement is None else displacement.round(4),
    }


def is_up_to_date(job: Job, root: Path, settings: Settings) -> bool:
    """Are all the job's datasets stored whole, from the same input and with the same settings?"""
    expected = inputs_of(job, root, settings) | {
        "SoftwareVersion": __version__,
        "FormatVersion": FORMAT_VERSION,
    }
    asked = settings.n_components if isinstance(settings.n_components, int) else 0
    extension = job.runs[0].image.space.extension
    for dataset in job.datasets:
        try:
            outputs = Outputs.of_dataset(settings.output_dir, dataset.entities, extension)
            stored = read_stored(outputs["pca_record"])
        except AppError:
            return False
        if changed := [field for field, value in expected.items() if stored.record.get(field) != value]:
            log.info("%s is made again: its %s changed.", dataset.name, " and ".join(changed))
            return False
        if not has_same_volumes(dataset, stored.record["Runs"], settings):
            log.info("%s is made again: other volumes are censored now.", dataset.name)
            return False
        if not is_whole(stored) or stored.record["StoredComponents"] < asked:
            return False
    return True


def has_same_volumes(dataset: Dataset, records: Sequence[dict[str, Any]], settings: Settings) -> bool:
    """XCP-D's tables are not among the recorded inputs. Only the images can tell the first steady volume."""
    if len(records) != len(dataset.runs):
        return False
    for run, record in zip(dataset.runs, records, strict=True):
        kept = run.kept_volumes(min(record["Volumes"], default=run.image.volumes))
        if kept[dataset.rows(run, kept, settings)].tolist() != record["Volumes"]:
            return False
    return True


def note_order(finished: Sequence[Job], settings: Settings) -> None:
    """Another --n-components needs no new work, but the group level takes the latest."""
    for job in finished:
        for dataset in job.datasets:
            outputs = Outputs.of_dataset(
                settings.output_dir, dataset.entities, job.runs[0].image.space.extension
            )
            record = read_stored(outputs["pca_record"]).record
            if record.get("NComponents") != settings.n_components:
                write_record(outputs, record | {"NComponents": settings.n_components})
