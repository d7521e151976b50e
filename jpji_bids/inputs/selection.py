"""Which runs are analysed: of one kind, in one space, and each once. Both levels choose by these functions.

The user asks by options, and by a filter file whose `bold` entry is as in fMRIPrep.
"""

import difflib
import json
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from jpji_bids.errors import BadData, MissingInput, NothingMatched, Problems, UsageError, flag_of, listed
from jpji_bids.files import names
from jpji_bids.files.names import (
    GRID_ENTITIES,
    Entities,
    Name,
    atlas_of,
    canonical,
    entity_set,
    loose_label,
    parse_name,
)
from jpji_bids.files.tables import read_json
from jpji_bids.inputs import xcpd
from jpji_bids.inputs.folders import is_no_run, subject_labels, why_no_run
from jpji_bids.inputs.layout import (
    AROMA_DESC,
    RunFiles,
    Runs,
    acquisition,
    entity_keys,
    index_of,
    with_companions,
)
from jpji_bids.spaces import READERS, SURFACE_RUN_EXTENSIONS, extension_of, is_volume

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
# Files that differ in these alone are versions of one acquisition, and must not count twice.
VERSION_ENTITIES = (*GRID_ENTITIES, "desc", "echo", "rec", "part", "atlas", "seg")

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
        parts = [f"{key} = {listed(map(str, values))}" for key, values in self.allowed.items()]
        return "; ".join([*parts, f"--parcels {self.atlas}"] if self.atlas else parts) or "everything"


def _labels_in(run: Path) -> Mapping[str, Sequence[str | None]]:
    """All that a filter can ask about. A GIFTI pair has two hemispheres, and an old name two suffixes."""
    name = parse_name(run)
    labels = {key.lower(): [label] for key, label in name.entities.items()}
    if len(names.files_of(run)) == 2:
        labels["hemi"] = ["L", "R"]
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
    query = {name.strip().lower(): value for name, value in query.items()}
    known = _known_keys()
    regex_search = query.pop("regex_search", False)
    invalid = query.pop("invalid_filters", "error")
    if regex_search not in (True, False, None):
        raise BadData(f"{path}: regex_search is {regex_search!r}. Write true or false, without quotes.")
    query.pop("scope", None)  # there is only one data set
    query = {name: wanted for name, wanted in query.items() if name in known or invalid != "drop"}
    allowed = {}
    for name, wanted in query.items():
        key = known.get(name, name)
        values = wanted if isinstance(wanted, list) else [wanted]
        values = [int(item) if isinstance(item, float) and item.is_integer() else item for item in values]
        if not all(value is None or isinstance(value, str | int) for value in values):
            raise BadData(f"{path}: {name!r}: {wanted!r} is not an entity with its labels. Correct it.")
        if values:  # an empty list sets no condition
            allowed[key] = [
                label for value in values for label in _filter_labels(key, value, regex_search, path)
            ]
    strange = [name for name in query if name not in known and invalid == "error"]
    return Selection(allowed, filter_file=path, regex_search=bool(regex_search), strange=strange)


def _filter_labels(key: str, value: object, is_pattern: bool, path: Path) -> list[str | None]:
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
    present = {key.lower() for run in runs for key in parse_name(run).entities}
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
    pooled = POOLED_ENTITIES + ATLAS_ENTITIES if len(atlases) == 1 else POOLED_ENTITIES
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
            message = f"{listed(absent)}: no {what} match the selection. Check {flag_of(option)}."
            # One option list serves every job of an array, and not everybody has every session or task.
            if key == "sub" or not selection.labels.get("sub"):
                raise NothingMatched(message)
            log.warning("%s", message)


def _warn_of_unused_filter(selection: Selection, chosen: Sequence[Entities], what: str) -> None:
    """The same for a filter's lists. pybids takes them, so they are not refused."""
    for key in (key for key in selection.filtered if key not in NOT_ENTITIES):
        present = {label for run in chosen for name, label in run.items() if name.lower() == key}
        values = [value for value in selection.allowed[key] if value not in present | {None, ANY}]
        used = {value for value in values for label in present if selection.allows(key, label, [value])}
        if unused := [value for value in values if value not in used]:
            absent = listed(f"{key}-{value}" for value in unused)
            log.warning("%s: no %s match the selection. Check %s.", absent, what, selection.filter_file)
    if selection.allows("hemi", "L") != selection.allows("hemi", "R"):
        log.warning("%s names one hemisphere, but both are analysed.", selection.filter_file)


