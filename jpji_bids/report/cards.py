"""A card for each source: its map, its figures, and where it differs."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.report import charts
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import Brain
from jpji_bids.report.membership import MOST_ROWS
from jpji_bids.spaces import open_image

SHOWN_Z = 2.0
MOST_CLUSTERS = 8
MOST_MEANS = 150  # pictures in all; beyond that, the files have them
MOST_DIFFERENCES = 80


def source_cards(analysis: Analysis) -> list[dict[str, Any]]:
    sources, cohort = analysis.sources.head(MOST_ROWS), analysis.cohort
    if sources.empty:
        return []
    brain = Brain(cohort.space, cohort.entities.get("space"))
    cuts = {source: brain.cuts(analysis.results.maps[source]) for source in sources["source"]}
    differences, means = difference_pictures(analysis, brain), mean_pictures(analysis, brain, cuts)
    strengths, types = analysis.results.matrix("strength"), analysis.types.set_index("source")["spatial_type"]
    cards, rank = [], {source: n for n, source in enumerate(analysis.found_sources)}
    listed = analysis.tests[analysis.tests["other_source"].isna() | analysis.tests["finding"].notna()]
    # Findings come first, and likely artefacts last.
    for row in sorted(
        sources.itertuples(), key=lambda row: (rank.get(row.source, np.inf), pd.notna(row.flags))
    ):
        source, limits = row.source, limits_of(analysis.results.maps[row.source])
        axis = charts.Axis("strength (filled: holds the source)", 0, 1)
        cards.append(
            {
                "row": row,
                "picture": brain.picture(analysis.results.maps[source], cuts[source], limits),
                "limits": limits,
                "spatial_type": types.get(source),
                "strength": charts.dot_chart(
                    axis, strengths[:, source], analysis.held[:, source], analysis.group_rows
                ),
                "tests": list(
                    listed[(listed["source"] == source) | (listed["other_source"] == source)].itertuples()
                ),
                "features": list(analysis.features[analysis.features["source"] == source].itertuples()),
                "differences": differences[source],
                "means": means[source],
            }
            | activity_charts(analysis, source)
        )
    return cards


def activity_charts(analysis: Analysis, source: int) -> dict[str, Any]:
    own = analysis.results.spectra[analysis.results.spectra["source"] == source]
    if own.empty:
        return {"spectrum": None}
    sizes, hertz, shares = (
        analysis.results.matrix("amplitude")[:, source],
        own["frequency"],
        100 * own["power"],
    )
    x, y = charts.axis_for("Hz", hertz, True), charts.axis_for("% of the variance in 0.01 Hz", shares, True)
    axis = charts.axis_for("amplitude (filled: holds the source)", sizes, from_zero=True)
    return {
        "spectrum": charts.line_chart(x, y, hertz, shares),
        "amplitude": charts.dot_chart(axis, sizes, analysis.held[:, source], analysis.group_rows),
    }


def limits_of(values: np.ndarray) -> tuple[float, float]:
    peak = float(np.abs(values).max())
    return min(SHOWN_Z, peak / 2), peak


def maps_in(path: Path, analysis: Analysis) -> np.ndarray:
    return analysis.cohort.space.read(open_image(path))


def difference_pictures(analysis: Analysis, brain: Brain) -> dict[int, list[dict[str, Any]]]:
    pictures = defaultdict(list)
    found = analysis.significant[analysis.significant["test"] == "map"].head(MOST_DIFFERENCES)
    for contrast in analysis.statistics["Contrasts"]:
        sources = found.loc[found["contrast"] == contrast["Label"], "source"].tolist()
        if not sources:
            continue
        files = analysis.cohort.outputs.of_contrast(contrast["Label"])
        stat = "t" if contrast["DegreesOfFreedom"][0] == 1 else "F"
        maps = maps_in(files.named(f"stat-{stat}_desc-fwe_statmap"), analysis)
        clusters = analysis.clusters[contrast["Label"]]
        for source in (source for source in sources if maps[source].any()):
            sizes, own = np.abs(maps[source][maps[source] != 0]), clusters[clusters["source"] == source]
            limits = float(sizes.min()), float(sizes.max())
            pictures[source].append(
                {
                    "contrast": contrast,
                    "stat": stat,
                    "limits": limits,
                    "picture": brain.picture(maps[source], brain.cuts(maps[source]), limits, smooth=False),
                    "clusters": list(own.head(MOST_CLUSTERS).itertuples()),
                    "more": max(0, len(own) - MOST_CLUSTERS),
                }
            )
    return pictures


def mean_pictures(analysis: Analysis, brain: Brain, cuts: dict[int, list]) -> dict[int, dict[str, str]]:
    pictures: dict[int, dict[str, str]] = defaultdict(dict)
    groups = analysis.statistics["MeanMaps"]
    for name, file in groups.items() if len(groups) > 1 else ():
        maps = maps_in(analysis.cohort.outputs.folder / file, analysis)
        for source in list(cuts)[: MOST_MEANS // len(groups)]:
            limits = 0.0, limits_of(analysis.results.maps[source])[1]
            shown = np.where(np.abs(maps[source]) >= SHOWN_Z / 4, maps[source], 0)
            pictures[source][name] = brain.picture(shown, cuts[source], limits, smooth=False)
    return pictures
