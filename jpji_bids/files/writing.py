"""Atomic writes: a killed job or a full disk leaves nothing that looks complete."""

import csv
import io
import json
import math
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import orjson
import pandas as pd

from jpji_bids.errors import CannotWrite
from jpji_bids.files.names import files_of, sidecar_of

FORMULA = re.compile(r"\s*([=@]|[+-].*[\w(])")
FORMULA_GUARD = re.compile(f"^'(?={FORMULA.pattern})")  # what `as_text` puts before such text
JSON = json.JSONEncoder(allow_nan=False, default=lambda array: array.tolist())


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CannotWrite(
            f"{path} cannot be written ({error.strerror or error}): free some space, or choose a "
            "writable folder, and run the same command again."
        ) from error


class Transaction:
    """Files are written under hidden names, and take their places together once all are whole."""

    def __init__(self, shared: bool = False) -> None:
        self.shared = shared  # other jobs may be writing the same files
        self.staged: dict[Path, Path] = {}
        self.obsolete: list[Path] = []
        self.fields: dict[Path, dict[str, Any]] = {}  # of the JSON files
        self.leftovers: dict[Path, list[Path]] = {}  # of killed jobs, by folder

    @contextmanager
    def open(self, path: Path) -> Iterator[IO[bytes]]:
        with writing_to(path):
            if (folder := path.parent) not in self.leftovers:
                folder.mkdir(parents=True, exist_ok=True)
                self.leftovers[folder] = [] if self.shared else list(folder.glob(".*.part"))
            for leftover in self.leftovers[folder]:
                if leftover.name.startswith(f".{path.name}."):
                    leftover.unlink(missing_ok=True)
            temporary = self.staged.setdefault(path, folder / f".{path.name}.{uuid.uuid4().hex[:8]}.part")
            with temporary.open("wb") as file:
                yield file

    def sizes(self, paths: Mapping[str, Path]) -> dict[str, int]:
        """Of those among the files that have been written. They show later whether a file was cut short."""
        return {
            kind: sum(self.staged[part].stat().st_size for part in files_of(path))
            for kind, path in paths.items()
            if path in self.staged
        }

    def text(self, path: Path, text: str) -> None:
        with self.open(path) as file:
            file.write(text.encode(errors="backslashreplace"))

    def json(self, path: Path, content: Mapping[str, Any]) -> None:
        """A second call for the same path adds to the first."""
        content = self.fields[path] = self.fields.get(path, {}) | dict(content)
        lines = (f"  {JSON.encode(key)}: {_json_value(value)}" for key, value in content.items())
        self.text(path, "{\n" + ",\n".join(lines) + "\n}\n")

    def table(self, path: Path, table: pd.DataFrame, dictionary: Mapping[str, str]) -> None:
        """A TSV, and beside it the JSON that describes its columns."""
        self.text(path, table_text(table))
        self.json(sidecar_of(path), {column: {"Description": dictionary[column]} for column in table})


@contextmanager
def transaction(shared: bool = False) -> Iterator[Transaction]:
    """The file written last vouches for the others: its old version goes first, its new one comes last."""
    files = Transaction(shared)
    try:
        yield files
        voucher = [] if shared else list(files.staged)[-1:]
        for path in [*voucher, *(path for path in files.obsolete if path not in files.staged)]:
            with writing_to(path):
                path.unlink(missing_ok=True)
        for path, temporary in files.staged.items():
            with writing_to(path):
                temporary.replace(path)
    finally:
        for temporary in files.staged.values():
            with suppress(OSError):
                temporary.unlink(missing_ok=True)


def table_text(table: pd.DataFrame) -> str:
    """pandas' `to_csv` takes seconds over the thousands of columns of a study's measures."""
    is_float = [dtype.kind == "f" for dtype in table.dtypes]
    floats = iter(matrix_lines(table.loc[:, is_float].to_numpy(float, na_value=np.nan).T, 8))
    others = iter(table.loc[:, np.logical_not(is_float)].to_numpy(object).T.tolist())
    columns = [next(floats).split() if is_number else map(_cell, next(others)) for is_number in is_float]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [table.columns, *zip(*columns, strict=True)]
    )
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "n/a" if math.isnan(value) else f"{value:.8g}"
    return "n/a" if value is None or value is pd.NA else as_text(value)


def matrix_lines(matrix: np.ndarray, digits: int = 7) -> list[str]:
    """The rows of a TSV of numbers, with so many significant digits.

    Python's own formatting would take a tenth of the time of a study of parcels.
    """
    values = np.array(matrix, float, order="C")
    powers = 10 ** (digits - 1 - np.floor(np.log10(np.nan_to_num(np.abs(values)).clip(1e-290))))
    values = np.rint(values * powers) / powers
    rows = (orjson.dumps(row, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode() + "," for row in values)
    return [row.replace(".0,", ",").replace("null", "n/a").replace(",", "\t")[:-1] + "\n" for row in rows]


def as_text(cell: Any) -> Any:
    """Users' text must not split a row, nor become a formula in a spreadsheet."""
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split())
    return f"'{text}" if FORMULA.match(text) else text


def _json_value(value: Any) -> str:
    """Indented, except that a list of numbers stays on one line."""
    if isinstance(value, list | np.ndarray) and len(value) and isinstance(value[0], dict):
        return "[\n" + ",\n".join(f"    {_json_value(item)}" for item in value) + "\n  ]"
    return JSON.encode(value)
