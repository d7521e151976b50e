"""Choosing the preprocessed runs among the files that pybids finds."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from jpji_bids.errors import BadData, MissingInput, NothingMatched, Problems, UsageError, listed
from jpji_bids.files import names
from jpji_bids.files.names import GRID_ENTITIES, Entities, Name, atlas_of, identity, parse_name
from jpji_bids.inputs import xcpd
from jpji_bids.inputs.companions import AROMA_DESC, RunFiles, acquisition, with_companions
from jpji_bids.inputs.filters import require_entities
from jpji_bids.inputs.folders import is_no_run, subject_labels, why_no_run
from jpji_bids.inputs.layout import index_of
from jpji_bids.inputs.parcel_runs import of_one_atlas, without_twins
from jpji_bids.inputs.selection import (
    Selection,
    choose_space,
    require_alike,
    require_labels,
    warn_of_other_spellings,
    warn_of_unused_filter,
)
from jpji_bids.spaces import READERS, SURFACE_RUN_EXTENSIONS, extension_of, is_volume

# Files that differ in these alone are versions of one acquisition, and must not count twice.
VERSION_ENTITIES = (*GRID_ENTITIES, "desc", "echo", "rec", "part", "atlas", "seg")

log = logging.getLogger(__name__)


def find_runs(
    root: Path, selection: Selection, aroma: bool, problems: Problems, database: Path | None = None
) -> list[RunFiles]:
    present = subject_labels(root)
    if not (subjects := [label for label in present if selection.allows("sub", label)]):
        asked = selection.allowed.get("sub", ["*"])
        raise NothingMatched(f"{root} has no participant {listed(asked)}. It has {listed(present)}.")
    index = index_of(root, subjects, database)
    files, everything = index.files(), index.runs()
    require_entities(selection.filter, everything.values(), are_all=subjects == present)
    warn_of_other_spellings(selection, everything)
    bolds = xcpd.without_copies(_of_one_kind(everything, selection, root))
    if "desc" not in selection.allowed:
        bolds = _with_usual_desc(bolds, aroma, root)
    chosen = {path: entities for path, entities in bolds.items() if selection.admits(path)}
    if not chosen:
        raise NothingMatched(f"No run in {root} matches {selection}. There are: {summary(list(everything))}.")
    surfaces = {
        own.get("space") for path, own in everything.items() if extension_of(path) in SURFACE_RUN_EXTENSIONS
    }
    chosen = only(chosen, choose_space(list(chosen), selection, root, len(present) == 1, surfaces))
    with problems.collect():
        _require_dense_runs(files, chosen, selection)
    with problems.collect():
        require_labels(selection, list(chosen.values()), f"runs in {root}")
    warn_of_unused_filter(selection, list(chosen.values()), f"runs in {root}")
    if without := sorted(set(subjects) - {entities["sub"] for entities in chosen.values()}):
        log.warning("No selected runs for %s.", listed(f"sub-{label}" for label in without))
    chosen = _one_version_each(chosen, problems)
    with problems.collect():
        require_alike(selection, list(chosen.values()))
    return with_companions(chosen, files)


def runs_of(root: Path, subjects: Sequence[str], database: Path | None) -> dict[Path, Entities]:
    """All of these participants, whatever the selection."""
    return index_of(root, subjects, database).runs()


def only(bolds: dict[Path, Entities], in_space: Sequence[Path]) -> dict[Path, Entities]:
    elsewhere = {identity(entities, VERSION_ENTITIES): path for path, entities in bolds.items()}
    for path in in_space:
        elsewhere.pop(identity(bolds[path], VERSION_ENTITIES), None)
    if elsewhere:
        space = bolds[in_space[0]].get("space")
        log.warning("Not in space %s, and left out: %s.", space, listed(p.name for p in elsewhere.values()))
    return {path: bolds[path] for path in in_space}


def _of_one_kind(runs: dict[Path, Entities], selection: Selection, root: Path) -> dict[Path, Entities]:
    """The volumes, unless the selection has none. Then CIFTI, then GIFTI, and last an atlas's parcels."""
    kinds: dict[str, dict[Path, Entities]] = {"volumes": {}, ".nii": {}, ".gii": {}, "parcels": {}}
    for path, entities in runs.items():
        kind = "parcels" if atlas_of(parse_name(path)) else "volumes" if is_volume(path) else path.suffix
        kinds[kind][path] = entities
    kind = next((kind for kind, own in kinds.items() if any(map(selection.admits, own))), "volumes")
    if kind != "parcels" and not selection.atlas:
        return kinds[kind]
    chosen = of_one_atlas(list(kinds["parcels"]), selection, root)
    return without_twins({path: runs[path] for path in chosen}, selection)


def _require_dense_runs(files: dict[Path, Name], chosen: dict[Path, Entities], selection: Selection) -> None:
    """A parcellated or scalar file in place of a run must not silently shrink the study."""
    spaces, present = {own.get("space") for own in chosen.values()}, defaultdict(set)
    for entities in chosen.values():
        present[entities["sub"]].add(acquisition(entities))
    for path, name in sorted(files.items()):
        if (
            is_no_run(name)
            and not selection.atlas
            and name.extension in READERS
            and name.entities.get("space") in spaces
        ):
            own, theirs = acquisition(name.entities), present[name.entities.get("sub", "")]
            if selection.admits(path) and not any(own <= one for one in theirs):
                raise BadData(why_no_run(path))


def _with_usual_desc(bolds: dict[Path, Entities], aroma: bool, root: Path) -> dict[Path, Entities]:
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


def summary(runs: Sequence[Path]) -> str:
    several = [name.entities | {"extension": name.extension} for name in map(parse_name, runs)]
    keys = dict.fromkeys([*names.ENTITY_ORDER, *(key for one in several for key in one)])
    values = {key: sorted({one[key] for one in several if key in one}) for key in keys}
    return "; ".join(f"{key} = {listed(labels)}" for key, labels in values.items() if labels) or "none"


def _one_version_each(bolds: dict[Path, Entities], problems: Problems) -> dict[Path, Entities]:
    versions = defaultdict(list)
    for path, entities in bolds.items():
        versions[identity(entities, VERSION_ENTITIES)].append(path)
    kept, repeated = [], []
    for paths in versions.values():
        paths = [path for path in paths if "echo" not in bolds[path]] or paths  # combined echoes are better
        kept.append(paths[0])
        repeated += paths if len(paths) > 1 else []
    if repeated:
        problems.add(
            BadData(
                f"These are versions of the same runs: {listed(sorted(path.name for path in repeated))}. "
                "Choose one with --space NAME:res-2 (or :res-native, :den-91k) or --bids-filter-file, or "
                "move the copies away."
            )
        )
    return {path: bolds[path] for path in sorted(kept, key=lambda path: names.natural_order(path.name))}
