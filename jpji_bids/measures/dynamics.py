"""Dynamic connectivity (Allen et al., 2014): its variability, and its recurring states."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import squareform

from jpji_bids.measures.definition import Activity, Measure, learning_sample
from jpji_bids.networks.dynamics import (
    STEPS_IN_A_WINDOW,
    Window,
    phase_randomised,
    sliding_windows,
    windowed_connectivity,
)
from jpji_bids.parallel.threads import blas


def variability(activity: Activity) -> np.ndarray:
    """Sources x sources: the standard deviation of Fisher's z over the sliding windows."""
    windows = sliding_windows(activity.runs, activity.choices.window_seconds)
    if len(windows) <= STEPS_IN_A_WINDOW:  # they would all overlap
        return np.full(2 * activity.presence.shape, np.nan)
    return squareform(windowed_connectivity(activity.courses, windows).std(axis=0, dtype=float))


VARIABILITY = Measure(
    name="variability",
    compute=variability,
    of="pairs",
    subject="The variability of its connectivity",
    meaning="the standard deviation of its connectivity over sliding windows",
    axis="standard deviation of Fisher's z",
    rank=70,
    grows_with_length=True,
    dynamic=True,
)


MOST_STATES = 8  # that are chosen from the data
SAMPLED_WINDOWS = 3000  # the states are learnt from so many, so memory does not grow with the cohort
WINDOWS_A_STATE = 10  # at the least
STATE_DIMENSIONS = 30  # k-means runs on the windows' leading principal components, for speed
STARTS = 5
STATIONARY_COHORTS = 39  # they allow a p of 0.025


@dataclass(frozen=True)
class States:
    sources: Sequence[int]  # their places among the measured ones
    centres: np.ndarray  # states x pairs of those sources, as Fisher's z; the commonest state first
    shares: np.ndarray  # of the sampled windows
    explained: dict[int, float]  # by each number of states tried: the share of the windows' variance
    separation: float  # the variance between the states, as a mean over the pairs
    stationary: np.ndarray  # the same in each stationary cohort

    @property
    def p(self) -> float:
        """That stationary data give states which lie as far apart."""
        return (1 + int(np.sum(self.stationary >= self.separation))) / (1 + len(self.stationary))


def _cluster(windows: np.ndarray, counts: Iterable[int], seed: int) -> dict[int, np.ndarray]:
    """For each number of states, the state of each of the windows x pairs, by k-means."""
    from sklearn.cluster import KMeans  # slow to import, and only --dynamics needs it
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.extmath import randomized_svd

    scores = windows - windows.mean(axis=0)
    # BLAS's idle threads would spin, and make the threads of k-means five times as slow.
    with blas().limit(limits=1, user_api="blas"), warnings.catch_warnings():
        if scores.shape[1] > STATE_DIMENSIONS:
            left, sizes, _ = randomized_svd(scores, STATE_DIMENSIONS, n_iter=2, random_state=seed)
            scores = left * sizes
        warnings.simplefilter("ignore", ConvergenceWarning)  # of fewer distinct windows than states
        return {
            count: KMeans(count, n_init=STARTS, random_state=seed).fit_predict(scores) for count in counts
        }


def _centres_of(windows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """States x pairs, and each state's share of the windows; the commonest first."""
    found, counts = np.unique(states, return_counts=True)
    ranked = np.argsort(-counts, kind="stable")
    centres = np.array([windows[states == state].mean(axis=0) for state in found[ranked]], float)
    return centres, counts[ranked] / len(states)


def _separation(windows: np.ndarray, states: np.ndarray) -> float:
    """The variance between the states' centres, as a mean over the pairs."""
    centres, shares = _centres_of(windows, states)
    return float(shares @ np.mean((centres - shares @ centres) ** 2, axis=1))


def _elbow(explained: dict[int, float]) -> int:
    """The number of states whose last one adds the most, relative to what a further one would add."""
    gains = np.maximum(np.diff([0, *explained.values()]), 1e-9)
    return list(explained)[int(np.argmax(gains[:-1] / gains[1:]))] if len(gains) > 1 else min(explained)


def learn_states(activities: Sequence[Activity]) -> States | None:
    """From evenly spaced windows of each dataset. None if there are too few windows or sources."""
    choices = activities[0].choices
    datasets = [
        (activity.courses[:, choices.state_sources].astype(np.float32), activity.runs)
        for activity in learning_sample(activities)
    ]
    most = max(1, SAMPLED_WINDOWS // len(datasets))
    seed = choices.seed % 2**32
    chosen = [_evenly_spaced(sliding_windows(runs, choices.window_seconds), most) for _, runs in datasets]
    possible = sum(map(len, chosen)) // WINDOWS_A_STATE
    if len(choices.state_sources) < 2 or possible < (choices.n_states or 2):
        return None

    def sample(rng: np.random.Generator | None = None) -> np.ndarray:
        each = (phase_randomised(courses, runs, rng) if rng else courses for courses, runs in datasets)
        return np.vstack(list(map(windowed_connectivity, each, chosen)))

    windows = sample()
    rng = np.random.default_rng(seed)
    counts = [choices.n_states] if choices.n_states else range(2, min(possible, MOST_STATES + 1) + 1)
    tried = _cluster(windows, counts, seed)
    total = max(float(windows.var(axis=0).mean()), 1e-30)
    explained = {count: _separation(windows, states) / total for count, states in tried.items()}
    count = _elbow(explained)
    others = (sample(rng) for _ in range(STATIONARY_COHORTS))
    by_chance = np.array([_separation(other, _cluster(other, [count], seed)[count]) for other in others])
    centres, shares = _centres_of(windows, tried[count])
    return States(choices.state_sources, centres, shares, explained, explained[count] * total, by_chance)


def _evenly_spaced(windows: list[Window], most: int) -> list[Window]:
    count = min(most, len(windows))
    return [windows[int((n + 0.5) * len(windows) / count)] for n in range(count)]


def visits(states: np.ndarray, windows: Sequence[Window], count: int) -> dict[str, float]:
    """From each window's state, numbered from 0. A visit ends with its state, at a gap, or with its run."""
    seconds = np.array([window.seconds for window in windows])
    follows = np.array([window.follows for window in windows])
    changes = follows & (states != np.roll(states, 1))
    spent = np.bincount(states, seconds, count)
    arrivals = np.bincount(states[changes | ~follows], minlength=count)
    with np.errstate(invalid="ignore"):
        found = {f"share of time in state {n}": share for n, share in enumerate(spent / spent.sum(), 1)}
        found |= {f"dwell time in state {n}": dwell for n, dwell in enumerate(spent / arrivals, 1)}
        return found | {"rate of transitions": 60 * changes.sum() / seconds[follows].sum()}


def _state_measures(activity: Activity) -> dict[str, float]:
    """Each window is in the state whose centre is nearest."""
    states: States | None = activity.learnt["states"]
    windows = sliding_windows(activity.runs, activity.choices.window_seconds)
    if states is None or not windows:
        return {}
    connectivity = windowed_connectivity(activity.courses[:, states.sources], windows)
    nearest = np.argmax(connectivity @ states.centres.T - np.sum(states.centres**2, axis=1) / 2, axis=1)
    return visits(nearest, windows, len(states.centres))


STATES = Measure(
    name="states",
    compute=_state_measures,
    learn=learn_states,
    of="dataset",
    subject="The {term}",
    meaning="the share of time and dwell time (s) in each state of connectivity, and transitions a minute",
    axis="{term}",
    rank=65,
    moderated=False,  # its values have different units
    grows_with_length=True,
    dynamic=True,
)
