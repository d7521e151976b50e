"""A figure for each finding: the maps that it is about, and every participant's value."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jpji_bids.measures import all_measures
from jpji_bids.outputs.statistics import ContrastRecord
from jpji_bids.report import charts
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import Brain, limits_of
from jpji_bids.report.differences import Difference, carriers, differences, pattern_maps
from jpji_bids.report.figures.maps import SCALE_MM, draw_map, draw_scale, map_height, views_of
from jpji_bids.report.figures.sheet import COLUMN_MM, TALLEST_MM, Sheet, height_of, new_figure, wrapped
from jpji_bids.report.findings import sentence, widespread_sentences
from jpji_bids.report.pages import p_text
from jpji_bids.report.values import axis_title, read_values, value_chart, values_of
from jpji_bids.stats.wording import level_words

ROW_MM, AXIS_MM, SCATTER_MM = 11, 14, 55
GOLDEN, PLASTIC = 0.618, 0.755  # steps of these sizes spread any number of dots evenly


class Map(NamedTuple):
    title: str
    values: np.ndarray
    limits: tuple[float, float]
    unit: str
    scale: str  # the colour bar's title


class Slopes(NamedTuple):
    """The values behind a slope that differs between groups."""

    table: pd.DataFrame  # group, score and value
    x: str  # the axes' titles
    y: str


Chart = charts.Dots | charts.Line | Slopes


def findings(analysis: Analysis, brain: Brain | None) -> Iterator[Sheet]:
    differing = {one.key: one for one in differences(analysis, None)}
    patterns = {found.key: found for found in pattern_maps(analysis, None)}
    for contrast in analysis.statistics.contrasts:
        rows = analysis.significant[analysis.significant["contrast"] == contrast.label]
        values = read_values(analysis, contrast) if len(rows) else None
        for number, tests in rows.groupby("finding"):
            lead = next(tests.itertuples())
            sources = [int(one) for one in (lead.source, lead.other_source) if pd.notna(one)]
            maps = [source_map(analysis, source) for source in sources]
            mapped = tests.loc[(tests["test"] == "map") & tests["source"].isin(sources), "source"]
            keys = (f"{contrast.label}-{source:.0f}" for source in mapped)
            maps += [difference_map(differing[key]) for key in keys if key in differing]
            if all_measures()[str(lead.test)].is_sum:
                keys = (
                    f"{contrast.label}-{source:.0f}"
                    for source in sources or carriers(analysis, contrast)["source"]
                )
                maps += [pattern_map(analysis, patterns[key]) for key in keys if key in patterns]
            chart = value_chart(analysis, contrast, values, lead) or slopes_of(contrast, values, lead)
            title = f"{contrast.name}, corrected p\xa0=\xa0{p_text(lead.p_corrected)}"
            caption = caption_of(analysis, contrast, tests, chart)
            yield Sheet(
                f"finding{number:.0f}{contrast.label[:1].upper()}{contrast.label[1:]}",
                drawn(analysis, brain, maps, chart, title),
                f"{caption} {views_of(brain)}" if brain and maps else caption,
            )


def slopes_of(contrast: ContrastRecord, values: pd.DataFrame | None, test: Any) -> Slopes | None:
    if values is None or "score" not in values:
        return None
    title = axis_title(all_measures()[test.test], test.term)
    table = values_of(values, test).dropna(subset="value")
    groups = [level_words(str(contrast.group_column), str(level)) for level in table["group"]]
    return Slopes(table.assign(group=groups), str(contrast.score), title)


def source_map(analysis: Analysis, source: int) -> Map:
    values = analysis.results.maps[source]
    return Map(f"Source {analysis.titles[source]}", values, limits_of(values), "z", "z")


def difference_map(one: Difference) -> Map:
    alpha = one.contrast.options.alpha
    scale = f"t. Positive: {one.directions[0]}" if one.stat == "t" else "F"
    return Map(
        f"Where its map differs, at corrected p ≤ {alpha:g}", one.corrected, one.limits, one.stat, scale
    )


def pattern_map(analysis: Analysis, found: Difference) -> Map:
    title = f"The difference in source {analysis.titles[found.source]}, not corrected"
    return difference_map(found)._replace(title=title)


def drawn(
    analysis: Analysis, brain: Brain | None, maps: list[Map], chart: Chart | None, title: str
) -> Figure:
    maps = maps if brain or analysis.column_names else []
    titles = [wrapped(one.title, COLUMN_MM - 8) for one in maps]
    heights = [map_height(brain, COLUMN_MM) + SCALE_MM + height_of([own]) for own in titles]
    title = wrapped(title, COLUMN_MM - 6)
    values_mm: float = (
        AXIS_MM + ROW_MM * len(chart.rows) if isinstance(chart, charts.Dots) else SCATTER_MM * bool(chart)
    )
    values_mm += height_of([title]) + 2
    room = max(TALLEST_MM - values_mm, TALLEST_MM / 2)  # many maps are drawn smaller
    heights = [*(own * min(1, room / sum(heights)) for own in heights), values_mm]
    figure = new_figure(COLUMN_MM, sum(heights))
    *parts, last = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat
    for part, one, own_title in zip(parts, maps, titles, strict=True):
        axes = part.subplots()
        draw_map(axes, analysis, brain, one.values, one.limits, own_title, one.unit, size=5)
        if brain:
            draw_scale(axes, one.limits, wrapped(one.scale, COLUMN_MM - 8), signed=one.unit != "F")
        else:
            axes.set_xlabel(wrapped(one.scale, COLUMN_MM - 35))
    last.suptitle(title, size=7)
    if isinstance(chart, charts.Dots):
        draw_dots(last.subplots(), chart)
    elif isinstance(chart, Slopes):
        draw_slopes(last.subplots(), chart)
    elif chart:
        axes = last.subplots()
        axes.plot(*chart.values, "o", markersize=2.5, alpha=0.7, mew=0, color=charts.PALETTE[0])
        axes.set(xlabel=wrapped(chart.x.title, 60), ylabel=wrapped(chart.y.title, 40))
    return figure


def draw_slopes(axes: Axes, chart: Slopes) -> None:
    names = []
    for (name, own), colour in zip(chart.table.groupby("group"), cycle(charts.PALETTE)):
        axes.plot(own["score"], own["value"], "o", markersize=2.5, alpha=0.7, mew=0, color=colour)
        names.append(wrapped(f"{name} (n = {len(own)})", 30))
    axes.set(xlabel=wrapped(chart.x, 60), ylabel=wrapped(chart.y, 40))
    axes.legend(axes.lines, names, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), handletextpad=0)


def draw_dots(axes: Axes, chart: charts.Dots) -> None:
    """Dots that say only yes or no are spread sideways too, and counted."""
    is_binary = set(np.concatenate([row.values for row in chart.rows])) == {0, 1}
    for place, row in enumerate(chart.rows):
        values, steps = np.sort(row.values), np.arange(len(row.values)) + 0.5
        heights, size = place + 0.6 * (GOLDEN * steps % 1 - 0.5), 3 if len(values) < 100 else 2
        if is_binary:
            for answer, count in zip(*np.unique(values, return_counts=True), strict=True):
                axes.text(answer + 0.22, place, str(count), va="center")
            values = values + 0.3 * (PLASTIC * steps % 1 - 0.5)
        else:
            axes.vlines(np.median(values), place - 0.4, place + 0.4, "black", linewidth=1, zorder=1)
        axes.plot(values, heights, "o", markersize=size, alpha=0.7, mew=0, color=row.colour)
    names = [f"{wrapped(row.name, 26)}\n(n = {len(row.values)})" for row in chart.rows]
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel=wrapped(chart.x.title, 55), ylim=(len(names) - 0.4, -0.6))
    if is_binary:
        axes.set(xticks=[0, 1], xlim=(-0.3, 1.45))


def caption_of(analysis: Analysis, contrast: ContrastRecord, tests: pd.DataFrame, chart: Chart | None) -> str:
    lead = next(tests.itertuples())
    about = f" Source {analysis.titles[int(lead.source)]}." if pd.notna(lead.source) else ""
    sentences = [f"{contrast.name}.{about}", sentence(analysis, contrast, lead, lead.source)]
    is_sum = all_measures()[str(lead.test)].is_sum
    if is_sum:
        sentences += widespread_sentences(analysis, contrast, lead)
    sentences += [f"Caution: {caution}." for caution in tests["caution"].dropna().unique()]
    if len(tests) > 1:
        sentences.append(f"The table of findings has all {len(tests)} tests of this finding.")
    if chart and is_sum:
        sentences.append("A dot is a participant's score on the difference that the other participants show.")
    elif chart:
        sentences.append(
            f"A dot is the unadjusted value of a {'visit' if contrast.visits else 'participant'}"
            + ", and a bar, if any, the median" * isinstance(chart, charts.Dots)
            + "."
        )
    if chart and lead.test == "map":
        sentences.append("The peak was chosen for its size, which flatters the difference between the dots.")
    return " ".join(sentences)
