"""What the interactive viewer needs. Slices are shown by brainsprite, which comes with nilearn."""

import base64
import zlib
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import COOL, WARM, Brain, data_uri
from jpji_bids.report.cards import MOST_DIFFERENCES, limits_of
from jpji_bids.report.cortex import SQUARE

LONGEST_SIDE = 98  # voxels of the viewer; they are just under 2 mm for a whole brain
MOST_BYTES = 14_000_000
LEVELS = 127

Offer = tuple[str, str, str, np.ndarray, str, float]  # key, heading, name, values, their unit, threshold


@cache
def brainsprite() -> str:
    """Its folder within nilearn differs between releases."""
    nilearn = find_spec("nilearn")
    assert nilearn and nilearn.origin
    return next(Path(nilearn.origin).parent.rglob("brainsprite.min.js")).read_text(encoding="utf-8")


def packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()


def as_sprite(volume: np.ndarray) -> np.ndarray:
    """The sagittal slices below each other, each with its front at the right."""
    return volume.transpose(0, 2, 1)[:, ::-1].reshape(-1, volume.shape[1])


def offers(analysis: Analysis) -> Iterator[Offer]:
    """What matters most comes first, in case that not all fits."""
    maps, titles, shown = analysis.results.maps, analysis.titles, analysis.shown["source"].tolist()
    for source, kind in zip(shown, analysis.shown["kind"], strict=True):
        heading = "Noise" if kind == "noise" else "Sources"
        yield f"source-{source}", heading, titles[source], maps[source], "z", limits_of(maps[source])[0]
    found = analysis.significant[analysis.significant["test"] == "map"].head(MOST_DIFFERENCES)
    contrasts = [one for one in analysis.statistics["Contrasts"] if one["Label"] in set(found["contrast"])]
    for contrast in contrasts:
        yield from differences(analysis, contrast, found, "_desc-fwe", "significant")
    for number, (name, file) in enumerate(analysis.statistics["MeanMaps"].items()):
        means = analysis.maps_in(analysis.cohort.outputs.folder / file)
        for source in shown:
            title, start = f"{titles[source]}: mean of {name}", limits_of(means[source])[0]
            yield f"mean-{number}-{source}", f"Mean of {name}", title, means[source], "mean", start
    for contrast in contrasts:
        yield from differences(analysis, contrast, found, "", "not thresholded")


def differences(analysis: Analysis, contrast: dict, found: Any, ending: str, words: str) -> Iterator[Offer]:
    label, stat = contrast["Label"], "t" if contrast["DegreesOfFreedom"][0] == 1 else "F"
    maps = analysis.maps_in(analysis.cohort.outputs.of_contrast(label).named(f"stat-{stat}{ending}_statmap"))
    for source in found.loc[found["contrast"] == label, "source"]:
        name = f"{analysis.titles[source]}: {contrast['Name']}, {words}"
        yield f"{label}{ending}-{source}", f"Findings, {words}", name, maps[source], stat, 0 if ending else 2


def coded(values: np.ndarray) -> dict[str, Any]:
    """A byte for each column, on a square-root scale. The faintest values are dropped, which saves most."""
    sizes = np.abs(values)
    peak = float(sizes.max()) or 1.0
    floor = min(peak / 10, 1.0)
    codes = np.sign(values) * np.round(LEVELS * np.sqrt(sizes / peak)) * (sizes >= floor)
    return {"peak": peak, "floor": floor, "codes": packed(codes.astype(np.int8))}


def as_steps(columns: np.ndarray) -> str:
    """Neighbouring pixels mostly show neighbouring columns."""
    return packed(np.diff(columns.astype(int).ravel(), prepend=0).astype("<i4"))


def slices_data(brain: Brain) -> dict[str, Any]:
    step = float((brain.high - brain.low).max()) / LONGEST_SIDE
    shape = np.ceil((brain.high - brain.low) / step).astype(int)
    low = (brain.low + brain.high - step * (shape - 1)) / 2
    points = low + step * np.moveaxis(np.indices(shape), 0, -1)
    columns = brain.space.sampler(1 + np.arange(brain.space.size), smooth=False)(points)
    return {
        "background": data_uri(Image.fromarray(as_sprite(brain.background(points)).astype(np.uint8)), "jpeg"),
        "shape": shape.tolist(),
        "low": low.tolist(),
        "step": step,
        "columns": as_steps(as_sprite(columns)),
    }


def cortex_data(brain: Brain) -> dict[str, Any]:
    views = brain.montage(SQUARE, 1)
    return {
        "background": data_uri(Image.fromarray(views.background.astype(np.uint8)), "jpeg"),
        "columns": as_steps(views.columns),
        "positions": packed(brain.space.positions().round().astype("<i2")),
        "captions": SQUARE,
    }


def viewer_data(analysis: Analysis, brain: Brain) -> dict[str, Any]:
    maps: dict[str, dict[str, Any]] = {}
    room, left_out = MOST_BYTES, 0
    for key, heading, name, values, unit, start in offers(analysis):
        if room < 0:
            left_out += 1
            continue
        peak = int(np.abs(values).argmax())
        maps[key] = coded(values) | {
            "heading": heading,
            "name": name,
            "unit": unit,
            "start": start,
            "at": brain.peak(values).tolist() if brain.sliced.any() else None,
            "vertex": 0 if brain.sliced[peak] else 1 + peak,
        }
        room -= len(maps[key]["codes"])
    return {
        "maps": maps,
        "left_out": left_out,
        "grid": slices_data(brain) if brain.sliced.any() else None,
        "cortex": cortex_data(brain) if brain.has_cortex else None,
        "scale": {"levels": LEVELS, "warm": WARM.tolist(), "cool": COOL.tolist()},
    }
