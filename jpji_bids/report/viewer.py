"""What the interactive viewer needs; templates/viewer.js draws it. Columns are counted from 1 there."""

import base64
import zlib
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from PIL import Image
from scipy.ndimage import find_objects

from jpji_bids.networks.naming import laterality, named_peaks
from jpji_bids.report.brain import COOL, SQUARE, WARM, Brain
from jpji_bids.report.data import ReportData
from jpji_bids.report.maps import SHOWN_Z, colour_limits, significant_maps
from jpji_bids.report.pages import data_uri

LONGEST_SIDE = 98  # voxels of the anatomy; they are just under 2 mm for a whole brain
MOST_BYTES = 14_000_000
MOST_FINE_VALUES = 4_000_000  # of all the sources' maps; with more, a value has one decimal and not two
# Unless an entry of the menu says otherwise: what a value of zero means, what the signs mean, the mask of
# the significant columns, and whether only those are coloured.
PLAIN_ENTRY = {"blank": "", "directions": None, "significant": None, "corrected": False}


def viewer_data(analysis: ReportData, brain: Brain) -> dict[str, Any]:
    grid = None
    places = brain.positions.copy()
    if brain.sliced.any():
        affine, columns = _lattice(brain)
        grid = _slices_data(brain, affine, columns)
        if analysis.column_names is not None:  # a curved parcel's centre may lie outside it
            numbers = columns[columns > 0] - 1
            voxels = apply_affine(affine, np.argwhere(columns))
            farthest_first = np.argsort(-np.linalg.norm(voxels - places[numbers], axis=1))
            places[numbers[farthest_first]] = voxels[farthest_first]
    maps = {}
    arrays: dict[str, int] = {}  # a finding's two entries share theirs
    left_out = 0
    decimals = 2 if len(analysis.shown) * brain.space.size <= MOST_FINE_VALUES else 1
    sides = laterality(brain.positions)
    for key, values, entry in _menu(analysis):
        if sum(map(len, arrays)) > MOST_BYTES:
            left_out += 1
            continue
        entry = PLAIN_ENTRY | {"start": colour_limits(values)[0]} | entry
        shown = values * entry["significant"] if entry["corrected"] else values
        if entry["significant"] is not None:
            entry["significant"] = arrays.setdefault(_packed(entry["significant"]), len(arrays))
        peaked = shown if shown.any() else analysis.results.maps[entry["source"]]
        peak = np.abs(peaked).argmax() if entry["unit"] in ("t", "F") else named_peaks(peaked, sides)[0]
        maps[key] = entry | {
            "peak": float(np.abs(values).max()) or 1.0,
            "least": entry["start"] if entry["corrected"] else 0,
            "codes": arrays.setdefault(_coded(values, decimals), len(arrays)),
            "at": places[peak].tolist(),
            "empty": "" if shown.any() else _why_empty(analysis, entry["source"]),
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


def _menu(analysis: ReportData) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each map's key, values and entry: the sources, the findings, and last the means, if not all fits."""
    shown = {source: analysis.titles[source] for source in analysis.shown["source"].tolist()}
    for source, title in shown.items():
        heading = "Sources" if source in analysis.featured else "Noise"
        entry = {"heading": heading, "name": title, "source": source, "unit": "z"}
        yield f"source-{source}", analysis.results.maps[source], entry
    names = {contrast.label: contrast.name for contrast in analysis.statistics.contrasts}
    for found in significant_maps(analysis):
        for key, words in (("fwe", "significant"), ("all", "not thresholded")):
            name = f"{found.title}: {names[found.contrast]}, {words}"
            entry = {"heading": f"Findings, {words}", "name": name, "source": found.source}
            entry.update(unit=found.unit, directions=found.directions, significant=found.shown)
            entry.update(corrected=key == "fwe", start=found.limits[0] if key == "fwe" else SHOWN_Z)
            yield f"{key}-{found.key}", found.values, entry
    for number, (name, file) in enumerate(analysis.statistics.mean_maps.items()):
        means = analysis.maps_in(analysis.cohort.outputs.folder / file)
        for source, title in shown.items():
            entry = {"heading": f"Mean of {name}", "name": f"{title}: mean of {name}", "source": source}
            entry.update(unit="mean", blank="the mean does not pass its false discovery rate")
            yield f"mean-{number}-{source}", means[source], entry


def _why_empty(analysis: ReportData, source: int) -> str:
    if analysis.results.sources["n_participants"][source] < 2:
        return "This map is empty: no mean is taken of a source that fewer than two participants hold."
    return "This map is empty: nowhere does the mean pass its false discovery rate."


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
    first = np.floor(corners.min(axis=0))
    shape = (np.ceil(corners.max(axis=0)) - first + 1).astype(int)
    voxels = first + np.moveaxis(np.indices(shape, np.float32), 0, -1)
    sampler = brain.space.sampler(1 + np.arange(brain.space.size), smooth=False)
    columns = np.array([sampler(apply_affine(affine, plane)) for plane in voxels], np.int32)
    (box,) = find_objects(np.sign(columns))
    origin = affine @ [*(first + [side.start for side in box]), 1]
    return np.column_stack([affine[:, :3], origin]), columns[box]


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
    view = brain.cortex(SQUARE, 4)
    return {
        "background": data_uri(Image.fromarray(view.plain[..., 0]), "jpeg"),
        "columns": _as_steps(view.columns),
        "positions": _packed((10 * brain.positions).round().astype("<i2")),
        "vertices": _packed(~brain.sliced),
        "captions": SQUARE,
    }
