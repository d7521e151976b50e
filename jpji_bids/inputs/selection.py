"""Which runs the user asked for. Both levels select by the same rules."""

import json
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jpji_bids.errors import BadData, NothingMatched, UsageError, listed
from jpji_bids.files.names import Entities, canonical
from jpji_bids.files.tables import read_json

DEFAULT_SPACE = "MNI152NLin2009cAsym"
NO_SPACE = "none"  # what --space calls files that name no space
NATIVE_SPACES = {"T1w", "T2w", "anat", "func", "boldref", "sbref", "orig", "run", "session", "scanner"}
NATIVE_SPACES |= {"individual", "native", "fsnative"}
LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
    "description": "desc",
}
NOT_ENTITIES = ("datatype", "suffix", "extension")
LABEL_OPTIONS = {"sub": "participant_label", "ses": "session_label", "task": "task_id"}
ANY = "*"
OTHER_QUERIES = {"t1w", "t2w", "flair", "fmap", "sbref", "roi", "dwi", "asl", "pet"}
# Runs that differ in these are further scans of the same kind, or are told apart by their grids and settings.
POOLED_ENTITIES = ("sub", "ses", "task", "acq", "dir", "run", "part", "res", "den", "desc")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """The values allowed for each entity; None allows a file without it, and ANY a file with it."""

    allowed: dict[str, Collection[str | None]]
    labels: Mapping[str, Sequence[str]]  # those among them that were given as options

    def admits(self, entities: Entities) -> bool:
        entities = {key.lower(): value for key, value in entities.items()}
        return all(
            (ANY in values or canonical(key, entities[key]) in values) if key in entities else None in values
            for key, values in self.allowed.items()
        )

    def __str__(self) -> str:
        parts = (f"{key} = {listed(map(str, values))}" for key, values in self.allowed.items())
        return "; ".join(parts) or "everything"


def selection_of(
    labels: Mapping[str, Sequence[str]], space: str | None, filter_file: Path | None
) -> Selection:
    """Options on the command line take the place of the same entity in the filter file."""
    allowed = read_filter(filter_file) if filter_file else {}
    allowed |= {key: values for key, values in labels.items() if values}
    if space:
        name, *modifiers = space.removeprefix("space-").split(":")
        allowed["space"] = [None if name == NO_SPACE else name]
        for key, _, value in (modifier.partition("-") for modifier in modifiers):
            if key not in ("res", "den", "cohort") or not value:
                raise UsageError(f"--space {space}: write it like {DEFAULT_SPACE}:res-2 or fsLR:den-91k.")
            allowed[key] = [None, value] if (key, value) == ("res", "native") else [canonical(key, value)]
    return Selection(allowed, labels)


def read_filter(path: Path) -> dict[str, Collection[str | None]]:
    content = {key.strip().lower(): value for key, value in read_json(path).items()}
    # A file made for fMRIPrep may speak only of other images.
    query = content.get("bold", {} if content.keys() <= OTHER_QUERIES else None)
    if not isinstance(query, dict):
        raise BadData(f'{path} has no "bold" entry: write it like {{"bold": {{"task": "rest"}}}}.')
    allowed: dict[str, Collection[str | None]] = {}
    for name, wanted in query.items():
        key = LONG_NAMES.get(name.strip().lower(), name.strip().lower())
        if key in NOT_ENTITIES:
            continue
        values = wanted if isinstance(wanted, list) else [wanted]
        if not key.isalnum() or not all(value is None or isinstance(value, str | int) for value in values):
            raise BadData(f"{path}: {name!r}: {wanted!r} is not an entity with its labels. Correct it.")
        allowed[key] = [
            v if v is None else canonical(key, str(v).strip().removeprefix(f"{key}-")) for v in values
        ]
    return allowed


def default_space(
    candidates: Sequence[Entities], root: Path, one_participant: bool, surfaces: Collection[str | None] = ()
) -> str | None:
    """The only standard space present, else fMRIPrep's default. A refusal offers the `surfaces`."""
    spaces = {entities.get("space") for entities in candidates}
    standard = sorted(space for space in spaces if space and space not in NATIVE_SPACES)
    if len(standard) == 1:
        return standard[0]
    if DEFAULT_SPACE in standard:
        return DEFAULT_SPACE
    if standard:
        raise UsageError(f"{root} holds runs in {listed(standard)}: choose one with --space.")
    if one_participant and len(spaces) == 1:
        return spaces.pop()
    others = "".join(f" Or use --space {one}." for one in sorted(set(filter(None, surfaces)) - NATIVE_SPACES))
    raise BadData(
        f"{root} holds runs in native space only, where different people's voxels do not correspond. "
        f"Rerun fMRIPrep with --output-spaces {DEFAULT_SPACE}. If the runs are aligned although their "
        f"names give no space, say so with --space {NO_SPACE}.{others}"
    )


def require_common_space(chosen: Sequence[Entities]) -> None:
    native = sorted({entities["space"] for entities in chosen if entities.get("space") in NATIVE_SPACES})
    if native and len({entities["sub"] for entities in chosen}) > 1:
        raise BadData(
            f"space-{native[0]} is each participant's own, where different people's voxels do not "
            "correspond: choose a standard space with --space, or one participant."
        )


def require_alike(selection: Selection, chosen: Sequence[Entities]) -> None:
    """Any other entity may stand for another cleaning or template, unless the filter lists its labels."""
    for key in dict.fromkeys(key for entities in chosen for key in entities if key not in POOLED_ENTITIES):
        labels = {canonical(key, entities[key]) if key in entities else None for entities in chosen}
        if len(labels) > 1 and not labels <= set(selection.allowed.get(key.lower(), ())):
            ordered = sorted(labels, key=lambda label: (label is None, label))
            found = listed(f"{key}-{label}" if label else "none" for label in ordered)
            raise BadData(
                f"The runs differ in {key}: {found}. They may not be alike, so choose one with "
                f"--bids-filter-file, like {json.dumps({'bold': {key: ordered[0]}})}. To pool them, list the "
                "labels there."
            )


def require_labels(selection: Selection, chosen: Sequence[Entities], what: str) -> None:
    """A mistyped label must not silently shrink the study."""
    for key, option in LABEL_OPTIONS.items():
        present = {entities.get(key) for entities in chosen}
        if absent := [f"{key}-{label}" for label in selection.labels.get(key, ()) if label not in present]:
            message = f"{listed(absent)}: no {what} match the selection. Check --{option.replace('_', '-')}."
            # One option list serves every job of an array, and not everybody has every session or task.
            if key == "sub" or not selection.labels.get("sub"):
                raise NothingMatched(message)
            log.warning("%s", message)
