"""Parcels' files: time series as TSV or CIFTI, and maps as a TSV with a row for each parcel."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData, listed
from jpji_bids.files.content import damaged
from jpji_bids.files.names import parse_name
from jpji_bids.files.tables import HASH, read_numbers, read_table
from jpji_bids.files.writing import FORMULA_GUARD
from jpji_bids.spaces.interface import TableImage
from jpji_bids.spaces.parcels import UNNAMED, Parcels
from jpji_bids.spaces.surface import cifti

WHOLE = re.compile(r"\d+\.0+|\d\.\d+e\+0\d")  # a label as nilearn and numpy.savetxt write it
PARCEL_COLUMNS = ("parcel", "name")
PARCEL_LIMIT = 5000  # five times those of the finest usual atlases; the group level holds parcels x parcels
FEWEST_RISING = 10  # no parcel's signal rises in each of so many volumes, and in all that it has


@dataclass(frozen=True, eq=False)
class ParcelImage(TableImage):
    space: Parcels
    load: Callable[[], np.ndarray]  # parcels x volumes, in the file's order
    clock: np.ndarray | None = None  # the rows' times or numbers

    def table(self) -> np.ndarray:
        """A blank volume gets the mean of the others, so that it costs no parcel."""
        table = self.space.sorted_rows(self.load()).astype(np.float32)
        if self.blank is not None and 0 < self.blank.sum() < self.volumes:
            table[:, self.blank] = table[:, ~self.blank].mean(axis=1, keepdims=True, dtype=float)
        return table


def _parcels_of(path: Path, names: Sequence[str]) -> Parcels:
    names = [FORMULA_GUARD.sub("", HASH.sub("", " ".join(name.split()))) for name in names]
    if repeated := [name or "(empty)" for name, count in Counter(names).items() if count > 1 or not name]:
        raise BadData(f"{path} does not tell its parcels apart: {listed(repeated)}. Give each its own name.")
    return Parcels.named(names)


def _series_image(
    path: Path,
    names: Sequence[str],
    values: np.ndarray,
    step: float,
    load: Callable,
    clock: np.ndarray | None,
) -> ParcelImage:
    """A study's runs are all opened before any is used, so the `values` are not kept.

    Some pipelines blank the volumes that they censor, or set them to zero.
    """
    if len(names) > PARCEL_LIMIT:
        raise BadData(f"{path} has {len(names):,} parcels, and the limit is {PARCEL_LIMIT:,}: use fewer.")
    blank = ~(np.isfinite(values) & (values != 0)).any(axis=0)
    return ParcelImage(path, _parcels_of(path, names), values.shape[1], step, "sec", load, clock, blank=blank)


def _read_series(path: Path) -> tuple[list[str], np.ndarray, np.ndarray | None]:
    """The names, parcels x volumes, and the rows' times or numbers, whose columns are no parcels."""
    header, values = read_numbers(path, PARCEL_LIMIT + 2)
    filled = values[np.isfinite(values).any(axis=1)]
    clocks = np.all(np.diff(filled, axis=0) > 0, axis=0) & (len(filled) >= FEWEST_RISING)
    used = ~clocks
    if header:
        used &= np.array(header, bool) | ~np.isnan(values).all(axis=0)
        used &= np.char.lower(header) != "background"
    names = [name for name, is_used in zip(header or (), used, strict=False) if is_used]
    names = [str(int(float(name))) if WHOLE.fullmatch(name) else name for name in names]
    if not names:
        names = [f"{UNNAMED}{number + 1}" for number in range(used.sum())]
    elif set(names) == set(map(str, range(len(names)))):  # pandas counts columns that have no names
        names = [f"{UNNAMED}{int(name) + 1}" for name in names]
    # Rows may be numbered anew after some were cut, so the column with the most gaps tells most.
    steps = np.diff(filled[:, clocks], axis=0)
    clock = values[:, clocks][:, np.argmax(steps.max(axis=0) / steps.min(axis=0))] if clocks.any() else None
    return names, values[:, used].T, None if clock is None else clock.copy()


def _series_values(path: Path) -> np.ndarray:
    return _read_series(path)[1]


def open_ptseries(path: Path) -> ParcelImage:
    axes, data = cifti.read_cifti_header(path)
    if axes.kinds != ["SERIES", "PARCELS"]:
        raise BadData(
            f"{path} has the axes {' x '.join(axes.kinds).lower()}, and not time x parcels: replace it, or "
            "leave the run out."
        )
    load = partial(cifti.read_cifti_data, path, data)
    return _series_image(path, axes.parcels, load(), axes.time_step, load, None)


def _read_parcel_maps(path: Path) -> tuple[list[str], np.ndarray]:
    """The names, and parcels x maps."""
    table = read_table(path, PARCEL_COLUMNS)
    maps = [table.numbers(column) for column in table.columns if column not in (*PARCEL_COLUMNS, "index")]
    if not maps or not len(table):
        raise BadData(f"{path} has no values: give a row for each parcel, and a column for each map.")
    return table.verbatim("parcel" if "parcel" in table else "name"), np.column_stack(maps)


def _read_stored_maps(path: Path) -> tuple[list[str], np.ndarray]:
    """A participant's, as the app wrote them. There are thousands, and they need no tidying."""
    try:
        header, *rows = path.read_text("utf-8").splitlines()
        columns = [k for k, name in enumerate(header.split("\t")) if name not in PARCEL_COLUMNS]
        if not (rows and header.startswith("parcel\t")):
            raise ValueError("it has no rows of parcels")
        numbers = [row.replace("n/a", "nan") for row in rows]
        values = np.loadtxt(numbers, np.float32, None, "\t", usecols=columns, ndmin=2)
    except ValueError as error:
        raise damaged(path, error) from error
    return [row.partition("\t")[0] for row in rows], values


def open_table(path: Path) -> ParcelImage:
    name = parse_name(path)
    if name.suffix == "timeseries":
        names, values, clock = _read_series(path)
        return _series_image(path, names, values, 0.0, partial(_series_values, path), clock)
    is_stored = name.entities.keys() >= {"sub", "desc"}
    names, values = _read_stored_maps(path) if is_stored else _read_parcel_maps(path)
    return ParcelImage(path, _parcels_of(path, names), values.shape[1], 0.0, "sec", values.view)
