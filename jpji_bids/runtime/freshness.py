"""Which stored datasets still match the input and the options. Both levels ask here."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from jpji_bids.errors import AppError, counted, flag_of, listed
from jpji_bids.files.content import file_signature, is_there
from jpji_bids.files.names import atlas_of, entity_set, parse_name
from jpji_bids.inputs.events import find_events, trial_key
from jpji_bids.inputs.folders import is_bold, subject_labels
from jpji_bids.inputs.layout import index_of
from jpji_bids.inputs.participants import VariableTables, rows_of_people
from jpji_bids.inputs.runs import Run
from jpji_bids.inputs.selection import VERSION_ENTITIES, selected_runs, warn_of_other_spellings
from jpji_bids.inputs.xcpd import without_joined_runs
from jpji_bids.outputs.records import RunRecord, key_of
from jpji_bids.outputs.replacing import set_aside
from jpji_bids.outputs.stored import (
    StoredDataset,
    is_whole,
    read_stored,
    stored_records,
    write_reduction_record,
)
from jpji_bids.runtime.folders import selection_for
from jpji_bids.runtime.jobs import CLEANING_OPTIONS, ParticipantJob, PlannedDataset, provenance_of, relative
from jpji_bids.settings import Settings

log = logging.getLogger(__name__)


def pending_jobs(
    jobs: Sequence[ParticipantJob], runs: Sequence[Run], folders: Sequence[Path], settings: Settings
) -> list[ParticipantJob]:
    """The jobs that are not yet done. Stored datasets that the input no longer gives are set aside first.

    `runs` are all that are selected, and `folders` the derivatives and then the raw folders.
    """
    stored = _read_selected(settings)
    for dataset, reason in _stale_datasets(list(stored.values()), jobs, runs, folders, settings).items():
        del stored[dataset.name]
        if settings.dry_run:
            log.warning("%s is stale, as %s, and will be set aside.", dataset.name, reason)
        else:
            folder = set_aside(dataset.outputs, settings.output_dir)
            log.warning("%s is stale, as %s. It is set aside in %s.", dataset.name, reason, folder)
    if settings.dry_run:
        return []
    pending = []
    finished = []
    for job in jobs:
        if _is_done(job, stored, folders[0], settings):
            finished += [stored[dataset.name] for dataset in job.datasets]
        else:
            pending.append(job)
    for dataset in finished:
        # Another --n-components needs no new work, but the group level takes the latest.
        if dataset.record.n_components != settings.n_components:
            write_reduction_record(
                dataset.outputs, replace(dataset.record, n_components=settings.n_components)
            )
    total = counted(sum(len(job.datasets) for job in jobs), "dataset")
    log.info("%s from %s, %d of them already done.", total, folders[0], len(finished))
    return pending


def withdrawn(datasets: Sequence[StoredDataset], folders: Sequence[Path], output_dir: Path) -> set[str]:
    """The participants who are gone from both the input and a participants.tsv. It warns of them."""
    gone = {dataset.participant for dataset in _without_input(datasets, folders[0])}
    if not gone:
        return set()
    everybody = list({path.name.partition("_")[0] for path in stored_records(output_dir)} | gone)
    unlisted: set[str] = set()
    for table in VariableTables(folders, everybody).participants:
        rows = rows_of_people(table, everybody)
        if any(rows.values()):  # else it is about other people
            unlisted |= {person for person in gone if not rows[person]}
    if unlisted:
        log.warning(
            "Left out as withdrawn, since neither the input nor participants.tsv has them: %s. Their files, "
            "and the analyses that they were in, stay in %s until you delete them.",
            listed(sorted(unlisted)),
            output_dir,
        )
    if gone - unlisted:
        log.warning(
            "The input of %s is gone, and their stored results stay in the analysis. If they have withdrawn, "
            "remove them from participants.tsv too, or move their folders out of the output folder.",
            listed(sorted(gone - unlisted)),
        )
    return unlisted


def warn_of_changes(datasets: Sequence[StoredDataset], folders: Sequence[Path], settings: Settings) -> None:
    """At the group level, which uses the datasets as they are stored."""
    root = folders[0]
    gone = _without_input(datasets, root)
    if stale := [
        dataset.name for dataset in datasets if dataset not in gone and _removed_runs(dataset, root)
    ]:
        log.warning(
            "These datasets hold runs that the input no longer has: %s. They are used as they are; run the "
            "participant level again to renew them.",
            listed(stale),
        )
    if modified := {name for dataset in datasets for name in _modified_inputs(dataset, folders)}:
        log.warning(
            "These inputs have changed, or were copied, since the participant level ran: %s. The stored "
            "results are used as they are; run the participant level again to renew them.",
            listed(sorted(modified)),
        )
    if absent := _not_stored(datasets, root, settings):
        log.warning(
            "No participant-level results for %s, which the group level therefore leaves out. If that is "
            "not intended, run the participant level again.",
            listed(absent),
        )
    for option in (*CLEANING_OPTIONS, "denoise_strategy"):
        stored = getattr(datasets[0].record.settings, option)
        if settings.gives(option) and getattr(settings, option) != stored:
            log.warning(
                "%s acts at the participant level only, which was run with %s.", flag_of(option), stored
            )


def _removed_runs(dataset: StoredDataset, root: Path) -> list[str]:
    return [Path(file).name for file in dataset.run_files if not is_there(root / file)]


def _modified_inputs(dataset: StoredDataset, folders: Sequence[Path]) -> list[str]:
    """The recorded files that are there and differ now. A condition also depends on its runs' events."""
    root = folders[0]
    known = dataset.record.inputs
    paths = [root / name for name in known]
    if dataset.condition is not None:
        paths += filter(None, (find_events(run, folders) for run in dataset.run_entities))
    present = filter(Path.is_file, dict.fromkeys(paths))
    return [path.name for path in present if file_signature(path) != known.get(relative(path, root))]


