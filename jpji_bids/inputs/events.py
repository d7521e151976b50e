"""Events: finding a run's file, reading it, and giving a study's trial types one scale."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_high

import numpy as np

from jpji_bids.errors import BadData, listed
from jpji_bids.files.names import Entities, ending_in, entity_set, func_folder, inherited, parse_name
from jpji_bids.files.tables import read_table, tidy

UNNAMED_TYPE = "event"  # in a file without the column trial_type
DASHES = dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")
MAY_BE_LOST = ("acq", "ce", "rec", "dir")
RAW_ENDINGS = ("_events.tsv", "_bold.nii.gz", "_bold.nii")
MILLISECONDS = 100  # durations that are so many times the study's usual ones are not in seconds

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Events:
    path: Path
    timings: dict[str, np.ndarray]  # by `trial_key`: events x (onset, duration) in seconds; NaN if not given
    spellings: dict[str, str]  # each trial type as the file spells it
    lost: dict[str, list[int]]  # the lines of the events that do not count as written, by the reason


def _trial_name(text: str) -> str:
    """A column of codes with a gap is saved by pandas as 1.0, 2.0."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", tidy(text))


def trial_key(text: str) -> str:
    """The same for `Face`, `face` and `face.`, and for `1`, `01` and `1.0`."""
    key = _trial_name(text).casefold().translate(DASHES)
    return (key.lstrip("0") or "0") if key.isdecimal() else (key.rstrip(".,;") or key)


def trial_types(events: Iterable[Events | None]) -> dict[str, str]:
    """By key, in their order. Of several spellings, the first without a stray character is taken."""
    spellings = defaultdict(list)
    for file in filter(None, events):
        for key, name in file.spellings.items():
            spellings[key].append(name)
    return {key: min(spellings[key], key=len) for key in sorted(spellings)}


def _raw_first(roots: Sequence[Path]) -> list[Path]:
    """`roots` are the derivatives and then the raw folders, whose events go first."""
    return [*roots[1:], roots[0]]


def find_events(entities: Entities, roots: Sequence[Path]) -> Path | None:
    """giga_connectome keeps only `ses`, `task` and `run` of a scan's name, so its events may name more."""
    for root in _raw_first(roots):
        if found := inherited(root, _as_acquired(entities, root), "events", ".tsv"):
            return found[-1]
    return None


def _as_acquired(entities: Entities, root: Path) -> Entities:
    """With the entities that a parcel run's name has lost, if all the raw files that may be its agree."""
    if not entities.keys() & {"seg", "atlas"}:
        return entities
    kept = {(key, entities[key]) for key in MAY_BE_LOST if key in entities}
    for folder in (func_folder(root, entities), root):
        paths = (path for ending in RAW_ENDINGS for path in ending_in(folder, ending))
        names = (parse_name(path).entities for path in paths)
        scans = (name for name in names if entity_set(name, MAY_BE_LOST) <= entity_set(entities))
        extras = {frozenset((key, scan[key]) for key in MAY_BE_LOST if key in scan) for scan in scans}
        if lost := {extra for extra in extras if extra >= kept}:
            return entities | dict(lost.pop()) if len(lost) == 1 else entities
    return entities


def unmatched_events(entities: Entities, roots: Sequence[Path]) -> list[Path]:
    """The events files of a run's participant and task. If none is the run's, the user must hear of them."""
    folders = (folder for root in _raw_first(roots) for folder in (func_folder(root, entities), root))
    paths = (path for folder in folders for path in ending_in(folder, "_events.tsv"))
    return [path for path in paths if parse_name(path).entities.get("task") == entities.get("task")]


