"""Nothing that a run replaces is lost. It goes to a numbered folder, laid out like the output folder.

A group run removes without a copy only the summaries, pages and figures that it can make again, and only if
their checksums show that nobody has changed them.
"""

import logging
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from jpji_bids.errors import AppError, listed
from jpji_bids.files.content import file_signature
from jpji_bids.files.names import files_of, natural_order, parse_name, sidecar_of
from jpji_bids.files.tables import read_json
from jpji_bids.files.writing import transaction, writing_to
from jpji_bids.outputs.paths import OUTPUT_NAMES, Outputs, entities_in
from jpji_bids.outputs.stored import Cohort

# What the group level writes for each dataset, beside its record.
GROUP_LEVEL_FILES = ("components", "mixing", "networks", "networks_mixing", "correlation", "partial")
# pybids and the validator pass over `derivatives`, so they do not find a person's maps twice.
REPLACED = "derivatives/replaced-"
STALE = "stale/"

log = logging.getLogger(__name__)


def record_if_any(path: Path) -> dict[str, Any]:
    try:
        return read_json(path)
    except AppError:
        return {}


def remove_replaced(cohort: Cohort) -> None:
    """Make way for a new decomposition. Source numbers change, so no file of the old one may stay.

    An analysis under another name loses only the datasets' own files, and is kept whole too.
    """
    group = cohort.outputs
    top = cohort.output_dir
    users: dict[str, list[Outputs]] = {group["record"].name: []}  # the datasets, by their last analysis
    for dataset in cohort.datasets:
        name = record_if_any(dataset.outputs["record"]).get("Group", group["record"].name)
        users.setdefault(name, []).append(dataset.outputs)
    for name, needed in users.items():
        earlier = replace(group, prefix=name.removesuffix(OUTPUT_NAMES["record"]).removesuffix("_"))
        _set_analysis_aside(earlier, needed, top, wholly=earlier == group)


def _set_analysis_aside(group: Outputs, needed: Sequence[Outputs], top: Path, wholly: bool) -> None:
    """The files of the `needed` datasets are moved. Unless it goes `wholly`, the others are copied."""
    record = record_if_any(group["record"])
    members = [
        Outputs.of_dataset(top, entities_in(name), group.extension) for name in record.get("Datasets", [])
    ]
    members = [
        member
        for member in members
        if record_if_any(member["record"]).get("DecompositionID") == record["DecompositionID"]
    ]
    files = [*_dataset_files([*needed, *members]), *_group_files(group)]
    if not files:
        return
    moved = set(files if wholly else _dataset_files(needed))
    pages = {top / f"{member.prefix.partition('_')[0]}.html" for member in members}
    folder = _free_folder(top, REPLACED, files)
    descriptions = [top / "dataset_description.json", *top.glob("desc-*.json")]
    _keep([*filter(Path.is_file, [*descriptions, *pages]), *files], top, folder, moved)
    notes = ["Sources are numbered anew." if wholly else f"Its files in {group.folder} stay there too."]
    if record.get("FormatVersion") == 1:
        notes.append("Its absences depended on each scan's quality and should not be trusted.")
    log.warning("The earlier analysis is kept whole in %s. %s", folder, " ".join(notes))


@contextmanager
def keeping_results(cohort: Cohort) -> Iterator[None]:
    """Around the tests and the report of a stored decomposition, which write over earlier ones.

    The group's files are copied first. The copy is dropped if it turns out that nothing was lost.
    """
    group = cohort.outputs
    top = cohort.output_dir
    files = _group_files(group) if group["record"].exists() else []
    before = {path: file_signature(path) for path in files}
    times = {path: path.stat().st_mtime_ns for path in files}
    checksums = record_if_any(group["checksums"]).get("Files", {})
    unedited = {path for path in files if checksums.get(path.name) == before[path]}

    def is_untouched(path: Path) -> bool:
        return path.stat().st_mtime_ns == times.get(path) and file_signature(path) == before[path]

    folder = _free_folder(top, REPLACED, files)
    _keep(files, top, folder)
    try:
        yield
        for figure in filter(is_untouched, unedited.intersection(group.figures())):
            with writing_to(figure):
                figure.unlink()  # it would pass for this run's
    finally:
        after = {path: file_signature(path) for path in _group_files(group)}
        changed = [path for path in files if after.get(path) != before[path]]
        if edited := [path.name for path in changed if path not in unedited]:
            log.warning("The earlier results are kept in %s, with any edits of %s.", folder, listed(edited))
        elif any(map(_is_result, changed)):
            log.warning("This command replaced earlier results, which are kept in %s.", folder)
        else:
            _discard([folder / path.relative_to(top) for path in files])
        written = (path for path in after if path in unedited or not is_untouched(path))
        _write_checksums(group, {path.name: after[path] for path in written if path != group["checksums"]})


