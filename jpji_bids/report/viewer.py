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

from jpji_bids.report.brain import COOL, WARM, Brain, limits_of
from jpji_bids.report.cortex import SQUARE
from jpji_bids.report.data import ReportData
from jpji_bids.report.maps import differences
from jpji_bids.report.pages import data_uri

LONGEST_SIDE = 98  # voxels of the anatomy; they are just under 2 mm for a whole brain
MOST_BYTES = 14_000_000
MOST_FINE_VALUES = 4_000_000  # of all the sources' maps; with more, a value has one decimal and not two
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


def _offers(analysis: ReportData) -> Iterator[Offer]:
    """The sources, then the findings, and last the means, in case that not all fits."""
    maps, titles, shown = analysis.results.maps, analysis.titles, analysis.shown["source"].tolist()
    for source in shown:
        heading, start = "Sources" if source in analysis.featured else "Noise", limits_of(maps[source])[0]
        yield Offer(f"source-{source}", heading, titles[source], source, "z", maps[source], start)
    names = {contrast.label: contrast.name for contrast in analysis.statistics.contrasts}
    for found in differences(analysis):
        for words, start in (("significant", found.limits[0]), ("not thresholded", UNCORRECTED_START)):
            corrected = words == "significant"
            yield Offer(
                key=f"{'fwe' if corrected else 'all'}-{found.key}",
                heading=f"Findings, {words}",
                name=f"{found.title}: {names[found.contrast]}, {words}",
                source=found.source,
                unit=found.unit,
                values=found.values,
                start=start,
                directions=list(found.directions),
                significant=found.shown,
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


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()


def _as_steps(columns: np.ndarray) -> str:
    """Neighbouring places mostly show neighbouring columns."""
    return _packed(np.diff(columns.astype(int).ravel(), prepend=0).astype("<i4"))


def _coded(values: np.ndarray, decimals: int) -> str:
    """Each value to so many decimals, as a whole number with its sign in the lowest bit.

    The numbers' first bytes come first, then their second and so on, which compresses far better.
    """
    codes = 2 * np.round(np.abs(values.astype(float)) * 10**decimals).clip(0, 2**30 - 1) + (values < 0)
    return _packed(codes.astype("<u4").view(np.uint8).reshape(-1, 4).T)


def _lattice(brain: Brain) -> tuple[np.ndarray, np.ndarray]:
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


def _slices_data(brain: Brain, affine: np.ndarray, columns: np.ndarray) -> dict[str, Any]:
    step = float((brain.high - brain.low).max()) / LONGEST_SIDE
    shape = np.ceil((brain.high - brain.low) / step).astype(int)
    low = (brain.low + brain.high - step * shape) / 2
    greys = brain.background(low + step * (np.moveaxis(np.indices(shape), 0, -1) + 0.5)).astype(np.uint8)
    return {
        "affine": affine.tolist(),
        "inverse": np.linalg.inv(affine).tolist(),
        "shape": columns.shape,
        "columns": _as_steps(columns),
        # The anatomy has voxels of its own.
        "brain": shape.tolist(),
        "low": low.tolist(),
        "step": step,
        "greys": _packed(greys // 6 * 6),
    }


def _cortex_data(brain: Brain) -> dict[str, Any]:
    views = brain.montage(SQUARE, 1)
    return {
        "background": data_uri(Image.fromarray(views.background.astype(np.uint8)), "jpeg"),
        "columns": _as_steps(views.columns),
        "positions": _packed((10 * brain.positions).round().astype("<i2")),
        "vertices": _packed(~brain.sliced),
        "captions": SQUARE,
    }


def viewer_data(analysis: ReportData, brain: Brain) -> dict[str, Any]:
    grid, places = None, brain.positions.copy()
    if brain.sliced.any():
        affine, columns = _lattice(brain)
        grid = _slices_data(brain, affine, columns)
        if analysis.column_names is not None:  # a curved parcel's centre may lie outside it
            numbers, voxels = columns[columns > 0] - 1, apply_affine(affine, np.argwhere(columns))
            farthest_first = np.argsort(-np.linalg.norm(voxels - places[numbers], axis=1))
            places[numbers[farthest_first]] = voxels[farthest_first]
    maps: dict[str, dict[str, Any]] = {}
    arrays: dict[str, int] = {}  # a finding's two entries share theirs
    left_out, decimals = 0, 2 if len(analysis.shown) * brain.space.size <= MOST_FINE_VALUES else 1
    for offer in _offers(analysis):
        if sum(map(len, arrays)) > MOST_BYTES:
            left_out += 1
            continue
        marks = (
            None if offer.significant is None else arrays.setdefault(_packed(offer.significant), len(arrays))
        )
        shown = offer.values * offer.significant if offer.corrected else offer.values
        peak = brain.peak(
            shown if shown.any() else analysis.results.maps[offer.source], offer.unit in ("t", "F")
        )
        maps[offer.key] = {
            "peak": float(np.abs(offer.values).max()) or 1.0,
            "least": offer.start if offer.corrected else 0,
            **{
                name: getattr(offer, name) for name in ("heading", "name", "source", "unit", "start", "blank")
            },
            "directions": offer.directions,
            "corrected": offer.corrected,
            "codes": arrays.setdefault(_coded(offer.values, decimals), len(arrays)),
            "significant": marks,
            "at": places[peak].tolist(),
            "empty": "" if shown.any() else _emptiness(analysis, offer.source),
        }
    return {
        "maps": maps,
        "arrays": list(arrays),
        "names": analysis.column_names,
        "left_out": left_out,
        "decimals": decimals,
        "grid": grid,
        "cortex": _cortex_data(brain) if brain.has_cortex else None,
        "scale": {"warm": WARM.tolist(), "cool": COOL.tolist()},
    }


def _emptiness(analysis: ReportData, source: int) -> str:
    if analysis.results.sources["n_participants"][source] < 2:
        return "This map is empty: no mean is taken of a source that fewer than two participants hold."
    return "This map is empty: nowhere does the mean pass its false discovery rate."
