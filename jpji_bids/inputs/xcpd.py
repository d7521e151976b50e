"""What sets XCP-D's output apart: copies of runs, and volumes that it has removed."""

import logging
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData
from jpji_bids.files.content import is_there
from jpji_bids.files.names import GRID_ENTITIES, Entities, identity, prefix_of
from jpji_bids.files.tables import read_table, read_text
from jpji_bids.inputs.folders import makers_of

DENOISED, SMOOTHED = "denoised", "denoisedSmoothed"
JOINED_OVER = ("run", "dir")

log = logging.getLogger(__name__)


def without_copies(bolds: dict[Path, Entities]) -> dict[Path, Entities]:
    """--combine-runs adds a file that joins the runs, which must not count beside them."""
    fullest: dict[frozenset, int] = {}
    for entities in bolds.values():
        key = identity(entities, JOINED_OVER)
        fullest[key] = max(fullest.get(key, 0), len(entities))
    return {
        path: own
        for path, own in bolds.items()
        if own.get("desc") not in (DENOISED, SMOOTHED) or len(own) == fullest[identity(own, JOINED_OVER)]
    }


def table_of(bold: Path, entities: Entities, suffix: str) -> Path | None:
    acquired = {key: value for key, value in entities.items() if key not in (*GRID_ENTITIES, "desc")}
    path = bold.with_name(f"{prefix_of(acquired)}_{suffix}.tsv")
    return path if entities.get("desc") in (DENOISED, SMOOTHED) and is_there(path) else None


def uncensored(bold: Path, entities: Entities, volumes: int) -> np.ndarray | None:
    """For each volume that XCP-D took in, whether the run still has it. None if it does not say."""
    if (path := table_of(bold, entities, "outliers")) is None:
        return None
    outliers = read_table(path, ["framewise_displacement"]).numbers("framewise_displacement") > 0
    if len(outliers) == volumes:  # they were interpolated
        return np.ones(volumes, bool)
    if np.sum(~outliers) != volumes:
        raise BadData(
            f"{path} keeps {np.sum(~outliers)} of {len(outliers)} volumes, but its run has {volumes}: use "
            "the table that was made with the image."
        )
    return ~outliers


def displacement(bold: Path, entities: Entities, kept: np.ndarray) -> np.ndarray | None:
    """Framewise, at the volumes that the run has."""
    path = table_of(bold, entities, "motion")
    if path is None or not path.exists():
        return None
    table = read_table(path, ["framewise_displacement"])
    is_usable = len(table) == len(kept) and "framewise_displacement" in table
    return np.nan_to_num(table.numbers("framewise_displacement"))[kept] if is_usable else None


def warn_of_dummy_scans(root: Path) -> None:
    """Only its methods text says that it dropped leading volumes."""
    methods = root / "logs" / "CITATION.md"
    is_xcpd = any(str(one.get("Name")).lower().replace("_", "-") == "xcp-d" for one in makers_of(root))
    if is_xcpd and methods.is_file() and "dummy scan" in " ".join(read_text(methods).split()):
        log.warning(
            "XCP-D dropped leading volumes, and its sidecars do not say how many. Events are timed from the "
            "first volume that is left: for task data, shift their onsets, or use fMRIPrep's runs."
        )
