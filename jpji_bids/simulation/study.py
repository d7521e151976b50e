"""From a design to data: the paper's O = A S, with noise at a stated signal-to-noise ratio."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jpji_bids.simulation.canvas import Canvas, brain_canvas, cortex_canvas, slice_canvas
from jpji_bids.simulation.design import VOXEL_SIZES, Design
from jpji_bids.simulation.sources import Blobs, draw_course, draw_sources, render_blobs, vary

AMPLITUDES = (0.7, 1.3)  # the s.d. of a time course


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
    space = canvas_of(design)
    sources = draw_all_sources(design, space, rng)
    study = Study([], [], [], [np.array(own) for own in design.source_ids], space.mask.copy(), space.affine)
    for ids in design.source_ids:
        study.components.append(draw_maps([sources[source] for source in ids], design, space, rng))
        study.mixing.append(draw_mixing(ids, design, rng))
        study.datasets.append(observe(study.mixing[-1], study.components[-1], design, space, noise_rng))
    return study


def canvas_of(design: Design, meshes: Sequence[Path] = ()) -> Canvas:
    size = float(design.voxel_size or VOXEL_SIZES[design.space])
    if design.space in ("cifti", "gifti"):
        return cortex_canvas(design.space == "cifti", size, meshes)
    return brain_canvas(size) if design.space == "brain" else slice_canvas(size)


def draw_all_sources(design: Design, space: Canvas, rng: np.random.Generator) -> list[Blobs]:
    return draw_sources(1 + max(max(own) for own in design.source_ids), space, rng)


def draw_maps(sources: list[Blobs], design: Design, space: Canvas, rng: np.random.Generator) -> np.ndarray:
    positions = space.positions
    return np.array([render_blobs(vary(blobs, design, rng), positions) for blobs in sources], np.float32)


def draw_mixing(ids: list[int], design: Design, rng: np.random.Generator) -> np.ndarray:
    timing = design.volumes, design.repetition_time
    courses = [draw_course(*timing, design.task and source == 0, rng) for source in ids]
    return np.transpose(courses) * rng.uniform(*AMPLITUDES, len(ids))


def observe(
    mixing: np.ndarray, maps: np.ndarray, design: Design, space: Canvas, rng: np.random.Generator
) -> np.ndarray:
    """The mixture with its noise; the SNR is the ratio of their powers over all voxels and volumes."""
    signal = mixing.astype(np.float32) @ maps
    if design.snr_db is None:
        return signal
    noise = draw_noise(len(signal), space, design.noise_fwhm, rng)
    return signal + noise * float(signal.std() / noise.std() * 10 ** (-design.snr_db / 20))


def draw_noise(volumes: int, space: Canvas, fwhm: float, rng: np.random.Generator) -> np.ndarray:
    """volumes x voxels of Gaussian noise, independent in time and smoothed in space."""
    if not fwhm:
        return rng.standard_normal((volumes, int(space.mask.sum())), np.float32)
    return space.smooth_noise(volumes, fwhm, rng)
