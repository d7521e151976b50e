"""Do the stored datasets still match the input and the options? Only names and dates are looked at."""

import logging
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from jpji_bids.errors import listed
from jpji_bids.files.content import fingerprint
from jpji_bids.files.names import identity, parse_name
from jpji_bids.inputs.events import find_events
from jpji_bids.inputs.finding import VERSION_ENTITIES
from jpji_bids.inputs.folders import bold_files, subject_labels
from jpji_bids.inputs.xcpd import warn_of_dummy_scans, without_copies
from jpji_bids.levels.locating import selection_for
from jpji_bids.levels.provenance import RECORDED_OPTIONS, relative
from jpji_bids.levels.stale import has_no_input, removed_runs, warn_of_no_input
from jpji_bids.outputs.stored import Stored
from jpji_bids.settings import Settings

log = logging.getLogger(__name__)


def warn_of_changes(datasets: Sequence[Stored], folders: Sequence[Path], settings: Settings) -> None:
    root = folders[0]
    incomplete = {one: has_no_input(one, root) for one in datasets if removed_runs(one, root)}
    warn_of_no_input([one.participant for one, wholly in incomplete.items() if wholly])
    if stale := [one.name for one, wholly in incomplete.items() if not wholly]:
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
    warn_of_dummy_scans(root)
    defaults = {field.name: field.default for field in fields(Settings)}
    for name, option in (RECORDED_OPTIONS | {"DenoiseStrategy": "denoise_strategy"}).items():
        stored = datasets[0].record["Settings"][name]
        if getattr(settings, option) not in (defaults[option], stored):
            flag = "--" + option.replace("_", "-")
            log.warning("%s acts at the participant level only, which was run with %s.", flag, stored)


def changed_inputs(datasets: Sequence[Stored], folders: Sequence[Path]) -> list[str]:
    root, changed = folders[0], set()
    for one in datasets:
        known = one.record["Inputs"]
        runs = one.run_entities if one.condition is not None else ()
        events = filter(None, (find_events(run, [*folders[1:], root]) for run in runs))
        present = filter(Path.is_file, [*(root / name for name in known), *events])
        changed |= {path.name for path in present if fingerprint(path) != known.get(relative(path, root))}
    return sorted(changed)


def not_stored(datasets: Sequence[Stored], root: Path, settings: Settings) -> list[str]:
    """Selected participants, or single runs of theirs, that no dataset holds: a job may have failed."""
    selection, example = selection_for(settings), datasets[0].run_entities[0]
    covered = {identity(entities, VERSION_ENTITIES) for one in datasets for entities in one.run_entities}
    present, absent = {one.entities["sub"] for one in datasets}, []
    for subject in subject_labels(root):
        bolds = {path: parse_name(path).entities for path in bold_files(root, subject)}
        for path, entities in without_copies(bolds).items():
            alike = all(entities.get(key) == example.get(key) for key in ("space", "desc"))
            if not (alike and selection.admits(entities)):
                continue
            if subject not in present:
                absent.append(f"sub-{subject}")
            # A run need not hold any of the conditions.
            elif datasets[0].condition is None and identity(entities, VERSION_ENTITIES) not in covered:
                absent.append(path.name)
    return list(dict.fromkeys(absent))
