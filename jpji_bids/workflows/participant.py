"""The participant level: from each person's runs to cleaned data, their order, and stored components."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jpji_bids.decomposition.order import OrderEstimate
from jpji_bids.decomposition.reduction import are_parcels
from jpji_bids.errors import AppError, BadData, Problems, counted, listed
from jpji_bids.files.claims import claim
from jpji_bids.inputs.folders import find_derivatives, raw_folders
from jpji_bids.inputs.runs import FEWEST_VOXELS, Run, read_run_mask
from jpji_bids.outputs.paths import Outputs, write_description
from jpji_bids.outputs.records import ReductionRecord
from jpji_bids.outputs.stored import ScanQuality, write_stored
from jpji_bids.parallel.resources import LIBRARIES_MB, memory_budget_mb, require_memory
from jpji_bids.quality.copies import FINGERPRINT_VOLUMES, find_copies, fingerprint, region_means
from jpji_bids.quality.scan import AveragedRun, RunQuality, measure_run, measure_scan
from jpji_bids.report.participant_page import page_path, write_participant_page
from jpji_bids.runtime.executor import Executor, open_executor
from jpji_bids.runtime.folders import check_output_folder, selection_for
from jpji_bids.runtime.freshness import pending_jobs
from jpji_bids.runtime.jobs import ParticipantJob, PlannedDataset, job_mb, provenance_of, relative, run_record
from jpji_bids.settings import Settings
from jpji_bids.signal import cleaning
from jpji_bids.signal.components import (
    CleanRun,
    concatenate_runs,
    reduce_dataset,
    scale_to_noise,
    select_volumes,
    stacked_runs,
)
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.runs import drifts_of, plan_jobs, require_dimensions, too_many_components
from jpji_bids.workflows.screening import warn_of_repeats

NEAR_RANK = 0.8

log = logging.getLogger(__name__)


class JobOutcome(NamedTuple):
    orders: dict[str, OrderEstimate]  # by dataset
    repeated_runs: list[str]


def run_participant_level(settings: Settings) -> None:
    root = find_derivatives(settings.bids_dir, settings.participant_label, settings.parcels)
    folders = [root, *raw_folders(settings.bids_dir, root, settings.raw_dir)]
    check_output_folder(settings)

    problems = Problems()
    jobs, runs, settings = plan_jobs(folders, settings, problems)
    largest_mb = max((job_mb(job, settings) for job in jobs), default=0.0)
    with problems.collect():
        require_memory(LIBRARIES_MB + largest_mb, "The largest dataset", settings.mem_mb)
    if settings.dry_run:
        _list_jobs(jobs, LIBRARIES_MB + largest_mb, settings)
    problems.raise_any()
    if settings.dry_run:
        pending_jobs(jobs, runs, folders, settings)  # it names what is stale
        return

    at_once = max(1, int((memory_budget_mb(settings.mem_mb) - LIBRARIES_MB) / largest_mb))
    # Parsing parcels' tables and GIFTI's XML holds the interpreter's lock.
    is_text = bool(runs[0].files.atlas) or runs[0].files.bold.suffix == ".gii"
    with (
        claim(settings.output_dir, selection_for(settings).participants),
        open_executor(settings, forks=is_text) as executor,
    ):
        pending = pending_jobs(jobs, runs, folders, settings)
        write_description(settings.output_dir, root)
        _reduce_all(pending, root, settings, replace(executor, at_once=at_once), problems)
        subjects = {job.subject for job in jobs if not page_path(settings.output_dir, job.subject).exists()}
        subjects |= {job.subject for job in pending}
        list(
            executor.map("Wrote page", partial(write_participant_page, settings.output_dir), sorted(subjects))
        )
    problems.raise_any()
    log.info("The participant level is done. Next, run the group level on %s.", settings.output_dir)


def _list_jobs(jobs: list[ParticipantJob], needed_mb: float, settings: Settings) -> None:
    datasets = [dataset for job in jobs for dataset in job.datasets]
    for dataset in datasets:
        volumes = sum(dataset.volumes(run, settings) for run in dataset.runs)
        print(f"{dataset.name}\t{counted(len(dataset.runs), 'run')}\t{volumes} volumes")
    print(f"{len(datasets)} datasets. Memory needed: about {needed_mb:.0f} MB.")


def _reduce_all(
    jobs: list[ParticipantJob], root: Path, settings: Settings, executor: Executor, problems: Problems
) -> None:
    """A job that fails is added to the `problems`, and the others go on."""
    done = 0
    total = sum(len(job.datasets) for job in jobs)
    for outcome in executor.map("Finished job", partial(_try_job, root=root, settings=settings), jobs):
        if isinstance(outcome, AppError):
            problems.add(outcome)
            continue
        warn_of_repeats(outcome.repeated_runs)
        for name, estimate in outcome.orders.items():
            done += 1
            log.info("[%d/%d] %s: order %d of rank %d", done, total, name, estimate.order, estimate.rank)
            _warn_of_doubtful_order(name, estimate)


def _warn_of_doubtful_order(name: str, estimate: OrderEstimate) -> None:
    if estimate.order == 0:
        log.warning("%s: nothing stands out from the noise. One component will be used.", name)
    elif estimate.order > NEAR_RANK * estimate.rank:
        log.warning(
            "%s: the order is close to the rank, as happens with data that are noise-free or were filtered "
            "to a narrow band. Consider setting --n-components.",
            name,
        )


def _try_job(job: ParticipantJob, root: Path, settings: Settings) -> JobOutcome | AppError:
    try:
        return _reduce_job(job, root, settings)
    except AppError as error:
        return error


def _reduce_job(job: ParticipantJob, root: Path, settings: Settings) -> JobOutcome:
    """Clean the runs, join them in time, scale each voxel to its noise, and store each dataset's PCA."""
    provenance = provenance_of(job, root, settings)
    grid = job.runs[0].image.space.united(run.image.space for run in job.runs).resampled(settings.voxel_size)
    by_run = {run: _clean_run(run, grid, settings) for run in job.runs}
    repeats = [job.runs[number] for number in _repeated_runs([by_run[run][0] for run in job.runs], grid)]
    outcome = JobOutcome({}, [relative(run.files.bold, root) for run in repeats])
    runs = [run for run in job.runs if run not in repeats]
    cleaned, qualities, dummy_scans = zip(*(by_run[run] for run in runs), strict=True)
    mask = np.all([run.mask for run in cleaned], axis=0)
    _require_overlap(runs, cleaned, mask)
    space = grid.within(mask)
    data = concatenate_runs(cleaned, mask)
    noises, scale = scale_to_noise(data, cleaned)  # one scale serves all of a person's conditions
    for dataset in job.datasets:
        if set(dataset.runs) <= set(repeats):
            continue
        rows = [dataset.rows(run, clean.volumes, settings) for run, clean in zip(runs, cleaned, strict=True)]
        selected = select_volumes(data, cleaned, noises, rows)
        scan = ScanQuality(*measure_scan(selected.data, scale, space, qualities, rows))
        estimate, reduced = reduce_dataset(
            selected, mask, scale, settings.order_method, settings.asked_components
        )
        del selected  # a condition's copy of the data
        if settings.asked_components > estimate.rank:
            raise too_many_components(dataset.name, estimate.rank, settings.asked_components)
        run_records = [
            run_record(run, cleaned[n].volumes[rows[n]], dummy_scans[n], root, settings)
            for n, run in enumerate(runs)
            if run in dataset.runs
        ]
        record = ReductionRecord(
            model_order=min(max(estimate.order, 1), len(reduced.maps)),
            rank=estimate.rank,
            stored_components=len(reduced.maps),
            order_method=settings.order_method,
            order_candidates=estimate.curve.orders.tolist(),
            order_curve=estimate.curve.values.tolist(),
            variances=reduced.variances[: estimate.rank].tolist(),
            global_signal=np.round(reduced.global_signal, 5).tolist(),
            condition=dataset.condition,
            n_components=settings.n_components,
            spatial_reference=dataset.runs[0].spatial_reference,
            runs=run_records,
            repeated_runs=outcome.repeated_runs,
            **provenance,
        )
        removed = stacked_runs([run.removed for run in cleaned]) if _has_task(dataset) else None
        outputs = Outputs.of_dataset(settings.output_dir, dataset.entities, space.extension)
        write_stored(outputs, reduced.maps, reduced.mixing, space, record, scan, removed)
        outcome.orders[dataset.name] = estimate
    return outcome


