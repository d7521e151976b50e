"""The participant level: its stages, in order. Each is a file in stages/.

Reduce: from each job's runs to cleaned data, their order, and stored principal components.

Pages: one for each participant whose results are new, or who has none yet.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jpji_bids.decomposition.order import OrderEstimate
from jpji_bids.errors import AppError, BadData, Problems, listed
from jpji_bids.files.claims import claim
from jpji_bids.inputs.folders import find_derivatives
from jpji_bids.inputs.runs import FEWEST_VOXELS, Run, read_run_mask
from jpji_bids.outputs.paths import Outputs, write_description
from jpji_bids.outputs.stored import ScanQuality, write_stored
from jpji_bids.parallel.resources import memory_budget_mb, usable_cores
from jpji_bids.parallel.threads import in_threads, with_progress
from jpji_bids.quality.scan import AveragedRun, RunQuality, measure_run, measure_scan
from jpji_bids.report.participant_page import page_path, write_participant_page
from jpji_bids.runtime import provenance
from jpji_bids.runtime.folders import check_output_folder, selection_for
from jpji_bids.runtime.freshness import set_aside_stale
from jpji_bids.runtime.jobs import ParticipantJob, PlannedDataset
from jpji_bids.runtime.memory import LIBRARIES_MB, job_mb, require_memory
from jpji_bids.runtime.provenance import unfinished
from jpji_bids.settings import Settings
from jpji_bids.signal import cleaning
from jpji_bids.signal import components as joining
from jpji_bids.signal.components import reduce_dataset
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.messages import list_jobs, warn_of_doubtful_order
from jpji_bids.workflows.runs import drifts_of, plan_jobs, require_dimensions, too_many_components
from jpji_bids.workflows.screening import without_repeated_runs

log = logging.getLogger(__name__)


def run_participant_level(settings: Settings) -> None:
    root = find_derivatives(settings.bids_dir, settings.participant_label, settings.parcels)
    check_output_folder(settings)

    problems = Problems()
    jobs, runs, settings = plan_jobs(root, settings, problems)
    largest_mb = max((job_mb(job, settings) for job in jobs), default=0.0)
    with problems.collect():
        require_memory(LIBRARIES_MB + largest_mb, "The largest dataset", settings.mem_mb)
    if settings.dry_run:
        list_jobs(jobs, LIBRARIES_MB + largest_mb, settings)
    problems.raise_any()
    if settings.dry_run:
        set_aside_stale(jobs, runs, root, settings)
        return

    with claim(settings.output_dir, selection_for(settings).participants):
        set_aside_stale(jobs, runs, root, settings)
        write_description(settings.output_dir, root)
        pending = unfinished(jobs, root, settings)
        reduce_all(pending, root, settings, largest_mb, problems)
        write_pages(jobs, pending, settings)
        problems.raise_any()
    log.info("The participant level is done. Next, run the group level on %s.", settings.output_dir)


Outcome = dict[str, OrderEstimate] | AppError  # by dataset


def reduce_all(
    jobs: list[ParticipantJob], root: Path, settings: Settings, each_mb: float, problems: Problems
) -> None:
    """A job that fails is added to the `problems`, and the others go on."""
    done, total = 0, sum(len(job.datasets) for job in jobs)
    for outcome in with_progress("Finished job", run_jobs(jobs, root, settings, each_mb), len(jobs)):
        if isinstance(outcome, AppError):
            problems.add(outcome)
            continue
        for name, estimate in outcome.items():
            done += 1
            log.info("[%d/%d] %s: order %d of rank %d", done, total, name, estimate.order, estimate.rank)
            warn_of_doubtful_order(name, estimate)


def run_jobs(jobs: list[ParticipantJob], root: Path, settings: Settings, each_mb: float) -> Iterator[Outcome]:
    work = partial(try_job, root=root, settings=settings)
    if settings.scheduler:
        from jpji_bids.parallel.dask_pool import on_workers

        return on_workers(settings.scheduler, work, jobs)
    room = int((memory_budget_mb(settings.mem_mb) - LIBRARIES_MB) / each_mb)
    return in_threads(work, jobs, usable_cores(settings.nprocs), max(1, room))


def try_job(job: ParticipantJob, root: Path, settings: Settings) -> Outcome:
    """One bad run must not cost the other participants their results."""
    try:
        return run_job(job, root, settings)
    except AppError as error:
        return error


def run_job(job: ParticipantJob, root: Path, settings: Settings) -> dict[str, OrderEstimate]:
    inputs = provenance.inputs_of(job, root, settings)
    grid = job.runs[0].image.space.united(run.image.space for run in job.runs).resampled(settings.voxel_size)
    by_run = {run: clean_run(run, grid, settings) for run in job.runs}
    job, repeats = without_repeated_runs(job, [by_run[run][0] for run in job.runs], grid)
    inputs["repeated_runs"] = [provenance.relative(run.files.bold, root) for run in repeats]
    cleaned, surveys, dropped = zip(*(by_run[run] for run in job.runs), strict=True)
    mask = np.all([run.mask for run in cleaned], axis=0)
    require_overlap(job, cleaned, mask)
    data = joining.concatenate_runs(cleaned, mask)
    # One scale serves all of a person's conditions.
    noises, scale = joining.scale_to_noise(data, cleaned)
    space = grid.within(mask)
    estimates, dummy_scans = {}, dict(zip(job.runs, dropped, strict=True))
    asked = settings.n_components if isinstance(settings.n_components, int) else 0
    for dataset in job.datasets:
        rows = [dataset.rows(run, own.volumes, settings) for run, own in zip(job.runs, cleaned, strict=True)]
        volumes = {run: own.volumes[cut] for run, own, cut in zip(job.runs, cleaned, rows, strict=True)}
        joined = joining.select_volumes(data, cleaned, noises, rows)
        scan = ScanQuality(*measure_scan(joined.data, scale, space, surveys, rows))
        estimate, reduced = reduce_dataset(joined, mask, scale, settings.order_method, asked)
        del joined  # a condition's copy of the data
        if asked > estimate.rank:
            raise too_many_components(dataset.name, estimate.rank, asked)
        record = provenance.record_of(
            dataset, volumes, dummy_scans, estimate, reduced, inputs, root, settings
        )
        record = replace(record, global_signal=np.round(reduced.global_signal, 5).tolist())
        removed = joining.removed_courses(cleaned) if has_task(dataset) else None
        outputs = Outputs.of_dataset(settings.output_dir, dataset.entities, space.extension)
        write_stored(outputs, reduced.maps, reduced.mixing, space, record, scan, removed)
        estimates[dataset.name] = estimate
    return estimates


def has_task(dataset: PlannedDataset) -> bool:
    """Might a model of events be fitted to it? Of parcels, only their pipeline knows what was removed."""
    tasks = (run.files.entities.get("task", "") for run in dataset.runs if not run.files.atlas)
    return dataset.condition is None and not all(task.lower().startswith("rest") for task in tasks)


def clean_run(run: Run, grid: Space, settings: Settings) -> tuple[joining.CleanRun, RunQuality, int]:
    """Mask, smooth, drop non-steady and scrubbed volumes, despike, high-pass and regress confounds.

    Also gives the number of leading volumes that were dropped.
    """
    image = run.image
    log.debug("Cleaning %s", image.path)
    mask = read_run_mask(run.files, image.space, settings.mask)
    if mask is None:
        mask = image.space.brain_mask(image, run.skull_stripped)
    require_signal(mask, run)
    masked, averaged = image.space.within(mask), AveragedRun.of(image)
    data, space, brightness = masked.smooth(averaged, settings.smoothing_fwhm, settings.voxel_size)
    if not space.matches(grid):
        own, space = space, grid.covered_by(space)
        data = np.array([space.interpolated(volume, own) for volume in data])
    require_signal(space.mask, run)
    brightness = brightness[run.image_rows]
    dummy_scans = cleaning.count_non_steady(brightness) if run.dummy_scans is None else run.dummy_scans
    require_dimensions(run, dummy_scans, settings)
    kept = run.kept_volumes(dummy_scans)
    data = data[dummy_scans:] if run.confounds.usable.all() else data[run.image_rows[kept]]
    drifts, confounds = drifts_of(run, dummy_scans, settings), run.confounds.with_mean(brightness)[kept]
    survey = measure_run(data, averaged.mean_in(space), drifts, space)
    removed, dimensions = cleaning.clean(data, drifts, confounds, settings.despike)
    if removed.shape[1] == len(data):
        raise BadData(f"{image.path} does not vary once it is cleaned: replace it, or leave the run out.")
    return joining.CleanRun(data, space.mask, kept, removed, dimensions, run.denoised), survey, dummy_scans


def require_signal(mask: np.ndarray, run: Run) -> None:
    if mask.sum() < FEWEST_VOXELS:
        raise BadData(
            f"{run.files.bold} has {mask.sum()} {run.image.space.noun} in its mask that vary and are "
            "never NaN. Check the image, the mask and --voxel-size, or leave the run out."
        )


def require_overlap(job: ParticipantJob, cleaned: Sequence[joining.CleanRun], mask: np.ndarray) -> None:
    sizes = [int(run.mask.sum()) for run in cleaned]
    if mask.sum() < max(sizes) / 2:
        runs = listed(f"{run.files.bold.name} ({size})" for run, size in zip(job.runs, sizes, strict=True))
        raise BadData(
            f"These runs have only {mask.sum()} usable {job.runs[0].image.space.noun} in common: "
            f"{runs}. Check their masks, or leave the small one out with --bids-filter-file."
        )


def write_pages(jobs: list[ParticipantJob], renewed: list[ParticipantJob], settings: Settings) -> None:
    subjects = {job.subject for job in jobs if not page_path(settings.output_dir, job.subject).exists()}
    subjects |= {job.subject for job in renewed}
    write = partial(write_participant_page, settings.output_dir)
    pages = in_threads(write, sorted(subjects), usable_cores(settings.nprocs))
    list(with_progress("Wrote page", pages, len(subjects)))
