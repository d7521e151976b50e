"""From a design to data: the paper's O = A S, with noise at a stated signal-to-noise ratio."""

import math
from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.simulation.canvas import Canvas, brain_canvas, cortex_canvas, slice_canvas
from jpji_bids.simulation.sources import Blobs, draw_course, draw_sources, render_blobs, vary

VOXEL_SIZES = {"brain": 5.0, "slice": 3.0, "cifti": 4.0, "gifti": 4.0}  # the paper's slice has 64 x 64 pixels
FEWEST_VOLUMES = 10
AMPLITUDES = (0.7, 1.3)  # the s.d. of a time course


@dataclass(frozen=True, kw_only=True)
class Design:
    """A simulated study. Lengths are in mm, and times in seconds."""

    datasets: int = 20
    joint: int = 3  # sources that every dataset holds
    partial: Sequence[Sequence[int]] = ()  # for each partial source, the datasets that hold it, from 0
    individual: int | Sequence[int] = 1  # sources of each dataset's own

    space: str = "brain"  # 3-D, in MNI space; "slice", a 2-D disc; or "cifti" or "gifti", on the cortex
    voxel_size: float | None = None
    volumes: int = 150
    repetition_time: float = 2.0
    task: bool = False  # does source 0 follow a block design?

    snr_db: float | None = -3.0  # None for no noise
    noise_fwhm: float = 0.0  # 0 for white noise

    # Standard deviations between the datasets that hold a source.
    shift: float = 0.0  # along each axis
    rotation: float = 0.0  # in degrees
    spread: float = 0.0  # of the logarithm of its width

    def __post_init__(self) -> None:
        _check_numbers(self)
        _check_membership(self)

    @property
    def source_ids(self) -> list[list[int]]:
        """Each dataset's sources: the joint ones are numbered first, then the partial, then the rest."""
        ends = np.cumsum([self.joint + len(self.partial), *_individual_counts(self)]).tolist()
        ids = []
        for k in range(self.datasets):
            held = [self.joint + index for index, members in enumerate(self.partial) if k in members]
            ids.append([*range(self.joint), *held, *range(ends[k], ends[k + 1])])
        return ids


@dataclass(frozen=True, eq=False)
class Study:
    """Data and their truth. The lists have one entry for each dataset."""

    datasets: list[np.ndarray]  # time x voxels: `mixing @ components`, plus noise
    components: list[np.ndarray]  # sources x voxels, with zero mean and unit variance
    mixing: list[np.ndarray]  # time x sources
    source_ids: list[np.ndarray]  # equal ints in two datasets name the same source
    mask: np.ndarray  # its True cells, in C order, are the voxels
    affine: np.ndarray


def simulate(design: Design, random_state: int | None = 0) -> Study:
    """Draw a study. One seed gives the same sources and time courses at every level of noise."""
    rng, noise_rng = np.random.default_rng(random_state).spawn(2)
    canvas = canvas_of(design)
    sources = draw_sources(1 + max(map(max, design.source_ids)), canvas, rng)
    study = Study([], [], [], list(map(np.array, design.source_ids)), canvas.mask.copy(), canvas.affine)
    for ids in design.source_ids:
        study.components.append(draw_maps([sources[source] for source in ids], design, canvas, rng))
        study.mixing.append(draw_mixing(ids, design, rng))
        study.datasets.append(observe(study.mixing[-1], study.components[-1], design, canvas, noise_rng))
    return study


def canvas_of(design: Design, meshes: Sequence[Path] = ()) -> Canvas:
    size = float(design.voxel_size or VOXEL_SIZES[design.space])
    if design.space in ("cifti", "gifti"):
        return cortex_canvas(design.space == "cifti", size, meshes)
    return brain_canvas(size) if design.space == "brain" else slice_canvas(size)


def draw_maps(sources: list[Blobs], design: Design, canvas: Canvas, rng: np.random.Generator) -> np.ndarray:
    """Sources x voxels: one dataset's versions of them."""
    varied = [vary(blobs, design.shift, design.rotation, design.spread, rng) for blobs in sources]
    return np.array([render_blobs(blobs, canvas.positions) for blobs in varied], np.float32)


