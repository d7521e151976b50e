"""Figures of who holds what, and of connectivity."""

from collections.abc import Iterator, Sequence
from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Patch

from jpji_bids.files.names import distinct_labels
from jpji_bids.report import connectivity, membership
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.figures.sheet import (
    COLUMN_MM,
    LETTER_MM,
    LINE_MM,
    PAGE_MM,
    TALLEST_MM,
    Sheet,
    height_of,
    new_figure,
    wrapped,
)

MOST_IN_A_COLUMN = 20  # sources of a connectivity matrix; more get the page's width
MOST_DATASETS_IN_A_COLUMN = 60
NAMES_MM = {COLUMN_MM: 35, PAGE_MM: 75}


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), names, linespacing=0.95)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def who_holds_what(analysis: Analysis) -> Iterator[Sheet]:
    """Sorted by group if there are groups. Several figures if the rows do not fit on a page."""
    if not (sources := analysis.featured):
        return
    orders = membership.dataset_orders(analysis)
    sorting = membership.by_group(analysis) or next(iter(orders))
    order = orders[sorting]
    strips = membership.strips_of(analysis, order)
    keys = membership.PRESENCE_KEYS + [key for strip in strips for key in strip.keys]
    width = COLUMN_MM if len(order) <= MOST_DATASETS_IN_A_COLUMN else PAGE_MM
    names = {source: wrapped(analysis.marked_titles[source], width * 0.45) for source in sources}
    words = [wrapped(text, 36) for text, _ in keys]
    row_mm, across = height_of(names.values()) + 0.3, width // 42
    rest_mm = 12 + row_mm * len(strips) + ceil(len(keys) / across) * (height_of(words) + 1)
    pages = ceil(len(sources) * row_mm / (TALLEST_MM - rest_mm))
    for number, some in enumerate((own.tolist() for own in np.array_split(sources, pages)), 1):
        figure = new_figure(width, rest_mm + row_mm * len(some))
        axes = figure.subplots()
        rows = [*(strip.colours for strip in strips), *membership.presence_colours(analysis, some, order)]
        axes.imshow(np.array(rows, np.uint8), aspect="auto", interpolation="none")
        axes.hlines(np.arange(len(rows) - 1) + 0.5, -0.5, len(order) - 0.5, "white", linewidth=0.6)
        axes.axhline(len(strips) - 0.5, color="white", linewidth=2.5 * bool(strips))
        if len(order) <= MOST_DATASETS_IN_A_COLUMN:
            axes.vlines(np.arange(len(order) - 1) + 0.5, -0.5, len(rows) - 0.5, "white", linewidth=0.3)
        name_rows(axes, [*(wrapped(strip.name, 30) for strip in strips), *(names[one] for one in some)])
        axes.set(xticks=[], xlabel=f"{analysis.noun.capitalize()}s (n = {len(order):,})")
        handles = [Patch(facecolor=colour, edgecolor="#888", linewidth=0.3) for _, colour in keys]
        figure.legend(handles, words, loc="outside lower center", ncols=across, handlelength=1.2)
        caption = (
            f"Who holds which source. Each column is a {analysis.noun}, sorted by {sorting}. A darker blue "
            "is a greater strength. To lack a source can also mean to have it far weaker than the others. "
            f"{analysis.featured_note}"
        )
        yield Sheet("membership" if pages == 1 else f"membership{number}", figure, caption.strip())


def mean_connectivity(analysis: Analysis) -> Iterator[Sheet]:
    """Of the kind that was tested: a figure for everybody, and one for each group, on one scale."""
    if not (found := connectivity.connectivity_of(analysis)):
        return
    panels = [panel for panel in found.panels if panel.kind == found.panels[0].kind]
    count = len(found.sources)
    width = COLUMN_MM if count <= MOST_IN_A_COLUMN else PAGE_MM
    names = [wrapped(analysis.titles[source], NAMES_MM[width]) for source in found.sources]
    names_mm = LETTER_MM * max(len(line) for name in names for line in name.split("\n"))
    side_mm = min(TALLEST_MM - 30, max(width - names_mm - 4, count * height_of(names) * 0.9))
    colours = np.array([connectivity.BLUE, connectivity.WHITE, connectivity.RED]) / 255
    scale = ScalarMappable(
        Normalize(-panels[0].limit, panels[0].limit), LinearSegmentedColormap.from_list("r", colours)
    )
    labels = distinct_labels([panel.who for panel in panels], 60)
    for panel in panels:
        title = wrapped(panel.title, width - 10)
        figure = new_figure(width, side_mm + 19 + height_of([title]))
        axes = figure.subplots()
        axes.patch.set(hatch="//////", facecolor="#e4e4e4", edgecolor="#888")  # seen where there is no value
        axes.pcolormesh(
            range(count), range(count), panel.matrix, cmap=scale.cmap, vmin=-panel.limit, vmax=panel.limit
        )
        axes.invert_yaxis()
        if found.marked:
            axes.plot(*np.transpose(sorted(found.marked)), "k*", markersize=5, mec="white", mew=0.3)
        name_rows(axes, names)
        crowded = (width - names_mm) / count < 1.2 * LINE_MM
        axes.set_xticks(range(count), list(map(str, found.sources)), rotation=90 * crowded, size=7 - crowded)
        figure.suptitle(title)
        figure.colorbar(scale, ax=axes, location="bottom", shrink=0.6, aspect=30, pad=0.01, label="mean r")
        name = "connectivity" + labels[panel.who].replace("group", "Group", 1) * (panel is not panels[0])
        yield Sheet(name, figure, f"{panel.title}. {found.caption}")
