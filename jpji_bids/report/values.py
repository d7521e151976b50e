"""The participants' values behind a finding, as a chart."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.outputs.results import read_own_table
from jpji_bids.report import charts
from jpji_bids.report.analysis import Analysis

TITLES = {
    "membership": "holds it (1) or lacks it (0)",
    "strength": "strength",
    "amplitude": "log amplitude",
    "connectivity": "connectivity, Fisher's z",
    "task": "correlation with the task",
    "map": "the map at its peak",
}
MOST_POINTS = 400


def read_values(analysis: Analysis, contrast: dict[str, Any]) -> pd.DataFrame | None:
    """None for format 1, which did not store them."""
    path = analysis.cohort.outputs.of_contrast(contrast["Label"])["values"]
    return read_own_table(path) if analysis.statistics["FormatVersion"] > 1 else None


def value_chart(
    analysis: Analysis, contrast: dict[str, Any], table: pd.DataFrame | None, test: Any
) -> charts.Dots | charts.Line | None:
    if table is None:
        return None
    for column in ("source", "other_source", "test", "term"):
        wanted = getattr(test, column)
        table = table[table[column].isna() if pd.isna(wanted) else table[column] == wanted]
    table = table.dropna(subset="value")
    values, groups = table["value"].to_numpy(), table["group"]
    within = contrast["Kind"] in ("conditions", "interaction")
    title = TITLES[test.test] + ", as a difference" * within
    axis = charts.axis_for(title, np.append(values, 0) if groups.isna().all() else values)
    if groups.notna().any() and not analysis.statistics["Levels"]:
        step, scores = 1 + len(values) // MOST_POINTS, groups.to_numpy(float)
        x = charts.axis_for(analysis.statistics["GroupColumn"], scores)
        return replace(charts.line_chart(x, axis, list(scores[::step]), list(values[::step])), joined=False)
    rows = {name: ((groups == name).to_numpy(), colour) for name, (_, colour) in analysis.group_rows.items()}
    everybody = np.ones(len(values), bool)
    rows = rows if groups.notna().any() else {"participants": (everybody, charts.PALETTE[0])}
    return charts.dot_chart(axis, values, everybody, rows)
