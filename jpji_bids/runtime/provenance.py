"""The participant level's record of how a dataset was made, and whether it must be made again."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids._version import __version__
from jpji_bids.decomposition.order import OrderEstimate
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import AppError, counted
from jpji_bids.files.content import file_signature
from jpji_bids.files.names import sidecar_of
from jpji_bids.inputs.confounds import MASK_MEAN
from jpji_bids.inputs.runs import Run
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.records import FORMAT_VERSION, Cleaning, ReductionRecord, RunRecord, key_of
from jpji_bids.outputs.stored import is_whole, read_stored, write_record
from jpji_bids.runtime.jobs import ParticipantJob, PlannedDataset
from jpji_bids.settings import Settings
from jpji_bids.spaces import is_volume

# The options that change the participant level's result. `Cleaning` records them under the same names.
CLEANING_OPTIONS = ["smoothing_fwhm", "high_pass", "despike", "dummy_scans", "voxel_size", "order_method"]
CLEANING_OPTIONS += ["global_signal", "fd_threshold"]

log = logging.getLogger(__name__)


def cleaning_of(run: Run, settings: Settings) -> Cleaning:
    strategy = settings.denoise_strategy
    if strategy == "auto":
        strategy = "simple" if set(run.confounds.signals) - {MASK_MEAN} else "none"
    return Cleaning(
        **{option: getattr(settings, option) for option in CLEANING_OPTIONS},
        surfaces=run.image.space.mesh_origin,
        atlas=run.files.atlas,
        denoise_strategy=strategy,
        confound_signals=list(run.confounds.signals),
        mask=file_signature(settings.mask) if settings.mask else None,
        input_description=run.files.entities.get("desc"),
        hemodynamic_delay=settings.hemodynamic_delay if settings.unit == "condition" else None,
    )


def relative(path: Path, root: Path) -> str:
    """The input may be mounted anywhere, so its files go by their place within it."""
    return path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name


def run_inputs(run: Run, root: Path, settings: Settings) -> dict[str, str]:
    paths = [run.files.bold, None if settings.mask else run.files.mask, run.files.confounds]
    paths += [run.events.path] if run.events else []
    paths += run.individual_meshes
    if run.files.confounds and settings.denoise_strategy == "compcor":
        paths.append(sidecar_of(run.files.confounds))
    return {relative(path, root): file_signature(path) for path in paths if path and path.exists()}


def inputs_of(job: ParticipantJob, root: Path, settings: Settings) -> dict[str, Any]:
    """The fields of the record that are known before the work is done."""
    return {
        "unit": settings.unit or "subject",
        "settings": cleaning_of(job.runs[0], settings),
        "inputs": {name: own for run in job.runs for name, own in run_inputs(run, root, settings).items()},
        "timing": [[run.repetition_time, run.start_time, *(volume_timing(run) or ())] for run in job.runs],
    }


def record_of(
    dataset: PlannedDataset,
    volumes: Mapping[Run, np.ndarray],
    dummy_scans: Mapping[Run, int],
    estimate: OrderEstimate,
    reduced: PrincipalComponents,
    inputs: Mapping[str, Any],
    root: Path,
    settings: Settings,
) -> ReductionRecord:
    return ReductionRecord(
        model_order=min(max(estimate.order, 1), len(reduced.maps)),
        rank=estimate.rank,
        stored_components=len(reduced.maps),
        order_method=settings.order_method,
        order_candidates=estimate.curve.orders.tolist(),
        order_curve=estimate.curve.values.tolist(),
        variances=reduced.variances[: estimate.rank].tolist(),
        condition=dataset.condition,
        n_components=settings.n_components,
        spatial_reference=dataset.runs[0].spatial_reference,
        runs=[run_record(run, volumes[run], dummy_scans[run], root, settings) for run in dataset.runs],
        **inputs,
    )


def volume_timing(run: Run) -> list[float] | None:
    return None if run.volume_timing is None else run.volume_timing.tolist()


def mask_origin(run: Run, settings: Settings) -> str | None:
    if settings.mask or run.files.mask:
        return "given" if settings.mask else "own"
    return "computed" if is_volume(run.files.bold) else None


def run_record(run: Run, volumes: np.ndarray, dummy_scans: int, root: Path, settings: Settings) -> RunRecord:
    displacement = run.confounds.displacement
    return RunRecord(
        file=relative(run.files.bold, root),
        repetition_time=run.repetition_time,
        start_time=run.start_time,
        dropped_before=run.dropped_before,
        volume_timing=volume_timing(run),
        number_of_volumes=run.volumes,
        volumes=volumes.tolist(),
        mask_from=mask_origin(run, settings),
        dummy_volumes=dummy_scans,
        censored_volumes=run.summary.scrubbed + int(np.sum(~run.confounds.usable[dummy_scans:])),
        confound_regressors=run.confounds.count,
        framewise_displacement=None if displacement is None else displacement.round(4).tolist(),
        mean_displacement=run.summary.mean_displacement,
        unknown_gaps=run.summary.scrubbed,
    )


def unfinished(jobs: Sequence[ParticipantJob], root: Path, settings: Settings) -> list[ParticipantJob]:
    finished: list[ParticipantJob] = []
    pending: list[ParticipantJob] = []
    for job in jobs:
        (finished if is_up_to_date(job, root, settings) else pending).append(job)
    note_order(finished, settings)
    done, total = (sum(len(job.datasets) for job in some) for some in (finished, jobs))
    log.info("%s from %s, %d of them already done.", counted(total, "dataset"), root, done)
    return pending


def is_up_to_date(job: ParticipantJob, root: Path, settings: Settings) -> bool:
    """Are all the job's datasets stored whole, from the same input and with the same settings?"""
    expected = inputs_of(job, root, settings) | {
        "software_version": __version__,
        "format_version": FORMAT_VERSION,
    }
    asked = settings.n_components if isinstance(settings.n_components, int) else 0
    extension = job.runs[0].image.space.extension
    for dataset in job.datasets:
        try:
            outputs = Outputs.of_dataset(settings.output_dir, dataset.entities, extension)
            stored = read_stored(outputs["pca_record"])
        except AppError:
            return False
        if changed := [
            key_of(name) for name, value in expected.items() if getattr(stored.record, name) != value
        ]:
            log.info("%s is made again: its %s changed.", dataset.name, " and ".join(changed))
            return False
        repeated = stored.record.repeated_runs
        runs = tuple(run for run in dataset.runs if relative(run.files.bold, root) not in repeated)
        if not has_same_volumes(replace(dataset, runs=runs), stored.record.runs, settings):
            log.info("%s is made again: other volumes are censored now.", dataset.name)
            return False
        if not is_whole(stored) or stored.record.stored_components < asked:
            return False
    return True


def has_same_volumes(dataset: PlannedDataset, records: Sequence[RunRecord], settings: Settings) -> bool:
    """XCP-D's tables are not among the recorded inputs. Only the images can tell the first steady volume."""
    if len(records) != len(dataset.runs):
        return False
    for run, record in zip(dataset.runs, records, strict=True):
        kept = run.kept_volumes(min(record.volumes, default=run.volumes))
        if kept[dataset.rows(run, kept, settings)].tolist() != record.volumes:
            return False
    return True


def note_order(finished: Sequence[ParticipantJob], settings: Settings) -> None:
    """Another --n-components needs no new work, but the group level takes the latest."""
    for job in finished:
        for dataset in job.datasets:
            outputs = Outputs.of_dataset(
                settings.output_dir, dataset.entities, job.runs[0].image.space.extension
            )
            record = read_stored(outputs["pca_record"]).record
            if record.n_components != settings.n_components:
                write_record(outputs, replace(record, n_components=settings.n_components))
