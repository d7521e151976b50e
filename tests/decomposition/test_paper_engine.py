"""JpJI-ICA as published, against brute-force cumulants and planted sources."""

import math

import numpy as np
import pytest
from scipy.stats import kurtosis, skew

from jpji_bids.decomposition.ica import cross_cumulants
from jpji_bids.decomposition.published import paper
from jpji_bids.decomposition.published.paper_typing import automatic_threshold
from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.simulation import Design, score, simulate

HALVES = [range(0, 10, 2), range(1, 10, 2)]


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for index in range(len(rest)):
            yield [*rest[:index], [items[0], *rest[index]], *rest[index + 1 :]]


def brute_force_cumulant(*signals):
    """From its definition: a sum over all the ways to partition the signals."""
    return sum(
        (-1) ** (len(blocks) - 1)
        * math.factorial(len(blocks) - 1)
        * math.prod(np.prod(block, axis=0).mean() for block in blocks)
        for blocks in partitions(list(signals))
    )


def fit(seed=0, **design):
    study = simulate(Design(**{"space": "slice", "volumes": 60, "snr_db": None} | design))
    whitened = [
        principal_components(d, len(ids)).maps
        for d, ids in zip(study.datasets, study.source_ids, strict=True)
    ]
    found = paper.jpji_as_published(whitened, np.random.default_rng(seed))
    maps = [rows @ data for rows, data in zip(found.unmixing, whitened, strict=True)]
    return found, maps, score(study, maps, found.source_ids)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_cross_cumulants_match_their_definition(count):
    rng = np.random.default_rng(0)
    # Mixtures of skewed signals, so that no term of the cumulant vanishes.
    rows = standardise(rng.standard_normal((2 + count, 3)) @ rng.exponential(size=(3, 400)))
    data, partners = rows[:2], rows[2:]
    expected = [
        [
            [
                brute_force_cumulant(z, *(partners[(start + i) % count] for i in range(order - 1)))
                for z in data
            ]
            for start in range(count)
        ]
        for order in (2, 3, 4)
    ]
    np.testing.assert_allclose(cross_cumulants(data, partners), expected, atol=1e-9)


def test_the_feature_of_a_joint_source_has_its_closed_form():
    source = standardise(np.random.default_rng(0).exponential(size=(1, 2000)))
    terms = paper.feature_terms([source] * 16, np.random.default_rng(0))
    expected = 15 * (0.5 + 0.75 * skew(source[0]) ** 2 + kurtosis(source[0]) ** 2)
    np.testing.assert_allclose(paper.features_of(terms), expected, rtol=1e-5)


def test_the_threshold_lies_midway_in_the_gap_below_the_partial_slots():
    features = np.array([9000.0, 400.0, 60.0, 0.04, 0.01])
    assert automatic_threshold(features, features > 1000) == pytest.approx((60 + 0.04) / 2)


def test_slots_of_one_kind_are_not_split():
    assert automatic_threshold(np.array([400.0, 150.0, 60.0]), np.zeros(3, bool)) == 0


@pytest.mark.parametrize(("snr_db", "least_jsir"), [(None, 18), (3, 10)])
def test_two_classes_are_recovered(snr_db, least_jsir):
    found, maps, scores = fit(datasets=10, joint=3, partial=HALVES, snr_db=snr_db)
    assert scores.members == 1
    assert scores.jsir > least_jsir
    assert found.converged
    np.testing.assert_allclose(np.corrcoef(maps[0]), np.eye(5), atol=1e-4)


@pytest.mark.parametrize("datasets", [1, 2, 3])
def test_very_small_studies(datasets):
    scores = fit(datasets=datasets, joint=2, individual=1)[2]
    assert scores.members == 1
    assert scores.jsir > 18


def test_unequal_orders():
    found, _, scores = fit(datasets=6, joint=2, individual=[0, 1, 3, 0, 2, 1])
    assert [len(ids) for ids in found.source_ids] == [2, 3, 5, 2, 4, 3]
    assert scores.members == 1
    assert scores.jsir > 18


def test_nothing_is_shared_when_nothing_was_planted():
    assert fit(datasets=6, joint=0, individual=2, snr_db=3)[2].members == 1


def test_the_seed_decides_the_result():
    first, again, other = (fit(seed, datasets=5, joint=2)[0] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.unmixing, again.unmixing)
    np.testing.assert_array_equal(first.features, again.features)
    assert not np.array_equal(first.unmixing, other.unmixing)