def _without_input(datasets: Sequence[StoredDataset], root: Path) -> list[StoredDataset]:
    """Those whose participant has no run left in their space, as when disk is saved. The results stay."""
    incomplete = [dataset for dataset in datasets if _removed_runs(dataset, root)]
    if not incomplete:
        return []
    runs = index_of(root, list({dataset.entities["sub"] for dataset in incomplete})).runs()
    left = {(run["sub"], run.get("space"), atlas_of(parse_name(path))) for path, run in runs.items()}
    return [
        dataset
        for dataset in incomplete
        if (dataset.entities["sub"], dataset.entities.get("space"), dataset.record.settings.atlas) not in left
    ]


def _read_selected(settings: Settings) -> dict[str, StoredDataset]:
    """By name. Other jobs may be writing the other participants' datasets."""
    selection = selection_for(settings)
    datasets = []
    for label in selection.participants or ["*"]:
        for path in stored_records(settings.output_dir, label):
            if selection.allows("sub", parse_name(path).entities["sub"]):
                with suppress(AppError):  # it is made again, or else the group level refuses it
                    datasets.append(read_stored(path))
    return {dataset.name: dataset for dataset in datasets}


def _stale_datasets(
    stored: Sequence[StoredDataset],
    jobs: Sequence[ParticipantJob],
    runs: Sequence[Run],
    folders: Sequence[Path],
    settings: Settings,
) -> dict[StoredDataset, str]:
    """Each with the reason. A dataset of other runs than the selected ones is stale only if one is gone."""
    root = folders[0]
    planned = {dataset.name: dataset for job in jobs for dataset in job.datasets}
    selected = {relative(run.files.bold, root) for run in runs}
    planned_conditions = {
        (trial_key(dataset.condition), frozenset(relative(run.files.bold, root) for run in dataset.runs))
        for dataset in planned.values()
        if dataset.condition
    }
    gone = _without_input(stored, root)
    withdrawn(gone, folders, settings.output_dir)
    reasons = {}
    for dataset in (dataset for dataset in stored if dataset not in gone):
        files = frozenset(run.file for run in dataset.record.runs)
        if removed := _removed_runs(dataset, root):
            reasons[dataset] = f"the input no longer has {listed(removed)}"
        elif dataset.name in planned:
            continue
        elif (trial_key(dataset.condition or ""), files) in planned_conditions:
            reasons[dataset] = "its condition has another file name now"
        elif files & selected and (modified := _modified_inputs(dataset, folders)):
            reasons[dataset] = f"{listed(modified)} changed"
    return reasons


