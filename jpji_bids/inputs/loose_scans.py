"""Scans that come as a list, laid out as a BIDS folder for the workflows. Files on disk are only linked."""

import json
import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from jpji_bids.errors import BadData, UsageError, listed
from jpji_bids.files import names
from jpji_bids.files.content import damaged, require_content
from jpji_bids.files.names import Entities, files_of, parse_name, sidecar_of
from jpji_bids.files.tables import column_key, read_json
from jpji_bids.files.writing import transaction, writing_to
from jpji_bids.inputs.arrays import text_columns
from jpji_bids.inputs.folders import is_bold
from jpji_bids.inputs.layout import with_companions
from jpji_bids.inputs.participants import ID_COLUMNS, PARTICIPANTS, SESSION_COLUMNS, exact_id
from jpji_bids.inputs.selection import NO_SPACE
from jpji_bids.inputs.sidecars import read_metadata
from jpji_bids.spaces import extension_of
from jpji_bids.spaces.parcels.readers import PARCEL_LIMIT

TEXT_EXTENSIONS = (".tsv", ".csv", ".txt", ".1d")
# What a scan's name ends in, by its format.
ENDINGS = {extension: f"bold{extension}" for extension in (".nii", ".nii.gz", ".dtseries.nii")}
ENDINGS |= {".gii": "bold.func.gii", ".ptseries.nii": "timeseries.ptseries.nii", ".tsv": "timeseries.tsv"}
DESCRIPTION = {
    "Name": "Scans given to jpji_bids.analyse",
    "BIDSVersion": "1.10.0",
    "DatasetType": "derivative",
}
WRITTEN = ("sub-*/**/*_bold.*", "sub-*/**/*_timeseries.*", "sessions.tsv", "sessions.json")

log = logging.getLogger(__name__)