def _is_result(path: Path) -> bool:
    """Else it is a summary, which every run writes anew."""
    name = parse_name(path)
    return "contrast" in name.entities or name.suffix == "states"


def _write_checksums(group: Outputs, checksums: dict[str, str]) -> None:
    if group["record"].exists():
        with transaction() as files:
            sources = group["sources"].read_bytes().decode(errors="replace")
            files.json(group["checksums"], {"Files": checksums, "Sources": sources})


def keep_edited_sources(cohort: Cohort) -> None:
    """People type their names for the sources into sources.tsv. That must not cost the decomposition."""
    group = cohort.outputs
    top = cohort.output_dir
    path = cohort.outputs["sources"]
    stored = record_if_any(group["checksums"])
    checksum = stored.get("Files", {}).get(path.name)
    if not path.is_file() or checksum in (None, file_signature(path)):
        return
    if checksum != record_if_any(group["record"]).get("Files", {}).get("sources"):
        return  # a killed run has written another table since
    edited = group.named("desc-edited_sources.tsv")
    kept = _free_folder(top, REPLACED, [edited]) / edited.relative_to(top)
    with transaction() as files, files.open(kept) as file:
        file.write(path.read_bytes())
    with transaction() as files:
        files.text(path, stored["Sources"])
    log.warning(
        "Your edit of %s is kept in %s. Its names and kinds count once you give that file as --labels.",
        path.name,
        kept,
    )


def stored_versions(cohort: Cohort, identifier: str) -> list[Outputs]:
    """Where a decomposition with this ID lies, in the output folder or replaced; the latest first."""
    kept = sorted(cohort.output_dir.glob(f"{REPLACED}*/group"), key=lambda path: natural_order(str(path)))
    places = (replace(cohort.outputs, folder=folder) for folder in [cohort.outputs.folder, *kept[::-1]])
    return [place for place in places if record_if_any(place["record"]).get("DecompositionID") == identifier]


def set_aside(outputs: Outputs, top: Path) -> Path:
    """Move the files of a dataset that the input no longer gives, and return their folder."""
    files = sorted(outputs.starting("desc-"), key=lambda path: path == outputs["pca_record"])
    folder = _free_folder(top, STALE, files)
    _keep(files, top, folder, moved=set(files))
    return folder


def _dataset_files(datasets: Iterable[Outputs]) -> list[Path]:
    """Those of the group level, each dataset's record after its other files."""
    paths = []
    for outputs in dict.fromkeys(datasets):
        paths += [path for kind in GROUP_LEVEL_FILES for path in files_of(outputs[kind])]
        paths += [sidecar_of(outputs[kind]) for kind in GROUP_LEVEL_FILES if outputs[kind].suffix == ".tsv"]
        paths.append(outputs["record"])
    return [path for path in dict.fromkeys(paths) if path.is_file()]


def _group_files(group: Outputs) -> list[Path]:
    """With the record last, so that a killed job's successor goes on in the same folder."""
    paths = [*group.starting("desc-"), *group.starting("contrast-"), *group.figures()]
    return sorted(paths, key=lambda path: (path == group["record"], path))


def _free_folder(top: Path, start: str, paths: Sequence[Path]) -> Path:
    """The first that holds neither a whole analysis nor any of these files."""
    folders = (top / f"{start}{number}" for number in count(1))
    return next(
        folder
        for folder in folders
        if not any(folder.glob(f"group/*{OUTPUT_NAMES['record']}"))
        and not any((folder / path.relative_to(top)).exists() for path in paths)
    )


def _keep(paths: Sequence[Path], top: Path, folder: Path, moved: Collection[Path] = ()) -> None:
    """Copy the files to their places in the folder, except for those that are to be `moved`."""
    for path in paths:
        kept = folder / path.relative_to(top)
        with writing_to(kept):
            kept.parent.mkdir(parents=True, exist_ok=True)
            if path in moved:
                shutil.move(path, kept)
            else:
                shutil.copyfile(path, kept)


def _discard(copies: Sequence[Path]) -> None:
    for path in reversed(copies):
        with suppress(OSError):
            path.unlink()
            os.removedirs(path.parent)  # as far as they are empty