def _is_done(
    job: ParticipantJob, stored: Mapping[str, StoredDataset], root: Path, settings: Settings
) -> bool:
    """Are all the job's datasets stored whole, from the same input and with the same settings?"""
    if any(dataset.name not in stored for dataset in job.datasets):
        return False
    expected = provenance_of(job, root, settings)
    for dataset in job.datasets:
        record = stored[dataset.name].record
        if changed := [key_of(name) for name, value in expected.items() if getattr(record, name) != value]:
            log.info("%s is made again: its %s changed.", dataset.name, " and ".join(changed))
            return False
        runs = tuple(
            run for run in dataset.runs if relative(run.files.bold, root) not in record.repeated_runs
        )
        if not _has_same_volumes(replace(dataset, runs=runs), record.runs, settings):
            log.info("%s is made again: other volumes are censored now.", dataset.name)
            return False
        if not is_whole(stored[dataset.name]) or record.stored_components < settings.asked_components:
            return False
    return True


def _has_same_volumes(dataset: PlannedDataset, records: Sequence[RunRecord], settings: Settings) -> bool:
    """XCP-D's tables are not among the recorded inputs. Only the images can tell the first steady volume."""
    if len(records) != len(dataset.runs):
        return False
    for run, record in zip(dataset.runs, records, strict=True):
        kept = run.kept_volumes(min(record.volumes, default=run.volumes))
        if kept[dataset.rows(run, kept, settings)].tolist() != record.volumes:
            return False
    return True


def _not_stored(datasets: Sequence[StoredDataset], root: Path, settings: Settings) -> list[str]:
    """Selected participants, or single runs of theirs, that no dataset holds: a job may have failed."""
    selection = selection_for(settings)
    first = datasets[0]
    example = first.run_entities[0]
    files = (Path(file) for dataset in datasets for file in dataset.run_files)
    covered = {entity_set(parse_name(file).entities, VERSION_ENTITIES) for file in files}
    present = {dataset.entities["sub"] for dataset in datasets}

    def has_more_runs(label: str) -> bool:
        """By the names alone, since pybids would take seconds to find that nothing is new."""
        patterns = (f"sub-{label}/{folders}/sub-*" for folders in ("*", "*/*", "*/*/*"))
        names = (parse_name(path) for pattern in patterns for path in root.glob(pattern))
        runs = (name for name in names if is_bold(name) or atlas_of(name))
        return any(entity_set(name.entities, VERSION_ENTITIES) not in covered for name in runs)

    subjects = [label for label in subject_labels(root) if selection.allows("sub", label)]
    if not (subjects := [label for label in subjects if label not in present or has_more_runs(label)]):
        return []
    runs = {
        path: entities
        for path, entities in index_of(root, subjects, settings.bids_database_dir).runs().items()
        if all(entities.get(key) == example.get(key) for key in ("space", "desc"))
        and atlas_of(parse_name(path)) == first.record.settings.atlas
    }
    # What is stored has been looked at already.
    unstored = {label for label in set(subjects) - present if not stored_records(settings.output_dir, label)}
    warn_of_other_spellings(selection, [path for path, run in runs.items() if run["sub"] in unstored])
    absent = []
    for path, entities in selected_runs(runs, selection, root, without_joined_runs).items():
        if entities["sub"] not in present:
            absent.append(f"sub-{entities['sub']}")
        # A run need not hold any of the conditions.
        elif first.condition is None and entity_set(entities, VERSION_ENTITIES) not in covered:
            absent.append(path.name)
    return list(dict.fromkeys(absent))
