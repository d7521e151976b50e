"""Which runs the user asked for. Both levels select by the same rules."""

import json
import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jpji_bids.errors import BadData, NothingMatched, UsageError, listed
from jpji_bids.files.names import (
    Entities,
    atlas_of,
    canonical,
    files_of,
    loose_label,
    parse_name,
    split_extension,
)
from jpji_bids.inputs.filters import ANY, NOT_ENTITIES, Filter, read_filter

DEFAULT_SPACE = "MNI152NLin2009cAsym"
NO_SPACE = "none"  # what --space calls files that name no space
NATIVE_SPACES = {"T1w", "T2w", "anat", "func", "boldref", "sbref", "orig", "run", "session", "scanner"}
NATIVE_SPACES |= {"individual", "native", "fsnative"}
LABEL_OPTIONS = {"sub": "participant_label", "ses": "session_label", "task": "task_id"}
# Runs that differ in these are further scans of the same kind, or are told apart by their grids and settings.
POOLED_ENTITIES = ("sub", "ses", "task", "acq", "dir", "run", "part", "res", "den", "desc")
ATLAS_ENTITIES = ("atlas", "seg")  # XCP-D has used both

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """It judges names, and is no pybids query, since the group level selects runs that may be gone."""

    allowed: dict[str, Collection[str | None]]  # None allows a file without the entity, and ANY one with it
    labels: Mapping[str, Sequence[str]]  # those among them that were given as options
    filter: Filter
    filtered: Collection[str]  # the entities whose values come from the filter
    atlas: str | None = None  # only its parcel time series are wanted

    def are_patterns(self, key: str) -> bool:
        return self.filter.regex_search and key in self.filtered

    def allows(self, key: str, label: str | None, values: Collection[str | None] | None = None) -> bool:
        values = values or self.allowed.get(key, (None, ANY))
        if label is None:
            return None in values
        if ANY not in values and self.are_patterns(key):
            return any(re.search(value, label, re.IGNORECASE) for value in values if value is not None)
        return ANY in values or canonical(key, label) in values

    def admits(self, run: Path) -> bool:
        if self.atlas and atlas_of(parse_name(run)) != self.atlas:
            return False
        labels = labels_in(run)
        return all(any(self.allows(key, label) for label in labels.get(key, [None])) for key in self.allowed)

    @property
    def participants(self) -> list[str] | None:
        """Their labels, if they were chosen by name."""
        asked = self.allowed.get("sub", [ANY])
        return None if ANY in asked or self.are_patterns("sub") else list(filter(None, asked))

    def __str__(self) -> str:
        parts = (f"{key} = {listed(map(str, values))}" for key, values in self.allowed.items())
        return "; ".join([*parts, *[f"--parcels {self.atlas}"] * bool(self.atlas)]) or "everything"


def labels_in(run: Path) -> Mapping[str, Sequence[str | None]]:
    """All that a filter can ask about. A GIFTI pair has two hemispheres, and an old name two suffixes."""
    name = parse_name(run)
    labels = {key.lower(): [label] for key, label in name.entities.items()}
    labels |= {"hemi": ["L", "R"]} if len(files_of(run)) == 2 else {}
    suffixes = [name.suffix, split_extension(run.name)[0].rpartition("_")[2]]
    return labels | {"datatype": ["func"], "suffix": suffixes, "extension": [name.extension]}


def selection_of(
    labels: Mapping[str, Sequence[str]], space: str | None, filter_file: Path | None, atlas: str | None = None
) -> Selection:
    """Options on the command line take the place of the same entity in the filter file."""
    own = read_filter(filter_file) if filter_file else Filter()
    given: dict[str, Sequence[str | None]] = {key: values for key, values in labels.items() if values}
    if space:
        name, *modifiers = space.removeprefix("space-").split(":")
        given["space"] = [None if name == NO_SPACE else name]
        for key, _, value in (modifier.partition("-") for modifier in modifiers):
            if key not in ("res", "den", "cohort") or not value:
                raise UsageError(f"--space {space}: write it like {DEFAULT_SPACE}:res-2 or fsLR:den-91k.")
            given[key] = [None, value] if (key, value) == ("res", "native") else [canonical(key, value)]
    ordered_sets = ((key, dict.fromkeys(values)) for key, values in {**own.allowed, **given}.items())
    filtered = [key for key in own.allowed if key not in given]
    return Selection(dict(ordered_sets), labels, own, filtered, atlas and re.sub("^(atlas|seg)-", "", atlas))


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


