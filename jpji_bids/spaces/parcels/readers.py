"""Parcels' files: time series as TSV or CIFTI, and maps as a TSV with a row for each parcel."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData, listed
from jpji_bids.files.names import parse_name
from jpji_bids.files.numbers import is_counter, read_numbers
from jpji_bids.files.tables import read_table, read_text
from jpji_bids.files.writing import FORMULA
from jpji_bids.spaces.interface import TableImage
from jpji_bids.spaces.parcels import UNNAMED, Parcels
from jpji_bids.spaces.surface import cifti

HASH = re.compile(r"_hash-[A-Za-z0-9+]+$")  # XCP-D's multiverse layout adds it to every name
GUARD = re.compile(f"^'(?={FORMULA.pattern})")  # against formulas, in the app's own tables
TEXT_COLUMNS = ("parcel", "name")


@dataclass(frozen=True, eq=False)
class ParcelImage(TableImage):
    space: Parcels
    load: Callable[[], np.ndarray]  # parcels x volumes, in the file's order

    def table(self) -> np.ndarray:
        """A blank volume gets the mean of the others, so that it costs no parcel."""
        table = self.space.sorted_rows(self.load()).astype(np.float32)
        if self.blank is not None and 0 < self.blank.sum() < self.volumes:
            table[:, self.blank] = table[:, ~self.blank].mean(axis=1, keepdims=True, dtype=float)
        return table


def parcels_of(path: Path, names: Sequence[str]) -> Parcels:
    names = [HASH.sub("", " ".join(name.split())) for name in names]
    if repeated := [name or "(empty)" for name, count in Counter(names).items() if count > 1 or not name]:
        raise BadData(f"{path} does not tell its parcels apart: {listed(repeated)}. Give each its own name.")
    return Parcels.named(names)


def series(path: Path, names: Sequence[str], values: np.ndarray, step: float, load: Callable) -> ParcelImage:
    """A study's runs are all opened before any is used, so the `values` are not kept.

    Some pipelines blank the volumes that they censor, or set them to zero.
    """
    blank = ~(np.isfinite(values) & (values != 0)).any(axis=0)
    return ParcelImage(path, parcels_of(path, names), values.shape[1], step, "sec", load, blank=blank)


def read_series(path: Path) -> tuple[list[str], np.ndarray]:
    """The names, and parcels x volumes. A first column of rows' numbers or times is no parcel."""
    header, values = read_numbers(path)
    used = np.ones(values.shape[1], bool)
    used[0] = not is_counter(values[:, 0])
    if header:
        used &= np.array(header, bool) | ~np.isnan(values).all(axis=0)
    names = [re.sub(r"^(\d+)\.0$", r"\1", name) for name in np.array(header)[used].tolist()] if header else []
    if not names or names == list(map(str, range(len(names)))):  # pandas counts columns that have no names
        names = [f"{UNNAMED}{number + 1}" for number in range(used.sum())]
    elif set(names) == set(map(str, range(len(names)))):
        names = [f"{UNNAMED}{int(name) + 1}" for name in names]
    return names, values[:, used].T


def series_values(path: Path) -> np.ndarray:
    return read_series(path)[1]


def open_ptseries(path: Path) -> ParcelImage:
    with cifti.reading(path):
        header, axes, kinds = cifti.read_axes(path)
        if kinds != ["SERIES", "PARCELS"]:
            raise BadData(
                f"{path} has the axes {' x '.join(kinds).lower()}, and not time x parcels: replace it, or "
                "leave the run out."
            )
        names = [one.attrib["Name"] for one in axes[1].iterfind("Parcel")]
        cifti.count_volumes(path, header, len(names))
        step = cifti.time_step(axes[0])
    load = partial(cifti.read_matrix, path, header)
    return series(path, names, load(), step, load)


def read_maps(path: Path) -> tuple[list[str], np.ndarray]:
    """The names, and parcels x maps."""
    lines = read_text(path).splitlines()
    header = lines[0].split("\t") if lines else []
    start = 1 + (header[1:2] == ["name"])
    if header[:1] == ["parcel"] and {line.count("\t") for line in lines} == {len(header) - 1} and lines[1:]:
        rows = [line.split("\t", start) for line in lines[1:]]
        try:  # the app's own tables, of which there are thousands
            texts = [row[start].replace("n/a", "nan") for row in rows]
            return [row[0] for row in rows], np.loadtxt(texts, np.float32, None, "\t", ndmin=2)
        except (ValueError, IndexError):
            pass
    table = read_table(path, TEXT_COLUMNS)
    maps = [table.numbers(column) for column in table.columns if column not in (*TEXT_COLUMNS, "index")]
    if not maps or not len(table):
        raise BadData(f"{path} has no values: give a row for each parcel, and a column for each map.")
    return table.verbatim("parcel" if "parcel" in table else "name"), np.column_stack(maps)


def open_table(path: Path) -> ParcelImage:
    if parse_name(path).suffix == "timeseries":
        return series(path, *read_series(path), 0.0, partial(series_values, path))
    names, values = read_maps(path)
    space = parcels_of(path, [GUARD.sub("", name) for name in names])
    return ParcelImage(path, space, values.shape[1], 0.0, "sec", values.view)
