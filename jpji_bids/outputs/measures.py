"""The table of every dataset's measures, and the states of connectivity."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids.files.names import sidecar_of
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.columns import COLUMNS
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.records import FORMAT_VERSION, Record
from jpji_bids.outputs.results import read_own_table

STATES, DYNAMICS = "desc-jpji_states.tsv", "desc-jpji_dynamics.json"
STATE_COLUMNS = {
    "state": "The state of connectivity, from 1 for the commonest.",
    "correlation": "The two sources' mean correlation in the state's windows, through Fisher's z.",
}


@dataclass(frozen=True, kw_only=True)
class DynamicsRecord(Record):
    format_version: int = FORMAT_VERSION
    window_seconds: float
    is_number_given: bool
    shares: list[float]  # of the windows, in each state
    tried: list[int]  # numbers of states
    explained: list[float]  # by each of those: the share of the windows' variance
    separation: float  # the variance between the states
    stationary: list[float]  # the same in each stationary cohort
    p: float


def write_measures(
    outputs: Outputs, datasets: pd.DataFrame, columns: Mapping[str, np.ndarray], meanings: Mapping[str, str]
) -> None:
    """`columns` have a value for each row of `datasets`."""
    table = datasets[["dataset", "participant_id", "condition"]].join(pd.DataFrame(columns))
    with transaction() as files:
        files.table(outputs["measures"], table, COLUMNS | dict(meanings))


def write_states(outputs: Outputs, found: tuple[pd.DataFrame, DynamicsRecord] | None) -> None:
    table, record = outputs.named(STATES), outputs.named(DYNAMICS)
    with transaction() as files:
        files.obsolete += [table, sidecar_of(table), record]
        if found:
            files.table(table, found[0], COLUMNS | STATE_COLUMNS)
            files.json(record, found[1].as_json())


def read_states(outputs: Outputs) -> tuple[pd.DataFrame, DynamicsRecord] | None:
    if not outputs.named(DYNAMICS).exists():
        return None
    record = DynamicsRecord.read(outputs.named(DYNAMICS), "run the group level again with --dynamics")
    return read_own_table(outputs.named(STATES)), record
