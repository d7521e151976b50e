"""When each dataset was taken: its session, task and condition."""

import logging
from collections.abc import Sequence

import pandas as pd

from jpji_bids.errors import listed
from jpji_bids.files.names import loose_label
from jpji_bids.outputs.cohort import Cohort

log = logging.getLogger(__name__)


def occasions_of(cohort: Cohort) -> pd.DataFrame:
    """A row for each dataset. One that joins several sessions or tasks has none."""
    datasets = cohort.datasets
    people = pd.Series([one.participant for one in datasets])
    sessions = pd.Series(
        [(label := one.entities.get("ses")) and f"ses-{label}" for one in datasets], dtype=object
    )
    return pd.DataFrame(
        {
            "session": in_one_spelling(sessions.fillna(""), people, []).where(sessions.notna()),
            "task": [one.entities.get("task") for one in datasets],
            "condition": cohort.conditions if datasets[0].condition is not None else None,
        },
        dtype=object,
    )


def in_one_spelling(conditions: pd.Series, people: pd.Series, named: Sequence[str]) -> pd.Series:
    """One site's ses-1 is another's ses-01, unless somebody has both. --contrast may use either."""
    conditions, named = conditions.copy(), [word.casefold() for word in named]
    for _, alike in conditions.groupby(conditions.map(loose_label)):
        if alike.nunique() > 1 and alike.groupby(people).nunique().max() == 1:
            spellings = sorted(alike.value_counts().index, key=lambda one: one.casefold() not in named)
            log.warning("%s is taken to be %s.", listed(spellings[1:]), spellings[0])
            conditions[alike.index] = spellings[0]
    return conditions
