"""Time courses against the task and head motion: the haemodynamic response, and each dataset's task GLM."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.special import gammainc

RESPONSE_SECONDS = 50  # after which the response has died away
RANK_TOLERANCE = 1e-5  # of a regressor's length, or of the largest combination of them
VARIANCE_FLOOR = 0.2  # of a time course's mean variance; a fitted one can fall below zero


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    """Fisher's transform of any array. It stays finite at a correlation of 1."""
    return np.arctanh(np.clip(correlations, -0.9999, 0.9999))


def condition_level(courses: np.ndarray) -> np.ndarray:
    """Each column's mean over its root mean square, from time x sources.

    Runs are centred before they are cut, so this says how far a condition lies above the rest.
    """
    return _cosine_similarity(courses, np.ones(len(courses)))


def motion_correlations(courses: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """2 x sources: framewise displacement's Pearson correlation with each time course, and with its jumps."""
    pairs = (courses, displacement), (np.abs(np.diff(courses, axis=0)), displacement[1:])
    return np.array([_cosine_similarity(x - x.mean(axis=0), fd - fd.mean()) for x, fd in pairs])


def _cosine_similarity(courses: np.ndarray, regressor: np.ndarray) -> np.ndarray:
    """Of each column of time x sources with the regressor; 0 for a column of zeros."""
    lengths = np.linalg.norm(courses, axis=0) * np.linalg.norm(regressor)
    return np.divide(regressor @ courses, lengths, out=np.zeros(courses.shape[1]), where=lengths > 0)


def expected_response(timings: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Events x (onset, duration), convolved with SPM's haemodynamic response, at any `times`.

    The response to a lasting stimulus levels off at 1. An instant event weighs as much as one second, as in
    SPM. The convolution is exact: on nilearn's grid, the size of a brief event depends on the TR.
    """
    response = np.zeros(len(times))
    for onset, duration in timings:
        start = onset if duration else onset - 0.5
        response += _step_response(times - start) - _step_response(times - start - (duration or 1))
    return response


def _step_response(lags: np.ndarray) -> np.ndarray:
    """The integral of the double gamma, which peaks at 5 s and has an undershoot of a sixth at 15 s."""
    values = (lags > 0).astype(float)
    rising = (lags > 0) & (lags < RESPONSE_SECONDS)
    values[rising] = (6 * gammainc(6, lags[rising]) - gammainc(16, lags[rising])) / 5
    return values


@dataclass(frozen=True)
class TaskModel:
    """Least squares. Each estimate is a weighted sum of the volumes, so only those weights are kept."""

    responses: dict[str, np.ndarray]  # by trial type and contrast: the weights for a time course
    couplings: dict[str, np.ndarray]  # those for the product of two time courses
    evoked: np.ndarray  # orthonormal columns: all that the events add to a time course
    states: np.ndarray  # orthonormal columns: the runs' means, and the regressors before cleaning
    inflation: dict[str, float]  # each term's variance inflation factor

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
        """A symmetric psychophysiological interaction: from time x sources, each term's sources x sources.

        Sources that both respond to the events would seem coupled, so the responses go first. A source that
        merely varies more would too, so each is divided by its standard deviation in the task's state at that
        time. The product of two is then regressed on the task, which gives the change in their correlation.
        """
        residuals = courses - self.evoked @ (self.evoked.T @ courses)
        variances = self.states @ (self.states.T @ residuals**2)
        variances = np.maximum(variances, VARIANCE_FLOOR * np.mean(residuals**2, axis=0))
        scores = residuals / np.sqrt(variances + 1e-30)
        return {term: (scores.T * weights) @ scores for term, weights in self.couplings.items()}


def task_model(
    regressors: np.ndarray,
    runs: np.ndarray,
    removed: np.ndarray,
    terms: Mapping[str, np.ndarray],
    coupled: list[str],
) -> TaskModel:
    """The GLM of time x trial types `regressors`. `terms` are contrasts, and the `coupled` serve the PPI.

    `runs` numbers each volume's run. `removed` is time x anything: in each run's rows, what cleaning took out
    of the data. It is taken out of the regressors too, or one trial type would leak into another.
    """
    lengths = np.linalg.norm(regressors, axis=0)
    slopes = np.gradient(regressors, axis=0)  # with these, a response may come earlier or be wider
    expanded = regress_out_by_run(np.hstack([regressors, slopes, np.gradient(slopes, axis=0)]), runs, removed)
    cleaned = expanded[:, : regressors.shape[1]]
    centred = regress_out_by_run(regressors, runs, np.ones((len(runs), 1)))
    responses = _estimators_of(cleaned, lengths, terms)
    squares = np.sum(cleaned**2, axis=0).clip(1e-300)
    return TaskModel(
        responses=responses,
        couplings=_estimators_of(centred, lengths, {term: terms[term] for term in coupled}),
        evoked=orth(expanded / np.tile(lengths, 3).clip(1e-300), RANK_TOLERANCE),
        states=orth(np.hstack([np.eye(runs.max() + 1)[runs], centred])),
        inflation={term: float(w @ w / np.sum(terms[term] ** 2 / squares)) for term, w in responses.items()},
    )


def regress_out_by_run(columns: np.ndarray, runs: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """The residuals of time x n `columns` after a regression on `removed` within each run."""
    residuals = columns.copy()
    for run in np.unique(runs):
        basis = orth(removed[runs == run], RANK_TOLERANCE)
        residuals[runs == run] -= basis @ (basis.T @ columns[runs == run])
    return residuals


def _estimators_of(design: np.ndarray, lengths: np.ndarray, terms: Mapping[str, np.ndarray]) -> dict:
    """c' pinv(X) for each estimable contrast c, which weighs the volumes. `lengths` scale X's columns."""
    scales = np.where(lengths > 0, lengths, 1)
    u, singular, vt = np.linalg.svd(design / scales, full_matrices=False)
    rank = np.sum(singular > RANK_TOLERANCE)
    weights = {}
    for term, contrast in terms.items():
        projected = vt[:rank] @ (contrast / scales)
        if np.linalg.norm(projected) > (1 - 1e-8) * np.linalg.norm(contrast / scales):
            weights[term] = u[:, :rank] @ (projected / singular[:rank])
    return weights
