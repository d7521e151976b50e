"""Stored datasets that the input no longer gives.

Do the stored datasets still match the input and the options? Only names and dates are looked at.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from jpji_bids.errors import AppError, listed
from jpji_bids.files.content import file_signature, is_there
from jpji_bids.files.names import atlas_of, entity_set, parse_name
from jpji_bids.inputs.events import find_events, trial_key
from jpji_bids.inputs.folders import subject_labels
from jpji_bids.inputs.layout import index_of
from jpji_bids.inputs.parcel_runs import warn_of_unknown_gaps
from jpji_bids.inputs.participants import VariableTables, rows_of_people
from jpji_bids.inputs.runs import Run
from jpji_bids.inputs.selection import VERSION_ENTITIES, selected_runs, warn_of_other_spellings
from jpji_bids.inputs.xcpd import warn_of_dummy_scans, without_copies
from jpji_bids.outputs.replacing import set_aside
from jpji_bids.outputs.stored import StoredDataset, read_stored, stored_records
from jpji_bids.runtime.folders import input_folders, selection_for
from jpji_bids.runtime.jobs import ParticipantJob
from jpji_bids.runtime.provenance import CLEANING_OPTIONS, relative, run_inputs
from jpji_bids.settings import Settings

log = logging.getLogger(__name__)


def removed_runs(stored: StoredDataset, root: Path) -> list[str]:
    files = [*(run.file for run in stored.record.runs), *stored.record.repeated_runs]
    return [Path(file).name for file in files if not is_there(root / file)]


def without_input(incomplete: Sequence[StoredDataset], root: Path) -> set[StoredDataset]:
    """Those whose participant has no run left in their space, as when disk is saved. The results stay."""
    people = list({one.entities["sub"] for one in incomplete})
    runs = index_of(root, people).runs().items()
    left = {(own["sub"], own.get("space"), atlas_of(parse_name(path))) for path, own in runs}
    return {
        one
        for one in incomplete
        if (one.entities["sub"], one.entities.get("space"), one.record.settings.atlas) not in left
    }


def withdrawn(datasets: Sequence[StoredDataset], settings: Settings) -> set[str]:
    """Their participants who are gone from both the input and a participants.tsv. It warns of them."""
    folders = input_folders(settings)
    incomplete = [stored for stored in datasets if removed_runs(stored, folders[0])]
    gone = {stored.participant for stored in without_input(incomplete, folders[0])}
    if not gone:
        return set()
    everybody = list({path.name.partition("_")[0] for path in stored_records(settings.output_dir)} | gone)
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
            settings.output_dir,
        )
    return unlisted


def set_aside_stale(
    jobs: Sequence[ParticipantJob], runs: Sequence[Run], root: Path, settings: Settings
) -> None:
    planned = {dataset.name: dataset for job in jobs for dataset in job.datasets}
    by_file = {relative(run.files.bold, root): run for run in runs}
    renamed = {
        (
            trial_key(dataset.condition),
            frozenset(relative(run.files.bold, root) for run in dataset.runs),
        )
        for dataset in planned.values()
        if dataset.condition
    }
    stored_sets = {one: removed_runs(one, root) for one in selected_participants(settings)}
    gone = without_input([one for one, removed in stored_sets.items() if removed], root)
    for stored, removed in stored_sets.items():
        files = frozenset(run.file for run in stored.record.runs)
        if stored in gone:
            continue
        if removed:
            retire(stored, f"the input no longer has {listed(removed)}", settings)
        elif stored.name in planned:
            continue
        elif (trial_key(stored.condition or ""), files) in renamed:
            retire(stored, "its condition has another file name now", settings)
        elif changed := changed_inputs(stored, by_file, root, settings):
            retire(stored, f"{listed(changed)} changed", settings)
    left = withdrawn(list(gone), settings)
    warn_of_no_input(sorted({stored.participant for stored in gone} - left))


def selected_participants(settings: Settings) -> Iterator[StoredDataset]:
    """Their stored datasets. Other jobs may be writing the other participants'."""
    selection = selection_for(settings)
    for label in selection.participants or ["*"]:
        for path in stored_records(settings.output_dir, label):
            if selection.allows("sub", parse_name(path).entities["sub"]):
                with suppress(AppError):  # it is made again, or else the group level refuses it
                    yield read_stored(path)


def changed_inputs(
    stored: StoredDataset, by_file: Mapping[str, Run], root: Path, settings: Settings
) -> list[str]:
    """Among the files of those of its runs that are selected now."""
    runs = (by_file[run.file] for run in stored.record.runs if run.file in by_file)
    known, changed = stored.record.inputs, []
    for run in runs:
        for name, now in run_inputs(run, root, settings).items():
            is_needed = stored.condition is not None and name.endswith("events.tsv")
            changed += [Path(name).name] if known.get(name, None if is_needed else now) != now else []
    return list(dict.fromkeys(changed))


