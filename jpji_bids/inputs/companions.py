"""A run's mask, confounds and XCP-D's tables. They are matched by their entities, in any order."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from jpji_bids.files.names import GRID_ENTITIES, Entities, Name, atlas_of, identity, parse_name
from jpji_bids.inputs import xcpd
from jpji_bids.inputs.confounds import holds_confounds
from jpji_bids.spaces import VOLUME_EXTENSIONS, is_volume

AROMA_DESC = "smoothAROMAnonaggr"
ACQUISITION_ENTITIES = ("sub", "ses", "task", "acq", "ce", "dir", "run", "chunk")
# By a file's desc and suffix.
MASKS = {("brain", "mask"), (None, "mask")}
TABLES = {
    ("confounds", "timeseries"): "confounds",
    (None, "timeseries"): "perhaps confounds",
    (None, "outliers"): "outliers",
    (None, "motion"): "motion",
    ("filtered", "motion"): "motion",
    ("linc", "qc"): "quality",
}

Candidates = dict[Path, Entities]


@dataclass(frozen=True)
class RunFiles:
    entities: Entities
    bold: Path
    mask: Path | None
    confounds: Path | None
    xcpd: xcpd.Tables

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
    return TABLES.get(key) if is_table and not atlas_of(name) else None


def _run_files(bold: Path, run: Entities, candidates: dict[str, Candidates]) -> RunFiles:
    def table(kind: str) -> Path | None:
        return _closest(candidates[kind], run, *GRID_ENTITIES)

    masks = {path: own for path, own in candidates["mask"].items() if own.get("space") == run.get("space")}
    mask = _closest(masks, run) or (_closest(masks, run, "res") if run.get("desc") == AROMA_DESC else None)
    confounds = table("confounds")
    if not confounds and (unnamed := table("perhaps confounds")) and holds_confounds(unnamed):
        confounds = unnamed
    is_denoised = run.get("desc") in xcpd.DESCS or atlas_of(parse_name(bold))
    tables = map(table, ("outliers", "motion", "quality")) if is_denoised else ()
    return RunFiles(run, bold, mask if is_volume(bold) else None, confounds, xcpd.Tables(*tables))


def acquisition(entities: Entities) -> frozenset[tuple[str, str]]:
    return identity({key: entities[key] for key in ACQUISITION_ENTITIES if key in entities})


def _closest(candidates: Candidates, run: Entities, *ignoring: str) -> Path | None:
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
