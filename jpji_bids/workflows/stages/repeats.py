"""A recording counts once, and only if it is known whose it is.

Copies hold the same noise, which would pass for sources that everybody else lacks.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData, listed
from jpji_bids.inputs.runs import Run
from jpji_bids.outputs.stored import Stored
from jpji_bids.quality.copies import VOLUMES, find_copies, fingerprint, region_means
from jpji_bids.runtime.jobs import Job
from jpji_bids.signal.joining import CleanRun
from jpji_bids.spaces.interface import Space

log = logging.getLogger(__name__)


def without_repeated_runs(job: Job, cleaned: Sequence[CleanRun], grid: Space) -> tuple[Job, list[Run]]:
    """Before one person's runs are joined: the job with the first run of each recording, and the others."""
    common = np.all([run.mask for run in cleaned], axis=0)
    if len(job.runs) == 1 or not common.any():
        return job, []
    regions, prints = region_means(grid.within(common)), []
    for run in cleaned:
        courses = np.array([regions @ volume[common[run.mask]] for volume in run.data[:VOLUMES]])
        prints.append(fingerprint(courses, run.volumes[:VOLUMES]))
    repeats = [job.runs[number] for copies in find_copies(prints) for number in copies[1:]]
    warn_of_repeats([run.files.bold.name for run in repeats])

    def others(runs: Sequence[Run]) -> tuple[Run, ...]:
        return tuple(run for run in runs if run not in repeats)

    datasets = [replace(dataset, runs=others(dataset.runs)) for dataset in job.datasets]
    return Job(others(job.runs), tuple(dataset for dataset in datasets if dataset.runs)), repeats


def warn_of_repeats(files: Sequence[str]) -> None:
    if files:
        log.warning(
            "These runs are the same recording as an earlier run of the same person, and are left out: %s. "
            "Check that no other run belongs in their place.",
            listed(dict.fromkeys(Path(file).name for file in files)),
        )


def datasets_without_copies(
    datasets: Sequence[Stored], prints: Sequence[Mapping[str, np.ndarray]]
) -> list[int]:
    """The numbers of the datasets to analyse. `prints` has each dataset's fingerprints, by their runs' files.

    Of one person's copies the first stays. Of a recording that is filed under several people none does.
    """
    owners = {run.file: dataset.participant for dataset in datasets for run in dataset.record.runs}
    files = [file for by_file in prints for file in by_file]
    refused: set[str] = set()
    for numbers in find_copies([values for by_file in prints for values in by_file.values()]):
        copies = list(dict.fromkeys(files[number] for number in numbers))  # a run's conditions may overlap
        if len(copies) == 1:
            continue
        if len({owners[file] for file in copies}) == 1:
            dropped, cure = copies[1:], "Remove the copy from the input"
        else:
            dropped = copies
            cure = "Find out whose it is, remove the other person's copy and their output folder"
        refused.update(dropped)
        log.warning(
            "These runs are the same recording, or nearly so: %s. %s, and run both levels again. "
            "Left out until then: %s.",
            listed(Path(file).name for file in copies),
            cure,
            listed(dataset.name for dataset in datasets if _holds_any(dataset, set(dropped))),
        )
    kept = [number for number, dataset in enumerate(datasets) if not _holds_any(dataset, refused)]
    if not kept:
        raise BadData("Every dataset holds a recording that is filed twice: remove the copies named above.")
    return kept


def _holds_any(dataset: Stored, files: set[str]) -> bool:
    return any(run.file in files for run in dataset.record.runs)
