"""Which runs the user asked for, by options and by a filter file whose `bold` entry is as in fMRIPrep."""

import difflib
import json
import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from jpji_bids.errors import BadData, NothingMatched, Problems, UsageError, listed
from jpji_bids.files import names
from jpji_bids.files.names import Entities, atlas_of, canonical, loose_label, parse_name
from jpji_bids.files.tables import read_json
from jpji_bids.inputs.layout import entity_keys

DEFAULT_SPACE = "MNI152NLin2009cAsym"
NO_SPACE = "none"  # what --space calls files that name no space
NATIVE_SPACES = {"T1w", "T2w", "anat", "func", "boldref", "sbref", "orig", "run", "session", "scanner"}
NATIVE_SPACES |= {"individual", "native", "fsnative"}
LABEL_OPTIONS = {"sub": "participant_label", "ses": "session_label", "task": "task_id"}
# Runs that differ in these are further scans of the same kind, or are told apart by their grids and settings.
POOLED_ENTITIES = ("sub", "ses", "task", "acq", "dir", "run", "part", "res", "den", "desc")
ATLAS_ENTITIES = ("atlas", "seg")  # XCP-D has used both
ANY = "*"
OTHER_QUERIES = {"t1w", "t2w", "flair", "fmap", "sbref", "roi", "dwi", "asl", "pet"}
MORE_KEYS = {"resolution": "res", "density": "den", "description": "desc", "hash": "hash"}
NOT_ENTITIES = ("datatype", "suffix", "extension", "hemi")  # of a run, which has both hemispheres
# fMRIPrep also takes pybids' special values as they are printed.
SPECIAL = re.compile(r"<Query\.(NONE|ANY|REQUIRED|OPTIONAL): \d>")
SPECIAL_LABELS: dict[str, list[str | None]] = {"NONE": [None], "OPTIONAL": [None, ANY]}
ALIKE_SPELLING = 0.75

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """It judges names, and is no pybids query, since the group level selects runs that may be gone."""

    # By an entity's key. None allows a file without the entity, and ANY one with it.
    allowed: Mapping[str, Collection[str | None]] = field(default_factory=dict)
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # those that were given as options
    filter_file: Path | None = None
    filtered: Collection[str] = ()  # the entities whose values come from that
    regex_search: bool = False
    strange: Collection[str] = ()  # its keys that pybids does not know, which may be a pipeline's own
    atlas: str | None = None  # only its parcel time series are wanted

    def are_patterns(self, key: str) -> bool:
        return self.regex_search and key in self.filtered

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
        labels = _labels_in(run)
        return all(any(self.allows(key, label) for label in labels.get(key, [None])) for key in self.allowed)

    @property
    def participants(self) -> list[str] | None:
        """Their labels, if they were chosen by name."""
        asked = self.allowed.get("sub", [ANY])
        return None if ANY in asked or self.are_patterns("sub") else list(filter(None, asked))

    def __str__(self) -> str:
        parts = (f"{key} = {listed(map(str, values))}" for key, values in self.allowed.items())
        return "; ".join([*parts, *[f"--parcels {self.atlas}"] * bool(self.atlas)]) or "everything"


def _labels_in(run: Path) -> Mapping[str, Sequence[str | None]]:
    """All that a filter can ask about. A GIFTI pair has two hemispheres, and an old name two suffixes."""
    name = parse_name(run)
    labels = {key.lower(): [label] for key, label in name.entities.items()}
    labels |= {"hemi": ["L", "R"]} if len(names.files_of(run)) == 2 else {}
    suffixes = [name.suffix, names.split_extension(run.name)[0].rpartition("_")[2]]
    return labels | {"datatype": ["func"], "suffix": suffixes, "extension": [name.extension]}


def selection_of(
    labels: Mapping[str, Sequence[str]], space: str | None, filter_file: Path | None, atlas: str | None = None
) -> Selection:
    """Options on the command line take the place of the same entity in the filter file."""
    selection = _read_filter(filter_file) if filter_file else Selection()
    given: dict[str, Sequence[str | None]] = {key: values for key, values in labels.items() if values}
    if space:
        name, *modifiers = space.removeprefix("space-").split(":")
        given["space"] = [None if name == NO_SPACE else name]
        for key, _, value in (modifier.partition("-") for modifier in modifiers):
            if key not in ("res", "den", "cohort") or not value:
                raise UsageError(f"--space {space}: write it like {DEFAULT_SPACE}:res-2 or fsLR:den-91k.")
            given[key] = [None, value] if (key, value) == ("res", "native") else [canonical(key, value)]
    return replace(
        selection,
        allowed={key: dict.fromkeys(values) for key, values in {**selection.allowed, **given}.items()},
        labels=labels,
        filtered=[key for key in selection.allowed if key not in given],
        atlas=atlas and re.sub("^(atlas|seg)-", "", atlas),
    )


def _known_keys() -> dict[str, str]:
    """By every name that a filter may give an entity."""
    long = entity_keys() | MORE_KEYS
    return {key: key for key in (*long.values(), *names.ENTITY_ORDER, *NOT_ENTITIES)} | long


