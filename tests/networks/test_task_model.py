"""The task's model: responses after cleaning, and connectivity that changes with the task."""

import numpy as np
import pytest

from jpji_bids.networks.time_courses import regress_out_by_run, task_model
from jpji_bids.signal.cleaning import drift_regressors

TERMS = {"a": np.array([1.0, 0]), "b": np.array([0.0, 1]), "a - b": np.array([1.0, -1])}


def blocks(volumes, states=3):
    """a, b and, if there are three states, rest take turns."""
    return 1.0 * ((np.arange(volumes) // 10 % states)[:, None] == [0, 1])


def test_responses_are_exact_whatever_cleaning_removed_from_each_run():
    rng, runs, regressors = np.random.default_rng(0), np.repeat([0, 1], 90), blocks(180)
    removed = np.hstack(
        [np.tile(drift_regressors(90, 2, 0.009), (2, 1)), rng.normal(size=(180, 24)).cumsum(axis=0)]
    )
    courses = regress_out_by_run(2 * regressors[:, :1] + runs[:, None], runs, removed)
    found = task_model(regressors, runs, removed, TERMS, [])(courses)
    assert np.concatenate(list(found.values())) == pytest.approx([2, 0, 2], abs=1e-8)


def test_without_rest_only_differences_can_be_estimated():
    means, runs = np.ones((100, 1)), np.zeros(100, int)
    model = task_model(blocks(100, 2), runs, means, TERMS, list(TERMS))
    assert list(model.responses) == list(model.couplings) == ["a - b"]
    assert list(task_model(blocks(100) * [1, 0], runs, means, TERMS, []).responses) == ["a"]


@pytest.mark.parametrize(("during_a", "response", "louder"), [(0.8, 0, 1), (0.3, 3, 1), (0.3, 0, 3)])
def test_connectivity_changes_with_the_correlation_alone(during_a, response, louder):
    regressors, (first, noise) = blocks(30000), np.random.default_rng(0).normal(size=(2, 30000))
    is_a = regressors[:, 0] == 1
    r = np.where(is_a, during_a, 0.3)
    courses = np.column_stack([first * np.where(is_a, louder, 1), r * first + np.sqrt(1 - r**2) * noise])
    courses += response * regressors[:, :1]
    model = task_model(regressors, np.zeros(30000, int), np.ones((30000, 1)), TERMS, ["a", "b"])
    found = model.connectivity(courses - courses.mean(axis=0))
    assert [found[term][0, 1] for term in "ab"] == pytest.approx([during_a - 0.3, 0], abs=0.03)
