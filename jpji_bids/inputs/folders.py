"""Which folders hold the preprocessed runs and the raw data, and what made them."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import numpy as np

from jpji_bids._version import APP
from jpji_bids.errors import MissingInput, UsageError, listed
from jpji_bids.files.names import Name, atlas_of, parse_name
from jpji_bids.files.tables import read_json, read_text
from jpji_bids.spaces import READERS, SURFACE_RUN_EXTENSIONS, VOLUME_EXTENSIONS

MOST_LOOKED_AT = 200  # files, for a message
RUN_EXTENSIONS = (*VOLUME_EXTENSIONS, *SURFACE_RUN_EXTENSIONS)


def subject_labels(root: Path) -> list[str]:
    with os.scandir(root) as entries:
        return sorted(entry.name[4:] for entry in entries if entry.name.startswith("sub-") and entry.is_dir())


def is_bold(name: Name, extensions: Sequence[str] = RUN_EXTENSIONS) -> bool:
    magnitude = name.entities.get("part", "mag") == "mag"
    return name.suffix == "bold" and name.extension in extensions and magnitude and "sub" in name.entities


def _labels_after(first: Sequence[str], root: Path) -> Iterator[str]:
    """A large study's top folder is listed only if the `first` will not do."""
    yield from first
    yield from subject_labels(root)


def _holds_preprocessed(folder: Path, first: Sequence[str], extensions: Sequence[str]) -> bool:
    """Looks no further than the first BOLD files that it meets, among the subjects in `first` if it can."""
    for subject in _labels_after(first, folder):
        paths = (folder / f"sub-{subject}").glob("**/func/sub-*")
        bolds = [name for name in map(parse_name, paths) if is_bold(name, extensions)]
        if any("desc" in name.entities or "space" in name.entities for name in bolds):
            return True
        if bolds:
            return _description_in(folder).get("DatasetType") == "derivative"
    return False


def _holds_parcels(folder: Path, first: Sequence[str]) -> bool:
    subjects = (folder / f"sub-{label}" for label in _labels_after(first, folder))
    return any(atlas_of(parse_name(path)) for top in subjects for path in top.glob("**/func/**/sub-*"))


def _description_in(folder: Path) -> dict[str, Any]:
    path = folder / "dataset_description.json"
    return read_json(path) if path.is_file() else {}


def _pipelines(folder: Path) -> dict[str, str]:
    """The versions of those that made a data set, by names like `xcp-d`."""
    description = _description_in(folder)
    makers = description.get("GeneratedBy") or description.get("PipelineDescription", [])
    makers = [maker for maker in np.ravel(makers) if isinstance(maker, dict)]
    return {str(maker.get("Name")).lower().replace("_", "-"): str(maker.get("Version")) for maker in makers}


def is_made_by(folder: Path, pipeline: str) -> bool:
    return pipeline in _pipelines(folder)


def is_app_output(folder: Path) -> bool:
    return is_made_by(folder, APP)


def halfpipe_spec(derivatives: Path) -> dict[str, Any]:
    """HALFpipe's options, which lie in its working folder above derivatives/halfpipe. Empty for others."""
    path = halfpipe_folder(derivatives) / "spec.json"
    spec = read_json(path) if path.is_file() else {}
    return spec if "halfpipe_version" in spec else {}


def halfpipe_folder(derivatives: Path) -> Path:
    return derivatives if (derivatives / "spec.json").is_file() else derivatives.resolve().parent.parent


def fmriprep_version(folder: Path) -> tuple[int, ...] | None:
    match = re.match(r"v?(\d+)\.(\d+)\.(\d+)", _pipelines(folder).get("fmriprep", ""))
    return tuple(map(int, match.groups())) if match else None


def methods_text(folder: Path) -> str:
    """What fMRIPrep or XCP-D says that it did, in lower case. Empty if it is not there."""
    path = folder / "logs" / "CITATION.md"
    return " ".join(read_text(path).lower().split()) if path.is_file() else ""


