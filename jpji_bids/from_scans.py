"""`analyse`: both levels on a list of scans, by the command line's own parser and workflows."""

import argparse
import difflib
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from nibabel.filebasedimages import FileBasedImage

from jpji_bids.analysis import Analysis
from jpji_bids.cli import progress_handler, run_level
from jpji_bids.errors import AppError, BadData, UsageError, as_builtin
from jpji_bids.files.tables import column_key
from jpji_bids.inputs.loose_scans import ScanFolder
from jpji_bids.inputs.participants import ID_COLUMNS
from jpji_bids.inputs.sidecars import LONGEST_TR
from jpji_bids.outputs.paths import analyses_in
from jpji_bids.parser import build_parser, parse_settings
from jpji_bids.runtime.folders import check_output_folder

SCANS = "sourcedata/scans"  # within the output folder

log = logging.getLogger("jpji_bids")


def analyse(
    scans: Iterable,
    participants: pd.DataFrame | None,
    output_dir: str | os.PathLike,
    *,
    repetition_time: float | Iterable[float] | None = None,
    **options: Any,
) -> Analysis | None:
    """Clean, decompose and test the scans, and write the results and the report into `output_dir`.

    Parameters
    ----------
    scans : paths of aligned images, nibabel images, or time x parcel arrays or data frames
    participants : a row for each scan, in their order. The columns `participant_id` and `session` are
        optional, and the others can be tested. None if there is nothing to test.
    output_dir : a second call with the same folder reuses the finished work
    repetition_time : in seconds, for all scans or for each. Else it comes from their sidecars or headers.
    **options : those of the command line, with underscores, like `group_column="dx"`,
        `covariates=["age", "sex"]`, `reference={"dx": "control"}` or `despike=False`

    Returns
    -------
    The finished analysis, as from `load`. With `dry_run`, the scans are only checked, and there is none.
    """
    output = Path(output_dir).expanduser().absolute()
    options = {name: value for name, value in options.items() if value is not None}
    origins: dict[Path, str] = {}
    with ExitStack() as stack:
        stack.enter_context(_showing_progress(bool(options.get("verbose"))))
        root = Path(stack.enter_context(TemporaryDirectory())) if options.get("dry_run") else output / SCANS
        try:
            scans = _in_order(scans)
            table = _table_of(participants, len(scans))
            times = _times_of(repetition_time, len(scans))
            # The options are checked before anything is written.
            objects = {name: value for name, value in options.items() if _needs_file(value)}
            command = [str(root), str(output), "group"]
            check_output_folder(parse_settings(command + _arguments(options | dict.fromkeys(objects, root))))
            folder = ScanFolder(root)
            options |= folder.add_scans(scans, table, times, options)
            options |= {name: folder.add_option(name, value) for name, value in objects.items()}
            folder.finish()
            origins = folder.origins
            settings = parse_settings(command + _arguments(options))
            run_level(replace(settings, analysis_level="participant"))
            if settings.dry_run:
                return None
            if settings.figures:
                # Imported later, matplotlib would get a temporary folder in place of the caller's own.
                import matplotlib.figure
                import matplotlib.style

                stack.enter_context(matplotlib.style.context("default"))
            run_level(settings)
            return Analysis(max(analyses_in(output), key=lambda group: group["record"].stat().st_mtime_ns))
        except AppError as error:
            raise as_builtin(error, _in_python_terms(str(error), origins)) from None


@contextmanager
def _showing_progress(verbose: bool) -> Iterator[None]:
    """On standard error, and not in the caller's log. A level that the caller set for `jpji_bids` counts."""
    handler = progress_handler()
    level = log.level
    propagate = log.propagate
    handler.setLevel(level)
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if verbose else min(level or logging.INFO, logging.WARNING))  # for the report
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def _in_order(scans: Any) -> list:
    if isinstance(scans, str | Mapping | set | pd.DataFrame) or not isinstance(scans, Iterable):
        raise UsageError(
            f"scans is a {type(scans).__name__}: give a list of scans, in the participants' order."
        )
    if isinstance(scans, np.ndarray) and scans.dtype == object:  # a cell array of a .mat file
        scans = np.atleast_1d(scans.squeeze())
    if not (scans := list(scans)):
        raise UsageError("scans is empty: check the paths.")
    return scans