def retire(stored: StoredDataset, reason: str, settings: Settings) -> None:
    if settings.dry_run:
        log.warning("%s is stale, as %s, and will be set aside.", stored.name, reason)
    else:
        folder = set_aside(stored.outputs, settings.output_dir)
        log.warning("%s is stale, as %s. It is set aside in %s.", stored.name, reason, folder)


def warn_of_no_input(participants: Sequence[str]) -> None:
    if participants:
        log.warning(
            "The input of %s is gone, and their stored results stay in the analysis. If they have withdrawn, "
            "remove them from participants.tsv too, or move their folders out of the output folder.",
            listed(dict.fromkeys(participants)),
        )


def warn_of_changes(datasets: Sequence[StoredDataset], folders: Sequence[Path], settings: Settings) -> None:
    root = folders[0]
    incomplete = [one for one in datasets if removed_runs(one, root)]
    gone = without_input(incomplete, root)
    warn_of_no_input([one.participant for one in incomplete if one in gone])
    if stale := [one.name for one in incomplete if one not in gone]:
        log.warning(
            "These datasets hold runs that the input no longer has: %s. They are used as they are; run the "
            "participant level again to renew them.",
            listed(stale),
        )
    if changed := modified_inputs(datasets, folders):
        log.warning(
            "These inputs have changed, or were copied, since the participant level ran: %s. The stored "
            "results are used as they are; run the participant level again to renew them.",
            listed(changed),
        )
    if absent := not_stored(datasets, root, settings):
        log.warning(
            "No participant-level results for %s, which the group level therefore leaves out. If that is "
            "not intended, run the participant level again.",
            listed(absent),
        )
    warn_of_dummy_scans(root, [run.dropped_before for one in datasets for run in one.record.runs])
    warn_of_unknown_gaps([one.name for one in datasets if any(run.unknown_gaps for run in one.record.runs)])
    for option in (*CLEANING_OPTIONS, "denoise_strategy"):
        stored = getattr(datasets[0].record.settings, option)
        if settings.gives(option) and getattr(settings, option) != stored:
            flag = "--" + option.replace("_", "-")
            log.warning("%s acts at the participant level only, which was run with %s.", flag, stored)


def modified_inputs(datasets: Sequence[StoredDataset], folders: Sequence[Path]) -> list[str]:
    root, changed = folders[0], set()
    for one in datasets:
        known = one.record.inputs
        runs = one.run_entities if one.condition is not None else ()
        events = filter(None, (find_events(run, [*folders[1:], root]) for run in runs))
        present = filter(Path.is_file, [*(root / name for name in known), *events])
        changed |= {path.name for path in present if file_signature(path) != known.get(relative(path, root))}
    return sorted(changed)


def not_stored(datasets: Sequence[StoredDataset], root: Path, settings: Settings) -> list[str]:
    """Selected participants, or single runs of theirs, that no dataset holds: a job may have failed."""
    selection, example = selection_for(settings), datasets[0].run_entities[0]
    covered = {entity_set(entities, VERSION_ENTITIES) for one in datasets for entities in one.run_entities}
    repeats = (
        parse_name(Path(file)).entities for dataset in datasets for file in dataset.record.repeated_runs
    )
    covered |= {entity_set(entities, VERSION_ENTITIES) for entities in repeats}
    present, absent = {one.entities["sub"] for one in datasets}, []
    subjects = [label for label in subject_labels(root) if selection.allows("sub", label)]
    runs = index_of(root, subjects, settings.bids_database_dir).runs()
    runs = {
        path: own
        for path, own in runs.items()
        if all(own.get(k) == example.get(k) for k in ("space", "desc"))
        and atlas_of(parse_name(path)) == datasets[0].record.settings.atlas
    }
    # What is stored has been looked at already.
    unstored = {one for one in set(subjects) - present if not stored_records(settings.output_dir, one)}
    warn_of_other_spellings(selection, [path for path, own in runs.items() if own["sub"] in unstored])
    for path, entities in selected_runs(runs, selection, root, without_copies).items():
        if entities["sub"] not in present:
            absent.append(f"sub-{entities['sub']}")
        # A run need not hold any of the conditions.
        elif datasets[0].condition is None and entity_set(entities, VERSION_ENTITIES) not in covered:
            absent.append(path.name)
    return list(dict.fromkeys(absent))