def choose_space(
    runs: Sequence[Path],
    selection: Selection,
    where: Path,
    alone: bool,
    surfaces: Collection[str | None] = (),
) -> list[Path]:
    """The runs in the space to analyse. Parcels correspond between people in any space, and may name none."""
    names = {path: parse_name(path) for path in runs}
    are_parcels = all(map(atlas_of, names.values()))
    spaces = {name.entities.get("space") for name in names.values()}
    if "space" not in selection.allowed and not (are_parcels and len(spaces) == 1):
        space = default_space([name.entities for name in names.values()], where, alone, surfaces)
        names = {path: name for path, name in names.items() if name.entities.get("space") == space}
    if not are_parcels:
        require_common_space([name.entities for name in names.values()])
    return list(names)


def require_common_space(chosen: Sequence[Entities]) -> None:
    native = sorted({entities["space"] for entities in chosen if entities.get("space") in NATIVE_SPACES})
    if native and len({entities["sub"] for entities in chosen}) > 1:
        raise BadData(
            f"space-{native[0]} is each participant's own, where different people's voxels do not "
            "correspond: choose a standard space with --space, or one participant."
        )


def require_alike(selection: Selection, chosen: Sequence[Entities]) -> None:
    """Any other entity may stand for another cleaning or template, unless the filter lists its labels."""
    atlases = {entities.get("seg") or entities.get("atlas") for entities in chosen}
    pooled = POOLED_ENTITIES + ATLAS_ENTITIES * (len(atlases) == 1)
    for key in dict.fromkeys(key for entities in chosen for key in entities if key not in pooled):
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


def warn_of_unused_filter(selection: Selection, chosen: Sequence[Entities], what: str) -> None:
    """The same for a filter's lists. pybids takes them, so they are not refused."""
    for key in (key for key in selection.filtered if key not in NOT_ENTITIES):
        present = {label for entities in chosen for own, label in entities.items() if own.lower() == key}
        values = [value for value in selection.allowed[key] if value not in (None, ANY)]
        unused = [one for one in values if one not in present]
        unused = [one for one in unused if not any(selection.allows(key, label, [one]) for label in present)]
        if unused:
            absent = listed(f"{key}-{value}" for value in unused)
            log.warning("%s: no %s match the selection. Check %s.", absent, what, selection.filter.path)
    if selection.allows("hemi", "L") != selection.allows("hemi", "R"):
        log.warning("%s names one hemisphere, but both are analysed.", selection.filter.path)


def warn_of_other_spellings(selection: Selection, runs: Iterable[Path]) -> None:
    """To BIDS, ses-1 is not ses-01 and task-Rest is not task-rest. To a study's other site, they may be."""
    keys = [key for key in selection.allowed if key != "sub" and key not in NOT_ENTITIES]
    meant = {key: {loose_label(value) for value in selection.allowed[key] if value} for key in keys}
    missed: dict[str, dict[str, None]] = {}
    for labels in map(labels_in, runs if keys else ()):
        own = {key: labels.get(key, [None])[0] for key in keys}
        refused = {key: label for key, label in own.items() if not selection.allows(key, label)}
        if all(label and loose_label(label) in meant[key] for key, label in refused.items()):
            for key, label in refused.items():
                missed.setdefault(f"{key}-{label}", {})[f"sub-{labels['sub'][0]}"] = None
    for name, people in missed.items():
        log.warning(
            "%s of %s is left out, though it differs from a selected label only in zeros or letter case. "
            "If it is the same, select both.",
            name,
            listed(people),
        )
