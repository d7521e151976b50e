"""Events: which volumes belong to which condition."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData
from jpji_bids.files.names import Entities, inherited
from jpji_bids.files.tables import read_table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Events:
    path: Path
    timings: dict[str, np.ndarray]  # by trial type in lower case: events x (onset, duration), in seconds
    spellings: dict[str, str]  # each trial type as the file first spells it


def find_events(entities: Entities, roots: Sequence[Path]) -> Path | None:
    for root in roots:
        if found := inherited(root, entities, "events", ".tsv"):
            return found[-1]
    return None


def read_events(path: Path, run_seconds: float) -> Events:
    """Rows without a trial type or an onset mark nothing; a missing duration is an instant."""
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
    rows: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for row, name in enumerate(table.text("trial_type") if "trial_type" in table else ["event"] * len(table)):
        if name is not None and np.isnan(onsets[row]):
            log.warning("%s, line %d: an event without an onset is left out.", path, table.lines[row])
        elif name is not None:
            rows.setdefault(name.casefold(), []).append(row)
            spellings.setdefault(name.casefold(), name)
    timings = {name: np.column_stack([onsets[own], durations[own]]) for name, own in rows.items()}
    return Events(path, timings, spellings)


def during(timings: np.ndarray, times: np.ndarray, delay: float, shortest: float) -> np.ndarray:
    """Which of the `times` fall in an event once it is delayed; a brief event lasts `shortest`."""
    starts = timings[:, :1] + delay - 1e-6  # so that rounding cannot move a volume across an edge
    return np.any((times >= starts) & (times < starts + np.maximum(timings[:, 1:], shortest)), axis=0)
