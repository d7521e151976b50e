"""What a source is called: by the atlas's network that holds most of it, else by where it lies.

A map with two signs is called after both, as in "left motor versus right motor". The positive part is first.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids.networks.landmarks import DEEP
from jpji_bids.networks.noise import NOISE, UNCLEAR

FLOOR = 1.5  # z; a map is named by what rises above it, squared so that the background counts little
ONE_SIDED = 0.6  # 80% on one side
MIDLINE_MM = 8.0
LEAST_COVERED = 0.25  # of a map, by the atlas
WORTH_LISTING = 0.1
TWO_SIGNED = 0.2  # the lighter tail's weight over the heavier one's; most networks have under 0.05
VERSUS = " versus "
SIDE = re.compile(r"^(left|right|lh|rh|l|r)[ _-]+(?=.)|(?<=.)[ _-]+(left|right|lh|rh|l|r)$", re.IGNORECASE)


@dataclass(frozen=True)
class ColumnAnatomy:
    """What is known of each column. The names are empty where nothing is."""

    networks: pd.Categorical  # by the atlas
    regions: pd.Categorical  # by landmarks
    sides: np.ndarray  # from -1, left, to 1


def column_anatomy(networks: np.ndarray, regions: np.ndarray, sides: np.ndarray) -> ColumnAnatomy:
    """A source's side is measured, so the two halves of an atlas's network are one."""
    halves = pd.Series(networks, dtype="category")
    if not sides.any():  # no places are known, so the names must tell
        sides = halves.map(_named_side, na_action=None).to_numpy(float)
    whole = halves.map(lambda name: SIDE.sub("", name), na_action=None)
    return ColumnAnatomy(pd.Categorical(whole), pd.Categorical(regions), sides)


def _named_side(name: str) -> int:
    match = SIDE.search(name)
    return 0 if match is None else -1 if (match[1] or match[2])[0] in "lL" else 1


def laterality(positions: np.ndarray) -> np.ndarray:
    return np.tanh(positions[:, 0] / MIDLINE_MM)


def shares_by(names: pd.Categorical, weights: np.ndarray) -> pd.Series:
    """The largest first."""
    shares = pd.Series(np.bincount(names.codes, weights, len(names.categories)), names.categories)
    return shares[(shares.index != "") & (shares > 0)].sort_values(ascending=False, kind="stable")


def main_parts(shares: pd.Series) -> str:
    """The second is named too if it is more than half as large as the first."""
    return " and ".join(shares.index[shares > shares.iloc[0] / 2][:2])


def network_of(label: str) -> str:
    """The network in which a source is positive, without its side."""
    return re.sub("^(left|right) ", "", label.partition(VERSUS)[0])


def naming_weights(values: np.ndarray) -> list[np.ndarray]:
    """What counts of a z-scored map: the peaks of its heavier tail, or of both if the other is heavy too.

    Of two, the positive tail is first. Each one's weights sum to 1.
    """
    floor = min(FLOOR, np.abs(values).max() / 2)
    tails = [np.maximum(sign * values - floor, 0) ** 2 for sign in (1, -1)]
    heaviest = max(tail.sum() for tail in tails)
    return [tail / tail.sum() for tail in tails if tail.sum() > TWO_SIGNED * heaviest] or tails[:1]


def named_peaks(values: np.ndarray, sides: np.ndarray) -> list[int]:
    """For each part of a source's name, its highest column on the side that the name gives."""
    peaks = []
    for weights in naming_weights(values):
        lean = weights @ sides
        peaks.append(int(np.argmax(weights * (sides * lean > 0) if abs(lean) >= ONE_SIDED else weights)))
    return peaks


def name_of(values: np.ndarray, places: ColumnAnatomy) -> tuple[str | None, str | None, str]:
    """Of a z-scored map: its label and its location, where they can be told, and the evidence."""
    parts = [_name_of_part(weights, places) for weights in naming_weights(values)]
    labels, locations, evidence = zip(*parts, strict=True)
    if len(parts) == 1 or not any(labels):
        return parts[0]
    signed = (
        text.replace("the map", f"the {sign} part")
        for text, sign in zip(evidence, ("positive", "negative"), strict=True)
    )
    return _opposed(*labels), _opposed(*locations), ". ".join(filter(None, signed))


def _opposed(positive: str | None, negative: str | None) -> str | None:
    if positive == negative:
        return positive and f"{positive}{VERSUS}another part of it"
    return VERSUS.join(part or "an unnamed place" for part in (positive, negative))


def _name_of_part(weights: np.ndarray, places: ColumnAnatomy) -> tuple[str | None, str | None, str]:
    lean = float(weights @ places.sides)
    side = "" if abs(lean) < ONE_SIDED else "left " if lean < 0 else "right "
    networks, regions = shares_by(places.networks, weights), shares_by(places.regions, weights)
    location = side + main_parts(regions) if len(regions) else None
    deep = shares_by(places.regions, weights * (places.networks == "")).filter(DEEP)
    if deep.sum() > 0.5:
        shares, where = deep.sort_values(ascending=False), "Of the map"
    elif networks.sum() >= LEAST_COVERED:
        shares, where = networks / networks.sum(), "Of the map within the atlas"
    elif len(regions):
        shares, where = regions, "Of the map"
    else:
        return None, None, ""
    parts = ", ".join(
        f"{share:.0%} {name}" for name, share in shares.head(3).items() if share >= WORTH_LISTING
    )
    return side + main_parts(shares), location, f"{where}: {parts or 'no part stands out'}"


def label_source_maps(
    maps: np.ndarray, places: ColumnAnatomy, noise: pd.DataFrame, peaks: list[str]
) -> pd.DataFrame:
    """`peaks` describe the sources of which nothing else can be said.

    `name` is the label that a source would have if it were no noise.
    """
    rows = []
    for values, doubt, peak in zip(maps, noise.itertuples(), peaks, strict=True):
        label, location, evidence = name_of(values, places)
        name = label or peak
        if doubt.score >= NOISE:
            label, kind, evidence = doubt.label, "noise", doubt.evidence
        elif label is None:
            label, kind, evidence = peak, "unclear", "No anatomy is known for this space and mask"
        elif doubt.score >= UNCLEAR:
            kind, evidence = "unclear", f"{evidence}. But {doubt.evidence}"
        else:
            kind = "network"
        rows.append([label, kind, location or peak, doubt.score, evidence, name])
    return pd.DataFrame(rows, columns=["label", "kind", "location", "noise_score", "evidence", "name"])


def overruled(table: pd.DataFrame, names: Mapping[int, str], kinds: Mapping[int, str]) -> pd.DataFrame:
    """A table as above, with the user's names and kinds. What repeats the app's answer overrules nothing."""
    table = table.assign(overruled=None).astype({"evidence": object})
    for source, row in table.loc[sorted({*names, *kinds})].iterrows():
        kind = kinds.get(source, row["kind"])
        # A source that is no longer noise does not keep "vessels" as its name.
        automatic = row["name"] if row["kind"] == "noise" != kind else row["label"]
        label = automatic if names.get(source, automatic) == row["label"] else names.get(source, automatic)
        if changed := ["label"] * (label != automatic) + ["kind"] * (kind != row["kind"]):
            evidence = (
                f"Overruled with --labels. The app said {row['label']} ({row['kind']}). {row['evidence']}"
            )
            table.loc[source, ["label", "kind", "evidence"]] = label, kind, evidence
            table.loc[source, "overruled"] = ", ".join(changed)
    return table.drop(columns="name")
