"""How time courses go with the task and with motion."""

import warnings

import numpy as np


def expected_response(timings: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Events x (onset, duration), convolved with SPM's haemodynamic response, at a run's volume times."""
    from nilearn.glm.first_level import compute_regressor  # slow to import

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of events that begin long before the run
        return compute_regressor([*timings.T, np.ones(len(timings))], "spm", times)[0][:, 0]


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
