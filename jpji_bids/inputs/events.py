"""Events: which volumes belong to which condition."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData, listed
from jpji_bids.files.names import Entities, inherited
from jpji_bids.files.tables import read_table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Events:
    path: Path
    timings: dict[str, np.ndarray]  # by trial type in lower case: events x (onset, duration), in seconds
    spellings: dict[str, str]  # each trial type as the file first spells it
    lost: dict[str, list[int]]  # the lines of the events that do not count as written, by the reason


def find_events(entities: Entities, roots: Sequence[Path]) -> Path | None:
    for root in roots:
        if found := inherited(root, entities, "events", ".tsv"):
            return found[-1]
    return None


def read_events(path: Path, run_seconds: float) -> Events:
    """A missing duration is an instant. Only `n/a` and an empty cell are no trial type: `null` is one."""
    table = read_table(path, ["onset"])
    onsets, durations = table.numbers("onset"), np.nan_to_num(table.numbers("duration"))
    if np.any(durations < 0):
        raise BadData(
            f"{path}, line {table.lines[np.argmax(durations < 0)]}: a negative duration. Correct it."
        )
    if np.any(onsets > 20 * run_seconds):
        raise BadData(
            f"{path} has an onset at {np.nanmax(onsets):g}, but its run lasts {run_seconds:g} s: "
            "give onsets and durations in seconds from the first volume."
        )
    rows, lost = defaultdict(list), defaultdict(list)
    spellings: dict[str, str] = {}
    for row, name in enumerate(
        table.verbatim("trial_type") if "trial_type" in table else ["event"] * len(table)
    ):
        if name.casefold() in ("", "n/a"):
            lost["have no trial type, and are left out"].append(table.lines[row])
        elif np.isnan(onsets[row]):
            lost["have no onset, and are left out"].append(table.lines[row])
        else:
            rows[name.casefold()].append(row)
            if spellings.setdefault(name.casefold(), name) != name:
                lost["differ from another trial type in case alone, and count as that"].append(
                    table.lines[row]
                )
            if onsets[row] >= run_seconds:
                lost["begin after the run has ended"].append(table.lines[row])
    timings = {name: np.column_stack([onsets[own], durations[own]]) for name, own in rows.items()}
    return Events(path, timings, spellings, dict(lost))


def warn_of_lost(events: Iterable[Events | None]) -> None:
    """Once for the whole study."""
    places: dict[str, dict[str, None]] = defaultdict(dict)
    for own in filter(None, events):
        for reason, lines in own.lost.items():
            places[reason][
                f"{own.path.name} (line {lines[0]}{f' and {len(lines) - 1} more' * (len(lines) > 1)})"
            ] = None
    for reason, where in places.items():
        log.warning("These events %s: %s.", reason, listed(where))


def during(timings: np.ndarray, times: np.ndarray, delay: float, shortest: float) -> np.ndarray:
    """Which of the `times` fall in an event once it is delayed; a brief event lasts `shortest`."""
    starts = timings[:, :1] + delay - 1e-6  # so that rounding cannot move a volume across an edge
    return np.any((times >= starts) & (times < starts + np.maximum(timings[:, 1:], shortest)), axis=0)
