"""The picture of who holds what: a row for each source and a column for each dataset."""

from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image
from scipy.cluster.hierarchy import leaves_list, linkage

from jpji_bids.decomposition.subgroups import MOST_IN_A_TREE
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import data_uri
from jpji_bids.report.charts import GREY, PALETTE

LACKING, UNSURE, WEAK, STRONG = np.array([[241, 243, 245], [250, 200, 120], [150, 190, 225], [12, 55, 110]])
CONDITION_COLOURS = ["#882255", "#ddaacc", "#117733", "#aaccaa", "#332288", "#aaaadd", "#999933", "#ddcc77"]
MOST_NAMED = 64


def dataset_orders(analysis: Analysis, held: np.ndarray) -> dict[str, np.ndarray]:
    """By what they are sorted first. Within that, participants who hold the same sources stand together."""
    table = analysis.datasets
    profiles = pd.DataFrame(held.astype(float)).groupby(table["participant_id"], sort=False).mean()
    if 1 < len(profiles) <= MOST_IN_A_TREE:
        alike = profiles.index[leaves_list(linkage(profiles, "ward"))]
    else:
        alike = profiles.sort_values(list(profiles), kind="stable").index
    ranked = table.assign(alike=table["participant_id"].map({name: n for n, name in enumerate(alike)}))
    keys = {"what they hold": ["subgroup", "group", "alike", "condition"]}
    if analysis.statistics["Groups"]:
        keys[f"the column {analysis.statistics['GroupColumn']}"] = ["group", "subgroup", "alike", "condition"]
    keys |= {"scan quality": ["quality"], "name": []}
    return {name: ranked.sort_values(own, kind="stable").index.to_numpy() for name, own in keys.items()}


def stretches(names: list[str], colours: list[str]) -> list[dict[str, Any]]:
    """Neighbouring columns of one name as one bar, in percent."""
    bars, start = [], 0
    for (name, colour), run in groupby(zip(names, colours, strict=True)):
        count = len(list(run))
        bars.append(
            {
                "name": name,
                "colour": colour,
                "left": 100 * start / len(names),
                "width": 100 * count / len(names),
            }
        )
        start += count
    return bars


def group_strip(analysis: Analysis, order: np.ndarray) -> list[dict[str, Any]]:
    values = analysis.datasets["group"].to_numpy()[order]
    if levels := analysis.statistics["Levels"]:
        colours = [PALETTE[levels.index(one) % len(PALETTE)] if one in levels else GREY for one in values]
    else:
        shares = (values - np.nanmin(values)) / (np.nanmax(values) - np.nanmin(values))
        colours = [GREY if np.isnan(share) else f"hsl(28,85%,{92 - 62 * share:.0f}%)" for share in shares]
    return stretches(["n/a" if pd.isna(value) else str(value) for value in values], colours)


def membership_picture(analysis: Analysis) -> dict[str, Any] | None:
    if analysis.shown.empty:
        return None
    columns = analysis.shown["source"].to_numpy()
    orders = dataset_orders(analysis, analysis.results.likely[:, columns])
    return {name: sorted_picture(analysis, columns, order) for name, order in orders.items()}


def sorted_picture(analysis: Analysis, columns: np.ndarray, order: np.ndarray) -> dict[str, Any]:
    matrices = analysis.results.decided, analysis.results.matrix("strength")
    decided, strength = (values[np.ix_(order, columns)].T[..., None] for values in matrices)
    colours = np.select([decided == 1, decided == 0], [WEAK + strength * (STRONG - WEAK), LACKING], UNSURE)
    table, strips = analysis.datasets.iloc[order], {}
    if table["subgroup"].notna().any():
        numbers = table["subgroup"].fillna(0).astype(int).tolist()
        shades = [("#46505a", "#7d8791")[number % 2] if number else "#dde1e5" for number in numbers]
        strips["subgroup"] = stretches([str(number or "") for number in numbers], shades)
    if analysis.statistics["Groups"]:
        # The space keeps a column that is called `condition` or `subgroup` apart from ours.
        strips[analysis.statistics["GroupColumn"] + " "] = group_strip(analysis, order)
    if 1 < len(conditions := sorted(set(table["condition"].dropna()))) <= len(CONDITION_COLOURS):
        colour_of = dict(zip(conditions, CONDITION_COLOURS, strict=False))
        strips["condition"] = stretches(list(table["condition"]), list(table["condition"].map(colour_of)))
    people = table["participant_id"].tolist()
    return {
        "image": data_uri(Image.fromarray(colours.astype(np.uint8)), "png"),
        "columns": len(order),
        "strips": strips,
        "conditions": {bar["name"]: bar["colour"] for bar in strips.get("condition", ())},
        "names": stretches(people, people) if len(set(people)) <= MOST_NAMED else [],
    }
