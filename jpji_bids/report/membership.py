"""The picture of who holds what: a row for each source and a column for each dataset."""

from collections.abc import Sequence
from itertools import cycle, groupby, takewhile
from typing import Any

import numpy as np
import pandas as pd
from PIL.ImageColor import getcolor
from scipy.cluster.hierarchy import leaves_list, linkage

from jpji_bids.decomposition.subgroups import MOST_IN_A_TREE
from jpji_bids.report.charts import GREY
from jpji_bids.report.data import ReportData
from jpji_bids.report.matrices import Matrix, MatrixColumn, MatrixRow
from jpji_bids.report.pages import number_text

Strip = tuple[MatrixRow, list[tuple[str, str]]]  # a row above the sources, and its legend's words and colours

WEAK, STRONG, UNSURE, LACKING = "#96bee1", "#0c376e", "#fac878", "#eceef1"
PRESENCE_KEYS = {"holds, weakly": WEAK, "holds, strongly": STRONG, "undecided": UNSURE, "lacks": LACKING}
CONDITION_COLOURS = ["#661133", "#cc8899", "#114422", "#77aa77", "#553388", "#9988cc", "#555511", "#aaaa66"]
SUBGROUP_COLOURS = ["#46505a", "#7d8791", "#252b31", "#9c8f7c", "#5e5240", "#6f7f6a"]
BY_QUALITY = "scan quality"
MOST_NAMED = 64
SHADES = 16  # of blue; more would only make the page larger


def membership_of(analysis: ReportData) -> dict[str, Any] | None:
    """A matrix for each sorting, and what the page's script says of its cells."""
    if analysis.shown.empty:
        return None
    sources = analysis.shown["source"].tolist()
    orders = _dataset_orders(analysis)
    return {
        "matrices": [_matrix(analysis, sources, sorting, order) for sorting, order in orders.items()],
        "data": {
            "titles": [analysis.titles[source] for source in sources],
            "datasets": _dataset_entries(analysis),
            "orders": [order.tolist() for order in orders.values()],
        },
    }


def membership_for_a_paper(analysis: ReportData) -> Matrix:
    """Sorted by group if there are groups, and without the noise."""
    orders = _dataset_orders(analysis)
    sorting = _by_group(analysis) or next(iter(orders))
    return _matrix(analysis, analysis.featured, sorting, orders[sorting])


def _matrix(analysis: ReportData, sources: Sequence[int], sorting: str, order: np.ndarray) -> Matrix:
    strips = _strips(analysis, order, with_quality=sorting == BY_QUALITY)
    rows = [row for row, _ in strips]
    for source, colours in zip(sources, _presence_colours(analysis, sources, order), strict=True):
        about = analysis.source_rows[source]
        counts = f"{about.n_datasets} · {about.n_undecided} · {about.n_lacking}"
        rows.append(MatrixRow(analysis.marked_title(source), colours, source, note=counts))
    short = _short_names(analysis.cohort.participants)
    people = groupby(analysis.datasets["participant_id"].iloc[order] if len(short) <= MOST_NAMED else ())
    columns = [MatrixColumn(short[person], len(list(run)), person) for person, run in people]
    keys = [*PRESENCE_KEYS.items(), *(key for _, keys in strips for key in keys)]
    return Matrix(sorting, f"Who holds which source, sorted by {sorting}", rows, columns, keys)


def _by_group(analysis: ReportData) -> str | None:
    """What the sorting by the group column is called, if there is one."""
    return f"the column {analysis.statistics.group_column}" if analysis.statistics.groups else None


def _dataset_orders(analysis: ReportData) -> dict[str, np.ndarray]:
    """By what they are sorted first. Within that, participants who hold the same sources stand together."""
    table = analysis.datasets
    held = analysis.results.likely[:, analysis.shown["source"]]
    profiles = pd.DataFrame(held.astype(float)).groupby(table["participant_id"], sort=False).mean()
    if 1 < len(profiles) <= MOST_IN_A_TREE:
        alike = profiles.index[leaves_list(linkage(profiles, "ward"))]
    else:
        alike = profiles.sort_values(list(profiles), kind="stable").index
    ranked = table.assign(alike=table["participant_id"].map({name: n for n, name in enumerate(alike)}))
    keys = {"what they hold": ["subgroup", "group", "alike", "condition"]}
    if name := _by_group(analysis):
        keys[name] = ["group", "subgroup", "alike", "condition"]
    if table["quality"].notna().any():
        keys[BY_QUALITY] = ["quality"]
    keys["name"] = []
    return {name: ranked.sort_values(by, kind="stable").index.to_numpy() for name, by in keys.items()}


