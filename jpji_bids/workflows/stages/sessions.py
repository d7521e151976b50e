"""When each dataset was taken: its session, task and condition."""

import logging
import re
from collections.abc import Sequence

import pandas as pd

from jpji_bids.errors import BadData, listed
from jpji_bids.files.names import loose_label
from jpji_bids.inputs.column_types import YEARS_PER_UNIT
from jpji_bids.outputs.cohort import Cohort

log = logging.getLogger(__name__)


def occasions_of(cohort: Cohort) -> pd.DataFrame:
    """A row for each dataset. One that joins several sessions or tasks has none."""
    datasets = cohort.datasets
    people = pd.Series([dataset.participant for dataset in datasets])
    sessions = pd.Series(
        [(label := dataset.entities.get("ses")) and f"ses-{label}" for dataset in datasets], dtype=object
    )
    return pd.DataFrame(
        {
            "session": in_one_spelling(sessions.fillna(""), people, []).where(sessions.notna()),
            "task": [dataset.entities.get("task") for dataset in datasets],
            "condition": cohort.conditions if datasets[0].condition is not None else None,
        },
        dtype=object,
    )


def amounts_in_labels(labels: Sequence[str], column: str) -> dict[str, float]:
    """The number in each label. Labels with several units of time, as 6mo and 3yr, give years."""
    parts = {
        label: re.fullmatch(r"(\D*)(\d+)(\D*)", label.removeprefix("ses-").casefold()) for label in labels
    }
    numbers = {label: float(match[2]) for label, match in parts.items() if match}
    units = {label: (match[1] + match[3]).removesuffix("s") for label, match in parts.items() if match}
    # Zero is zero in any unit.
    distinct = {unit for label, unit in units.items() if numbers[label]}
    if len(numbers) == len(labels) and len(distinct) < 2:
        return numbers
    if len(numbers) == len(labels) and distinct <= YEARS_PER_UNIT.keys():
        log.info("As an amount, %s is in years.", column)
        return {label: number * YEARS_PER_UNIT.get(units[label], 0) for label, number in numbers.items()}
    raise BadData(
        f"{column} cannot be an amount: {listed(labels)} are not each a single number on one scale. Write "
        "the times in a column of sessions.tsv, and name that."
    )


def in_one_spelling(conditions: pd.Series, people: pd.Series, named: Sequence[str]) -> pd.Series:
    """One site's ses-1 is another's ses-01, unless somebody has both. --contrast may use either."""
    conditions, named = conditions.copy(), [word.casefold() for word in named]
    for _, alike in conditions.groupby(conditions.map(loose_label)):
        if alike.nunique() > 1 and alike.groupby(people).nunique().max() == 1:
            spellings = sorted(
                alike.value_counts().index, key=lambda spelling: spelling.casefold() not in named
            )
            log.warning("%s is taken to be %s.", listed(spellings[1:]), spellings[0])
            conditions[alike.index] = spellings[0]
    return conditions
