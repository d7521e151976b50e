"""Time courses: neural events, blurred by a haemodynamic response that differs for every source."""

import numpy as np
from scipy.special import gamma

from jpji_bids.decomposition.reduction import standardise

RESPONSE_SECONDS = 32.0
BLOCK_SECONDS = 20.0
BLOCK_CYCLE = ("active", "control", None)  # None is rest
TASK_GAIN = 3.0  # of an active block, where a spontaneous event is 1


def gamma_density(times: np.ndarray, mean: float, scale: float) -> np.ndarray:
    shape = mean / scale
    return (times / scale) ** (shape - 1) * np.exp(-times / scale) / (gamma(shape) * scale)


def draw_response(repetition_time: float, rng: np.random.Generator) -> np.ndarray:
    """A double-gamma response, with its delays, widths and undershoot drawn as in SimTB."""
    times = np.arange(0, RESPONSE_SECONDS + 1e-9, repetition_time)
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
