"""The participants' runs, each with its mask and tables. pybids finds them, but it has traps:

- It reads entities from the whole path, so a parent folder such as `sub-study` would name everybody. Its
  patterns are therefore held to the base name.
- It drops the entities that it does not know. In HALFpipe's output for ds000030, pybids 0.22 gives the five
  cleanings of a run the same entities, and to each the first one's sidecar. It takes the `.2` of
  giga_connectome's `desc-denoiseScrubbing.2` for the start of the extension. So the names that it finds are
  split by `parse_name`, and sidecars are matched by `inherited`.
- It trusts a stored index, even that of another folder. Here one is checked before it is used.
"""

import json
import logging
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from jpji_bids.errors import BadData, listed
from jpji_bids.files.names import GRID_ENTITIES, Entities, Name, atlas_of, entity_set, files_of, parse_name
from jpji_bids.inputs import xcpd
from jpji_bids.inputs.confounds import holds_confounds
from jpji_bids.inputs.folders import is_bold
from jpji_bids.spaces import VOLUME_EXTENSIONS, is_volume

if TYPE_CHECKING:
    from bids import BIDSLayout

DATABASE_FILE = "layout_index.sqlite"  # pybids' name
NO_RUNS_IN = {"anat", "dwi", "fmap", "figures", "log"}


Runs = dict[Path, Entities]
AROMA_DESC = "smoothAROMAnonaggr"
ACQUISITION_ENTITIES = ("sub", "ses", "task", "acq", "ce", "dir", "run", "chunk")
# By a file's desc and suffix.
MASKS = {("brain", "mask"), (None, "mask")}
COMPANION_TABLES = {
    ("confounds", "timeseries"): "confounds",
    (None, "timeseries"): "perhaps confounds",
    (None, "outliers"): "outliers",
    (None, "motion"): "motion",
    ("filtered", "motion"): "motion",
    ("linc", "qc"): "quality",
}
Candidates = dict[Path, Entities]

log = logging.getLogger(__name__)


@cache
def _pybids_entities() -> list[dict[str, Any]]:
    from bids.config import get_option  # slow to import

    paths = (Path(get_option("config_paths")[name]) for name in ("bids", "derivatives"))
    entities = [entity for path in paths for entity in json.loads(path.read_text())["entities"]]
    # HALFpipe has a folder for each task in `func`.
    folders = {"datatype": r"(?:task-[^/\\]+[/\\])?"}
    for entity in entities:
        entity["pattern"] += rf"(?={folders.get(entity['name'], '')}[^/\\]*$)"
    return entities


def entity_keys() -> dict[str, str]:
    """From pybids' name for an entity to its key in a file's name: `acquisition` is `acq`."""
    keys = {entity["name"]: re.search(r"([a-z]+)-\(", entity["pattern"]) for entity in _pybids_entities()}
    return {name: key[1] for name, key in keys.items() if key}


@dataclass(frozen=True)
class Unwanted:
    """What pybids is to pass over. It takes this for a pattern, and asks it about each path below `top`."""

    top: Path
    participants: Collection[str] | None  # the folders to enter, if `top` holds a whole study

    def search(self, below: str) -> bool:
        first, *rest = names = Path(below).parts[1:]
        if self.participants is not None and not rest and first not in self.participants:
            return True
        if names[-1] in NO_RUNS_IN or not below.isprintable():  # SQLite refuses names that are not UTF-8
            return True
        if "." not in names[-1] and not os.access(path := self.top.joinpath(*names), os.R_OK | os.X_OK):
            if path.is_dir():
                log.warning("%s is left out, since it cannot be read: check its permissions.", path)
            return True
        return False


def layout_of(top: Path, participants: Collection[str] | None, database: Path | None = None) -> "BIDSLayout":
    from bids import BIDSLayout, BIDSLayoutIndexer

    # Each entity costs time for every file. A stored index has them all, for whoever else opens it.
    needed = "subject", "datatype", "suffix"
    entities = [entity for entity in _pybids_entities() if database or entity["name"] in needed]
    indexer = BIDSLayoutIndexer(ignore=[Unwanted(top, participants)], index_metadata=False)
    with warnings.catch_warnings(action="ignore"):  # of the description that older fMRIPrep wrote
        config = [{"name": "bids", "entities": entities}]
        return BIDSLayout(top, validate=False, config=config, indexer=indexer, database_path=database)


@dataclass(frozen=True)
class Index:
    """Of some participants' `func` folders. Broken links count, which are DataLad's missing files."""

    parts: Sequence[tuple["BIDSLayout", Path, dict[str, Any]]]  # each with its folder, and whom it serves

    def files(self, **query: Any) -> dict[Path, Name]:
        paths = (
            top / Path(name).relative_to(layout.root)
            for layout, top, subjects in self.parts
            for name in layout.get(datatype="func", return_type="filename", **subjects, **query)
        )
        return {path: parse_name(path) for path in sorted(paths)}

    def runs(self) -> Runs:
        """The table of runs that both levels select from. A GIFTI pair goes by its left hemisphere."""
        from bids.layout import Query

        # Early fMRIPrep has the suffix `preproc`, and on the surface none.
        found = self.files(suffix=["bold", "timeseries", "preproc", Query.NONE]).items()
        return {files_of(path)[0]: name.entities for path, name in found if is_bold(name) or atlas_of(name)}