def find_derivatives(top: Path, subjects: Sequence[str], atlas: str | None = None) -> Path:
    """`top` itself, or the one preprocessed data set inside it. These `subjects` are looked at first.

    Volumes go before surfaces, and those before parcels, unless an `atlas` is asked for.
    """
    if not top.is_dir():
        raise MissingInput(f"{top} is not a folder: check the path, and that a container can see it.")
    patterns = "derivatives", "derivatives/*", "derivatives/*/fmriprep", "fmriprep"
    nested = sorted(folder for pattern in patterns for folder in top.glob(pattern))
    folders = [path for path in nested if path.is_dir() and not path.name.startswith("sub-")]
    formats = VOLUME_EXTENSIONS, SURFACE_RUN_EXTENSIONS
    tests: list[Callable[..., bool]] = [partial(_holds_preprocessed, extensions=kind) for kind in formats]
    tests.insert(0 if atlas else len(tests), _holds_parcels)
    for holds in tests:
        if holds(top, subjects):
            return top
        if found := [folder for folder in folders if holds(folder, subjects) and not is_app_output(folder)]:
            break
    found = [folder for folder in found if "fmriprep" in folder.name.lower()] or found
    if len(found) > 1:
        raise UsageError(f"Several preprocessed data sets: {listed(found)}. Give one of them as bids_dir.")
    if not found:
        raise MissingInput(_why_no_runs(top, [top, *nested]))
    return found[0]


def is_no_run(name: Name) -> bool:
    """It is named as one, but its format is not that of a run."""
    is_image = not name.extension.endswith((".json", ".tsv"))
    return name.suffix == "bold" and is_image and name.extension not in RUN_EXTENSIONS


def why_no_run(path: Path) -> str:
    extension = parse_name(path).extension
    if extension not in READERS:
        return f"{path} is not a NIfTI volume, a dtseries.nii or a func.gii: convert the runs."
    what = "is parcellated" if extension.startswith(".p") else "holds maps, not a time series"
    return f"{path} {what}, and its run is not there: give the dense time series, as a dtseries.nii."


def _why_no_runs(top: Path, folders: Sequence[Path]) -> str:
    paths = [path for place in folders for path in islice(place.glob("sub-*/**/func/sub-*"), MOST_LOOKED_AT)]
    names = {path: parse_name(path) for path in paths}
    if others := [path for path, name in names.items() if is_no_run(name)]:
        return why_no_run(others[0])
    if unnamed := [path for path in names if path.name.endswith(SURFACE_RUN_EXTENSIONS)]:
        return (
            f"{unnamed[0]} is not named as a preprocessed run: rename it like "
            "sub-01_task-rest_hemi-L_space-fsaverage5_bold.func.gii, or ..._space-fsLR_bold.dtseries.nii."
        )
    tables = (path for path, name in names.items() if (name.suffix, name.extension) == ("timeseries", ".tsv"))
    if unnamed := [path for path in tables if names[path].entities.get("desc") != "confounds"]:
        return (
            f"{top} holds no preprocessed BOLD runs, and {unnamed[0].name} names no atlas. If it has parcel "
            "time series, rename it like sub-01_task-rest_seg-Schaefer200_timeseries.tsv."
        )
    if minimal := [path for path, name in names.items() if name.suffix in ("boldref", "xfm")]:
        return (
            f"{minimal[0].parent} has fMRIPrep's references and transforms, but no preprocessed runs, as "
            "after --level minimal or resampling: run fMRIPrep again with --level full."
        )
    return (
        f"{top} holds no preprocessed BOLD runs, such as sub-*/func/*_desc-preproc_bold.nii.gz, nor parcel "
        "time series. Raw data must go through fMRIPrep or another pipeline first: give its output as "
        "bids_dir."
    )


def _linked_folders(derivatives: Path) -> list[Path]:
    """The raw data sets on this machine that the description's DatasetLinks point to."""
    links = _description_in(derivatives).get("DatasetLinks")
    named = sorted(links.items(), key=lambda link: link[0] != "raw") if isinstance(links, dict) else []
    places = (urlparse(str(uri)) for name, uri in named if name != "templateflow")
    folders = (derivatives / unquote(place.path) for place in places if place.scheme in ("", "file"))
    readable = (folder.resolve() for folder in folders if os.access(folder, os.R_OK))
    return [folder for folder in readable if _description_in(folder).get("DatasetType") != "derivative"]


def raw_folders(top: Path, derivatives: Path, raw_dir: Path | None) -> list[Path]:
    """Where participants.tsv, events and raw sidecars may be, the likeliest first."""
    if raw_dir:
        if not raw_dir.is_dir():
            raise MissingInput(f"--raw-dir {raw_dir} is not a folder: check the path.")
        return [raw_dir]
    above = [path.parent for path in (derivatives, *derivatives.parents[:2]) if path.name == "derivatives"]
    inside = [derivatives / "sourcedata" / "raw", derivatives / "sourcedata"]
    places = [top, derivatives, *_linked_folders(derivatives), *above, *inside]
    return [folder for folder in dict.fromkeys(places) if folder.is_dir()]
