"""From a confounds table to regressors and the volumes to keep.

The strategies are nilearn's, and are tested against it. Its loader is not used because it refuses
uncompressed images, other pipelines' names, early fMRIPrep and tables saved from a spreadsheet.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_opening

from jpji_bids.errors import AppError, BadData, MissingInput, listed
from jpji_bids.files.names import sidecar_of
from jpji_bids.files.tables import Table, read_json, read_table

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
TISSUE_COLUMNS = ("white_matter", "csf")
GLOBAL, MASK_MEAN = "global_signal", "mask_mean"  # the table's, or one that is taken from the image
OLD_COLUMNS = dict(zip(("x", "y", "z", "rotx", "roty", "rotz"), MOTION_COLUMNS, strict=True)) | {
    "whitematter": "white_matter",
    "globalsignal": GLOBAL,
    "framewisedisplacement": "framewise_displacement",
    "stddvars": "std_dvars",
}
# The signals that enter with their derivatives and squares, and those that enter alone.
STRATEGIES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "none": ((), ()),
    "simple": (MOTION_COLUMNS, TISSUE_COLUMNS),
    "auto": (MOTION_COLUMNS, TISSUE_COLUMNS),  # those that the table has
    "scrubbing": (MOTION_COLUMNS + TISSUE_COLUMNS, ()),
    "compcor": (MOTION_COLUMNS, ()),
    "ica_aroma": ((), TISSUE_COLUMNS),
}
SCRUB_LIMITS = {"framewise_displacement": 0.5, "std_dvars": 1.5}
SHORTEST_STRETCH = 5
HEAD_RADIUS_MM = 50


@dataclass(frozen=True)
class Confounds:
    regressors: np.ndarray  # volumes x regressors
    signals: tuple[str, ...]  # the motion and tissue signals that they were made from
    usable: np.ndarray  # False for the scrubbed volumes
    non_steady: int | None  # None if only the images can tell
    displacement: np.ndarray | None  # framewise, in mm

    @property
    def count(self) -> int:
        return self.regressors.shape[1] + (MASK_MEAN in self.signals)

    def with_mean(self, brightness: np.ndarray) -> np.ndarray:
        """All the regressors, once each volume's mean within the mask is known."""
        if MASK_MEAN in self.signals:
            return np.column_stack([self.regressors, brightness])
        return self.regressors


def _read_confounds_table(path: Path) -> Table:
    """With the columns' names of today."""
    table = read_table(path, [*MOTION_COLUMNS, *TISSUE_COLUMNS, *SCRUB_LIMITS, GLOBAL, *OLD_COLUMNS])
    return replace(table, columns={OLD_COLUMNS.get(key, key): cells for key, cells in table.columns.items()})


def holds_confounds(path: Path) -> bool:
    """Time series without a `desc` may also be an atlas's or a pulse's. If it was not fetched, it may be."""
    try:
        table = _read_confounds_table(path)
    except AppError as error:
        return isinstance(error, MissingInput)
    return all(name in table for name in MOTION_COLUMNS) or all(name in table for name in TISSUE_COLUMNS)


def read_confounds(
    path: Path | None,
    strategy: str,
    volumes: int,
    global_signal: bool = False,
    fd_threshold: float | None = None,
) -> Confounds:
    """A strategy's regressors, and the volumes that it keeps. Without a table there are none, and all."""
    from_image = (MASK_MEAN,) if global_signal else ()
    usable = np.ones(volumes, bool)
    if path is None:
        return Confounds(np.empty((volumes, 0)), from_image, usable, None, None)
    table = _read_confounds_table(path)
    if len(table) != volumes:
        raise BadData(
            f"{path} has {len(table)} rows, but its run has {volumes} volumes. Use the table that was made "
            "with the image, and drop volumes with --dummy-scans rather than by hand."
        )
    expanded, alone = STRATEGIES[strategy]
    if strategy == "auto":
        expanded, alone = (tuple(name for name in names if name in table) for names in (expanded, alone))
        if not expanded + alone:
            wanted = listed(MOTION_COLUMNS + TISSUE_COLUMNS)
            raise BadData(f"{path} has none of {wanted}: use --denoise-strategy none.")
    if global_signal and strategy != "none" and GLOBAL in table and any(table.text(GLOBAL)):
        from_image = ()
        if strategy == "scrubbing":  # it enters as the tissues' signals do
            expanded += (GLOBAL,)
        else:
            alone += (GLOBAL,)
    columns = [column for name in expanded for column in _expansion(table, name)]
    columns += [_complete_column(table, name) for name in alone]
    if strategy == "compcor":
        columns += [_complete_column(table, name) for name in compcor(table)]
    if strategy == "scrubbing":
        usable = _scrubbed(table, fd_threshold)
    regressors = np.array(columns).reshape(len(columns), volumes).T
    signals = expanded + alone + from_image
    return Confounds(regressors, signals, usable, _non_steady(table), framewise_displacement(table))


