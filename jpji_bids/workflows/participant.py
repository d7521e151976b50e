"""The participant level: its stages, in order. Each is a file in stages/."""

import logging

from jpji_bids.errors import Problems
from jpji_bids.files.claims import claim
from jpji_bids.inputs.folders import find_derivatives
from jpji_bids.outputs.description import write_description
from jpji_bids.runtime.folders import check_output_folder, selection_for
from jpji_bids.runtime.memory import LIBRARIES_MB, job_mb, require_memory
from jpji_bids.runtime.provenance import unfinished
from jpji_bids.runtime.stale import set_aside_stale
from jpji_bids.settings import Settings
from jpji_bids.workflows.messages import list_jobs
from jpji_bids.workflows.stages.pages import write_pages
from jpji_bids.workflows.stages.plan import plan_jobs
from jpji_bids.workflows.stages.reduce import reduce_all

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
