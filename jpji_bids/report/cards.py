"""A card for each source: its map, its figures, and where it differs."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from jpji_bids.outputs.stored import read_mixing
from jpji_bids.report import charts
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import Brain, limits_of
from jpji_bids.report.differences import Difference, differences, pattern_maps
from jpji_bids.report.thumbnails import thumbnail

MOST_CLUSTERS = 8
MOST_VOLUMES = 300  # of a time course


def source_cards(analysis: Analysis, brain: Brain | None) -> list[dict[str, Any]]:
    pictures = difference_pictures(analysis, brain, differences(analysis))
    patterns = difference_pictures(analysis, brain, pattern_maps(analysis))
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
                "strongest": analysis.strongest(values),
                "spatial_type": types.get(source),
                "strength": charts.dot_chart(
                    axis, strengths[:, source], analysis.held[:, source], analysis.group_rows
                ),
                "tests": list(
                    listed[(listed["source"] == source) | (listed["other_source"] == source)].itertuples()
                ),
                "features": list(analysis.features[analysis.features["source"] == source].itertuples()),
                "differences": pictures.get(source, []),
                "patterns": patterns.get(source, []),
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


def difference_pictures(
    analysis: Analysis, brain: Brain | None, found: Iterable[Difference]
) -> dict[int, list[dict[str, Any]]]:
    pictures = defaultdict(list)
    for one in found:
        clusters, values = analysis.clusters_of(one.contrast.label, one.source), one.corrected
        pictures[one.source].append(
            {
                **{name: getattr(one, name) for name in ("contrast", "key", "stat", "limits", "directions")},
                "picture": brain
                and brain.picture(values, brain.cuts(values, True), one.limits, smooth=False),
                "strongest": analysis.strongest(values),
                "clusters": list(clusters.head(MOST_CLUSTERS).itertuples()),
                "more": max(0, len(clusters) - MOST_CLUSTERS),
            }
        )
    return pictures
