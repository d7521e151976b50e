"""The participant level: clean each dataset, estimate its order and store its principal components."""

import logging
import math
from functools import partial
from pathlib import Path

import numpy as np

from jpji_bids import resources
from jpji_bids.dataset import provenance
from jpji_bids.dataset.description import check_output_folder, write_description
from jpji_bids.dataset.finding import find_derivatives
from jpji_bids.dataset.images import Grid, read_volumes
from jpji_bids.dataset.names import Outputs
from jpji_bids.dataset.planning import Job, plan_jobs, too_many_components
from jpji_bids.dataset.runs import FEWEST_VOXELS, Run, read_run_mask, require_dimensions
from jpji_bids.dataset.store import write_stored
from jpji_bids.decomposition.order import OrderEstimate, estimate_order
from jpji_bids.decomposition.pool import in_threads
from jpji_bids.decomposition.reduction import (
    PrincipalComponents,
    covariance,
    principal_components,
    stored_count,
)
from jpji_bids.errors import AppError, BadData, Problems, counted, listed
from jpji_bids.report.participant_page import page_path, write_participant_page
from jpji_bids.settings import Settings
from jpji_bids.signal import cleaning, joining, masks, spatial

NEAR_RANK = 0.8

log = logging.getLogger(__name__)


def run_participant_level(settings: Settings) -> None:
    root = find_derivatives(settings)
    check_output_folder(settings)
    problems = Problems()
    jobs = plan_jobs(root, settings, problems)
    job_mb = max((memory_mb(job, settings) for job in jobs), default=0.0)
    with problems.collect():
        resources.require_memory(resources.LIBRARIES_MB + job_mb, "The largest dataset", settings)
    if settings.dry_run:
        list_jobs(jobs, resources.LIBRARIES_MB + job_mb, settings)
    problems.raise_any()
    if settings.dry_run:
        return

    write_description(settings.output_dir, root)
    pending = [job for job in jobs if not provenance.is_up_to_date(job, root, settings)]
    done = sum(len(job.datasets) for job in jobs if job not in pending)
    total = sum(len(job.datasets) for job in jobs)
    log.info("%s from %s, %d of them already done.", counted(total, "dataset"), root, done)
    cores = resources.cores(settings)
    room = int((resources.memory_budget_mb(settings) - resources.LIBRARIES_MB) / job_mb)
    work = partial(try_job, root=root, settings=settings)
    if settings.scheduler:
        from jpji_bids.cluster import on_workers

        outcomes = on_workers(settings.scheduler, work, pending)
    else:
        outcomes = in_threads(work, pending, cores, max(1, room))
    for outcome in outcomes:
        if isinstance(outcome, AppError):
            problems.add(outcome)
            continue
        for name, estimate in outcome.items():
            done += 1
            log.info("[%d/%d] %s: order %d of rank %d", done, total, name, estimate.order, estimate.rank)
            warn_of_doubtful_order(name, estimate)
    write_pages(jobs, pending, settings)
    problems.raise_any()
    log.info("The participant level is done. Next, run the group level on %s.", settings.output_dir)


def write_pages(jobs: list[Job], renewed: list[Job], settings: Settings) -> None:
    subjects = {job.subject for job in jobs if not page_path(settings.output_dir, job.subject).exists()}
    subjects |= {job.subject for job in renewed}
    write = partial(write_participant_page, settings.output_dir)
    pages = in_threads(write, sorted(subjects), resources.cores(settings))
    list(resources.with_progress("Wrote page", pages, len(subjects)))


def try_job(job: Job, root: Path, settings: Settings) -> dict[str, OrderEstimate] | AppError:
    """One bad run must not cost the other participants their results."""
    try:
        return run_job(job, root, settings)
    except AppError as error:
        return error


def run_job(job: Job, root: Path, settings: Settings) -> dict[str, OrderEstimate]:
    inputs = provenance.inputs_of(job, root, settings)
    cleaned = [clean_run(run, settings) for run in job.runs]
    mask = np.all([run.mask for run in cleaned], axis=0)
    require_overlap(job, cleaned, mask)
    noises, data = joining.normalise(cleaned, mask), joining.join(cleaned)
    scale = joining.scale_to_noise(data, noises)  # one scale for all of a person's conditions
    source = job.runs[0].image.grid
    grid = Grid(*spatial.resampled_grid(source.shape, source.affine, settings.voxel_size), source.space_code)
    estimates = {}
    for dataset in job.datasets:
        rows = [dataset.rows(run, own.volumes, settings) for run, own in zip(job.runs, cleaned, strict=True)]
        volumes = {run: own.volumes[cut] for run, own, cut in zip(job.runs, cleaned, rows, strict=True)}
        estimate, reduced = reduce(joining.cut(data, cleaned, noises, rows), mask, scale, settings)
        if isinstance(settings.n_components, int) and settings.n_components > estimate.rank:
            raise too_many_components(dataset.name, estimate.rank, settings.n_components)
        record = provenance.record_of(dataset, volumes, estimate, reduced, root, settings) | inputs
        write_stored(Outputs.of_dataset(settings.output_dir, dataset.entities), reduced, mask, grid, record)
        estimates[dataset.name] = estimate
    return estimates


