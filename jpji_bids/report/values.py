"""The participants' values behind a finding, as a chart."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.measures import all_measures
from jpji_bids.measures.definition import Measure
from jpji_bids.outputs.results import read_own_table
from jpji_bids.outputs.statistics import QUESTION_COLUMNS, ContrastRecord
from jpji_bids.report import charts
from jpji_bids.report.analysis import Analysis
from jpji_bids.stats.wording import level_words

LONGEST_TERM = 25  # characters that fit under a chart; the finding's sentence has the whole term


def read_values(analysis: Analysis, contrast: ContrastRecord) -> pd.DataFrame | None:
    """None for format 1, which did not store them."""
    path = analysis.cohort.outputs.of_contrast(contrast.label)["values"]
    return read_own_table(path) if analysis.statistics.format_version > 1 else None


def values_of(table: pd.DataFrame, test: Any) -> pd.DataFrame:
    """The rows that belong to one row of the tests table."""
    for column in QUESTION_COLUMNS:
        wanted = getattr(test, column)
        table = table[table[column].isna() if pd.isna(wanted) else table[column] == wanted]
    return table


def axis_title(measure: Measure, term: str | None) -> str:
    title = measure.axis or measure.name
    if "{term}" in title or pd.isna(term):
        return title.replace("{term}", str(term))
    return f"{title} ({term})" if len(str(term)) <= LONGEST_TERM else title


def value_chart(
    analysis: Analysis, contrast: ContrastRecord, table: pd.DataFrame | None, test: Any
) -> charts.Dots | charts.Line | None:
    """Dots for each group or cell; a scatter plot for a slope; none for slopes that differ between groups."""
    if table is None or "score" in table:
        return None
    table = values_of(table, test).dropna(subset="value")
    values, groups, measure = table["value"].to_numpy(), table["group"], all_measures()[test.test]
    title = axis_title(measure, test.term)
    if contrast.kind in ("conditions", "interaction") and contrast.conditions and not measure.is_sum:
        title += ", as a difference"
    axis = charts.axis_for(title, np.append(values, 0) if groups.isna().all() else values)
    everybody = np.ones(len(values), bool)
    if groups.isna().all():
        return charts.dot_chart(axis, values, everybody, {"participants": (everybody, charts.PALETTE[0])})
    column, record = str(contrast.group_column), analysis.statistics
    levels = list(contrast.group_sizes) or (None if contrast.score else record.levels)
    if measure.is_sum and contrast.visits:  # a score is a person's, so the cells have no sessions
        is_amount = contrast.score and pd.to_numeric(groups, errors="coerce").notna().all()
        levels = None if is_amount else sorted(groups.unique())
    if not levels:
        scores = groups.to_numpy(float)
        x = charts.axis_for(column, scores)
        return replace(charts.line_chart(x, axis, list(scores), list(values)), joined=False)
    # A group has the colour that it has elsewhere in the report.
    order = record.levels if record.levels and set(levels) <= set(record.levels) else levels
    colours = {level: charts.PALETTE[n % len(charts.PALETTE)] for n, level in enumerate(order)}
    rows = {level_words(column, level): ((groups == level).to_numpy(), colours[level]) for level in levels}
    return charts.dot_chart(axis, values, everybody, rows)
