"""Pages: one for each participant whose results are new, or who has none yet."""

from functools import partial

from jpji_bids.parallel.resources import usable_cores
from jpji_bids.parallel.threads import in_threads, with_progress
from jpji_bids.report.participant_page import page_path, write_participant_page
from jpji_bids.runtime.jobs import Job
from jpji_bids.settings import Settings


def write_pages(jobs: list[Job], renewed: list[Job], settings: Settings) -> None:
    subjects = {job.subject for job in jobs if not page_path(settings.output_dir, job.subject).exists()}
    subjects |= {job.subject for job in renewed}
    write = partial(write_participant_page, settings.output_dir)
    pages = in_threads(write, sorted(subjects), usable_cores(settings.nprocs))
    list(with_progress("Wrote page", pages, len(subjects)))
