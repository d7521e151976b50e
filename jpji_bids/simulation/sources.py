"""Spatial sources in the manner of SimTB (Erhardt et al. 2012): sums of a few Gaussian blobs.

Time courses: neural events, blurred by a haemodynamic response that differs for every source.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.special import gamma

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.simulation.canvas import Canvas
from jpji_bids.simulation.design import Design

WIDTHS = (7.0, 15.0)  # mm: a lone blob's s.d. along each of its axes, which gives about SimTB's kurtosis
WEIGHTS = (0.6, 1.0)
MIRRORED = 0.6  # the share of sources that lie in both hemispheres
MARGIN = 8.0  # mm between a blob's centre and the edge
# Sources that look alike would be shared in all but name. SimTB's correlate at up to 0.32.
MOST_CORRELATION = 0.3
PATIENCE = 20  # failed draws before the blobs shrink
NARROWEST = 0.4  # voxels


@dataclass(frozen=True)
class Blobs:
    """One source."""

    centres: np.ndarray  # blobs x axes
    shapes: np.ndarray  # blobs x axes x axes; (position - centre) @ shape is a distance in s.d.
    weights: np.ndarray


def render_blobs(blobs: Blobs, positions: np.ndarray) -> np.ndarray:
    """The source's map, with zero mean and unit variance."""
    distances = (positions - blobs.centres[:, None]) @ blobs.shapes
    return standardise(blobs.weights @ np.exp(-0.5 * np.einsum("bva,bva->bv", distances, distances)))


def draw_blobs(places: np.ndarray, scale: float, rng: np.random.Generator) -> Blobs:
    """One or two blobs centred on some of the `places`, often with their mirror images."""
    count, axes = rng.integers(1, 3), places.shape[1]
    centres = rng.choice(places, count)
    widths = scale * np.exp(rng.uniform(np.log(WIDTHS[0]), np.log(WIDTHS[1]), (count, 1, axes)))
    shapes = np.linalg.qr(rng.standard_normal((count, axes, axes)))[0] / widths
    if rng.random() < MIRRORED:
        mirror = np.array([-1, 1, 1])[:axes]
        centres = np.concatenate([centres, centres * mirror])
        shapes = np.concatenate([shapes, shapes * mirror[:, None]])
    # The more blobs, the smaller each is, so that no source covers much of the brain.
    return Blobs(centres, shapes * len(centres) ** (1 / 3), rng.uniform(*WEIGHTS, len(centres)))


def draw_sources(count: int, space: Canvas, rng: np.random.Generator) -> list[Blobs]:
    """Sources that are unlike each other. Their blobs shrink as the space fills up."""
    positions = space.positions
    places = positions[space.depths >= MARGIN]
    sources: list[Blobs] = []
    maps = np.empty((count, len(positions)), np.float32)
    scale, failures = 1.0, 0
    while len(sources) < count:
        blobs = draw_blobs(places, scale, rng)
        maps[len(sources)] = render_blobs(blobs, positions)
        correlations = maps[: len(sources)] @ maps[len(sources)] / len(positions)
        if np.all(np.abs(correlations) <= MOST_CORRELATION):
            sources.append(blobs)
            failures = 0
        elif (failures := failures + 1) == PATIENCE:
            scale, failures = 0.95 * scale, 0
            if scale * np.sqrt(np.prod(WIDTHS)) < NARROWEST * space.voxel_size:
                raise ValueError(
                    f"Only {len(sources)} distinct sources fit on this grid, and the design has {count}: "
                    "choose a smaller voxel size, or fewer sources."
                )
    # The later ones are smaller, and size must not give away a source's type.
    return [sources[index] for index in rng.permutation(count)]


def vary(blobs: Blobs, design: Design, rng: np.random.Generator) -> Blobs:
    """One dataset's version of a source: moved, with each blob turned about its centre, and resized."""
    axes = blobs.centres.shape[1]
    angles = np.triu(rng.normal(0, np.radians(design.rotation), (axes, axes)), 1)
    shapes = expm(angles - angles.T) @ blobs.shapes / np.exp(rng.normal(0, design.spread))
    return Blobs(blobs.centres + rng.normal(0, design.shift, axes), shapes, blobs.weights)


HRF_SECONDS = 32.0
BLOCK_SECONDS = 20.0
BLOCK_CYCLE = ("active", "control", None)  # None is rest
TASK_GAIN = 3.0  # of an active block, where a spontaneous event is 1


def gamma_density(times: np.ndarray, mean: float, scale: float) -> np.ndarray:
    shape = mean / scale
    return (times / scale) ** (shape - 1) * np.exp(-times / scale) / (gamma(shape) * scale)


def draw_response(repetition_time: float, rng: np.random.Generator) -> np.ndarray:
    """A double-gamma response, with its delays, widths and undershoot drawn as in SimTB."""
    times = np.arange(0, HRF_SECONDS + 1e-9, repetition_time)
    delay, undershoot_delay, ratio = np.array([4, 12, 2]) + 3 * np.abs(rng.standard_normal(3))
    width, undershoot_width = np.clip(rng.normal(1, 0.2, 2), 0.5, 1.5)
    undershoot = gamma_density(times, undershoot_delay, undershoot_width)
    return gamma_density(times, delay, width) - undershoot / ratio


def task_blocks(seconds: float) -> list[tuple[float, float, str]]:
    """The onset, duration and trial type of each block in a run."""
    onsets = np.arange(0, seconds, BLOCK_SECONDS).tolist()
    names = (BLOCK_CYCLE[index % len(BLOCK_CYCLE)] for index in range(len(onsets)))
    blocks = zip(onsets, names, strict=True)
    return [(onset, min(BLOCK_SECONDS, seconds - onset), name) for onset, name in blocks if name]


def draw_course(volumes: int, repetition_time: float, task: bool, rng: np.random.Generator) -> np.ndarray:
    """A time course of zero mean and unit variance. With `task`, it also follows the active blocks."""
    response = draw_response(repetition_time, rng)
    # Spontaneous events start before the run does, so that its first volumes are like the rest.
    times = repetition_time * np.arange(1 - len(response), volumes)
    neural = rng.choice([-1.0, 0.0, 0.0, 1.0], len(times))
    if task:
        neural += TASK_GAIN * ((times >= 0) & (times // BLOCK_SECONDS % len(BLOCK_CYCLE) == 0))
    return standardise(np.convolve(neural, response, "valid"))
