"""Sliding windows, states, variability and spectra, with planted truths."""

import numpy as np
import pytest
from designs import activity_of, measured
from scipy.signal import lfilter
from scipy.spatial.distance import squareform

from jpji_bids.measures import all_measures, definition, dynamics
from jpji_bids.measures.definition import Choices
from jpji_bids.measures.measuring import with_learnt
from jpji_bids.networks.dynamics import Window, phase_randomised, sliding_windows, windowed_connectivity

CHOICES = Choices(state_sources=range(6))


def coupled(pair):
    """Mixes six sources so that the two of this pair correlate at 0.8."""
    mixing = np.eye(6)
    mixing[2 * pair : 2 * pair + 2, 2 * pair + 1] = 0.8, 0.6
    return mixing


def scan_in(sequence, rng):
    noise = lfilter([1], [1, -0.3], rng.standard_normal((len(sequence), 6)), axis=0)
    mixings = np.array([coupled(pair) for pair in range(3)])
    return activity_of(np.einsum("ti,tij->tj", noise, mixings[sequence]), choices=CHOICES)


@pytest.fixture(autouse=True)
def fewer_cohorts(monkeypatch):
    monkeypatch.setattr(dynamics, "STATIONARY_COHORTS", 9)


@pytest.mark.parametrize("seconds", [0.72, 2.0, 3.0])
def test_windows_last_as_long_at_any_repetition_time(seconds):
    windows = sliding_windows([(range(400), seconds)], 44)
    assert seconds / windows[0].weights.max() == pytest.approx(44, rel=0.08)
    assert windows[0].seconds == pytest.approx(4, abs=1) and windows[-1].rows.stop <= 400


def test_windows_stay_within_runs_and_avoid_censored_stretches():
    kept = np.r_[5:70, 90:150]
    windows = sliding_windows([(kept, 2.0), (range(60), 2.0), (range(20), 2.0)], 44)
    volumes = np.r_[kept, 1000 + np.arange(60), 2000 + np.arange(20)]
    assert max(np.ptp(volumes[window.rows]) for window in windows) == 27
    assert min(len(window.weights) for window in windows) >= 18
    assert [volumes[window.rows][0] for window in windows if not window.follows] == [5, 90, 1000]


def test_a_window_gives_the_weighted_correlation():
    courses, windows = (
        np.random.default_rng(0).standard_normal((60, 4)),
        sliding_windows([(range(60), 2)], 44),
    )
    covariance = np.cov(courses[windows[3].rows].T, aweights=windows[3].weights)
    expected = covariance / np.sqrt(np.outer(*2 * [np.diag(covariance)]))
    assert np.tanh(windowed_connectivity(courses, windows)[3]) == pytest.approx(
        expected[np.triu_indices(4, 1)], abs=1e-6
    )


@pytest.mark.parametrize("volumes", [100, 101])
def test_stationary_data_keep_the_covariance_and_the_spectra(volumes):
    rng = np.random.default_rng(0)
    courses = scan_in(np.arange(volumes) // 50, rng).courses
    made = phase_randomised(courses, [(range(volumes), 2.0)], rng)
    assert np.allclose(np.cov(made.T), np.cov(courses.T)) and not np.allclose(made, courses, atol=0.5)
    assert np.allclose(*(np.abs(np.fft.rfft(series, axis=0)) for series in (made, courses)))


def test_a_visit_ends_at_a_gap_which_is_no_transition():
    windows = [
        Window(slice(0), np.empty(0), 4.0, follows) for follows in (False, True, True, False, True, False)
    ]
    found = dynamics.visits(np.array([0, 0, 1, 0, 0, 0]), windows, 3)
    assert [found[f"share of time in state {n}"] for n in (1, 2, 3)] == pytest.approx([5 / 6, 1 / 6, 0])
    assert found["dwell time in state 1"] == pytest.approx(20 / 3) and np.isnan(
        found["dwell time in state 3"]
    )
    assert found["rate of transitions"] == pytest.approx(60 / 12)


@pytest.mark.parametrize("count", [2, 3])
def test_planted_states_and_each_persons_time_in_them_are_recovered(count):
    rng = np.random.default_rng(count)
    sequences = rng.integers(count, size=(20, 6)).repeat(50, axis=1)
    cohort = [scan_in(sequence, rng) for sequence in sequences]
    found = dynamics.learn_states(cohort)
    planted = [
        np.argmax([squareform(centre)[2 * n, 2 * n + 1] for n in range(3)]) for centre in found.centres
    ]
    assert sorted(planted) == list(range(count)) and found.p == 0.1
    assert np.tanh(found.centres.max(axis=1)) == pytest.approx(0.8, abs=0.07)
    (values,) = measured(cohort, "states")
    by_term = dict(zip((question.term for question in values.questions), values.table.T, strict=True))
    for number, state in enumerate(planted, 1):
        truth = np.mean(sequences == state, axis=1)
        assert np.corrcoef(by_term[f"share of time in state {number}"], truth)[0, 1] > 0.93


def test_people_who_differ_but_never_change_give_no_evidence_of_states():
    rng = np.random.default_rng(0)
    found = dynamics.learn_states([scan_in(np.full(200, k % 2), rng) for k in range(20)])
    assert len(found.centres) == 2 and found.separation == pytest.approx(found.stationary.mean(), rel=0.05)


def test_only_the_pairs_that_switch_vary_more_than_in_stationary_data():
    rng = np.random.default_rng(0)
    cohort = [scan_in(np.arange(300) // 50 % 2, rng) for _ in range(8)]
    (values,) = measured(cohort, "variability")
    pairs = zip(values.questions, values.table.T, strict=True)
    ratios = {
        (question.source, question.other_source): np.mean(column / question.stationary)
        for question, column in pairs
    }
    assert min(ratios.pop((0, 1)), ratios.pop((2, 3))) > 1.6 and max(ratios.values()) < 1.3


def test_the_mean_frequency_is_the_same_at_any_repetition_time_and_with_censoring():
    rng, scans = np.random.default_rng(0), []
    for seconds, share in ((1.0, 1), (3.0, 1), (2.0, 0.7)):
        kept = np.flatnonzero(rng.random(round(1500 / seconds)) < share)
        waves = np.sin(2 * np.pi * np.outer(seconds * kept, [0.035, 0.125]))
        scans.append(activity_of(waves, runs=[(kept, seconds)]))
    (values,) = measured(scans, "spectrum")
    assert values.table == pytest.approx(np.tile([0.035, 0.125], (3, 1)), abs=0.004)


def test_a_large_cohort_teaches_of_both_sessions_and_of_its_one_slow_scan(monkeypatch):
    monkeypatch.setattr(definition, "LEARNING_DATASETS", 10)
    rng = np.random.default_rng(0)
    cohort = [scan_in(np.full(200, k % 2), rng) for k in range(20)]
    measures = [all_measures()[name] for name in ("states", "tangent", "spectrum")]
    learnt = with_learnt(cohort, measures)[0].learnt
    assert sorted(squareform(centre)[0, 1] > 0.5 for centre in learnt["states"].centres) == [False, True]
    assert min(learnt["tangent"][0, 1], learnt["tangent"][2, 3]) > 0.15
    for slow in range(20):
        mixed = [*cohort[:slow], activity_of(cohort[slow].courses, 4.0), *cohort[slow + 1 :]]
        assert with_learnt(mixed, measures[2:])[0].learnt["spectrum"] == 12  # bins below 0.125 Hz