def clean_run(run: Run, settings: Settings) -> joining.CleanRun:
    """Mask, smooth, drop non-steady and scrubbed volumes, despike, high-pass and regress confounds."""
    image = run.image
    log.debug("Cleaning %s", image.path)
    mask = read_run_mask(run.files, image.grid, settings)
    if mask is None:
        mask = masks.compute_mask(read_volumes(image), run.skull_stripped)
    require_signal(mask, run)
    data, mask, brightness = spatial.smooth_series(
        read_volumes(image),
        image.volumes,
        mask,
        image.grid.affine,
        settings.smoothing_fwhm,
        settings.voxel_size,
    )
    require_signal(mask, run)
    dummy_scans = cleaning.count_non_steady(brightness) if run.dummy_scans is None else run.dummy_scans
    require_dimensions(run, dummy_scans, settings)
    kept = run.kept_volumes(dummy_scans)
    data = data[dummy_scans:] if run.confounds.usable.all() else data[kept]
    drifts = cleaning.drift_regressors(image.volumes - dummy_scans, run.repetition_time, settings.high_pass)
    confounds = run.confounds.regressors[kept]
    projector, dimensions = cleaning.clean(data, drifts[kept - dummy_scans], confounds, settings.despike)
    if not projector.any():
        raise BadData(f"{image.path} does not vary once it is cleaned: replace it, or leave the run out.")
    return joining.CleanRun(data, mask, kept, projector, dimensions)


def reduce(
    joined: joining.Joined, mask: np.ndarray, scale: np.ndarray, settings: Settings
) -> tuple[OrderEstimate, PrincipalComponents]:
    """Estimate the order where the noise is white, then keep the leading principal components."""
    data, between_rows = joined.data, covariance(joined.data)
    estimate = estimate_order(
        data, settings.order_method, mask, joined.dimensions, joined.whitener, between_rows, joined.filtered
    )
    asked = settings.n_components if isinstance(settings.n_components, int) else 0
    count = min(estimate.rank, max(stored_count(estimate.order), asked))
    if estimate.order == estimate.rank:  # there was no noise to scale to
        return estimate, principal_components(data * scale, count)
    return estimate, principal_components(data, count, between_rows)


def require_signal(mask: np.ndarray, run: Run) -> None:
    if mask.sum() < FEWEST_VOXELS:
        raise BadData(
            f"{run.files.bold} has {mask.sum()} voxels in its mask that vary and are never NaN. "
            "Check the image, the mask and --voxel-size, or leave the run out."
        )


def require_overlap(job: Job, cleaned: list[joining.CleanRun], mask: np.ndarray) -> None:
    sizes = [int(run.mask.sum()) for run in cleaned]
    if mask.sum() < max(sizes) / 2:
        runs = listed(f"{run.files.bold.name} ({size})" for run, size in zip(job.runs, sizes, strict=True))
        raise BadData(
            f"These runs have only {mask.sum()} usable voxels in common: {runs}. "
            "Check their masks, or leave the small one out with --bids-filter-file."
        )


def warn_of_doubtful_order(name: str, estimate: OrderEstimate) -> None:
    if estimate.order == 0:
        log.warning("%s: nothing stands out from the noise. One component will be used.", name)
    elif estimate.order > NEAR_RANK * estimate.rank:
        log.warning(
            "%s: the order is close to the rank, as happens with data that are noise-free or were filtered "
            "to a narrow band. Consider setting --n-components.",
            name,
        )


def memory_mb(job: Job, settings: Settings) -> float:
    """The job's peak: its volumes as float32 several times over, and a few whole images."""
    grid = job.runs[0].image.grid
    box = math.prod(grid.shape)
    shrink = math.prod(spatial.resampled_grid(grid.shape, grid.affine, settings.voxel_size)[0]) / box
    voxels = shrink * max(run.mask_voxels or box for run in job.runs)
    volumes = sum(run.image.volumes for run in job.runs)
    copies = 3 if settings.order_method.startswith("er-") else 7  # the other criteria work in float64
    return (4 * copies * volumes * voxels + 48 * box * max(shrink, 1) + 64 * volumes**2) / 2**20


def list_jobs(jobs: list[Job], needed_mb: float, settings: Settings) -> None:
    datasets = [dataset for job in jobs for dataset in job.datasets]
    for dataset in datasets:
        volumes = sum(dataset.volumes(run, settings) for run in dataset.runs)
        print(f"{dataset.name}\t{counted(len(dataset.runs), 'run')}\t{volumes} volumes")
    print(f"{len(datasets)} datasets. Memory needed: about {needed_mb:.0f} MB.")
