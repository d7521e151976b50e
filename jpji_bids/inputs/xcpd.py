"""What sets XCP-D's output apart: copies of runs, and volumes that it has removed."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jpji_bids.errors import AppError, BadData
from jpji_bids.files.names import Entities, atlas_of, entity_set, parse_name, sidecar_of
from jpji_bids.files.tables import column_key, read_json, read_table, read_text
from jpji_bids.inputs.folders import is_made_by, methods_text
from jpji_bids.spaces import open_image

DENOISED = "denoised"
DESCS = (DENOISED, "denoisedSmoothed", "interpolated")
JOINED_OVER = ("run", "dir")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class XcpdTables:
    outliers: Path | None = None
    motion: Path | None = None
    quality: Path | None = None


@dataclass(frozen=True)
class Censoring:
    """For each volume that XCP-D took in."""

    present: np.ndarray  # False if it was cut out of the image
    kept: np.ndarray  # False if it was cut out, or interpolated and so no data


def without_joined_runs(bolds: dict[Path, Entities]) -> dict[Path, Entities]:
    """--combine-runs adds a file that joins the runs, which must not count beside them."""
    real: dict[frozenset, list[Path]] = defaultdict(list)
    copies = set()
    for path, entities in sorted(bolds.items(), key=lambda item: -len(item[1])):
        if entities.get("desc") in DESCS or atlas_of(parse_name(path)):
            alike = real[entity_set(entities, JOINED_OVER)]
            parts = [part for part in alike if entity_set(entities) < entity_set(bolds[part])]
            if parts and _joins(path, entities, parts):
                copies.add(path)
            else:
                alike.append(path)
    return {path: entities for path, entities in bolds.items() if path not in copies}


def _joins(path: Path, entities: Entities, parts: Sequence[Path]) -> bool:
    """Its name lacks the `run` or `dir` of these parts, but so may that of a scan of its own."""
    try:
        if sidecar_of(path).is_file() and (sources := read_json(sidecar_of(path)).get("Sources")):
            return any(f"_{key}-" in str(sources) for key in JOINED_OVER if key not in entities)
        whole = open_image(path)
        images = list(map(open_image, parts))
        surplus = whole.volumes - sum(image.volumes for image in images)
        if surplus == 0 and len(parts) == 1:
            return np.array_equal(next(whole.stream()), next(images[0].stream()), equal_nan=True)
    except AppError:  # copies are often not fetched. A part that cannot be read is refused later.
        return True
    if surplus > 0:
        log.warning(
            "%s is taken to join %s and others, and is left out. If it is a scan of its own, give it a run "
            "number.",
            path.name,
            parts[0].name,
        )
    return surplus >= 0


def _read_columns(path: Path, *names: str) -> list[np.ndarray]:
    """Those of the named columns that the table has, which must be one at least."""
    table = read_table(path, names)
    return [table.numbers(name) for name in names if name in table]


def _optional_column(path: Path | None, *names: str) -> np.ndarray | None:
    """The first of them. The run can be analysed without it, so the table need not have been fetched."""
    if path is None or not path.exists() or not any(name in column_key(read_text(path)) for name in names):
        return None
    return next((values for values in _read_columns(path, *names) if np.isfinite(values).any()), None)


def read_censoring(tables: XcpdTables, volumes: int) -> Censoring | None:
    if tables.outliers is None:
        return None
    # `denoising` adds the short stretches between volumes of high motion.
    flags = [~(marks > 0) for marks in _read_columns(tables.outliers, "framewise_displacement", "denoising")]
    kept = np.all(flags, axis=0)
    for present in (np.ones(len(kept), bool), kept, flags[0]):
        if present.sum() == volumes:
            return Censoring(present, kept)
    raise BadData(
        f"{tables.outliers} keeps {kept.sum()} of {len(kept)} volumes, but its run has {volumes}: use the "
        "table that was made with the image."
    )


def read_displacement(tables: XcpdTables, volumes: int) -> np.ndarray | None:
    """For each of the run's `volumes`. With a motion filter, XCP-D censors on the filtered displacement."""
    moved = _optional_column(tables.motion, "framewise_displacement_filtered", "framewise_displacement")
    return None if moved is None or len(moved) != volumes else np.nan_to_num(moved)


def dropped_volumes(tables: XcpdTables) -> int | None:
    """The leading volumes that XCP-D dropped, if it says."""
    counts = _optional_column(tables.quality, "num_dummy_volumes")
    if counts is None:
        return None
    counts = counts[np.isfinite(counts)]
    if np.ptp(counts) or counts[0] < 0 or counts[0] % 1:
        raise BadData(f"{tables.quality} must give one whole number as num_dummy_volumes: correct it.")
    return int(counts[0])


def warn_of_dummy_scans(root: Path, dropped: Sequence[int | None]) -> None:
    """`dropped` has each run's count. Without one, only XCP-D's methods text says that it dropped any."""
    if any(dropped):
        log.info(
            "The pipeline dropped up to %d leading volumes. Onsets count from the first volume that was "
            "acquired, as in the raw data, so do not shift them.",
            max(filter(None, dropped)),
        )
    if None in dropped and is_made_by(root, "xcp-d") and "non-steady-state volume" in methods_text(root):
        log.warning(
            "XCP-D dropped leading volumes, and %d runs have no desc-linc_qc.tsv that says how many. Their "
            "events are timed from the first volume that is left: for task data, add those tables and run "
            "the participant level again, or use fMRIPrep's runs.",
            dropped.count(None),
        )