def _read_filter(path: Path) -> Selection:
    content = {key.strip().lower(): value for key, value in read_json(path).items()}
    # A file made for fMRIPrep may speak only of other images.
    query = content.get("bold", {} if content.keys() <= OTHER_QUERIES else None)
    if not isinstance(query, dict):
        raise BadData(f'{path} has no "bold" entry: write it like {{"bold": {{"task": "rest"}}}}.')
    query, known = {name.strip().lower(): value for name, value in query.items()}, _known_keys()
    regex_search, invalid = query.pop("regex_search", False), query.pop("invalid_filters", "error")
    if regex_search not in (True, False, None):
        raise BadData(f"{path}: regex_search is {regex_search!r}. Write true or false, without quotes.")
    query.pop("scope", None)  # there is only one data set
    query = {name: wanted for name, wanted in query.items() if name in known or invalid != "drop"}
    allowed = {}
    for name, wanted in query.items():
        key, values = known.get(name, name), wanted if isinstance(wanted, list) else [wanted]
        values = [int(one) if isinstance(one, float) and one.is_integer() else one for one in values]
        if not all(value is None or isinstance(value, str | int) for value in values):
            raise BadData(f"{path}: {name!r}: {wanted!r} is not an entity with its labels. Correct it.")
        if values:  # an empty list sets no condition
            allowed[key] = [label for value in values for label in _labels_of(key, value, regex_search, path)]
    strange = [name for name in query if name not in known and invalid == "error"]
    return Selection(allowed, filter_file=path, regex_search=bool(regex_search), strange=strange)


def _labels_of(key: str, value: object, is_pattern: bool, path: Path) -> list[str | None]:
    text = str(value).strip()
    if value is None or text == ANY:
        return [None if value is None else ANY]
    if special := SPECIAL.fullmatch(text):
        return SPECIAL_LABELS.get(special[1], [ANY])
    if is_pattern:
        try:
            return [re.compile(text).pattern]
        except re.error as error:
            raise BadData(f"{path}: {text!r} is no regular expression ({error}). Correct it.") from error
    return ["." + text.lstrip(".") if key == "extension" else canonical(key, text.removeprefix(f"{key}-"))]


def check_request(selection: Selection, runs: Collection[Path], are_all: bool) -> None:
    """Against the runs that there are to choose from. `are_all` the study's runs among them?"""
    # A mistyped entity with `null` would choose nothing in silence.
    present = (
        {key.lower() for run in runs for key in parse_name(run).entities} if selection.strange else set()
    )
    for name in (name for name in selection.strange if name not in present):
        alike = difflib.get_close_matches(name, [*_known_keys(), *present, "regex_search"], 1, ALIKE_SPELLING)
        if alike or are_all or None not in selection.allowed.get(name, [None]):
            cure = f"Did you mean {alike[0]!r}?" if alike else "Only the parts of a file's name can be used."
            raise BadData(
                f"{selection.filter_file}: {name!r} is not a BIDS entity, and no run's name has it. {cure}"
            )
    warn_of_other_spellings(selection, runs)


def check_choice(selection: Selection, chosen: Sequence[Entities], what: str, problems: Problems) -> None:
    """Against the runs that were chosen. `what` they are is for the messages."""
    with problems.collect():
        _require_labels(selection, chosen, what)
    _warn_of_unused_filter(selection, chosen, what)
    with problems.collect():
        _require_alike(selection, chosen)


def _require_alike(selection: Selection, chosen: Sequence[Entities]) -> None:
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


def _require_labels(selection: Selection, chosen: Sequence[Entities], what: str) -> None:
    """A mistyped label must not silently shrink the study."""
    for key, option in LABEL_OPTIONS.items():
        present = {entities.get(key) for entities in chosen}
        if absent := [f"{key}-{label}" for label in selection.labels.get(key, ()) if label not in present]:
            message = f"{listed(absent)}: no {what} match the selection. Check --{option.replace('_', '-')}."
            # One option list serves every job of an array, and not everybody has every session or task.
            if key == "sub" or not selection.labels.get("sub"):
                raise NothingMatched(message)
            log.warning("%s", message)


def _warn_of_unused_filter(selection: Selection, chosen: Sequence[Entities], what: str) -> None:
    """The same for a filter's lists. pybids takes them, so they are not refused."""
    for key in (key for key in selection.filtered if key not in NOT_ENTITIES):
        present = {label for entities in chosen for own, label in entities.items() if own.lower() == key}
        values = [value for value in selection.allowed[key] if value not in (None, ANY)]
        unused = [one for one in values if one not in present]
        unused = [one for one in unused if not any(selection.allows(key, label, [one]) for label in present)]
        if unused:
            absent = listed(f"{key}-{value}" for value in unused)
            log.warning("%s: no %s match the selection. Check %s.", absent, what, selection.filter_file)
    if selection.allows("hemi", "L") != selection.allows("hemi", "R"):
        log.warning("%s names one hemisphere, but both are analysed.", selection.filter_file)


def warn_of_other_spellings(selection: Selection, runs: Iterable[Path]) -> None:
    """To BIDS, ses-1 is not ses-01 and task-Rest is not task-rest. To a study's other site, they may be."""
    keys = [key for key in selection.allowed if key != "sub" and key not in NOT_ENTITIES]
    meant = {key: {loose_label(value) for value in selection.allowed[key] if value} for key in keys}
    missed: dict[str, dict[str, None]] = {}
    for labels in map(_labels_in, runs if keys else ()):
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
