"""What the pages show of the scans: a person's alignment and carpet plot, and the study's measures."""

import base64
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from jpji_bids.outputs.results import read_matrix
from jpji_bids.outputs.scan_files import TRACES
from jpji_bids.outputs.stored import Stored
from jpji_bids.quality.measures import FLAGS, MEASURES
from jpji_bids.report import charts
from jpji_bids.report.brain import Brain, data_uri, side_by_side
from jpji_bids.spaces import open_image

WHITE = 1.7  # times the median brightness
TISSUE = 100  # the template's grey level between fluid and tissue
OUTLINE = 255, 70, 50
TITLES = {name: measure.title for name, measure in MEASURES.items() if measure.title}
TRACE_TITLES = {"dvars": "DVARS, %", "global_signal": "Global signal, %"}


def alignment_picture(stored: Stored, brain: Brain) -> str | None:
    """A volume's mean image in grey, under the template's outline if the space is like MNI's."""
    if not stored.scan_measures or not brain.space.all_tissues:
        return None
    mean = brain.space.read(open_image(stored.outputs["scan_images"]))[0]
    if not mean.any():
        return None
    cuts, panels = brain.even_cuts(), []
    sampler = brain.space.sampler(np.clip(255 * mean / WHITE, 0, 255), smooth=False)
    for points in (brain.plane(*cut) for cut in cuts):
        panel = np.repeat(sampler(points).astype(np.uint8)[..., None], 3, axis=2)
        if brain.has_template:
            inside = brain.background(points) > TISSUE
            panel[(inside != np.roll(inside, 1, 0)) | (inside != np.roll(inside, 1, 1))] = OUTLINE
        panels.append(Image.fromarray(panel))
    return data_uri(side_by_side(panels, cuts), "jpeg")


def carpet_plot(stored: Stored) -> dict[str, Any] | None:
    """The carpet, and the traces that are drawn above it as heights from 0 to 100."""
    if not stored.scan_measures:
        return None
    columns = dict(zip(TRACES, read_matrix(stored.outputs["scan_traces"]).T, strict=True))
    traces = []
    for name, title in TRACE_TITLES.items():
        volumes = np.flatnonzero(np.isfinite(columns[name]))
        if len(values := columns[name][volumes]):
            heights = 100 * (values.max() - values) / (np.ptp(values) or 1)
            points = " ".join(
                f"{x + 0.5},{y:.0f}" for x, y in zip(volumes.tolist(), heights.tolist(), strict=True)
            )
            traces.append({"title": title, "low": values.min(), "high": values.max(), "points": points})
    content = base64.b64encode(stored.outputs["scan_carpet"].read_bytes()).decode()
    return {"image": f"data:image/png;base64,{content}", "traces": traces}


def own_measures(values: Any) -> dict[str, float]:
    """By title, those that a dataset's record or row has."""
    return {title: values[name] for name, title in TITLES.items() if pd.notna(values.get(name))}


def flag_meanings(flags: str | float) -> list[str]:
    """Of those among a dataset's flags that mark it as an outlier."""
    return [f"{flag}: {FLAGS[flag]}" for flag in str(flags).split(", ") if flag in FLAGS]


def measure_charts(
    table: pd.DataFrame, rows: dict[str, tuple[np.ndarray, str]]
) -> dict[str, charts.Dots | None]:
    """By title; None for a measure that no dataset has. Outliers are drawn hollow."""
    found: dict[str, charts.Dots | None] = {}
    for name, title in TITLES.items():
        values, found[title] = table[name].to_numpy(float), None
        if np.isfinite(values).any():
            flagged = table["flags"].fillna("").astype(str).str.contains(rf"\b{MEASURES[name].flag}\b")
            axis = charts.axis_for(title, values[np.isfinite(values)])
            found[title] = charts.dot_chart(axis, values, ~flagged.to_numpy(bool), rows)
    return found
