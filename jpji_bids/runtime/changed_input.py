"""Do the stored datasets still match the input and the options? Only names and dates are looked at."""

import logging
from collections.abc import Sequence
from pathlib import Path

from jpji_bids.errors import listed
from jpji_bids.files.content import fingerprint
from jpji_bids.files.names import atlas_of, identity, parse_name
from jpji_bids.inputs.events import find_events
from jpji_bids.inputs.finding import VERSION_ENTITIES, selected_runs
from jpji_bids.inputs.folders import subject_labels
from jpji_bids.inputs.layout import index_of
from jpji_bids.inputs.parcel_runs import warn_of_unknown_gaps
from jpji_bids.inputs.selection import warn_of_other_spellings
from jpji_bids.inputs.xcpd import warn_of_dummy_scans, without_copies
from jpji_bids.outputs.stored import Stored, stored_records
from jpji_bids.runtime.folders import selection_for
from jpji_bids.runtime.provenance import CLEANING_OPTIONS, relative
from jpji_bids.runtime.stale import removed_runs, warn_of_no_input, without_input
from jpji_bids.settings import Settings

log = logging.getLogger(__name__)


def warn_of_changes(datasets: Sequence[Stored], folders: Sequence[Path], settings: Settings) -> None:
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
    if changed := changed_inputs(datasets, folders):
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


def changed_inputs(datasets: Sequence[Stored], folders: Sequence[Path]) -> list[str]:
    root, changed = folders[0], set()
    for one in datasets:
        known = one.record.inputs
        runs = one.run_entities if one.condition is not None else ()
        events = filter(None, (find_events(run, [*folders[1:], root]) for run in runs))
        present = filter(Path.is_file, [*(root / name for name in known), *events])
        changed |= {path.name for path in present if fingerprint(path) != known.get(relative(path, root))}
    return sorted(changed)


def not_stored(datasets: Sequence[Stored], root: Path, settings: Settings) -> list[str]:
    """Selected participants, or single runs of theirs, that no dataset holds: a job may have failed."""
    selection, example = selection_for(settings), datasets[0].run_entities[0]
    covered = {identity(entities, VERSION_ENTITIES) for one in datasets for entities in one.run_entities}
    repeats = (
        parse_name(Path(file)).entities for dataset in datasets for file in dataset.record.repeated_runs
    )
    covered |= {identity(entities, VERSION_ENTITIES) for entities in repeats}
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
        elif datasets[0].condition is None and identity(entities, VERSION_ENTITIES) not in covered:
            absent.append(path.name)
    return list(dict.fromkeys(absent))
