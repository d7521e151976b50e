"""What the interactive viewer needs; templates/viewer.js draws it. Columns are counted from 1 there."""

import base64
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from PIL import Image

from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import COOL, WARM, Brain, data_uri, limits_of
from jpji_bids.report.cortex import SQUARE
from jpji_bids.report.differences import differences

LONGEST_SIDE = 98  # voxels of the anatomy; they are just under 2 mm for a whole brain
MOST_BYTES = 14_000_000
FINE, COARSE = 1000, 127  # levels from zero to a map's peak
MOST_FINE_COLUMNS = 30_000  # sources' maps with more are coarse, and lose their faintest values
UNCORRECTED_START = 2.0


@dataclass(frozen=True)
class Offer:
    """An entry of the menu."""

    key: str
    heading: str
    name: str
    source: int
    unit: str
    values: np.ndarray
    start: float  # the threshold
    blank: str = ""  # what a value of zero means, if not that
    directions: list[str] | None = None
    significant: np.ndarray | None = None
    corrected: bool = False  # only what is significant is coloured


def offers(analysis: Analysis) -> Iterator[Offer]:
    """The sources, then the findings, and last the means, in case that not all fits."""
    maps, titles, shown = analysis.results.maps, analysis.titles, analysis.shown["source"].tolist()
    for source in shown:
        heading, start = "Sources" if source in analysis.featured else "Noise", limits_of(maps[source])[0]
        yield Offer(f"source-{source}", heading, titles[source], source, "z", maps[source], start)
    for one in differences(analysis):
        name = f"{titles[one.source]}: {one.contrast.name}"
        for words, start in (("significant", one.limits[0]), ("not thresholded", UNCORRECTED_START)):
            corrected = words == "significant"
            yield Offer(
                key=f"{'fwe' if corrected else 'all'}-{one.key}",
                heading=f"Findings, {words}",
                name=f"{name}, {words}",
                source=one.source,
                unit=one.stat,
                values=one.values,
                start=start,
                directions=one.directions,
                significant=one.significant,
                corrected=corrected,
            )
    for number, (name, file) in enumerate(analysis.statistics.mean_maps.items()):
        means = analysis.maps_in(analysis.cohort.outputs.folder / file)
        for source in shown:
            yield Offer(
                key=f"mean-{number}-{source}",
                heading=f"Mean of {name}",
                name=f"{titles[source]}: mean of {name}",
                source=source,
                unit="mean",
                values=means[source],
                start=limits_of(means[source])[0],
                blank="the mean does not pass its false discovery rate",
            )


def packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()


def as_steps(columns: np.ndarray) -> str:
    """Neighbouring places mostly show neighbouring columns."""
    return packed(np.diff(columns.astype(int).ravel(), prepend=0).astype("<i4"))


def coded(offer: Offer) -> tuple[dict[str, Any], str]:
    """A whole number for each column, on a square-root scale, and what is needed to read it."""
    sizes = np.abs(offer.values)
    peak, is_coarse = float(sizes.max()) or 1.0, offer.unit == "z" and len(sizes) > MOST_FINE_COLUMNS
    levels, floor = (COARSE, min(peak / 10, 1.0)) if is_coarse else (FINE, 0.0)
    codes = np.sign(offer.values) * np.round(levels * np.sqrt(sizes / peak)) * (sizes >= floor)
    blank = f"|z| is under {floor:.2g}" if is_coarse else offer.blank or f"{offer.unit} \N{ALMOST EQUAL TO} 0"
    least = offer.start if offer.corrected else floor
    return {"peak": peak, "levels": levels, "least": least, "blank": blank}, packed(codes.astype("<i2"))