def draw_mixing(ids: list[int], design: Design, rng: np.random.Generator) -> np.ndarray:
    """Time x sources, each with a random amplitude."""
    courses = [draw_course(design.volumes, design.repetition_time, design.task and n == 0, rng) for n in ids]
    return np.transpose(courses) * rng.uniform(*AMPLITUDES, len(ids))


def observe(
    mixing: np.ndarray, maps: np.ndarray, design: Design, canvas: Canvas, rng: np.random.Generator
) -> np.ndarray:
    """Time x voxels: the mixture with its noise. The SNR is the ratio of their powers over all of it."""
    signal = mixing.astype(np.float32) @ maps
    if design.snr_db is None:
        return signal
    noise = draw_noise(len(signal), canvas, design.noise_fwhm, rng)
    return signal + noise * float(signal.std() / noise.std() * 10 ** (-design.snr_db / 20))


def draw_noise(volumes: int, canvas: Canvas, fwhm: float, rng: np.random.Generator) -> np.ndarray:
    """Volumes x voxels of Gaussian noise, independent in time and smoothed in space."""
    if not fwhm:
        return rng.standard_normal((volumes, int(canvas.mask.sum())), np.float32)
    return canvas.smooth_noise(volumes, fwhm, rng)


def source_type(n_holders: int, n_datasets: int) -> str:
    return "individual" if n_holders == 1 else "joint" if n_holders == n_datasets else "partial"


def _individual_counts(design: Design) -> list[int]:
    counts = design.individual
    return list(counts) if isinstance(counts, Iterable) else [counts] * design.datasets


def _require(name: str, value: Any, kind: Any, least: float, most: float = math.inf) -> None:
    is_number = isinstance(value, kind) and math.isfinite(value)
    if not is_number or not least <= value <= most:
        noun = "whole number" if kind is Integral else "number"
        bounds = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} is {value!r}: give a {noun} {bounds}.")


def _check_numbers(design: Design) -> None:
    if design.space not in VOXEL_SIZES:
        raise ValueError(f"space is {design.space!r}: choose from {', '.join(VOXEL_SIZES)}.")
    _require("datasets", design.datasets, Integral, 1)
    _require("joint", design.joint, Integral, 0)
    _require("volumes", design.volumes, Integral, FEWEST_VOLUMES)
    _require("repetition_time", design.repetition_time, Real, 0.1, 6)
    _require("noise_fwhm", design.noise_fwhm, Real, 0, 50)
    _require("shift", design.shift, Real, 0, 10)
    _require("rotation", design.rotation, Real, 0, 180)
    _require("spread", design.spread, Real, 0, 0.5)
    if design.voxel_size is not None:
        _require("voxel_size", design.voxel_size, Real, 1, 12)
    if design.snr_db is not None:
        _require("snr_db", design.snr_db, Real, -100, 100)


def _check_membership(design: Design) -> None:
    individual = _individual_counts(design)
    if len(individual) != design.datasets:
        raise ValueError(f"individual has {len(individual)} counts: give one, or {design.datasets}.")
    for count in individual:
        _require("individual", count, Integral, 0)
    if not isinstance(design.partial, Sized) or not all(isinstance(row, Sized) for row in design.partial):
        raise ValueError("partial lists the datasets that hold each source, as in [[0, 1, 2], [2, 3]].")
    for members in design.partial:
        for member in members:
            _require("A dataset in partial", member, Integral, 0, design.datasets - 1)
        if not 2 <= len(set(members)) < design.datasets:
            raise ValueError(
                f"A partial source is held by {len(set(members))} of {design.datasets} datasets: it needs "
                "two or more, and not all. Make it an individual or a joint source."
            )
    counts = [len(ids) for ids in design.source_ids]
    if min(counts) == 0:
        raise ValueError("Some datasets hold no source: add a joint or an individual one.")
    if max(counts) >= design.volumes:
        raise ValueError(f"{design.volumes} volumes cannot tell {max(counts)} sources apart: add volumes.")
    if design.task and not design.joint + len(design.partial):
        raise ValueError("The task needs a shared source to follow it: add a joint or a partial one.")