def _complete_column(table: Table, column: str) -> np.ndarray:
    """A column without gaps. Differences have none in the first row, which repeats the second."""
    values = table.numbers(column)
    if np.isnan(values[0]) and "derivative" in column:
        values[0] = values[1]
    if not np.isfinite(values).all():
        line = table.lines[np.flatnonzero(~np.isfinite(values))[0]]
        raise BadData(
            f"{table.path}, line {line}: {column} is missing. Fill it in, or change --denoise-strategy."
        )
    return values


def _expansion(table: Table, name: str) -> list[np.ndarray]:
    """A signal, its difference and their squares; made here when an older table lacks them."""
    signal = _complete_column(table, name)
    steps = np.diff(signal)
    difference = np.append(steps[0], steps)
    made = {"_derivative1": difference, "_power2": signal**2, "_derivative1_power2": difference**2}
    terms = (_complete_column(table, name + end) if name + end in table else made[end] for end in made)
    return [signal, *terms]


def compcor(table: Table) -> list[str]:
    """Anatomical CompCor of the combined mask, and the cosines that its data were filtered with."""
    columns = [key for key in table.columns if re.fullmatch(r"a_?comp_?cor_?\d+", key)]
    if sidecar_of(table.path).exists():
        details = read_json(sidecar_of(table.path))
        columns = [key for key in columns if details.get(key, {}).get("Mask", "combined") == "combined"]
    elif any(key.endswith("_derivative1") for key in table.columns):  # since then, three masks share the name
        columns = []
    if not columns:
        raise BadData(
            f"{table.path} and its JSON name no a_comp_cor columns of the combined mask: "
            "fetch both, or choose another --denoise-strategy."
        )
    return columns + [key for key in table.columns if re.fullmatch(r"cosine_?\d+", key)]


def _scrubbed(table: Table, fd_threshold: float | None) -> np.ndarray:
    """For each volume, whether it is kept: it is within the limits, and so are enough of its neighbours."""
    limits = SCRUB_LIMITS | ({"framewise_displacement": fd_threshold} if fd_threshold else {})
    if empty := [column for column in SCRUB_LIMITS if not any(table.text(column))]:
        raise BadData(f"{table.path} has no values of {empty[0]}: choose another --denoise-strategy.")
    still = ~np.any([table.numbers(column) > limit for column, limit in limits.items()], axis=0)
    return binary_opening(still, np.ones(SHORTEST_STRETCH, bool))


def _non_steady(table: Table) -> int | None:
    flags = [table.numbers(key) > 0 for key in table.columns if re.match("non_?steady_?state", key)]
    if flags:
        return int(np.flatnonzero(np.any(flags, axis=0)).max(initial=-1)) + 1
    return 0 if "std_dvars" in table else None  # fMRIPrep looked, and found none


def framewise_displacement(table: Table) -> np.ndarray | None:
    """For each volume, in mm: the table's, or else Power et al.'s (2012) from the six motion parameters."""
    if "framewise_displacement" in table and any(table.text("framewise_displacement")):
        return np.nan_to_num(table.numbers("framewise_displacement"))
    if not all(name in table for name in MOTION_COLUMNS):
        return None
    steps = np.abs(np.diff([table.numbers(name) for name in MOTION_COLUMNS], axis=1))
    return np.nan_to_num(np.append(0.0, np.repeat([1, HEAD_RADIUS_MM], 3) @ steps))