class ScanFolder:
    """The folder that is being laid out. An unchanged file keeps its time, so finished work is reused."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.origins: dict[Path, str] = {}  # each file, in the user's terms
        path = root / "dataset_description.json"
        if any(root.glob("*")) and not (path.is_file() and read_json(path) == DESCRIPTION):
            raise UsageError(f"{root} holds other files, and is needed: choose another output_dir.")

    def add_scans(
        self,
        scans: Sequence,
        participants: pd.DataFrame,
        repetition_times: Sequence,
        options: Mapping[str, Any],
    ) -> dict[str, str | None]:
        """Returns the options `space` and `parcels` that select these scans, and none of an earlier call."""
        scans = [_path_or_data(scan, f"scans[{k}]") for k, scan in enumerate(scans)]
        endings = [_ending_of(scan) for scan in scans]
        _require_one_kind([ending.removesuffix(".gz") for ending in endings], "format")
        _require_time_in_rows([scan for scan in scans if isinstance(scan, pd.DataFrame)])
        named = [_bids_entities(scan) for scan in scans]
        has_bids_names = all(named)
        runs = _run_entities(participants, named if has_bids_names else [{"task": "rest"}] * len(scans))
        _require_same_order(scans, _column_labels(participants, ID_COLUMNS, "sub"))
        if (space := str(options.get("space") or NO_SPACE).removeprefix("space-")) != NO_SPACE:
            runs = [{"space": names.label_of(space.partition(":")[0])} | run for run in runs]
        if endings[0].startswith("timeseries") and not any(run.keys() & {"seg", "atlas"} for run in runs):
            runs = [run | {"seg": names.label_of(options.get("parcels") or "unnamed")} for run in runs]
        atlases = [run.get("seg") or run.get("atlas") for run in runs]
        _require_one_kind(atlases, "atlas")
        for key in ("space", "desc"):
            _require_one_kind([run.get(key) for run in runs], key)
        if endings[0].startswith("bold") and "space" not in runs[0] and not options.get("space"):
            log.warning(
                "The scans are taken to be aligned, in a space without a name, so their sources get no "
                'anatomical names. Name it like space="MNI152".'
            )
        self._write(self.root / "dataset_description.json", DESCRIPTION, "the description")
        for k, (scan, run, ending) in enumerate(zip(scans, runs, endings, strict=True)):
            path = self._path(run, ending)
            sidecar = _sidecar(scan, f"scans[{k}]", repetition_times[k])
            self._add(path, scan, f"scans[{k}]")
            self._write(sidecar_of(path), sidecar, f"the sidecar of scans[{k}]")
            if has_bids_names:
                self._link_companions(scan, run)
        self._write_participants(participants, runs)
        return {"space": runs[0].get("space", NO_SPACE), "parcels": atlases[0]}

    def add_option(self, name: str, value: Any) -> Path:
        """A file for an option that was given as an image or a data frame."""
        if isinstance(value, pd.DataFrame):
            table = value.reset_index() if value.index.name else value
            return self._write(self.root / f"option-{name}.tsv", table, name)
        if isinstance(image := _path_or_data(value, name), Path):
            return image
        return self._write(self.root / f"option-{name}.nii", image, name)

    def finish(self) -> None:
        """Remove the links and copies that only an earlier call had, and list where the others are from."""
        links = (path for path in self.root.glob("sub-*/**/*") if path.is_symlink())
        with transaction() as files:
            earlier = {*links, *(path for pattern in WRITTEN for path in self.root.glob(pattern))}
            files.obsolete += earlier - self.origins.keys()
            origins = {path.relative_to(self.root).as_posix(): text for path, text in self.origins.items()}
            files.json(self.root / "origins.json", origins)
        for folder in sorted(self.root.glob("sub-*/**/"), reverse=True):
            if not any(folder.iterdir()):
                folder.rmdir()

    def _path(self, entities: Entities, ending: str) -> Path:
        start = names.prefix_of(entities) + "_"
        start = names.with_hemisphere(start, "L") if ending.endswith(".gii") else start
        return names.func_folder(self.root, entities) / (start + ending)

    def _add(self, path: Path, scan: Any, origin: str) -> None:
        if not isinstance(scan, Path):
            self._write(path, scan, origin)
        elif len(files_of(scan)) != len(files_of(path)):
            raise BadData(f"{scan} is one of two hemispheres: name the files with hemi-L and hemi-R.")
        else:
            for link, target in zip(files_of(path), files_of(scan), strict=True):
                self._link(link, target)

    def _link(self, link: Path, target: Path) -> None:
        if any(place.resolve().is_relative_to(self.root.resolve()) for place in (target, target.parent)):
            raise UsageError(f"{target} lies in {self.root}, which is laid out anew: give the original.")
        self.origins[link] = str(target)
        with writing_to(link):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(target)

    def _write(self, path: Path, value: Any, origin: str) -> Path:
        """A data frame, the fields of a JSON file, or an image."""
        if isinstance(value, pd.DataFrame):
            content = value.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n").encode()
        else:
            content = json.dumps(value).encode() if isinstance(value, dict) else value.to_bytes()
        self.origins[path] = origin
        if path.is_symlink() or not path.is_file() or path.read_bytes() != content:
            with transaction() as files, files.open(path) as file:
                file.write(content)
        return path

    def _link_companions(self, scan: Path, run: Entities) -> None:
        """The mask and tables that the command line would use with a pipeline's file."""
        entities = parse_name(scan).entities
        beside = {path: parse_name(path) for path in scan.parent.glob(f"sub-{entities['sub']}_*")}
        (found,) = with_companions({scan: entities}, beside)
        visit = {key: run[key] for key in ("sub", "ses", "run") if key in run}
        for path in filter(None, [found.mask, found.confounds, *astuple(found.xcpd)]):
            name = beside[path]
            link = self._path(name.entities | visit, name.suffix + name.extension)
            self._link(link, path)
            if sidecar_of(path).exists():
                self._link(sidecar_of(link), sidecar_of(path))

    def _write_participants(self, participants: pd.DataFrame, runs: Sequence[Entities]) -> None:
        """Columns that vary within a person go into sessions.tsv, and the others into participants.tsv."""
        labels = [name for name in participants if column_key(name) in (ID_COLUMNS[0], *SESSION_COLUMNS)]
        table = participants.drop(columns=labels)
        people = pd.Series([f"sub-{run['sub']}" for run in runs], name=ID_COLUMNS[0])
        varies = table.astype(str).groupby(people).nunique(dropna=False).max() > 1
        tables = {PARTICIPANTS: table.loc[:, ~varies].set_index(people)[~people.duplicated().to_numpy()]}
        if varies.any():
            sessions = {"session_id": [f"ses-{run['ses']}" for run in runs]} if "ses" in runs[0] else {}
            tables["sessions.tsv"] = table.loc[:, varies].assign(**sessions).set_index(people)
        for name, part in tables.items():
            self._write(self.root / name, part.reset_index(), "participants")
            factors = {column: {"Format": "label"} for column in part.select_dtypes("category")}
            self._write(sidecar_of(self.root / name), factors, "participants")


