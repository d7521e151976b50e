"""Sources in the manner of SimTB (Erhardt et al., 2012).

A map is a sum of a few Gaussian blobs. A time course is neural events, blurred by a haemodynamic response.
"""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
from scipy.linalg import expm
from scipy.special import gamma

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.simulation.canvas import Canvas

WIDTHS = (7.0, 15.0)  # mm: a lone blob's s.d. along each of its axes, which gives about SimTB's kurtosis
WEIGHTS = (0.6, 1.0)
MIRRORED = 0.6  # the share of sources that lie in both hemispheres
EDGE_MARGIN_MM = 8.0  # mm between a blob's centre and the edge
# Sources that look alike would be shared in all but name. SimTB's correlate at up to 0.32.
MOST_CORRELATION = 0.3
PATIENCE = 20  # failed draws before the blobs shrink
NARROWEST_BLOB = 0.4  # voxels
HRF_SECONDS = 32.0
BLOCK_SECONDS = 20.0
BLOCK_CYCLE = ("active", "control", None)  # None is rest
TASK_GAIN = 3.0  # of an active block, where a spontaneous event is 1


@dataclass(frozen=True)
class Blobs:
    """One source."""

    centres: np.ndarray  # blobs x axes
    shapes: np.ndarray  # blobs x axes x axes; (position - centre) @ shape is a distance in s.d.
    weights: np.ndarray


def render_blobs(blobs: Blobs, positions: np.ndarray) -> np.ndarray:
    """The source's z-scored map at voxels x axes."""
    distances = (positions - blobs.centres[:, None]) @ blobs.shapes
    return standardise(blobs.weights @ np.exp(-0.5 * np.einsum("bva,bva->bv", distances, distances)))


def draw_sources(count: int, canvas: Canvas, rng: np.random.Generator) -> list[Blobs]:
    """Sources that are unlike each other, by rejection sampling. Their blobs shrink as the space fills up."""
    positions = canvas.positions
    places = positions[canvas.depths >= EDGE_MARGIN_MM]
    sources: list[Blobs] = []
    maps = np.empty((count, len(positions)), np.float32)
    scale = 1.0
    while len(sources) < count:
        if scale < 1 and scale * np.sqrt(np.prod(WIDTHS)) < NARROWEST_BLOB * canvas.voxel_size:
            raise ValueError(
                f"Only {len(sources)} distinct sources fit on this grid, and the design has {count}: "
                "choose a smaller voxel size, or fewer sources."
            )
        for _ in range(PATIENCE):
            blobs = _draw_blobs(places, scale, rng)
            maps[len(sources)] = render_blobs(blobs, positions)
            if np.all(np.abs(maps[: len(sources)] @ maps[len(sources)] / len(positions)) <= MOST_CORRELATION):
                sources.append(blobs)
                break
        else:
            scale *= 0.95
    # The later ones are smaller, and size must not give away a source's type.
    return [sources[index] for index in rng.permutation(count)]


def _draw_blobs(places: np.ndarray, scale: float, rng: np.random.Generator) -> Blobs:
    """One or two blobs centred on some of the n x axes `places`, often with their mirror images."""
    centres = rng.choice(places, rng.integers(1, 3))
    count, axes = centres.shape
    widths = scale * np.exp(rng.uniform(np.log(WIDTHS[0]), np.log(WIDTHS[1]), (count, 1, axes)))
    shapes = np.linalg.qr(rng.standard_normal((count, axes, axes)))[0] / widths
    if rng.random() < MIRRORED:
        mirror = np.array([-1, 1, 1])[:axes]
        centres = np.concatenate([centres, centres * mirror])
        shapes = np.concatenate([shapes, shapes * mirror[:, None]])
    # The more blobs, the smaller each is, so that no source covers much of the brain.
    return Blobs(centres, shapes * len(centres) ** (1 / 3), rng.uniform(*WEIGHTS, len(centres)))


def vary(blobs: Blobs, shift: float, rotation: float, spread: float, rng: np.random.Generator) -> Blobs:
    """One dataset's version of a source: moved, with each blob turned about its centre, and resized."""
    axes = blobs.centres.shape[1]
    angles = np.triu(rng.normal(0, np.radians(rotation), (axes, axes)), 1)
    shapes = expm(angles - angles.T) @ blobs.shapes / np.exp(rng.normal(0, spread))
    return Blobs(blobs.centres + rng.normal(0, shift, axes), shapes, blobs.weights)


def draw_course(volumes: int, repetition_time: float, task: bool, rng: np.random.Generator) -> np.ndarray:
    """A z-scored time course of random events. With `task`, it also follows the active blocks."""
    response = _draw_hrf(repetition_time, rng)
    # Spontaneous events start before the run does, so that its first volumes are like the rest.
    times = repetition_time * np.arange(1 - len(response), volumes)
    neural = rng.choice([-1.0, 0.0, 0.0, 1.0], len(times))
    if task:
        neural += TASK_GAIN * ((times >= 0) & (times // BLOCK_SECONDS % len(BLOCK_CYCLE) == 0))
    return standardise(np.convolve(neural, response, "valid"))


def _draw_hrf(repetition_time: float, rng: np.random.Generator) -> np.ndarray:
    """A double-gamma response, with the delays and widths of its peak and undershoot drawn as in SimTB."""
    times = np.arange(0, HRF_SECONDS + 1e-9, repetition_time)[:, None]
    *delays, ratio = np.array([4, 12, 2]) + 3 * np.abs(rng.standard_normal(3))
    widths = np.clip(rng.normal(1, 0.2, 2), 0.5, 1.5)
    shapes = delays / widths
    peak, undershoot = (
        (times / widths) ** (shapes - 1) * np.exp(-times / widths) / (gamma(shapes) * widths)
    ).T
    return peak - undershoot / ratio


def task_blocks(seconds: float) -> list[tuple[float, float, str]]:
    """The onset, duration and trial type of each block in a run."""
    blocks = zip(np.arange(0, seconds, BLOCK_SECONDS).tolist(), cycle(BLOCK_CYCLE))
    return [(onset, min(BLOCK_SECONDS, seconds - onset), name) for onset, name in blocks if name]
