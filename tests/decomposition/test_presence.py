"""The probability of holding a source, from tables of strengths with a known truth."""

import numpy as np
import pytest

from jpji_bids.decomposition.presence import answers
from jpji_bids.decomposition.presence.model import FAINT, fit_presence


def table(held, rng, quality=1.0, upper=1.0, lower=0.2, scatter=0.2):
    """Strengths as the model has them, and each dataset's clarity and share of the decoys."""
    quality = quality * np.ones(len(held))
    odds = (lower + held * quality[:, None] * (upper - lower)) * rng.lognormal(0, scatter, held.shape)
    clarities = 10 * quality * rng.lognormal(0, 0.3, len(held))
    return np.sqrt(odds * (1 + FAINT) / (1 + odds)), clarities, np.full(len(held), 0.06)


def with_joint(partial, joint=8):
    return np.column_stack([partial, np.ones((len(partial), joint), bool)])


@pytest.mark.parametrize("size", [2, 6, 40, 300])
@pytest.mark.parametrize("scatter", [0.1, 0.3])
def test_one_population_is_never_cut_in_two(size, scatter):
    rng = np.random.default_rng(0)
    found = answers(
        fit_presence(
            *table(np.ones((size, 20)), rng, rng.lognormal(0, 0.4, size), scatter=scatter)
        ).confidences
    )
    assert not np.any(found == "lacks")
    assert np.mean(found == "holds") > 0.9


@pytest.mark.parametrize("upper", [0.4, 1])
@pytest.mark.parametrize("unevenness", [0, 0.4])
def test_a_large_study_does_not_come_to_lack_its_weak_joint_sources(upper, unevenness):
    rng = np.random.default_rng(0)
    strengths = table(np.ones((400, 5)), rng, rng.lognormal(0, unevenness, 400), upper, scatter=0.3)
    assert not np.any(answers(fit_presence(*strengths).confidences) == "lacks")


@pytest.mark.parametrize(("size", "holders"), [(3, 2), (40, 2), (40, 14), (40, 39), (1000, 3), (1000, 997)])
def test_two_populations_are_told_apart(size, holders):
    held = with_joint(np.arange(size) < holders, 4)
    confidences = fit_presence(*table(held, np.random.default_rng(0), upper=3, lower=0.05)).confidences
    assert np.array_equal(confidences > 0.5, held)
    assert np.mean(answers(confidences) == "undecided") < 0.01


def test_a_poor_half_lacks_nothing_though_it_is_weaker_than_those_who_lack():
    held, quality = with_joint(np.arange(40) % 4 > 0), np.repeat([1, 0.02], 20)
    found = answers(fit_presence(*table(held, np.random.default_rng(0), quality, upper=2)).confidences)
    assert np.array_equal(found[:20], np.where(held[:20], "holds", "lacks"))
    assert not np.any(found[20:] == "lacks")
    assert np.mean(found[20:, 0] == "undecided") > 0.7


def test_probabilities_are_calibrated_where_the_populations_overlap():
    rng, said, truth = np.random.default_rng(0), [], []
    for _ in range(25):
        held = with_joint(rng.random((40, 4)) < rng.uniform(0.2, 0.8, 4))
        said += [fit_presence(*table(held, rng, rng.lognormal(0, 0.8, 40), scatter=0.3)).confidences[:, :4]]
        truth += [held[:, :4]]
    said, truth = np.ravel(said), np.ravel(truth)
    for low, high in [(0, 0.05), (0.05, 0.35), (0.35, 0.65), (0.65, 0.95), (0.95, 1)]:
        chosen = (said >= low) & (said <= high)
        assert truth[chosen].mean() == pytest.approx(said[chosen].mean(), abs=0.25 * (high - low) + 0.02)


def test_a_newcomer_gets_nearly_the_answer_that_it_would_have_in_the_study():
    rng = np.random.default_rng(0)
    held = with_joint(np.arange(30) % 2)
    held[-1, -1] = False  # the first to lack a source that was joint
    strengths, clarities, decoys = table(held, rng, upper=3, lower=0.05)
    without = fit_presence(strengths[:-2], clarities[:-2], decoys[:-2])
    for k in (-2, -1):
        confidences = without.of_newcomers(strengths[[k]], clarities[[k]], decoys[[k]]).confidences[0]
        assert list(answers(confidences)) == list(np.where(held[k], "holds", "lacks"))
        assert confidences == pytest.approx(
            fit_presence(strengths, clarities, decoys).confidences[k], abs=0.02
        )


def test_a_missing_strength_is_undecided_and_has_no_say():
    held = with_joint(np.arange(30) < 20)
    strengths, snrs, decoys = table(held, np.random.default_rng(0), upper=3, lower=0.05)
    strengths[[0, 29], 0] = strengths[:25, 1] = np.nan
    found = answers(fit_presence(strengths, snrs, decoys).confidences)
    assert np.array_equal(found, np.where(np.isnan(strengths), "undecided", np.where(held, "holds", "lacks")))


def test_weighing_the_datasets_in_parts_changes_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    strengths = np.where(rng.random((30, 2)) < [1, 0.5], 0.6, 0.3) + rng.normal(0, 0.08, (30, 2))
    study = strengths, rng.lognormal(0, 0.3, 30), rng.uniform(0.005, 0.02, 30)
    whole = fit_presence(*study).confidences
    monkeypatch.setattr("jpji_bids.decomposition.presence.model.DATASETS_AT_ONCE", 7)
    assert np.allclose(fit_presence(*study).confidences, whole, atol=1e-4)
