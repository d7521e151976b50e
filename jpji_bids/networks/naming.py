"""What a source is called: by the atlas's network that holds most of it, else by where it lies.

A map with two signs is called after both, as in "left motor versus right motor". The positive part is first.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids.networks.landmarks import DEEP
from jpji_bids.networks.noise import NOISE_SCORE, UNCLEAR_SCORE

NAMING_Z = 1.5  # a map is named by what rises above it, squared so that the background counts little
ONE_SIDED = 0.6  # a laterality index: 80% on one side
MIDLINE_MM = 8.0
LEAST_COVERED = 0.25  # of a map, by the atlas
WORTH_LISTING = 0.1
TWO_SIGNED = 0.2  # the lighter tail's weight over the heavier one's; most networks have under 0.05
VERSUS = " versus "
SIDE = re.compile(r"^(left|right|lh|rh|l|r)[ _-]+(?=.)|(?<=.)[ _-]+(left|right|lh|rh|l|r)$", re.IGNORECASE)


@dataclass(frozen=True)
class ColumnAnatomy:
    """What is known of each voxel, vertex or parcel. The names are empty where nothing is."""

    networks: pd.Categorical  # by the atlas
    regions: pd.Categorical  # by landmarks
    sides: np.ndarray  # from -1, left, to 1


def column_anatomy(networks: np.ndarray, regions: np.ndarray, sides: np.ndarray) -> ColumnAnatomy:
    """A source's side is measured, so the two halves of an atlas's network are one."""
    halves = pd.Series(networks, dtype="category")
    if not sides.any():  # no positions are known, so the names must tell
        sides = halves.map(_named_side, na_action=None).to_numpy(float)
    whole = halves.map(lambda name: SIDE.sub("", name), na_action=None)
    return ColumnAnatomy(pd.Categorical(whole), pd.Categorical(regions), sides)


def _named_side(name: str) -> int:
    match = SIDE.search(name)
    return {"l": -1, "r": 1}[(match[1] or match[2])[0].lower()] if match else 0


def laterality(positions: np.ndarray) -> np.ndarray:
    """From columns x 3 in mm: -1 on the left and 1 on the right, with a soft step at the midline."""
    return np.tanh(positions[:, 0] / MIDLINE_MM)


def network_of(label: str) -> str:
    """The network in which a source is positive, without its side."""
    return re.sub("^(left|right) ", "", label.partition(VERSUS)[0])


def label_source_maps(
    maps: np.ndarray, anatomy: ColumnAnatomy, noise: pd.DataFrame, peaks: list[str]
) -> pd.DataFrame:
    """A row for each of the z-scored sources x columns. `peaks` describe those without any anatomy.

    `name` is the label that a source would have if it were no noise.
    """
    rows = []
    for values, scored, peak in zip(maps, noise.itertuples(), peaks, strict=True):
        name, location, evidence = _name_map(values, anatomy)
        row = {"label": name or peak, "kind": "network", "location": location or peak, "evidence": evidence}
        if scored.score >= NOISE_SCORE:
            row.update(label=scored.label, kind="noise", evidence=scored.evidence)
        elif name is None:
            row.update(kind="unclear", evidence="No anatomy is known for this space and mask")
        elif scored.score >= UNCLEAR_SCORE:
            row.update(kind="unclear", evidence=f"{evidence}. But {scored.evidence}")
        rows.append(row | {"noise_score": scored.score, "name": name or peak})
    return pd.DataFrame(rows, columns=["label", "kind", "location", "noise_score", "evidence", "name"])


def overruled(table: pd.DataFrame, names: Mapping[int, str], kinds: Mapping[int, str]) -> pd.DataFrame:
    """A table as above, with the user's names and kinds. What repeats the app's answer overrules nothing."""
    table = table.assign(overruled=None).astype({"evidence": object})
    for source, row in table.loc[sorted({*names, *kinds})].iterrows():
        kind = kinds.get(source, row["kind"])
        # A source that is no longer noise does not keep "vessels" as its name.
        automatic = row["name"] if row["kind"] == "noise" and kind != "noise" else row["label"]
        label = automatic if names.get(source) in (None, row["label"]) else names[source]
        differs = {"label": label != automatic, "kind": kind != row["kind"]}
        if changed := ", ".join(filter(differs.get, differs)):
            evidence = "Overruled with --labels. The app said {label} ({kind}). {evidence}".format(**row)
            table.loc[source, ["label", "kind", "evidence", "overruled"]] = label, kind, evidence, changed
    return table.drop(columns="name")


def named_peaks(values: np.ndarray, sides: np.ndarray) -> list[int]:
    """For each part of a source's name, the map's highest column on the side that the name gives."""
    peaks = []
    for weights in _tail_weights(values):
        lean = weights @ sides
        peaks.append(int(np.argmax(weights * (sides * lean > 0) if abs(lean) >= ONE_SIDED else weights)))
    return peaks


def _tail_weights(values: np.ndarray) -> list[np.ndarray]:
    """What counts of a z-scored map: the peaks of its heavier tail, or of both if the other is heavy too.

    Of two, the positive tail is first. Each tail's weights sum to 1.
    """
    floor = min(NAMING_Z, np.abs(values).max() / 2)
    tails = [np.maximum(sign * values - floor, 0) ** 2 for sign in (1, -1)]
    heaviest = max(tail.sum() for tail in tails)
    return [tail / tail.sum() for tail in tails if tail.sum() > TWO_SIGNED * heaviest] or tails[:1]


def _name_map(values: np.ndarray, anatomy: ColumnAnatomy) -> tuple[str | None, str | None, str]:
    """A z-scored map's label and location, where they can be told, and the evidence."""
    tails = [_name_tail(weights, anatomy) for weights in _tail_weights(values)]
    labels, locations, texts = zip(*tails, strict=True)
    if len(tails) == 1 or not any(labels):
        return tails[0]
    signed = (
        texts[0].replace("the map", "the positive part"),
        texts[1].replace("the map", "the negative part"),
    )
    return _opposed(*labels), _opposed(*locations), ". ".join(filter(None, signed))


