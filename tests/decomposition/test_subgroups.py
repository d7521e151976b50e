"""Subgroups from tables of who holds which partial source."""

import tracemalloc

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from jpji_bids.decomposition.subgroups import find_subgroups


def classed(sizes, rng, wrong=0.0):
    """Each class holds three sources of its own, but for a share of `wrong` entries."""
    labels = rng.permutation(np.repeat(range(len(sizes)), sizes))
    held = np.repeat(labels[:, None] == np.arange(len(sizes)), 3, axis=1)
    return held ^ (rng.random(held.shape) < wrong), labels


@pytest.mark.parametrize("sizes", [(5, 5), (20, 8), (12, 9, 6), (15, 15, 10, 10, 10)])
def test_the_number_of_subgroups_is_found(sizes):
    held, labels = classed(sizes, np.random.default_rng(0), wrong=0.04)
    found = find_subgroups(held)
    assert adjusted_rand_score(labels, found) == 1
    assert tuple(np.bincount(found)) == (0, *sizes)


@pytest.mark.parametrize("shape", [(12, 3), (20, 6), (40, 4), (100, 10)])
def test_independent_sources_make_no_subgroups(shape):
    rng = np.random.default_rng(0)
    tables = (rng.random(shape) < rng.uniform(0.3, 0.7, shape[1]) for _ in range(40))
    assert sum(find_subgroups(held).any() for held in tables) <= 2


def test_dropouts_and_pairs_make_no_subgroups():
    held = np.ones((20, 3), bool)
    held[:2, :2], held[2:, 2] = False, False
    assert not find_subgroups(held).any()
    assert not find_subgroups(np.empty((20, 0))).any()


@pytest.mark.parametrize("inverted", [[False], [False, False], [False, True]])
def test_sources_that_agree_divide_even_a_small_study(inverted):
    assert list(find_subgroups((np.arange(8)[:, None] < 3) ^ inverted)) == 3 * [2] + 5 * [1]


def test_undecided_answers_neither_make_nor_blur_subgroups():
    poor = np.where(np.arange(20)[:, None] < 10, np.nan, np.ones((20, 4)))
    assert not find_subgroups(poor).any()
    rng = np.random.default_rng(0)
    held, labels = classed((12, 9, 6), rng)
    held = np.where(rng.random(held.shape) < 0.2, np.nan, held)
    held[0] = np.nan
    found = find_subgroups(held)
    assert found[0] == 0 and adjusted_rand_score(labels[1:], found[1:]) == 1


def test_the_order_of_participants_has_no_say():
    rng = np.random.default_rng(0)
    held, shuffled = classed((10, 10, 10), rng, wrong=0.15)[0], rng.permutation(30)
    assert find_subgroups(held).any()
    np.testing.assert_array_equal(find_subgroups(held[shuffled]), find_subgroups(held)[shuffled])


def test_a_large_study_is_divided_without_comparing_all_pairs():
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat([1, 2, 3], [7000, 4500, 500]))
    held = (truth[:, None] == np.repeat([1, 2, 3], 4)) ^ (rng.random((len(truth), 12)) < 0.03)
    tracemalloc.start()
    labels = find_subgroups(held)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.mean(labels == truth) > 0.99
    assert peak < 100e6  # the distances between all pairs take 576 MB
