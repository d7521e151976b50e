"""What sets XCP-D's output apart: copies of runs, and volumes that it has removed."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData
from jpji_bids.files.content import is_there
from jpji_bids.files.names import GRID_ENTITIES, Entities, identity, prefix_of
from jpji_bids.files.tables import read_table, read_text
from jpji_bids.inputs.confounds import Confounds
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


def low_motion(bold: Path, entities: Entities, volumes: int) -> np.ndarray | None:
    """For each volume that XCP-D took in. It has cut the others out, or interpolated them."""
    if (path := table_of(bold, entities, "outliers")) is None:
        return None
    kept = ~(read_table(path, ["framewise_displacement"]).numbers("framewise_displacement") > 0)
    if volumes not in (len(kept), kept.sum()):
        raise BadData(
            f"{path} keeps {kept.sum()} of {len(kept)} volumes, but its run has {volumes}: use the table "
            "that was made with the image."
        )
    return kept


def with_motion(confounds: Confounds, bold: Path, entities: Entities, kept: np.ndarray) -> Confounds:
    """Interpolated volumes are no data, and are left out as XCP-D leaves them out of its correlations."""
    present = kept | (len(kept) == len(confounds.usable))
    confounds = replace(confounds, usable=confounds.usable & kept[present])
    path = table_of(bold, entities, "motion")
    if confounds.displacement is not None or path is None or not path.exists():
        return confounds
    table = read_table(path, ["framewise_displacement"])
    if len(table) != len(kept) or "framewise_displacement" not in table:
        return confounds
    return replace(confounds, displacement=np.nan_to_num(table.numbers("framewise_displacement"))[present])


def warn_of_dummy_scans(root: Path) -> None:
    """Only its methods text says that it dropped leading volumes."""
    methods = root / "logs" / "CITATION.md"
    is_xcpd = any(str(one.get("Name")).lower().replace("_", "-") == "xcp-d" for one in makers_of(root))
    if (
        is_xcpd
        and methods.is_file()
        and "non-steady-state volume" in " ".join(read_text(methods).lower().split())
    ):
        log.warning(
            "XCP-D dropped leading volumes, and its sidecars do not say how many. Events are timed from the "
            "first volume that is left: for task data, shift their onsets, or use fMRIPrep's runs."
        )
