"""Figures of maps: a tile for each source, on one colour scale."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from jpji_bids.report.analysis import MOST_STRONGEST, Analysis
from jpji_bids.report.brain import Brain, limits_of, overlay
from jpji_bids.report.figures.sheet import (
    COLUMN_MM,
    PAGE_MM,
    TALLEST_MM,
    Sheet,
    height_of,
    new_figure,
    wrapped,
)
from jpji_bids.report.pages import number_text
from jpji_bids.report.thumbnails import aspect_of, tile_of

MOST_IN_A_COLUMN = 20  # tiles; more get the page's width
SCALE_MM, BARS_MM = 12, 28


def map_height(brain: Brain | None, width_mm: float) -> float:
    return aspect_of(brain) * width_mm if brain else BARS_MM


def draw_map(
    axes: Axes,
    analysis: Analysis,
    brain: Brain | None,
    values: np.ndarray,
    limits: tuple[float, float],
    title: str,
    unit: str = "z",
    size: int = 3,
) -> None:
    """Without a geometry, a map is shown by bars for its strongest parcels."""
    if not brain:
        names, sizes = zip(*analysis.strongest(values), strict=True)
        axes.barh(range(len(names)), sizes, color=["#be1414" if own > 0 else "#1e46c8" for own in sizes])
        axes.set_yticks(range(len(names)), [shortened(name, 24) for name in names], size=6)
        axes.set(xlabel=unit, ylim=(MOST_STRONGEST - 0.4, -0.6))
        axes.set_title(title, loc="right")
        return
    tile = tile_of(brain, values, limits, size, is_statistic=unit != "z")
    axes.imshow(np.asarray(tile.picture), interpolation="none")
    for x, y, letter in tile.sides:
        axes.text(x, y, letter, color="white", size=6, ha="center", va="top")
    axes.set_axis_off()
    axes.set_title(title)


def shortened(name: str, letters: int) -> str:
    """A parcel's name tells most at its end."""
    return name if len(name) <= letters else f"…{name[1 - letters :]}"


def draw_scale(axes: Any, limits: tuple[float, float], title: str, signed: bool = True) -> None:
    """A colour bar below the `axes`, grey where a map is not drawn."""
    low, high = limits
    values = np.linspace(-high * signed, high, 512)[None]
    colours = np.asarray(overlay(np.full(values.shape, 215), values, limits, 1))[0] / 255
    scale = ScalarMappable(Normalize(-high * signed, high), ListedColormap(colours))
    ticks = {
        sign * size: number_text(sign * size, ".1f") for size in limits for sign in (1, -1)[: 1 + signed]
    }
    if high - low < high / 4:  # the labels would run into each other
        ticks = {tick: text for tick, text in ticks.items() if abs(tick) == high}
    elif signed and low < high / 6:
        ticks = {-high: ticks[-high], 0: f"±{low:.1f}", high: ticks[high]}
    figure = np.ravel(axes)[0].figure
    bar = figure.colorbar(scale, ax=axes, location="bottom", shrink=0.6, aspect=30, pad=0.01, fraction=0.1)
    bar.set_ticks(list(ticks), labels=list(ticks.values()))
    bar.set_label(title, labelpad=1)


def networks(analysis: Analysis, brain: Brain | None) -> Iterator[Sheet]:
    """Several figures if they do not fit on a page."""
    sources, maps = analysis.featured, analysis.results.maps
    if not sources or not (brain or analysis.column_names):
        return
    across, width = (min(2, len(sources)), COLUMN_MM) if len(sources) <= MOST_IN_A_COLUMN else (4, PAGE_MM)
    if not brain:
        across, width = min(3, len(sources)), PAGE_MM if len(sources) > 1 else COLUMN_MM
    titles = {source: wrapped(analysis.marked_titles[source], width / across - 2) for source in sources}
    row_mm = map_height(brain, width / across) + height_of(titles.values()) + 2
    lows, peaks = np.transpose([limits_of(maps[source]) for source in sources])
    limits = float(lows.min()), float(np.median(peaks))
    pages = ceil(len(sources) / (across * ((TALLEST_MM - SCALE_MM) // row_mm)))
    each = across * ceil(len(sources) / pages / across)
    for number, start in enumerate(range(0, len(sources), each), 1):
        some = sources[start : start + each]
        rows = ceil(len(some) / across)
        figure = new_figure(width, rows * row_mm + SCALE_MM)
        grid = figure.subplots(rows, across, squeeze=False)
        for axes in grid.flat[len(some) :]:
            axes.set_axis_off()
        for axes, source in zip(grid.flat, some, strict=False):
            draw_map(axes, analysis, brain, maps[source], limits, titles[source])
        caption = (
            f"The shared sources, by number and name, each with its strongest {analysis.cohort.space.noun}."
        )
        if brain:
            draw_scale(grid, limits, "z")
            caption = (
                f"The shared sources, by number and name, where |z| is at least {limits[0]:.1f}. Colours end "
                f"at {limits[1]:.1f}. {views_of(brain)}"
            )
        caption += f" {analysis.featured_note}"
        yield Sheet("networks" if pages == 1 else f"networks{number}", figure, caption.strip())


def views_of(brain: Brain) -> str:
    slices = "sagittal, coronal and axial slices through their peaks, with the left (L) on the left"
    if not brain.has_cortex:
        return f"Maps are shown in {slices}."
    deep = f", and subcortical ones in {slices}" if brain.sliced.any() else ""
    return f"Maps are shown on the inflated cortex, from the side (above) and the middle (below){deep}."
