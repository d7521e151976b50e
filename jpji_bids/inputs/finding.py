"""Finding the preprocessed runs, with their masks and confounds."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from jpji_bids._version import APP
from jpji_bids.errors import BadData, MissingInput, NothingMatched, Problems, UsageError, listed
from jpji_bids.files import names
from jpji_bids.files.names import GRID_ENTITIES, Entities, Name, identity, parse_name
from jpji_bids.files.tables import read_json
from jpji_bids.inputs.selection import Selection, default_space, require_common_space, require_labels
from jpji_bids.spaces import READERS

AROMA_DESC = "smoothAROMAnonaggr"
# Files that differ in these alone are versions of one acquisition, and must not count twice.
VERSION_ENTITIES = (*GRID_ENTITIES, "desc", "echo", "rec", "part")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunFiles:
    entities: Entities
    bold: Path
    mask: Path | None
    confounds: Path | None


def subject_labels(root: Path) -> list[str]:
    with os.scandir(root) as entries:
        return sorted(entry.name[4:] for entry in entries if entry.name.startswith("sub-") and entry.is_dir())


def is_bold(name: Name) -> bool:
    magnitude = name.entities.get("part", "mag") == "mag"
    return name.suffix == "bold" and name.extension in READERS and magnitude and "sub" in name.entities


def holds_preprocessed(folder: Path, first: Sequence[str] = ()) -> bool:
    """Looks no further than the first BOLD files that it meets, among the subjects in `first` if it can."""
    description = folder / "dataset_description.json"
    for subject in [*first, *subject_labels(folder)]:
        paths = (folder / f"sub-{subject}").glob("**/func/sub-*")
        bolds = [name for name in map(parse_name, paths) if is_bold(name)]
        if any("desc" in name.entities or "space" in name.entities for name in bolds):
            return True
        if bolds:
            return description.is_file() and read_json(description).get("DatasetType") == "derivative"
    return False


def is_own_output(folder: Path) -> bool:
    description = folder / "dataset_description.json"
    makers = read_json(description).get("GeneratedBy") if description.is_file() else None
    makers = makers if isinstance(makers, list) else []
    return any(isinstance(one, dict) and one.get("Name") == APP for one in makers)


def find_derivatives(top: Path, subjects: Sequence[str]) -> Path:
    """`top` itself, or the one preprocessed data set inside it. These `subjects` are looked at first."""
    if not top.is_dir():
        raise MissingInput(f"{top} is not a folder: check the path, and that a container can see it.")
    if holds_preprocessed(top, subjects):
        return top
    patterns = "derivatives", "derivatives/*", "derivatives/*/fmriprep", "fmriprep"
    nested = sorted(folder for pattern in patterns for folder in top.glob(pattern))
    folders = (one for one in nested if one.is_dir() and not one.name.startswith("sub-"))
    found = [one for one in folders if holds_preprocessed(one, subjects) and not is_own_output(one)]
    found = [folder for folder in found if "fmriprep" in folder.name.lower()] or found
    if len(found) > 1:
        raise UsageError(f"Several preprocessed data sets: {listed(found)}. Give one of them as bids_dir.")
    if not found:
        raise MissingInput(
            f"{top} holds no preprocessed BOLD runs, such as sub-*/func/*_desc-preproc_bold.nii.gz. "
            "Raw data must go through fMRIPrep or another pipeline first: give its output as bids_dir."
        )
    return found[0]


def raw_folders(top: Path, derivatives: Path, raw_dir: Path | None) -> list[Path]:
    """Where participants.tsv, events and raw sidecars may be, the likeliest first."""
    if raw_dir:
        if not raw_dir.is_dir():
            raise MissingInput(f"--raw-dir {raw_dir} is not a folder: check the path.")
        return [raw_dir]
    above = [one.parent for one in (derivatives, *derivatives.parents[:2]) if one.name == "derivatives"]
    inside = [derivatives / "sourcedata" / "raw", derivatives / "sourcedata"]
    return [folder for folder in dict.fromkeys([top, derivatives, *above, *inside]) if folder.is_dir()]


def index_subjects(root: Path, subjects: Sequence[str]) -> Iterator[Path]:
    """The files in these subjects' func folders, listed by pybids."""
    from bids import BIDSLayout, BIDSLayoutIndexer

    if len(subjects) == 1:  # an array job must not pay for the other subjects' folders
        top, ignore = root / f"sub-{subjects[0]}", []
    else:
        wanted = "|".join(map(re.escape, subjects))
        top, ignore = root, [re.compile(rf"^/(?!sub-({wanted})(/|$)).")]
    ignore.append(re.compile(r"/(\.[^/]*|anat|dwi|fmap|figures|log)(/|$)"))
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
    layout = BIDSLayout(top, validate=False, config=["bids", "derivatives"], indexer=indexer)
    return (path for path in map(Path, layout.get(return_type="filename")) if path.parent.name == "func")


def find_runs(root: Path, selection: Selection, aroma: bool, problems: Problems) -> list[RunFiles]:
    asked, present = selection.allowed.get("sub", ["*"]), subject_labels(root)
    subjects = [label for label in present if label in asked or "*" in asked]
    if not subjects:
        raise NothingMatched(f"{root} has no participant {listed(asked)}. It has {listed(present)}.")
    files = {path: parse_name(path) for path in index_subjects(root, subjects)}
    bolds = {path: name.entities for path, name in files.items() if is_bold(name)}
    if "desc" not in selection.allowed:
        bolds = with_usual_desc(bolds, aroma, root)
    chosen = {path: entities for path, entities in bolds.items() if selection.admits(entities)}
    if not chosen:
        raise NothingMatched(
            f"No run in {root} matches {selection}. There are: {summary(list(bolds.values()))}."
        )
    if "space" not in selection.allowed:
        space = default_space(list(chosen.values()), root, len(present) == 1)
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
        require_labels(selection, list(chosen.values()), f"runs in {root}")
    if without := sorted(set(subjects) - {entities["sub"] for entities in chosen.values()}):
        log.warning("No selected runs for %s.", listed(f"sub-{label}" for label in without))
    return with_companions(one_version_each(chosen, problems), files)


def with_usual_desc(bolds: dict[Path, Entities], aroma: bool, root: Path) -> dict[Path, Entities]:
    """The `desc-preproc` runs, or those of the only desc that another pipeline used."""
    present = {entities.get("desc") for entities in bolds.values()}
    wanted = AROMA_DESC if aroma else "preproc"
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
    values = {key: sorted({one[key] for one in several if key in one}) for key in names.ENTITY_ORDER}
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
                "Choose one with --space NAME:res-2 or --bids-filter-file, or move the copies away."
            )
        )
    return {path: bolds[path] for path in sorted(kept, key=lambda path: names.natural_order(path.name))}


def with_companions(bolds: dict[Path, Entities], files: dict[Path, Name]) -> list[RunFiles]:
    for_mask, for_confounds = ("desc", "echo", "part"), ("desc", "echo", "part", *GRID_ENTITIES)
    masks, confounds = {}, {}
    for path, name in sorted(files.items()):  # `timeseries` sorts after the older `regressors`, and wins
        kind = (name.entities.get("desc"), name.suffix)
        if kind in (("brain", "mask"), (None, "mask")) and name.extension in READERS:
            masks[identity(name.entities, for_mask)] = path
        elif kind == ("confounds", "timeseries") and name.extension == ".tsv":
            confounds[identity(name.entities, for_confounds)] = path
    return [
        RunFiles(own, path, masks.get(identity(own, for_mask)), confounds.get(identity(own, for_confounds)))
        for path, own in bolds.items()
    ]
