"""The participant level: clean each dataset, estimate its order and store its principal components."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from jpji_bids.errors import AppError, Problems, counted
from jpji_bids.files.claims import claim
from jpji_bids.inputs.folders import find_derivatives
from jpji_bids.outputs.description import write_description
from jpji_bids.parallel.resources import memory_budget_mb, usable_cores
from jpji_bids.parallel.threads import in_threads, with_progress
from jpji_bids.report.participant_page import page_path, write_participant_page
from jpji_bids.runtime import provenance
from jpji_bids.runtime.folders import check_output_folder, selection_for
from jpji_bids.runtime.jobs import Job
from jpji_bids.runtime.memory import LIBRARIES_MB, job_mb, require_memory
from jpji_bids.runtime.stale import set_aside_stale
from jpji_bids.settings import Settings
from jpji_bids.workflows.messages import list_jobs, warn_of_doubtful_order
from jpji_bids.workflows.stages.plan import plan_jobs, settings_for
from jpji_bids.workflows.stages.reduce import Outcome, try_job

log = logging.getLogger(__name__)


def run_participant_level(settings: Settings) -> None:
    root = find_derivatives(settings.bids_dir, settings.participant_label, settings.parcels)
    check_output_folder(settings)
    problems = Problems()
    jobs, runs = plan_jobs(root, settings, problems)
    settings = settings_for([run.files for run in runs], settings)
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
        complete_jobs(jobs, root, settings, largest_mb)
    log.info("The participant level is done. Next, run the group level on %s.", settings.output_dir)


def complete_jobs(jobs: list[Job], root: Path, settings: Settings, largest_mb: float) -> None:
    problems = Problems()
    write_description(settings.output_dir, root)
    finished: list[Job] = []
    pending: list[Job] = []
    for job in jobs:
        (finished if provenance.is_up_to_date(job, root, settings) else pending).append(job)
    provenance.note_order(finished, settings)
    done = sum(len(job.datasets) for job in finished)
    total = sum(len(job.datasets) for job in jobs)
    log.info("%s from %s, %d of them already done.", counted(total, "dataset"), root, done)
    for outcome in with_progress("Finished job", run_jobs(pending, root, settings, largest_mb), len(pending)):
        if isinstance(outcome, AppError):
            problems.add(outcome)
            continue
        for name, estimate in outcome.items():
            done += 1
            log.info("[%d/%d] %s: order %d of rank %d", done, total, name, estimate.order, estimate.rank)
            warn_of_doubtful_order(name, estimate)
    write_pages(jobs, pending, settings)
    problems.raise_any()


def run_jobs(jobs: list[Job], root: Path, settings: Settings, each_mb: float) -> Iterator[Outcome]:
    work = partial(try_job, root=root, settings=settings)
    if settings.scheduler:
        from jpji_bids.parallel.dask_pool import on_workers

        return on_workers(settings.scheduler, work, jobs)
    room = int((memory_budget_mb(settings.mem_mb) - LIBRARIES_MB) / each_mb)
    return in_threads(work, jobs, usable_cores(settings.nprocs), max(1, room))


def write_pages(jobs: list[Job], renewed: list[Job], settings: Settings) -> None:
    subjects = {job.subject for job in jobs if not page_path(settings.output_dir, job.subject).exists()}
    subjects |= {job.subject for job in renewed}
    write = partial(write_participant_page, settings.output_dir)
    pages = in_threads(write, sorted(subjects), usable_cores(settings.nprocs))
    list(with_progress("Wrote page", pages, len(subjects)))
