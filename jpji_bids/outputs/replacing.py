"""Making way for a new decomposition."""

import logging
import shutil
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

from jpji_bids.errors import AppError
from jpji_bids.files.names import files_of, label_of, parse_name, sidecar_of
from jpji_bids.files.tables import read_json
from jpji_bids.files.writing import writing_to
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.figures import figure_files
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.records import FORMAT_VERSION

# What the group level writes for each dataset, beside its record.
OWN_FILES = ("components", "mixing", "networks", "networks_mixing", "correlation", "partial")

log = logging.getLogger(__name__)


def record_if_any(path: Path) -> dict[str, Any]:
    try:
        return read_json(path)
    except AppError:
        return {}


def own_files(outputs: Outputs) -> list[Path]:
    sidecars = [sidecar_of(outputs[kind]) for kind in OWN_FILES if outputs[kind].suffix == ".tsv"]
    return [outputs["record"], *(path for kind in OWN_FILES for path in files_of(outputs[kind])), *sidecars]


def remove_replaced(cohort: Cohort) -> None:
    """Source numbers mean nothing across decompositions, so no file of the old one may stay."""
    group, top = cohort.outputs, cohort.output_dir
    old = record_if_any(group["record"])
    paths = [group["record"], *group.starting("desc-"), *group.starting("contrast-"), *figure_files(group)]
    copies = {keep_if_older(paths, old, top)}
    others = {record_if_any(one.outputs["record"]).get("Group", "") for one in cohort.datasets}
    current = {one.outputs for one in cohort.datasets}
    named = (parse_name(Path(f"{name}_bold")).entities for name in old.get("Datasets", []))
    earlier = {Outputs.of_dataset(top, entities, group.extension) for entities in named}
    for outputs in current | earlier:
        record = record_if_any(outputs["record"])
        if outputs in current or record.get("DecompositionID") == old.get("DecompositionID"):
            copies.add(keep_if_older(own_files(outputs), record, top))
            paths += own_files(outputs)
    for folder in sorted(filter(None, copies)):
        doubt = " Their absences depended on each scan's quality and should not be trusted."
        log.warning(
            "The results of an earlier release are replaced, and kept in %s. Sources are numbered anew.%s",
            folder,
            doubt if folder.name.startswith("format-1_") else "",
        )
    if old:
        log.info("The earlier decomposition in %s is replaced, with its statistics.", group.folder)
    for path in paths:
        with writing_to(path):
            path.unlink(missing_ok=True)
    for other in sorted(others - {"", group["record"].name}):
        log.warning(
            "The datasets' own maps from %s are replaced; its group files stay. Keep both by copying the "
            "output folder for each analysis.",
            other,
        )


def keep_if_older(paths: Sequence[Path], record: dict[str, Any], top: Path) -> Path | None:
    """Copy files that this release cannot make again, and return the folder that mirrors the output."""
    version = record.get("FormatVersion")
    if version not in range(1, FORMAT_VERSION):
        return None
    folder = top / "group" / f"format-{version}_{label_of(str(record.get('DecompositionID')))}"
    for path in filter(Path.is_file, paths):
        kept = folder / path.relative_to(top)
        with writing_to(kept):
            kept.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, kept)
    return folder


def set_aside(outputs: Outputs, top: Path) -> Path:
    """Move a dataset's files into a folder that mirrors the output, and return that."""
    record = outputs["pca_record"]
    folders = (top / "stale" / str(number) for number in count(1))
    folder = next(one for one in folders if not (one / record.relative_to(top)).exists())
    for path in sorted(outputs.starting("desc-"), key=lambda path: path == record):  # the record goes last
        moved = folder / path.relative_to(top)
        with writing_to(moved):
            moved.parent.mkdir(parents=True, exist_ok=True)
            path.replace(moved)
    return folder