def _rgba(colour: str) -> np.ndarray:
    return np.array(getcolor(colour, "RGBA"))


def _blend(shares: np.ndarray, low: str, high: str) -> np.ndarray:
    return _rgba(low) + shares[..., None] * (_rgba(high) - _rgba(low))


def _presence_colours(analysis: ReportData, sources: Sequence[int], order: np.ndarray) -> np.ndarray:
    """Sources x datasets x 4."""
    matrices = analysis.results.decided, analysis.results.matrix("strength")
    decided, strength = (values[np.ix_(order, np.array(sources))].T for values in matrices)
    held = _blend(np.round(SHADES * strength.clip(0, 1)) / SHADES, WEAK, STRONG)
    cases = [decided[..., None] == 1, decided[..., None] == 0]
    return np.select(cases, [held, _rgba(LACKING)], _rgba(UNSURE))


def _level_strip(name: str, levels: pd.Series, colours: dict[Any, str], prefix: str = "") -> Strip:
    """A dataset that has none of the levels is grey."""
    stretches = []
    left = 0.0
    for level, run in groupby(levels):
        width = 100 * len(list(run)) / len(levels)
        if level in colours and width > min(len(str(level)) * 1.5, 25):
            stretches.append((str(level), round(left, 2), round(width, 2)))
        left += width
    keys = [(f"{prefix}{level}", colour) for level, colour in colours.items() if level in set(levels)]
    if not set(levels) <= set(colours):
        keys.append((f"no {name}", GREY))
    cells = np.array([_rgba(colours.get(level, GREY)) for level in levels])
    return MatrixRow(name, cells, texts=stretches, is_strip=True), keys


def _amount_strip(name: str, values: np.ndarray, light: str, dark: str) -> Strip:
    low, high = np.nanquantile(values, [0, 1])
    shades = _blend((values - low) / (high - low or 1), light, dark)
    ends = [number_text(end, ".3g") for end in (low, high)]
    keys = [(f"{name} {ends[0]}", light), (f"{name} {ends[1]}", dark)]
    cells = np.where(np.isnan(shades), _rgba(GREY), shades)
    return MatrixRow(name, cells, note=" to ".join(ends), is_strip=True), keys


def _strips(analysis: ReportData, order: np.ndarray, with_quality: bool) -> list[Strip]:
    table = analysis.datasets.iloc[order]
    column = str(analysis.statistics.group_column)
    strips = []
    if with_quality:
        strips.append(_amount_strip(BY_QUALITY, table["quality"].to_numpy(float), "#f1e6f5", "#54237a"))
    if table["subgroup"].notna().any():
        numbers = table["subgroup"].fillna(0).astype(int)
        shades = dict(zip(range(1, numbers.max() + 1), cycle(SUBGROUP_COLOURS)))
        strips.append(_level_strip("subgroup", numbers, shades, "subgroup "))
    if colours := {level: colour for level, (_, colour) in analysis.groups.items()}:
        strips.append(_level_strip(column, table["group"], colours, f"{column} "))
    elif analysis.statistics.groups:
        strips.append(_amount_strip(column, table["group"].to_numpy(float), "#dff3ea", "#00543d"))
    if 1 < len(conditions := sorted(set(table["condition"].dropna()))) <= len(CONDITION_COLOURS):
        colours = dict(zip(conditions, CONDITION_COLOURS, strict=False))
        strips.append(_level_strip("condition", table["condition"], colours))
    return strips


def _short_names(people: Sequence[str]) -> dict[str, str]:
    """Long names lose the start that they all share, so that what tells them apart is seen."""
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*people, strict=False))
    shared = len("".join(letters[0] for letters in alike).rstrip("0123456789"))
    is_long = len(people) > 1 and max(map(len, people)) > len("sub-0123456789")
    return {name: f"…{name[shared:]}" if is_long and shared > len("sub-") else name for name in people}


def _dataset_entries(analysis: ReportData) -> list[dict[str, str]]:
    """What the page's script says of each dataset. `presence` has an initial for each row."""
    presence = analysis.results.matrix("presence", object)[:, analysis.shown["source"]].astype("U1")
    column = analysis.statistics.group_column
    entries = []
    for row, initials in zip(analysis.datasets.itertuples(), presence, strict=True):
        facts = {f"{column} {row.group}": row.group, f"quality {row.quality:.2f}": row.quality}
        about = ", ".join(text for text, value in facts.items() if pd.notna(value))
        name = row.participant_id if analysis.noun == "participant" else row.dataset
        entry = {"name": name, "person": row.participant_id, "about": f" ({about})" if about else ""}
        entries.append(entry | {"presence": "".join(initials)})
    return entries