def _table_of(participants: Any, count: int) -> pd.DataFrame:
    """Its rows go by position. An index that names the participants becomes a column."""
    if not isinstance(participants, pd.DataFrame | pd.Series | Mapping | None):
        raise UsageError(f"participants is a {type(participants).__name__}: give a pandas data frame.")
    table = pd.DataFrame(index=range(count)) if participants is None else pd.DataFrame(participants)
    if len(table) != count:
        raise BadData(f"There are {count} scans, and participants has {len(table)} rows: give one for each.")
    if table.index.names == [None] and all(str(label).startswith("sub-") for label in table.index):
        table = table.rename_axis(ID_COLUMNS[0])
    table = table.reset_index([name for name in table.index.names if name and name not in table])
    table = table.reset_index(drop=True).rename(columns=str)
    if table.columns.has_duplicates or list(map(column_key, table)).count(ID_COLUMNS[0]) > 1:
        raise BadData(f"participants has a column twice, among {', '.join(table)}: keep one.")
    return table


def _times_of(repetition_time: Any, count: int) -> list[float | None]:
    if repetition_time is None:
        return [None] * count
    times = np.ravel(repetition_time)
    are_seconds = times.dtype.kind in "fiu" and np.all((times >= 0.01) & (times <= LONGEST_TR))
    if len(times) not in (1, count) or not are_seconds:
        raise UsageError(
            f"repetition_time is {repetition_time!r:.60}: give it in seconds, like 2.0, or one for each scan."
        )
    return np.broadcast_to(times, count).astype(float).tolist()


def _needs_file(value: Any) -> bool:
    return isinstance(value, FileBasedImage | pd.DataFrame)


def _actions() -> dict[str, argparse.Action]:
    """The command line's options, by each of their long names with underscores."""
    actions = (action for action in build_parser()._actions if action.dest not in ("help", "version"))
    flags = ((flag, action) for action in actions for flag in action.option_strings if flag.startswith("--"))
    return {flag[2:].replace("-", "_"): action for flag, action in flags}


def _arguments(options: Mapping[str, Any]) -> list[str]:
    """The command line that says the same."""
    actions = _actions()
    arguments = []
    for name, value in options.items():
        if name not in actions:
            close = "".join(f" Is {other} meant?" for other in difflib.get_close_matches(name, actions, 1))
            raise TypeError(f"analyse() has no option {name}.{close}")
        action = actions[name]
        flag = f"--{name}"
        if value is None:
            continue
        if action.nargs == 0:
            if not isinstance(value, int | np.bool_):
                raise UsageError(f"{name} is {value!r}: give True or False.")
            if value or isinstance(action, argparse.BooleanOptionalAction):
                arguments.append(flag if value else f"--no-{name}")
        elif action.nargs is None:
            if np.ndim(value):
                wanted = "a path or an image" if action.type is Path else "one value"
                raise UsageError(f"{name} is a {type(value).__name__}: give {wanted}.")
            arguments.append(f"{flag}={value}")
        else:
            uses = _contrasts(value) if name == "contrast" else [_words(value)]
            for words in uses:
                arguments += [flag, *words] if words else []
    return arguments


def _words(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        return [f"{column}={choice}" for column, choice in value.items()]
    is_single = isinstance(value, str) or not isinstance(value, Iterable)
    return [str(value)] if is_single else list(map(str, value))


def _contrasts(value: Any) -> list[list[str]]:
    """One contrast or a list of them, each like "A vs B" or ["A", "vs", "B"]."""
    if isinstance(value, str):
        return [value.split()]
    if all(isinstance(word, str) and " vs " not in word for word in value):
        return [list(value)]
    return [words for contrast in value for words in _contrasts(contrast)]


def _in_python_terms(message: str, origins: Mapping[Path, str]) -> str:
    """With the caller's own files in place of their links, and keywords in place of options."""
    for path, origin in origins.items():
        message = message.replace(str(path), origin)
        if path.name.startswith("sub-"):
            message = message.replace(path.name, origin)
    message = message.replace("See `jpji-bids --help`.", "").strip()
    return re.sub(r"(?<![\w/-])--([a-z-]+)", lambda flag: flag[1].replace("-", "_"), message)
