"""How time courses go with the task and with motion."""

import numpy as np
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


def cosines(courses: np.ndarray, regressor: np.ndarray) -> np.ndarray:
    """Between each column and the regressor: their correlation, if both are centred. 0 if either is."""
    lengths = np.linalg.norm(courses, axis=0) * np.linalg.norm(regressor)
    return np.divide(regressor @ courses, lengths, out=np.zeros(courses.shape[1]), where=lengths > 0)


def centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)


def condition_level(courses: np.ndarray) -> np.ndarray:
    """Runs are centred before they are cut, so a condition's mean says how far it lies above the rest."""
    return cosines(courses, np.ones(len(courses)))


def motion_correlations(courses: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """2 x columns: framewise displacement's correlation with the time course, and with its jumps."""
    jumps = np.abs(np.diff(courses, axis=0))
    pairs = (courses, displacement), (jumps, displacement[1:])
    return np.array([cosines(centred(own), centred(moved)) for own, moved in pairs])


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlations, -0.9999, 0.9999))