def _repeated_runs(cleaned: Sequence[CleanRun], grid: Space) -> list[int]:
    """The numbers of one person's runs that are the same recording as an earlier one."""
    common = np.all([run.mask for run in cleaned], axis=0)
    if len(cleaned) == 1 or not common.any():
        return []
    regions = region_means(grid.within(common))
    fingerprints = []
    for run in cleaned:
        courses = np.array([regions @ volume[common[run.mask]] for volume in run.data[:FINGERPRINT_VOLUMES]])
        fingerprints.append(fingerprint(courses, run.volumes[:FINGERPRINT_VOLUMES]))
    return [number for copies in find_copies(fingerprints) for number in copies[1:]]


def _has_task(dataset: PlannedDataset) -> bool:
    """Might a model of events be fitted to it? Of parcels, only their pipeline knows what was removed."""
    tasks = (run.files.entities.get("task", "") for run in dataset.runs if not run.files.atlas)
    return dataset.condition is None and not all(task.lower().startswith("rest") for task in tasks)


def _clean_run(run: Run, grid: Space, settings: Settings) -> tuple[CleanRun, RunQuality, int]:
    """Mask, smooth, drop non-steady and scrubbed volumes, despike, high-pass and regress confounds.

    Gives the kept volumes x voxels, their quality before denoising, and the number of dummy scans.
    """
    image = run.image
    log.debug("Cleaning %s", image.path)
    mask = read_run_mask(run.files, image.space, settings.mask)
    if mask is None:
        mask = image.space.brain_mask(image, run.skull_stripped)
    _require_signal(mask, run)
    averaged = AveragedRun.of(image)
    data, space, brightness = image.space.within(mask).smooth(
        averaged, settings.smoothing_fwhm, settings.voxel_size
    )
    if not space.matches(grid):
        covered = grid.covered_by(space)
        data = np.array([covered.interpolated(volume, space) for volume in data])
        space = covered
    _require_signal(space.mask, run)
    brightness = brightness[run.image_rows]
    dummy_scans = cleaning.count_non_steady(brightness) if run.dummy_scans is None else run.dummy_scans
    require_dimensions(run, dummy_scans, settings)
    kept = run.kept_volumes(dummy_scans)
    data = data[dummy_scans:] if run.confounds.usable.all() else data[run.image_rows[kept]]
    drifts = drifts_of(run, dummy_scans, settings)
    confounds = run.confounds.with_mean(brightness)[kept]
    quality = measure_run(data, averaged.mean_in(space), drifts, space)
    removed, dimensions = cleaning.clean(data, drifts, confounds, settings.despike, are_parcels(space.mask))
    if removed.shape[1] == len(data):
        raise BadData(f"{image.path} does not vary once it is cleaned: replace it, or leave the run out.")
    return CleanRun(data, space.mask, kept, removed, dimensions, run.denoised), quality, dummy_scans


def _require_signal(mask: np.ndarray, run: Run) -> None:
    if mask.sum() < FEWEST_VOXELS:
        raise BadData(
            f"{run.files.bold} has {mask.sum()} {run.image.space.noun} in its mask that vary and are "
            "never NaN. Check the image, the mask and --voxel-size, or leave the run out."
        )


def _require_overlap(runs: Sequence[Run], cleaned: Sequence[CleanRun], mask: np.ndarray) -> None:
    sizes = [int(run.mask.sum()) for run in cleaned]
    if mask.sum() < max(sizes) / 2:
        names = listed(f"{run.files.bold.name} ({size})" for run, size in zip(runs, sizes, strict=True))
        raise BadData(
            f"These runs have only {mask.sum()} usable {runs[0].image.space.noun} in common: "
            f"{names}. Check their masks, or leave the small one out with --bids-filter-file."
        )