def _opposed(positive: str | None, negative: str | None) -> str | None:
    if positive == negative:
        return positive and f"{positive}{VERSUS}another part of it"
    return VERSUS.join(part or "an unnamed place" for part in (positive, negative))


def _name_tail(weights: np.ndarray, anatomy: ColumnAnatomy) -> tuple[str | None, str | None, str]:
    """As `_name_map`, for one tail's weights: by deep regions, else the atlas, else the landmarks."""
    lean = float(weights @ anatomy.sides)
    side = "" if abs(lean) < ONE_SIDED else "left " if lean < 0 else "right "
    networks = _shares_by(anatomy.networks, weights)
    regions = _shares_by(anatomy.regions, weights)
    deep = _shares_by(anatomy.regions, weights * (anatomy.networks == "")).filter(DEEP)
    scope = "Of the map"
    if deep.sum() > 0.5:
        shares = deep.sort_values(ascending=False)
    elif networks.sum() >= LEAST_COVERED:
        shares = networks / networks.sum()
        scope += " within the atlas"
    elif len(regions):
        shares = regions
    else:
        return None, None, ""
    parts = [f"{share:.0%} {name}" for name, share in shares.head(3).items() if share >= WORTH_LISTING]
    location = side + _main_parts(regions) if len(regions) else None
    return side + _main_parts(shares), location, f"{scope}: {', '.join(parts) or 'no part stands out'}"


def _shares_by(names: pd.Categorical, weights: np.ndarray) -> pd.Series:
    """The sum of the weights under each name, the largest first."""
    shares = pd.Series(np.bincount(names.codes, weights, len(names.categories)), names.categories)
    return shares[(shares.index != "") & (shares > 0)].sort_values(ascending=False, kind="stable")


def _main_parts(shares: pd.Series) -> str:
    """The second is named too if it is more than half as large as the first."""
    return " and ".join(shares.index[shares > shares.iloc[0] / 2][:2])
