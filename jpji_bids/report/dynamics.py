"""The states of connectivity, and whether they are more than stationary data would give."""

from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from jpji_bids.networks.dynamics import STEPS_IN_A_WINDOW
from jpji_bids.outputs.measures import DynamicsRecord, read_states
from jpji_bids.report import charts
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import data_uri
from jpji_bids.report.connectivity import BLUE, RED, WHITE

BLUE_WHITE_RED = np.array([BLUE, WHITE, RED])
GREY = 200
SIGNIFICANT = 0.05


def dynamics_section(analysis: Analysis) -> dict[str, Any] | None:
    if not (found := read_states(analysis.cohort.outputs)):
        return None
    table, record = found
    used = {*table["source"], *table["other_source"]}
    sources = [
        source for source in dict.fromkeys([*analysis.shown["source"], *sorted(used)]) if source in used
    ]
    limit, curve = max(float(table["correlation"].abs().max()), 0.1), None
    if len(record.tried) > 1:
        percent = [100 * share for share in record.explained]
        x = charts.axis_for("states", record.tried, from_zero=True, whole=True)
        y = charts.axis_for("variance explained, %", percent, from_zero=True)
        curve = charts.line_chart(x, y, record.tried, percent, len(record.shares))
    return {
        "record": record,
        "sources": sources,
        "limit": limit,
        "pictures": [picture(pairs, sources, limit) for _, pairs in table.groupby("state")],
        "exceeds": record.p <= SIGNIFICANT,
        "ratio": record.separation / max(float(np.mean(record.stationary)), 1e-30),
        "curve": curve,
    }


def picture(pairs: pd.DataFrame, sources: list[int], limit: float) -> str:
    """A pixel for each pair."""
    half = pairs.pivot(index="source", columns="other_source", values="correlation")
    half = half.reindex(index=sources, columns=sources)
    matrix = half.fillna(half.T).to_numpy()
    colours = np.stack([np.interp(matrix, [-limit, 0, limit], channel) for channel in BLUE_WHITE_RED.T], -1)
    return data_uri(Image.fromarray(np.nan_to_num(colours, nan=GREY).astype(np.uint8)), "png")


def dynamics_text(analysis: Analysis) -> list[str]:
    """Its paragraph of the methods."""
    found = read_states(analysis.cohort.outputs)
    return sentences_of(found[1]) if found else []


def sentences_of(record: DynamicsRecord) -> list[str]:
    seconds = record.window_seconds
    number = "as was asked" if record.is_number_given else "the elbow of the variance explained"
    return [
        f"Dynamic connectivity was Fisher's z of the correlations in tapered windows of {seconds:g} s, in "
        f"steps of about {seconds / STEPS_IN_A_WINDOW:.0f} s within each run (Allen et al., 2014).",
        f"Among the tested sources, k-means gave {len(record.shares)} states, {number}.",
        "The variance between the states was compared with that in "
        f"{len(record.stationary)} phase-randomised cohorts, which keep each run's covariance and spectra "
        "(Prichard and Theiler, 1994).",
    ]


REFERENCES = {
    "Allen et al., 2014": "Tracking whole-brain connectivity dynamics in the resting state. "
    "Cerebral Cortex 24.",
    "Prichard and Theiler, 1994": "Generating surrogate data for time series with several simultaneously "
    "measured variables. Physical Review Letters 73.",
}
