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
        return (
            np.column_stack([self.regressors, brightness]) if MASK_MEAN in self.signals else self.regressors
        )


def confounds_table(path: Path) -> Table:
    """With the columns' names of today."""
    table = read_table(path, [*MOTION_COLUMNS, *TISSUE_COLUMNS, *SCRUB_LIMITS, GLOBAL, *OLD_COLUMNS])
    return replace(table, columns={OLD_COLUMNS.get(key, key): cells for key, cells in table.columns.items()})


def holds_confounds(path: Path) -> bool:
    """Time series without a `desc` may also be an atlas's or a pulse's. If it was not fetched, it may be."""
    try:
        table = confounds_table(path)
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
    from_image = (MASK_MEAN,) * global_signal
    if path is None:
        return Confounds(np.empty((volumes, 0)), from_image, np.ones(volumes, bool), None, None)
    table = confounds_table(path)
    if len(table) != volumes:
        raise BadData(
            f"{path} has {len(table)} rows, but its run has {volumes} volumes. Use the table that was made "
            "with the image, and drop volumes with --dummy-scans rather than by hand."
        )
    expanded, plain = signals_of(strategy, table)
    if global_signal and strategy != "none" and GLOBAL in table and any(table.text(GLOBAL)):
        # It enters as the tissues' signals do.
        expanded, plain = (
            ((*expanded, GLOBAL), plain) if strategy == "scrubbing" else (expanded, (*plain, GLOBAL))
        )
        from_image = ()
    columns = [column for name in expanded for column in expansion(table, name)]
    columns += [filled(table, name) for name in (*plain, *(compcor(table) if strategy == "compcor" else ()))]
    usable = scrubbed(table, fd_threshold) if strategy == "scrubbing" else np.ones(volumes, bool)
    regressors = np.array(columns).reshape(len(columns), volumes).T
    return Confounds(
        regressors, (*expanded, *plain, *from_image), usable, non_steady(table), displacement(table)
    )


def signals_of(strategy: str, table: Table) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The signals that enter with their derivatives and squares, and those that enter alone."""
    if strategy == "auto":
        motion, tissue = (
            tuple(name for name in names if name in table) for names in (MOTION_COLUMNS, TISSUE_COLUMNS)
        )
        if not motion + tissue:
            raise BadData(
                f"{table.path} has none of {listed(MOTION_COLUMNS + TISSUE_COLUMNS)}: use --denoise-strategy none."
            )
        return motion, tissue
    return {
        "none": ((), ()),
        "simple": (MOTION_COLUMNS, TISSUE_COLUMNS),
        "scrubbing": (MOTION_COLUMNS + TISSUE_COLUMNS, ()),
        "compcor": (MOTION_COLUMNS, ()),
        "ica_aroma": ((), TISSUE_COLUMNS),
    }[strategy]


def filled(table: Table, column: str) -> np.ndarray:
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


def expansion(table: Table, name: str) -> list[np.ndarray]:
    """A signal, its difference and their squares; made here when an older table lacks them."""
    signal = filled(table, name)
    steps = np.diff(signal)
    difference = np.append(steps[0], steps)
    made = {"_derivative1": difference, "_power2": signal**2, "_derivative1_power2": difference**2}
    return [signal, *(filled(table, name + end) if name + end in table else made[end] for end in made)]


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


def scrubbed(table: Table, fd_threshold: float | None) -> np.ndarray:
    limits = SCRUB_LIMITS | ({"framewise_displacement": fd_threshold} if fd_threshold else {})
    if empty := [column for column in SCRUB_LIMITS if not any(table.text(column))]:
        raise BadData(f"{table.path} has no values of {empty[0]}: choose another --denoise-strategy.")
    still = ~np.any([table.numbers(column) > limit for column, limit in limits.items()], axis=0)
    return binary_opening(still, np.ones(SHORTEST_STRETCH, bool))


def without_motion(confounds: Confounds, fd_threshold: float, bold: Path) -> Confounds:
    if confounds.displacement is None:
        raise MissingInput(
            f"--fd-threshold needs the head's motion, and {bold.name} has no table with "
            "framewise_displacement or the six motion parameters: add one, or leave the option out."
        )
    return replace(confounds, usable=confounds.usable & (confounds.displacement <= fd_threshold))


def non_steady(table: Table) -> int | None:
    flags = [table.numbers(key) > 0 for key in table.columns if re.match("non_?steady_?state", key)]
    if flags:
        return int(np.flatnonzero(np.any(flags, axis=0)).max(initial=-1)) + 1
    return 0 if "std_dvars" in table else None  # fMRIPrep looked, and found none


def displacement(table: Table) -> np.ndarray | None:
    if "framewise_displacement" in table and any(table.text("framewise_displacement")):
        return np.nan_to_num(table.numbers("framewise_displacement"))
    if not all(name in table for name in MOTION_COLUMNS):
        return None
    steps = np.abs(np.diff([table.numbers(name) for name in MOTION_COLUMNS], axis=1))
    return np.nan_to_num(np.append(0.0, np.repeat([1, HEAD_RADIUS_MM], 3) @ steps))