def read_events(path: Path, run_seconds: float) -> Events:
    """Only `n/a` and an empty cell are no trial type: `null` is one."""
    table = read_table(path, ["onset"])
    onsets = table.numbers("onset")
    durations = table.numbers("duration")
    if np.any(durations < 0):
        line = table.lines[np.argmax(durations < 0)]
        raise BadData(f"{path}, line {line}: a negative duration. Correct it.")
    if np.any(onsets > 20 * run_seconds):
        raise BadData(
            f"{path} has an onset at {np.nanmax(onsets):g}, but its run lasts {run_seconds:g} s: "
            "give onsets and durations in seconds from the first volume."
        )
    names = table.verbatim("trial_type") if "trial_type" in table else [UNNAMED_TYPE] * len(table)
    rows: dict[str, dict[float, int]] = defaultdict(dict)  # by trial type and onset
    spellings: dict[str, str] = {}
    lost = defaultdict(list)
    for row, (line, name, onset) in enumerate(zip(table.lines, map(_trial_name, names), onsets, strict=True)):
        key = trial_key(name)
        if key in ("", "n/a"):
            lost["have no trial type, and are left out"].append(line)
        elif np.isnan(onset):
            lost["have no onset, and are left out"].append(line)
        elif rows[key].setdefault(onset, row) != row:
            lost["repeat the onset and type of another, and count once"].append(line)
        elif spellings.setdefault(key, name) != name:
            lost["spell another trial type slightly otherwise, and count as that"].append(line)
            spellings[key] = min(spellings[key], name, key=len)
        elif onset >= run_seconds:
            lost["begin after the run has ended"].append(line)
    timings = {key: np.column_stack([onsets, durations])[list(found.values())] for key, found in rows.items()}
    for key, trials in timings.items():
        if (total := np.nansum(trials[trials[:, 0] < run_seconds, 1])) > 3 * run_seconds:
            raise BadData(
                f"In {path}, the durations of {spellings[key]!r} add up to {total:g}, but the run lasts "
                f"{run_seconds:g} s: give durations in seconds."
            )
    return Events(path, timings, spellings, dict(lost))


def on_one_scale(events: Sequence[Events]) -> list[Events]:
    """A study's events, with durations that make the same response give the same estimate in each run.

    An estimate is per second of stimulus, so a file that gives a trial type no length, where most of the
    task's files do, would differ by that alone. It gets the usual duration. So does a file that gives a
    length where most give none, and one whose durations are in milliseconds.
    """
    tasks = [parse_name(file.path).entities.get("task") for file in events]
    stated = defaultdict(list)
    for file, task in zip(events, tasks, strict=True):
        for key, trials in file.timings.items():
            if np.isfinite(median := _median_duration(trials)):
                stated[task, key].append(median)
    usual = {kind: _usual_duration(values) for kind, values in stated.items()}
    scaled = []
    changed = []
    for file, task in zip(events, tasks, strict=True):
        timings = {key: trials.copy() for key, trials in file.timings.items()}
        for key, trials in timings.items():
            median = _median_duration(trials)
            wanted = usual.get((task, key), 0.0)
            if median == wanted or 0 < median < MILLISECONDS * wanted:
                trials[np.isnan(trials[:, 1]), 1] = median
                continue
            trials[:, 1] = wanted
            if (task, key) in usual:
                changed.append(file.path.name)
        scaled.append(replace(file, timings=timings))
    if changed:
        log.warning(
            "These files give a trial type no durations, or ones that cannot be compared with the study's "
            "others: %s. The task model gives such events the type's usual duration. Check them.",
            listed(dict.fromkeys(changed)),
        )
    return scaled


def _median_duration(trials: np.ndarray) -> float:
    return np.nanmedian(trials[:, 1]) if np.isfinite(trials[:, 1]).any() else np.nan


def _usual_duration(medians: list[float]) -> float:
    """Of the files' medians. Even if half of them are in milliseconds, it is one in seconds."""
    shortest = min(filter(None, medians), default=0)
    return median_high([median for median in medians if median <= MILLISECONDS * shortest])


def warn_of_lost(events: Iterable[Events | None]) -> None:
    """Once for the whole study."""
    places: dict[str, dict[str, None]] = defaultdict(dict)
    for file in filter(None, events):
        for reason, (first, *others) in file.lost.items():
            more = f" and {len(others)} more" if others else ""
            places[reason][f"{file.path.name} (line {first}{more})"] = None
    for reason, where in places.items():
        log.warning("These events %s: %s.", reason, listed(where))


def during_events(timings: np.ndarray, times: np.ndarray, delay: float, shortest: float) -> np.ndarray:
    """Which of the `times` fall in an event once it is delayed; a brief event lasts `shortest`."""
    starts = timings[:, :1] + delay - 1e-6  # so that rounding cannot move a volume across an edge
    return np.any((times >= starts) & (times < starts + np.fmax(timings[:, 1:], shortest)), axis=0)