def _path_or_data(scan: Any, name: str) -> Any:
    """The path of a file that the readers take, or else an image or a data frame that has to be written."""
    if isinstance(scan, str | os.PathLike):
        require_content(path := Path(scan).expanduser().absolute())
        if extension_of(path) in ENDINGS or path.suffix.lower() in TEXT_EXTENSIONS:
            return path
        if path.suffix in (".mat", ".npy", ".npz"):
            raise BadData(f"{name} is {path}: load it, and give its time x parcel arrays.")
        scan = _loaded(path)  # such as SPM's pair of .hdr and .img
    if isinstance(scan, list | tuple) and len(scan) and isinstance(scan[0], str | os.PathLike):
        scan = nib.concat_images([nib.squeeze_image(_loaded(Path(volume))) for volume in scan])
    if isinstance(scan, nib.filebasedimages.FileBasedImage):
        return _file_of(scan) or _as_nifti(scan, name)
    if not isinstance(scan, pd.DataFrame) and np.ndim(scan) != 2:
        raise BadData(f"{name} has the shape {np.shape(scan)}: give a path, image or time x parcel array.")
    table = pd.DataFrame(scan).infer_objects()
    if words := text_columns(table):
        raise BadData(f"{name} has columns that are not real numbers: {listed(words)}. Drop them.")
    if table.shape[1] > PARCEL_LIMIT:
        raise BadData(
            f"{name} has {table.shape[1]:,} columns, and the limit is {PARCEL_LIMIT:,} parcels: give voxels "
            "as an image."
        )
    return table


def _loaded(path: Path) -> Any:
    require_content(path)
    try:
        return nib.load(path)
    except nib.filebasedimages.ImageFileError as error:
        raise damaged(path, error) from error


def _file_of(image: Any) -> Path | None:
    """The image's file, unless the image was changed since it was loaded or saved."""
    path = Path(image.get_filename() or "").absolute()
    if not (path.is_file() and extension_of(path)):
        return None
    if not isinstance(image, nib.Nifti1Image):
        return path if nib.is_proxy(getattr(image, "dataobj", None)) else None
    saved = _loaded(path)
    is_unread = getattr(image.dataobj, "file_like", None) == image.get_filename()
    has_same_data = is_unread or np.array_equal(image.dataobj, saved.dataobj, equal_nan=True)
    return path if has_same_data and np.allclose(image.affine, saved.affine, atol=1e-4) else None


def _as_nifti(image: Any, name: str) -> nib.Nifti1Image:
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise BadData(f"{name} is a {type(image).__name__}: save it, and give its path.")
    if image.affine is None:
        raise BadData(f"{name} has no affine, so its voxels have no size or place: give it one.")
    data = np.asanyarray(image.dataobj)
    data = data.astype(np.uint8) if data.dtype == bool else data
    # The header may name a type that is too coarse for data that were changed.
    return nib.Nifti1Image(data, image.affine, image.header, dtype=data.dtype)


def _ending_of(scan: Any) -> str:
    if isinstance(scan, Path):
        return ENDINGS[extension_of(scan) or ".tsv"]
    return ENDINGS[".tsv" if isinstance(scan, pd.DataFrame) else ".nii"]


def _require_one_kind(values: Sequence[str | None], what: str) -> None:
    """The workflows would choose one kind, and leave the others out."""
    if odd := [f"scans[{k}] ({value})" for k, value in enumerate(values) if value != values[0]]:
        raise BadData(f"{listed(odd)}: not the {what} of scans[0] ({values[0]}). Give scans of one kind.")


