"""A card for each source: its map, its figures, and where it differs."""

from collections import defaultdict
from typing import Any

import numpy as np

from jpji_bids.outputs.stored import read_mixing
from jpji_bids.report import charts
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import Brain
from jpji_bids.report.thumbnails import thumbnail

SHOWN_Z = 2.0
MOST_CLUSTERS = 8
MOST_DIFFERENCES = 80
MOST_VOLUMES = 300  # of a time course


def source_cards(analysis: Analysis, brain: Brain | None) -> list[dict[str, Any]]:
    differences = difference_pictures(analysis, brain) if brain else {}
    strengths, types = analysis.results.matrix("strength"), analysis.types.set_index("source")["spatial_type"]
    listed = analysis.tests[analysis.tests["other_source"].isna() | analysis.tests["finding"].notna()]
    axis, cards = charts.Axis("strength (filled: holds the source)", 0, 1), []
    for row in analysis.shown.itertuples():
        source, values = row.source, analysis.results.maps[row.source]
        limits = limits_of(values)
        cards.append(
            {
                "row": row,
                "picture": brain and brain.picture(values, brain.cuts(values), limits),
                "thumbnail": brain and thumbnail(brain, values, limits),
                "limits": limits,
                "spatial_type": types.get(source),
                "strength": charts.dot_chart(
                    axis, strengths[:, source], analysis.held[:, source], analysis.group_rows
                ),
                "tests": list(
                    listed[(listed["source"] == source) | (listed["other_source"] == source)].itertuples()
                ),
                "features": list(analysis.features[analysis.features["source"] == source].itertuples()),
                "differences": differences.get(source, []),
            }
            | activity_charts(analysis, source)
        )
    return cards


def typical_course(analysis: Analysis, source: int) -> tuple[str, charts.Line]:
    """People's time courses cannot be averaged, so it is that of the holder with the median strength."""
    held, strengths = analysis.held[:, source], analysis.results.matrix("strength")[:, source]
    ranked = [k for k in np.argsort(strengths) if held[k] or not held.any()]
    stored = analysis.cohort.datasets[ranked[len(ranked) // 2]]
    courses = read_mixing(stored.outputs["networks_mixing"], (stored.volumes, len(analysis.results.maps)))
    course = courses[:MOST_VOLUMES, source] / (courses[:, source].std() or 1)
    volumes = list(range(len(course)))
    x, y = charts.axis_for("volume", volumes, from_zero=True, whole=True), charts.axis_for("", course)
    return stored.name, charts.line_chart(x, y, volumes, course.tolist())


def activity_charts(analysis: Analysis, source: int) -> dict[str, Any]:
    own = analysis.results.spectra[analysis.results.spectra["source"] == source]
    if own["power"].isna().all():
        return {"spectrum": None}
    sizes, hertz, shares = (
        analysis.results.matrix("amplitude")[:, source],
        own["frequency"],
        100 * own["power"],
    )
    x, y = charts.axis_for("Hz", hertz, True), charts.axis_for("% of the variance in 0.01 Hz", shares, True)
    axis = charts.axis_for("amplitude (filled: holds the source)", sizes, from_zero=True)
    return {
        "course": typical_course(analysis, source),
        "spectrum": charts.line_chart(x, y, hertz, shares),
        "amplitude": charts.dot_chart(axis, sizes, analysis.held[:, source], analysis.group_rows),
    }


def limits_of(values: np.ndarray) -> tuple[float, float]:
    peak = float(np.abs(values).max())
    return min(SHOWN_Z, peak / 2), peak


def difference_pictures(analysis: Analysis, brain: Brain) -> dict[int, list[dict[str, Any]]]:
    pictures = defaultdict(list)
    found = analysis.significant[analysis.significant["test"] == "map"].head(MOST_DIFFERENCES)
    for contrast in analysis.statistics["Contrasts"]:
        sources = found.loc[found["contrast"] == contrast["Label"], "source"].tolist()
        if not sources:
            continue
        files = analysis.cohort.outputs.of_contrast(contrast["Label"])
        stat = "t" if contrast["DegreesOfFreedom"][0] == 1 else "F"
        maps = analysis.maps_in(files.named(f"stat-{stat}_desc-fwe_statmap"))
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