def warn_of_other_spellings(selection: Selection, runs: Iterable[Path]) -> None:
    """To BIDS, ses-1 is not ses-01 and task-Rest is not task-rest. To a study's other site, they may be."""
    keys = [key for key in selection.allowed if key != "sub" and key not in NOT_ENTITIES]
    meant = {key: {loose_label(value) for value in selection.allowed[key] if value} for key in keys}
    missed: dict[str, dict[str, None]] = {}
    for labels in map(_labels_in, runs):
        first = {key: labels.get(key, [None])[0] for key in keys}
        refused = {key: label for key, label in first.items() if not selection.allows(key, label)}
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


def find_runs(
    root: Path, selection: Selection, aroma: bool, problems: Problems, database: Path | None = None
) -> list[RunFiles]:
    present = subject_labels(root)
    if not (subjects := [label for label in present if selection.allows("sub", label)]):
        asked = selection.allowed.get("sub", ["*"])
        raise NothingMatched(f"{root} has no participant {listed(asked)}. It has {listed(present)}.")
    index = index_of(root, subjects, database)
    files = index.files()
    everything = index.runs()
    check_request(selection, everything, are_all=subjects == present)

    def usable(runs: Runs) -> Runs:
        runs = xcpd.without_joined_runs(runs)
        return runs if "desc" in selection.allowed else _with_usual_desc(runs, aroma, root)

    if not (chosen := selected_runs(everything, selection, root, usable)):
        raise NothingMatched(f"No run in {root} matches {selection}. There are: {describe_runs(everything)}.")
    chosen = in_one_space(chosen, everything, selection, root, alone=len(present) == 1)
    with problems.collect():
        _require_dense_runs(files, chosen, selection)
    if without := sorted(set(subjects) - {entities["sub"] for entities in chosen.values()}):
        log.warning("No selected runs for %s.", listed(f"sub-{label}" for label in without))
    chosen = _one_version_each(chosen, problems)
    check_choice(selection, list(chosen.values()), f"runs in {root}", problems)
    return with_companions(chosen, files)


def selected_runs(
    runs: Runs, selection: Selection, where: Path, usable: Callable[[Runs], Runs] = dict
) -> Runs:
    """The selected volumes, unless there are none. Then CIFTI, then GIFTI, and last an atlas's parcels.

    `usable` sifts all the runs of that kind first, since a selected run may be a copy of others that are not.
    """
    kinds: dict[str, Runs] = {"volumes": {}, ".nii": {}, ".gii": {}, "parcels": {}}
    for path, entities in runs.items():
        kind = "parcels" if atlas_of(parse_name(path)) else "volumes" if is_volume(path) else path.suffix
        kinds[kind][path] = entities
    admitted = set(filter(selection.admits, runs))
    kind = next((kind for kind, alike in kinds.items() if admitted.intersection(alike)), "volumes")
    if runs and (kind == "parcels" or selection.atlas):
        runs = _of_one_atlas(kinds["parcels"], admitted, selection.atlas, where)
    else:
        runs = kinds[kind]
    return {path: entities for path, entities in usable(runs).items() if path in admitted}


def _of_one_atlas(runs: Runs, admitted: Collection[Path], asked: str | None, where: Path) -> Runs:
    atlases = {path: str(atlas_of(parse_name(path))) for path in runs}
    if asked and asked not in atlases.values():
        raise NothingMatched(
            f"--parcels {asked}: {where} has no time series of that atlas. It has "
            f"{listed(sorted(set(atlases.values()))) or 'no parcels'}."
        )
    if len(selected := sorted({atlases[path] for path in admitted})) > 1:
        raise UsageError(
            f"{where} has the parcels of different atlases, which cannot be analysed together: "
            f"{', '.join(selected)}. Choose one with --parcels."
        )
    # XCP-D writes the same series as a TSV and as CIFTI.
    tables = {entity_set(runs[path], ["den"]) for path in admitted if path.suffix == ".tsv"}
    return {
        path: entities
        for path, entities in runs.items()
        if atlases[path] in selected
        and (path.suffix == ".tsv" or entity_set(entities, ["den"]) not in tables)
    }