def _require_time_in_rows(tables: Sequence[pd.DataFrame]) -> None:
    widths = {table.shape[1] for table in tables if isinstance(table.columns, pd.RangeIndex)}
    if len(widths) > 1:
        raise BadData(
            f"The arrays have {listed(sorted(widths))} columns. Each needs a column for every parcel, and a "
            "row for each volume: transpose them, or fill a missing parcel with NaN."
        )
    if tables:  # if all are transposed, only the user can tell
        log.info("The first scan is read as %d volumes of %d parcels.", *tables[0].shape)


def _require_same_order(scans: Sequence, people: Sequence[str]) -> None:
    """A folder's listing is seldom in a table's order. Files that name the same people give that away."""
    named = [parse_name(scan).entities.get("sub", "") for scan in scans if isinstance(scan, Path)]
    if sorted(named) == sorted(people) and named != people:
        k = next(k for k, label in enumerate(named) if label != people[k])
        raise BadData(
            f"scans[{k}] is {scans[k].name}, but that row of participants is sub-{people[k]}. They are "
            "matched by position: put them in the same order."
        )


def _bids_entities(scan: Any) -> Entities:
    """Empty unless it is a file that is named as a run."""
    if not isinstance(scan, Path):
        return {}
    name = parse_name(scan)
    return name.entities if is_bold(name) or names.atlas_of(name) else {}


def _run_entities(participants: pd.DataFrame, named: Sequence[Entities]) -> list[Entities]:
    """Who and which session each scan is: by the table, else by its name, else another person."""
    people = _column_labels(participants, ID_COLUMNS, "sub")
    sessions = _column_labels(participants, SESSION_COLUMNS, "ses")
    if not people and sessions and "sub" not in named[0]:
        raise BadData("participants has sessions, but does not say whose: add the column participant_id.")
    digits = max(2, len(str(len(named))))
    runs = [{"sub": f"{k + 1:0{digits}d}"} | entities for k, entities in enumerate(named)]
    for key, labels in (("sub", people), ("ses", sessions)):
        for run, label in zip(runs, labels, strict=False):
            run[key] = label
    if len({names.entity_set(run) for run in runs}) == len(runs):
        return runs
    if not people:
        raise BadData("Several scans have the same file name: say whose they are in participant_id.")
    counts: Counter[tuple] = Counter()
    for run in runs:
        counts[visit := (run["sub"], run.get("ses"))] += 1
        run["run"] = str(counts[visit])
    return runs


def _column_labels(table: pd.DataFrame, columns: Sequence[str], entity: str) -> list[str]:
    """The first of these columns as BIDS labels, of letters and digits. Empty if none is there."""
    found = [name for column in columns for name in table if column_key(name) == column]
    if not found:
        return []
    texts = [exact_id(value, entity) if pd.notna(value) else "" for value in table[found[0]]]
    if rows := [k for k, text in enumerate(texts) if not text]:
        raise BadData(f"participants has no {found[0]} for the scans at {listed(rows)}: fill it in.")
    labels = names.distinct_labels(list(dict.fromkeys(texts)))
    return [labels[text] for text in texts]


def _sidecar(scan: Any, name: str, repetition_time: float | None) -> dict[str, Any]:
    """What a file's own and inherited sidecars say, with the repetition time that was given."""
    fields = {}
    if isinstance(scan, Path):
        tops = (folder.parent for folder in scan.parents[:3] if folder.name.startswith("sub-"))
        metadata = read_metadata(scan, parse_name(scan).entities, [next(tops, scan.parent)])
        fields = {key: value for key, (value, _) in metadata.items()}
    if repetition_time is not None:
        fields.pop("repetitiontime", None)
        return fields | {"RepetitionTime": repetition_time}
    if fields.keys() & {"repetitiontime", "volumetiming", "samplingfrequency"}:
        return fields
    image = _loaded(scan) if isinstance(scan, Path) and ".nii" in scan.suffixes else scan
    # nibabel gives a new image a step of 1, without a unit.
    has_unit = isinstance(image, nib.Nifti1Image) and image.header.get_xyzt_units()[1] != "unknown"
    if not has_unit and not isinstance(image, nib.Cifti2Image):
        raise UsageError(f"{name} does not say its repetition time: give repetition_time, in seconds.")
    return fields
