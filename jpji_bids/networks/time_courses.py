"""How time courses go with the task and with motion.

The general linear model of a dataset's whole time courses, with all its trial types at once.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.special import gammainc

RESPONSE_SECONDS = 50  # after which the response has died away
EVENTS_AT_ONCE = 200


def expected_response(timings: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Events x (onset, duration), convolved with SPM's haemodynamic response, at any `times`.

    The response to a lasting stimulus levels off at 1. An instant event weighs as much as one second, as in
    SPM. The convolution is exact: on nilearn's grid, the size of a brief event depends on the TR.
    """
    instant = timings[:, 1] == 0
    starts = timings[:, 0] - 0.5 * instant
    ends = starts + timings[:, 1] + instant
    response = np.zeros(len(times))
    for first in range(0, len(timings), EVENTS_AT_ONCE):
        some = slice(first, first + EVENTS_AT_ONCE)
        response += np.sum(
            _step_response(times - starts[some, None]) - _step_response(times - ends[some, None]), 0
        )
    return response


def _step_response(lags: np.ndarray) -> np.ndarray:
    """The integral of the double gamma, which peaks at 5 s and has an undershoot of a sixth at 15 s."""
    values, rising = 1.0 * (lags > 0), (lags > 0) & (lags < RESPONSE_SECONDS)
    values[rising] = (6 * gammainc(6, lags[rising]) - gammainc(16, lags[rising])) / 5
    return values


def cosine_similarity(courses: np.ndarray, regressor: np.ndarray) -> np.ndarray:
    """Between each column and the regressor: their correlation, if both are centred. 0 if either is."""
    lengths = np.linalg.norm(courses, axis=0) * np.linalg.norm(regressor)
    return np.divide(regressor @ courses, lengths, out=np.zeros(courses.shape[1]), where=lengths > 0)


def centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)


def condition_level(courses: np.ndarray) -> np.ndarray:
    """Runs are centred before they are cut, so a condition's mean says how far it lies above the rest."""
    return cosine_similarity(courses, np.ones(len(courses)))


def motion_correlations(courses: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """2 x columns: framewise displacement's correlation with the time course, and with its jumps."""
    jumps = np.abs(np.diff(courses, axis=0))
    pairs = (courses, displacement), (jumps, displacement[1:])
    return np.array([cosine_similarity(centred(own), centred(moved)) for own, moved in pairs])


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlations, -0.9999, 0.9999))


NOTHING = 1e-5  # of a regressor's length, or of the largest combination of them
LEAST_VARIANCE = 0.2  # of a time course's mean variance; a fitted one can fall below zero


@dataclass(frozen=True)
class TaskModel:
    """Least squares. Each estimate is a weighted sum of the volumes, so only those weights are kept."""

    responses: dict[str, np.ndarray]  # by trial type and contrast: the weights for a time course
    couplings: dict[str, np.ndarray]  # those for the product of two time courses
    evoked: np.ndarray  # orthonormal columns: all that the events add to a time course
    states: np.ndarray  # orthonormal columns: the runs' means, and the regressors before cleaning
    inflation: dict[str, float]  # how many times its variance is what it would be if no regressors overlapped

    def __call__(self, courses: np.ndarray) -> dict[str, np.ndarray]:
        """From time x sources, to each term's estimate for each source."""
        return {term: weights @ courses for term, weights in self.responses.items()}

    def of_terms(self, terms: Collection[str]) -> "TaskModel":
        def chosen(by_term: dict) -> dict:
            return {term: value for term, value in by_term.items() if term in terms}

        return TaskModel(
            chosen(self.responses), chosen(self.couplings), self.evoked, self.states, chosen(self.inflation)
        )

    def connectivity(self, courses: np.ndarray) -> dict[str, np.ndarray]:
        """By term, sources x sources: the change in two sources' correlation.

        Sources that both respond to the events would seem coupled, so the responses go first. A source that
        merely varies more would too, so each is divided by its standard deviation in the task's state at that
        time. The product of two is then regressed on the task: a symmetric psychophysiological interaction.
        """
        left = courses - self.evoked @ (self.evoked.T @ courses)
        variances = self.states @ (self.states.T @ left**2)
        scores = left / np.sqrt(np.maximum(variances, LEAST_VARIANCE * np.mean(left**2, axis=0)) + 1e-30)
        return {term: (scores.T * weights) @ scores for term, weights in self.couplings.items()}


def task_model(
    regressors: np.ndarray,
    runs: np.ndarray,
    removed: np.ndarray,
    terms: Mapping[str, np.ndarray],
    coupled: list[str],
) -> TaskModel:
    """`regressors` is time x trial types, and `terms` has weights on those; the `coupled` serve connectivity.

    `runs` numbers each volume's run. `removed` is time x anything: in each run's rows, what cleaning took out
    of the data. It is taken out of the regressors too, or one trial type's response would leak into
    another's.
    """
    slopes = np.gradient(regressors, axis=0)  # with these, a response may come earlier or be wider
    cleaned = regress_out_by_run(np.hstack([regressors, slopes, np.gradient(slopes, axis=0)]), runs, removed)
    own, lengths = cleaned[:, : regressors.shape[1]], np.linalg.norm(regressors, axis=0)
    centred = regress_out_by_run(regressors, runs, np.ones((len(runs), 1)))
    responses = estimators(own, lengths, terms)
    squares = np.sum(own**2, axis=0).clip(1e-300)
    return TaskModel(
        responses,
        estimators(centred, lengths, {term: terms[term] for term in coupled}),
        orth(cleaned / np.tile(lengths, 3).clip(1e-300), NOTHING),
        orth(np.hstack([np.eye(runs.max() + 1)[runs], centred])),
        {term: float(own @ own / np.sum(terms[term] ** 2 / squares)) for term, own in responses.items()},
    )


def regress_out_by_run(columns: np.ndarray, runs: np.ndarray, removed: np.ndarray) -> np.ndarray:
    left = columns.copy()
    for rows in (runs == run for run in np.unique(runs)):
        basis = orth(removed[rows], NOTHING)
        left[rows] -= basis @ (basis.T @ left[rows])
    return left


def estimators(
    design: np.ndarray, lengths: np.ndarray, terms: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Weights on the volumes, for those terms that the design can estimate. `lengths` are its columns'
    scales.
    """
    scales = np.where(lengths > 0, lengths, 1)
    left, sizes, right = np.linalg.svd(design / scales, full_matrices=False)
    left, right, sizes = left[:, sizes > NOTHING], right[sizes > NOTHING], sizes[sizes > NOTHING]
    found = {}
    for term, weights in terms.items():
        along = right @ (weights / scales)
        if np.linalg.norm(along) > (1 - 1e-8) * np.linalg.norm(weights / scales):
            found[term] = left @ (along / sizes)
    return found
