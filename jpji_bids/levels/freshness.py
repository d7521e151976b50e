"""Do the stored datasets still match the input and the options? Only names and dates are looked at."""

import logging
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from jpji_bids.errors import listed
from jpji_bids.files.content import fingerprint
from jpji_bids.files.names import identity, parse_name
from jpji_bids.inputs.finding import VERSION_ENTITIES, is_bold, subject_labels
from jpji_bids.levels.locating import selection_for
from jpji_bids.levels.provenance import RECORDED_OPTIONS
from jpji_bids.outputs.stored import Stored
from jpji_bids.settings import Settings

log = logging.getLogger(__name__)


def warn_of_changes(datasets: Sequence[Stored], root: Path, settings: Settings) -> None:
    if changed := changed_inputs(datasets, root):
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
    defaults = {field.name: field.default for field in fields(Settings)}
    for name, option in (RECORDED_OPTIONS | {"DenoiseStrategy": "denoise_strategy"}).items():
        stored = datasets[0].record["Settings"][name]
        if getattr(settings, option) not in (defaults[option], stored):
            flag = "--" + option.replace("_", "-")
            log.warning("%s acts at the participant level only, which was run with %s.", flag, stored)


def changed_inputs(datasets: Sequence[Stored], root: Path) -> list[str]:
    recorded = {item for one in datasets for item in one.record["Inputs"].items()}
    present = ((root / name, known) for name, known in recorded if (root / name).is_file())
    return sorted(path.name for path, known in present if fingerprint(path) != known)


def not_stored(datasets: Sequence[Stored], root: Path, settings: Settings) -> list[str]:
    """Selected participants, or single runs of theirs, that no dataset holds: a job may have failed."""
    selection, example = selection_for(settings), datasets[0].run_entities[0]
    covered = {identity(entities, VERSION_ENTITIES) for one in datasets for entities in one.run_entities}
    present, absent = {one.entities["sub"] for one in datasets}, []
    for subject in subject_labels(root):
        folder = root / f"sub-{subject}"
        for path in sorted([*folder.glob("func/sub-*"), *folder.glob("ses-*/func/sub-*")]):
            name = parse_name(path)
            alike = all(name.entities.get(key) == example.get(key) for key in ("space", "desc"))
            if not (is_bold(name) and alike and selection.admits(name.entities)):
                continue
            if subject not in present:
                absent.append(folder.name)
            # A run need not hold any of the conditions.
            elif datasets[0].condition is None and identity(name.entities, VERSION_ENTITIES) not in covered:
                absent.append(path.name)
    return list(dict.fromkeys(absent))
