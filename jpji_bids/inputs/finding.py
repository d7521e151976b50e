"""Choosing runs: of one kind, in one space, and each once. Both levels choose by these functions."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path

from jpji_bids.errors import BadData, MissingInput, NothingMatched, Problems, UsageError, listed
from jpji_bids.files import names
from jpji_bids.files.names import GRID_ENTITIES, Name, atlas_of, identity, parse_name
from jpji_bids.inputs import xcpd
from jpji_bids.inputs.companions import AROMA_DESC, RunFiles, acquisition, with_companions
from jpji_bids.inputs.folders import is_no_run, subject_labels, why_no_run
from jpji_bids.inputs.layout import Runs, index_of
from jpji_bids.inputs.selection import (
    DEFAULT_SPACE,
    NATIVE_SPACES,
    NO_SPACE,
    Selection,
    check_choice,
    check_request,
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
    check_request(selection, everything, are_all=subjects == present)

    def usable(runs: Runs) -> Runs:
        runs = xcpd.without_copies(runs)
        return runs if "desc" in selection.allowed else _with_usual_desc(runs, aroma, root)

    if not (chosen := selected_runs(everything, selection, root, usable)):
        raise NothingMatched(f"No run in {root} matches {selection}. There are: {summary(everything)}.")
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
    tables = {identity(runs[path], ["den"]) for path in admitted if path.suffix == ".tsv"}
    return {
        path: entities
        for path, entities in runs.items()
        if atlases[path] in selected and (path.suffix == ".tsv" or identity(entities, ["den"]) not in tables)
    }


def in_one_space(runs: Runs, everything: Runs, selection: Selection, where: Path, alone: bool) -> Runs:
    """Parcels correspond between people in any space, and so do the voxels of somebody who is `alone`."""
    are_parcels = bool(atlas_of(parse_name(next(iter(runs)))))
    spaces, chosen = {entities.get("space") for entities in runs.values()}, runs
    if "space" not in selection.allowed and not (len(spaces) == 1 and (are_parcels or alone)):
        space = _default_space(spaces, everything, where)
        chosen = {path: entities for path, entities in runs.items() if entities.get("space") == space}
        kept = {identity(entities, VERSION_ENTITIES) for entities in chosen.values()}
        if lost := [path.name for path in runs if identity(runs[path], VERSION_ENTITIES) not in kept]:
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
    surfaces = {
        run.get("space") for path, run in everything.items() if extension_of(path) in SURFACE_RUN_EXTENSIONS
    }
    others = "".join(
        f" Or use --space {name}." for name in sorted(set(filter(None, surfaces)) - NATIVE_SPACES)
    )
    raise BadData(
        f"{where} holds runs in native space only, where different people's voxels do not correspond. "
        f"Rerun fMRIPrep with --output-spaces {DEFAULT_SPACE}. If the runs are aligned although their "
        f"names give no space, say so with --space {NO_SPACE}.{others}"
    )


def _require_dense_runs(files: dict[Path, Name], chosen: Runs, selection: Selection) -> None:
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


def summary(runs: Runs) -> str:
    several = [name.entities | {"extension": name.extension} for name in map(parse_name, runs)]
    keys = dict.fromkeys([*names.ENTITY_ORDER, *(key for one in several for key in one)])
    values = {key: sorted({one[key] for one in several if key in one}) for key in keys}
    return "; ".join(f"{key} = {listed(labels)}" for key, labels in values.items() if labels) or "none"


def _one_version_each(bolds: Runs, problems: Problems) -> Runs:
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
