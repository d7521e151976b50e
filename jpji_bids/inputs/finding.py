"""Finding the preprocessed runs, with their masks and confounds."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jpji_bids.errors import BadData, MissingInput, NothingMatched, Problems, UsageError, listed
from jpji_bids.files import names
from jpji_bids.files.names import GRID_ENTITIES, Entities, Name, identity, parse_name
from jpji_bids.inputs import xcpd
from jpji_bids.inputs.folders import func_files, is_bold, is_no_run, subject_labels, why_no_run
from jpji_bids.inputs.selection import (
    Selection,
    default_space,
    require_alike,
    require_common_space,
    require_labels,
)
from jpji_bids.spaces import READERS, VOLUME_EXTENSIONS, is_volume

AROMA_DESC = "smoothAROMAnonaggr"
# Files that differ in these alone are versions of one acquisition, and must not count twice.
VERSION_ENTITIES = (*GRID_ENTITIES, "desc", "echo", "rec", "part")

ACQUISITION_ENTITIES = ("sub", "ses", "task", "acq", "ce", "dir", "run", "chunk")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunFiles:
    entities: Entities
    bold: Path
    mask: Path | None
    confounds: Path | None


def find_runs(root: Path, selection: Selection, aroma: bool, problems: Problems) -> list[RunFiles]:
    asked, present = selection.allowed.get("sub", ["*"]), subject_labels(root)
    subjects = [label for label in present if label in asked or "*" in asked]
    if not subjects:
        raise NothingMatched(f"{root} has no participant {listed(asked)}. It has {listed(present)}.")
    files = {path: parse_name(path) for label in subjects for path in func_files(root, label)}
    everything = {names.files_of(path)[0]: name.entities for path, name in files.items() if is_bold(name)}
    bolds = of_one_kind(xcpd.without_copies(everything), selection)
    if "desc" not in selection.allowed:
        bolds = with_usual_desc(bolds, aroma, root)
    chosen = {path: entities for path, entities in bolds.items() if selection.admits(entities)}
    if not chosen:
        raise NothingMatched(
            f"No run in {root} matches {selection}. There are: {summary(list(everything.values()))}."
        )
    if "space" not in selection.allowed:
        surfaces = {own.get("space") for path, own in everything.items() if not is_volume(path)}
        space = default_space(list(chosen.values()), root, len(present) == 1, surfaces)
        elsewhere = {identity(entities, VERSION_ENTITIES): path for path, entities in chosen.items()}
        chosen = {path: entities for path, entities in chosen.items() if entities.get("space") == space}
        for entities in chosen.values():
            elsewhere.pop(identity(entities, VERSION_ENTITIES), None)
        if elsewhere:
            log.warning(
                "Not in space %s, and left out: %s.", space, listed(p.name for p in elsewhere.values())
            )
    require_common_space(list(chosen.values()))
    with problems.collect():
        require_dense_runs(files, chosen, selection)
    with problems.collect():
        require_labels(selection, list(chosen.values()), f"runs in {root}")
    if without := sorted(set(subjects) - {entities["sub"] for entities in chosen.values()}):
        log.warning("No selected runs for %s.", listed(f"sub-{label}" for label in without))
    chosen = one_version_each(chosen, problems)
    with problems.collect():
        require_alike(selection, list(chosen.values()))
    return with_companions(chosen, files)


def of_one_kind(bolds: dict[Path, Entities], selection: Selection) -> dict[Path, Entities]:
    """The volumes, unless the selection has none. Then CIFTI, which has more of the brain than GIFTI."""
    kinds: dict[bool | str, dict[Path, Entities]] = {True: {}, ".nii": {}, ".gii": {}}
    for path, entities in bolds.items():
        kinds[is_volume(path) or path.suffix][path] = entities
    return next((own for own in kinds.values() if any(map(selection.admits, own.values()))), kinds[True])


def require_dense_runs(files: dict[Path, Name], chosen: dict[Path, Entities], selection: Selection) -> None:
    """A parcellated or scalar file in place of a run must not silently shrink the study."""
    spaces, present = {own.get("space") for own in chosen.values()}, set(map(acquisition, chosen.values()))
    for path, name in sorted(files.items()):
        if is_no_run(name) and name.extension in READERS and name.entities.get("space") in spaces:
            own = acquisition(name.entities)
            if selection.admits(name.entities) and not any(own <= one for one in present):
                raise BadData(why_no_run(path))


def with_usual_desc(bolds: dict[Path, Entities], aroma: bool, root: Path) -> dict[Path, Entities]:
    """The `desc-preproc` runs, or those of the only desc that another pipeline used."""
    present = {entities.get("desc") for entities in bolds.values()}
    usual = xcpd.DENOISED if present == {xcpd.DENOISED, xcpd.SMOOTHED} else "preproc"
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


def summary(several: Sequence[Entities]) -> str:
    keys = dict.fromkeys([*names.ENTITY_ORDER, *(key for one in several for key in one)])
    values = {key: sorted({one[key] for one in several if key in one}) for key in keys}
    return "; ".join(f"{key} = {listed(labels)}" for key, labels in values.items() if labels) or "none"


def one_version_each(bolds: dict[Path, Entities], problems: Problems) -> dict[Path, Entities]:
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


def with_companions(bolds: dict[Path, Entities], files: dict[Path, Name]) -> list[RunFiles]:
    masks: dict[frozenset, dict[Path, Entities]] = defaultdict(dict)
    confounds: dict[frozenset, dict[Path, Entities]] = defaultdict(dict)
    for path, name in sorted(files.items()):
        kind, run = (name.entities.get("desc"), name.suffix), acquisition(name.entities)
        if kind in (("brain", "mask"), (None, "mask")) and name.extension in VOLUME_EXTENSIONS:
            masks[run][path] = name.entities
        elif kind == ("confounds", "timeseries") and name.extension == ".tsv":
            confounds[run][path] = name.entities
    found = []
    for path, own in bolds.items():
        alike = {
            one: its for one, its in masks[acquisition(own)].items() if its.get("space") == own.get("space")
        }
        mask = closest(alike, own) or (closest(alike, own, "res") if own.get("desc") == AROMA_DESC else None)
        table = closest(confounds[acquisition(own)], own, *GRID_ENTITIES)
        found.append(RunFiles(own, path, mask if is_volume(path) else None, table))
    return found


def acquisition(entities: Entities) -> frozenset[tuple[str, str]]:
    return identity({key: entities[key] for key in ACQUISITION_ENTITIES if key in entities})


def closest(candidates: dict[Path, Entities], run: Entities, *ignoring: str) -> Path | None:
    """The file with most of the run's entities and no others. It need not name a pipeline's own."""
    ignored = ("desc", "echo", "part", *ignoring)
    grid = [key for key in GRID_ENTITIES if key not in ignored]
    fitting = [
        path
        for path, own in candidates.items()
        if identity(own, ignored) <= identity(run) and all((key in own) == (key in run) for key in grid)
    ]
    # Of equals the last counts: `timeseries` sorts after the older `regressors`.
    return max(reversed(fitting), key=lambda path: len(identity(candidates[path], ignored)), default=None)