def lattice(brain: Brain) -> tuple[np.ndarray, np.ndarray]:
    """The affine of a box of the data's own voxels, and the column in each."""
    affine = brain.space.voxel_affine()
    corners = apply_affine(np.linalg.inv(affine), list(product(*zip(brain.low, brain.high, strict=True))))
    first, last = np.floor(corners.min(axis=0)), np.ceil(corners.max(axis=0))
    voxels = first + np.moveaxis(np.indices((last - first + 1).astype(int), np.float32), 0, -1)
    sampler = brain.space.sampler(1 + np.arange(brain.space.size), smooth=False)
    columns = np.array([sampler(apply_affine(affine, plane)) for plane in voxels], np.int32)
    used = np.argwhere(columns)
    low, high = used.min(axis=0), used.max(axis=0) + 1
    shifted = np.column_stack([affine[:, :3], affine @ [*(first + low), 1]])
    return shifted, columns[tuple(map(slice, low, high))]


def slices_data(brain: Brain, affine: np.ndarray, columns: np.ndarray) -> dict[str, Any]:
    step = float((brain.high - brain.low).max()) / LONGEST_SIDE
    shape = np.ceil((brain.high - brain.low) / step).astype(int)
    low = (brain.low + brain.high - step * shape) / 2
    greys = brain.background(low + step * (np.moveaxis(np.indices(shape), 0, -1) + 0.5)).astype(np.uint8)
    return {
        "affine": affine.tolist(),
        "inverse": np.linalg.inv(affine).tolist(),
        "shape": columns.shape,
        "columns": as_steps(columns),
        # The anatomy has voxels of its own.
        "brain": shape.tolist(),
        "low": low.tolist(),
        "step": step,
        "greys": packed(greys // 6 * 6),
    }


def cortex_data(brain: Brain) -> dict[str, Any]:
    views = brain.montage(SQUARE, 1)
    return {
        "background": data_uri(Image.fromarray(views.background.astype(np.uint8)), "jpeg"),
        "columns": as_steps(views.columns),
        "positions": packed((10 * brain.positions).round().astype("<i2")),
        "vertices": packed(~brain.sliced),
        "captions": SQUARE,
    }


def viewer_data(analysis: Analysis, brain: Brain) -> dict[str, Any]:
    grid, places = None, brain.positions.copy()
    if brain.sliced.any():
        affine, columns = lattice(brain)
        grid = slices_data(brain, affine, columns)
        if analysis.column_names is not None:  # a curved parcel's centre may lie outside it
            numbers, voxels = columns[columns > 0] - 1, apply_affine(affine, np.argwhere(columns))
            farthest_first = np.argsort(-np.linalg.norm(voxels - places[numbers], axis=1))
            places[numbers[farthest_first]] = voxels[farthest_first]
    maps: dict[str, dict[str, Any]] = {}
    arrays: dict[str, int] = {}  # a finding's two entries share theirs
    left_out = 0
    for offer in offers(analysis):
        if sum(map(len, arrays)) > MOST_BYTES:
            left_out += 1
            continue
        entry, codes = coded(offer)
        marks = (
            None if offer.significant is None else arrays.setdefault(packed(offer.significant), len(arrays))
        )
        shown = offer.values * offer.significant if offer.corrected else offer.values
        peak = brain.peak(
            shown if shown.any() else analysis.results.maps[offer.source], offer.unit in ("t", "F")
        )
        maps[offer.key] = entry | {
            **{name: getattr(offer, name) for name in ("heading", "name", "source", "unit", "start")},
            "directions": offer.directions,
            "corrected": offer.corrected,
            "codes": arrays.setdefault(codes, len(arrays)),
            "significant": marks,
            "at": places[peak].tolist(),
            "empty": "" if shown.any() else emptiness(analysis, offer.source),
        }
    return {
        "maps": maps,
        "arrays": list(arrays),
        "names": analysis.column_names,
        "left_out": left_out,
        "grid": grid,
        "cortex": cortex_data(brain) if brain.has_cortex else None,
        "scale": {"warm": WARM.tolist(), "cool": COOL.tolist()},
    }


def emptiness(analysis: Analysis, source: int) -> str:
    if analysis.results.sources["n_participants"][source] < 2:
        return "This map is empty: no mean is taken of a source that fewer than two participants hold."
    return "This map is empty: nowhere does the mean pass its false discovery rate."