def index_of(root: Path, labels: Sequence[str], database: Path | None = None) -> Index:
    """The stored index serves those for whom it is up to date, and the others are indexed now."""
    stored, current = _stored_layout(root, labels, database) if database else (None, [])
    parts = [(stored, root, {"subject": current})] if stored and current else []
    folders = {f"sub-{label}" for label in labels} - {f"sub-{label}" for label in current}
    if re.search("[\ud800-\udfff]", str(root)):
        raise BadData(f"pybids cannot read {root}, whose name is not UTF-8: rename it, or give a link to it.")
    try:
        parts += [(layout_of(root, folders), root, {})] if folders else []
    except (TypeError, AttributeError, OSError):
        # It fails on an odd dataset_description.json. The participants' own folders have none.
        readable = (root / folder for folder in folders if os.access(root / folder, os.R_OK))
        parts += [(layout_of(folder, None), folder, {}) for folder in readable]
    return Index(parts)


def _stored_layout(
    root: Path, labels: Sequence[str], database: Path
) -> tuple["BIDSLayout | None", list[str]]:
    """With the participants of whom it lists just the files that are there now."""
    from bids import BIDSLayout

    try:
        if not (database / DATABASE_FILE).exists():
            _store_index(root, database)
        with warnings.catch_warnings(action="ignore"):
            layout = BIDSLayout(validate=False, database_path=database)
        if not root.samefile(layout.root):
            raise ValueError(f"it is that of {layout.root}")
        names = layout.get(subject=list(labels), datatype="func", return_type="filename")
    except Exception as error:  # pybids, SQLAlchemy and SQLite raise many kinds
        reason = str(error).partition("\n")[0].rstrip(".")
        log.warning("The index in %s is not used (%s). Give a new folder for it.", database, reason)
        return None, []
    stored = defaultdict(set)
    for below in (Path(name).relative_to(layout.root) for name in names):
        stored[below.parts[0]].add(root / below)
    current = [label for label in labels if stored[f"sub-{label}"] == _on_disk(root, label)]
    if changed := sorted(set(labels) - set(current)):
        log.warning(
            "The index in %s is out of date for %s, whose files are listed anew. Delete it to renew it.",
            database,
            listed(f"sub-{label}" for label in changed),
        )
    return layout, current


def _on_disk(root: Path, label: str) -> set[Path]:
    folder = root / f"sub-{label}"
    patterns = (f"{session}func/{task}sub-*" for session in ("", "*/") for task in ("", "task-*/"))
    return {path for pattern in patterns for path in folder.glob(pattern)}


def _store_index(root: Path, database: Path) -> None:
    """Of everybody, as in fMRIPrep. It is made aside, so that other jobs never see half of it."""
    log.info("Indexing %s into %s.", root, database)
    database.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(".part", ".", database, ignore_cleanup_errors=True) as aside:
        layout_of(root, {path.name for path in root.glob("sub-*/")}, Path(aside)).session.close()
        Path(aside, DATABASE_FILE).replace(database / DATABASE_FILE)


@dataclass(frozen=True)
class RunFiles:
    entities: Entities
    bold: Path
    mask: Path | None
    confounds: Path | None
    xcpd: xcpd.XcpdTables

    @property
    def atlas(self) -> str | None:
        """Its label, if the run is parcel time series."""
        return atlas_of(parse_name(self.bold))


def with_companions(bolds: dict[Path, Entities], files: dict[Path, Name]) -> list[RunFiles]:
    by_run: dict[frozenset, dict[str, Candidates]] = defaultdict(lambda: defaultdict(dict))
    for path, name in sorted(files.items()):
        if kind := _kind_of(name):
            by_run[acquisition(name.entities)][kind][path] = name.entities
    return [_run_files(path, entities, by_run[acquisition(entities)]) for path, entities in bolds.items()]


def _kind_of(name: Name) -> str | None:
    key = name.entities.get("desc"), name.suffix
    if name.extension in VOLUME_EXTENSIONS:
        return "mask" if key in MASKS else None
    is_table = name.extension == ".tsv" or (name.suffix, name.extension) == ("qc", ".csv")
    return COMPANION_TABLES.get(key) if is_table and not atlas_of(name) else None


def _run_files(bold: Path, run: Entities, candidates: dict[str, Candidates]) -> RunFiles:
    def table(kind: str) -> Path | None:
        return _closest(candidates[kind], run, *GRID_ENTITIES)

    masks = {path: tags for path, tags in candidates["mask"].items() if tags.get("space") == run.get("space")}
    mask = _closest(masks, run) or (_closest(masks, run, "res") if run.get("desc") == AROMA_DESC else None)
    confounds = table("confounds")
    if not confounds and (unnamed := table("perhaps confounds")) and holds_confounds(unnamed):
        confounds = unnamed
    is_denoised = run.get("desc") in xcpd.DESCS or atlas_of(parse_name(bold))
    tables = map(table, ("outliers", "motion", "quality")) if is_denoised else ()
    return RunFiles(run, bold, mask if is_volume(bold) else None, confounds, xcpd.XcpdTables(*tables))


def acquisition(entities: Entities) -> frozenset[tuple[str, str]]:
    return entity_set({key: entities[key] for key in ACQUISITION_ENTITIES if key in entities})


def _closest(candidates: Candidates, run: Entities, *ignoring: str) -> Path | None:
    """The file with most of the run's entities and no others. It need not name a pipeline's own."""
    ignored = ("desc", "echo", "part", *ignoring)
    grid = [key for key in GRID_ENTITIES if key not in ignored]
    fitting = [
        path
        for path, tags in candidates.items()
        if entity_set(tags, ignored) <= entity_set(run) and all((key in tags) == (key in run) for key in grid)
    ]
    # Of equals the last counts: `timeseries` sorts after the older `regressors`.
    return max(reversed(fitting), key=lambda path: len(entity_set(candidates[path], ignored)), default=None)