def in_one_space(runs: Runs, everything: Runs, selection: Selection, where: Path, alone: bool) -> Runs:
    """Parcels correspond between people in any space, and so do the voxels of somebody who is `alone`."""
    are_parcels = bool(atlas_of(parse_name(next(iter(runs)))))
    spaces = {entities.get("space") for entities in runs.values()}
    chosen = runs
    if "space" not in selection.allowed and not (len(spaces) == 1 and (are_parcels or alone)):
        space = _default_space(spaces, everything, where)
        chosen = {path: entities for path, entities in runs.items() if entities.get("space") == space}
        kept = {entity_set(entities, VERSION_ENTITIES) for entities in chosen.values()}
        if lost := [path.name for path in runs if entity_set(runs[path], VERSION_ENTITIES) not in kept]:
            log.warning("Not in space %s, and left out: %s.", space, listed(lost))
    native = sorted(NATIVE_SPACES.intersection(entities.get("space") for entities in chosen.values()))
    if native and not are_parcels and len({entities["sub"] for entities in chosen.values()}) > 1:
        raise BadData(
            f"space-{native[0]} is each participant's own, where different people's voxels do not "
            "correspond: choose a standard space with --space, or one participant."
        )
    return chosen


def _default_space(spaces: Collection[str | None], everything: Runs, where: Path) -> str:
    """The only standard space present, else fMRIPrep's default."""
    standard = sorted(set(filter(None, spaces)) - NATIVE_SPACES)
    if len(standard) == 1:
        return standard[0]
    if DEFAULT_SPACE in standard:
        return DEFAULT_SPACE
    if standard:
        raise UsageError(f"{where} holds runs in {listed(standard)}: choose one with --space.")
    surfaces = (run for path, run in everything.items() if extension_of(path) in SURFACE_RUN_EXTENSIONS)
    meshes = {run["space"] for run in surfaces if "space" in run} - NATIVE_SPACES
    others = "".join(f" Or use --space {name}." for name in sorted(meshes))
    raise BadData(
        f"{where} holds runs in native space only, where different people's voxels do not correspond. "
        f"Rerun fMRIPrep with --output-spaces {DEFAULT_SPACE}. If the runs are aligned although their "
        f"names give no space, say so with --space {NO_SPACE}.{others}"
    )


def _require_dense_runs(files: dict[Path, Name], chosen: Runs, selection: Selection) -> None:
    """A parcellated or scalar file in place of a run must not silently shrink the study."""
    spaces = {entities.get("space") for entities in chosen.values()}
    scans = defaultdict(set)
    for entities in chosen.values():
        scans[entities["sub"]].add(acquisition(entities))
    for path, name in files.items():
        is_stand_in = is_no_run(name) and name.extension in READERS and name.entities.get("space") in spaces
        if is_stand_in and not selection.atlas and selection.admits(path):
            scan = acquisition(name.entities)
            if not any(scan <= other for other in scans[name.entities.get("sub", "")]):
                raise BadData(why_no_run(path))


def _with_usual_desc(bolds: Runs, aroma: bool, root: Path) -> Runs:
    """The `desc-preproc` runs, or those of the only desc that another pipeline used."""
    present = {entities.get("desc") for entities in bolds.values()}
    usual = xcpd.DENOISED if present <= set(xcpd.DESCS) else "preproc"
    wanted = AROMA_DESC if aroma else usual
    if wanted in present:
        return {path: entities for path, entities in bolds.items() if entities.get("desc") == wanted}
    if aroma:
        raise MissingInput(f"{root} has no desc-{AROMA_DESC} runs: choose another --denoise-strategy.")
    if len(present) > 1:
        raise UsageError(
            f"{root} has runs with desc {listed(sorted(map(str, present)))}: choose one with "
            '--bids-filter-file, like {"bold": {"desc": "denoised"}}.'
        )
    return bolds


def describe_runs(runs: Runs) -> str:
    several = [name.entities | {"extension": name.extension} for name in map(parse_name, runs)]
    keys = dict.fromkeys([*names.ENTITY_ORDER, *(key for run in several for key in run)])
    values = {key: sorted({run[key] for run in several if key in run}) for key in keys}
    return "; ".join(f"{key} = {listed(labels)}" for key, labels in values.items() if labels) or "none"


def _one_version_each(bolds: Runs, problems: Problems) -> Runs:
    versions = defaultdict(list)
    for path, entities in bolds.items():
        versions[entity_set(entities, VERSION_ENTITIES)].append(path)
    kept = []
    repeated = []
    for paths in versions.values():
        paths = [path for path in paths if "echo" not in bolds[path]] or paths  # combined echoes are better
        kept.append(paths[0])
        if len(paths) > 1:
            repeated += paths
    if repeated:
        files = listed(sorted(path.name for path in repeated))
        cure = "Choose one with --space NAME:res-2 (or :res-native, :den-91k) or --bids-filter-file"
        message = f"These are versions of the same runs: {files}. {cure}, or move the copies away."
        problems.add(BadData(message))
    return {path: bolds[path] for path in sorted(kept, key=lambda path: names.natural_order(path.name))}
