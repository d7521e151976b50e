"""Flips, shuffles, blocks and TFCE: the shortcuts against brute force, and the error rates."""

import numpy as np
import pandas as pd
import pytest
from designs import design_of, run_tests, strength_row
from scipy import ndimage, stats
from statsmodels.regression.linear_model import OLS

from jpji_bids.errors import BadData
from jpji_bids.spaces.volume import Volume
from jpji_bids.stats import permutation, rearranging
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.linear import as_z, fit, variance_moderation
from jpji_bids.stats.values import MeasureKind


@pytest.mark.parametrize(
    ("levels", "people", "family", "lacking"),
    [
        (2, 8, 1, 0),
        (2, 20, 1, 0),
        (2, 28, 2, 0),
        (3, 24, 1, 0),
        (2, 36, 3, 0),
        (2, 400, 1, 0),
        (2, 120, 1, 0.8),
    ],
)
def test_the_largest_score_is_that_of_every_voxel(levels, people, family, lacking, monkeypatch):
    monkeypatch.setattr(permutation, "SCREENED_VOXELS", 512)
    rng = np.random.default_rng(people)
    groups = ["abc"[min(n // (people // 4), levels - 1)] for n in range(people)]
    design = design_of(groups, blocks=np.arange(people) // family, age=rng.standard_normal(people))
    model = plan_contrasts(design, [])[0].model
    values = rng.standard_t(5, (people, 2500)) * np.where(np.array(groups) == "a", 3, 1)[:, None]
    blank = np.arange(people) % 10 < 10 * lacking
    values[:, :10], values[blank] = 0, 0
    signs, residuals = (
        rearranging.sign_flips(model, 300, rng),
        fit(model, values.astype(np.float32)).residuals,
    )
    shuffled = rearranging.scaled_shuffles(
        signs,
        rearranging.shuffles(model, len(signs) - 1, rng),
        rearranging.scales_of(model, rearranging.row_squares(residuals)),
    )
    for ways in (rearranging.Rearrangements(signs), shuffled):
        trust = variance_moderation(values.std(axis=0))
        expected = (trust * as_z(model, permutation.t_maps(model, ways, residuals))).max(axis=1)
        pieces = [(residuals[:, piece], trust[piece]) for piece in (slice(2200), slice(2200, None))]
        assert permutation.largest_score(model, ways, pieces) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("small", "tfce"), [(4, False), (15, False), (4, True)])
def test_maps_in_pieces_give_the_tests_of_whole_maps(small, tfce, monkeypatch):
    rng, space = np.random.default_rng(small), Volume(np.ones((8, 8, 8), bool), np.eye(4))
    (contrast,) = plan_contrasts(design_of(["a"] * small + ["b"] * 15, age=rng.random(small + 15)), [])
    values = rng.normal(size=(small + 15, space.size)) * np.linspace(0.3, 3, space.size)
    values[:small] *= np.linspace(3, 1, space.size)
    arguments = contrast, values[:, :1], [values], 99, 0, cluster_enhancer(space) if tfce else None
    whole = run_tests(*arguments)
    monkeypatch.setattr("jpji_bids.stats.values.MOST_VALUES", 100 * len(values))
    pieces = run_tests(*arguments)
    pd.testing.assert_frame_equal(pieces.table(), whole.table(), rtol=1e-4)
    assert np.allclose(pieces.nulls[MeasureKind(name="map")], whole.nulls[MeasureKind(name="map")], rtol=1e-4)
    (in_pieces,), (at_once,) = pieces.maps.values(), whole.maps.values()
    assert np.allclose(in_pieces["score"], at_once["score"], rtol=1e-3, atol=1e-5)


def error_rate(design, draw, studies=300):
    contrast, rng, errors = plan_contrasts(design, [])[0], np.random.default_rng(0), 0
    for seed in range(studies):
        values = draw(rng)
        tests = run_tests(contrast, values[:, :2], [values[:, 4:]], 99, seed, held=1.0 * (values[:, 2:4] > 0))
        errors += tests.corrected_p().min() <= 0.05
    return errors / studies


@pytest.mark.parametrize("ratio", [0.5, 2])
def test_unequal_variances_give_no_more_false_findings(ratio):
    spread = np.repeat([ratio, 1], [5, 19])[:, None]
    design = design_of(["a"] * 5 + ["b"] * 19)
    assert 0 < error_rate(design, lambda rng: spread * rng.normal(size=(24, 200))) < 0.085


def test_families_need_their_blocks():
    groups, families = ["a"] * 18 + ["b"] * 24, np.arange(42) // 3

    def draw(rng):
        return rng.normal(size=(14, 100))[families] + rng.normal(size=(42, 100))

    assert error_rate(design_of(groups, blocks=families), draw) < 0.085
    assert error_rate(design_of(groups), draw, 40) > 0.3


def test_the_error_of_equal_blocks_is_that_of_their_means():
    rng, families = np.random.default_rng(3), np.arange(120) // 3
    score = rng.normal(size=40)[families]
    values = score + 2 * rng.normal(size=40)[families] + rng.normal(size=120)
    theirs = OLS(values.reshape(40, 3).mean(axis=1), np.column_stack([score[::3], np.ones(40)])).fit(
        cov_type="HC2"
    )
    row = strength_row(plan_contrasts(design_of(score, blocks=families), [])[0], values)
    assert row["statistic"] == pytest.approx(theirs.tvalues[0], rel=1e-4)


def test_twins_who_differ_are_compared_with_each_other():
    rng = np.random.default_rng(4)
    values = 5 * rng.normal(size=12).repeat(2) + np.tile([1, 0], 12) + 0.3 * rng.normal(size=24)
    paired, apart = (design_of(list("ab") * 12, blocks=blocks) for blocks in (np.arange(24) // 2, None))
    assert strength_row(plan_contrasts(paired, [])[0], values)["p"] < 0.01
    assert strength_row(plan_contrasts(apart, [])[0], values)["p"] > 0.3


def test_shuffles_keep_families_whole():
    families = np.array([0, 1, 0, 2, 3, 3, 4, 5, 5, 5, 6, 6])
    model = plan_contrasts(design_of(list("ab") * 6, blocks=families), [])[0].model
    orders = rearranging.shuffles(model, 500, np.random.default_rng(0))
    assert list(orders[0]) == list(range(12)) and len(np.unique(orders, axis=0)) > 400
    for order in orders:
        assert sorted(order) == list(range(12))
        assert np.array_equal(families[order][:, None] == families[order], families[:, None] == families)


@pytest.mark.parametrize(
    "blocks", [[0, 1] * 6, [0] * 6 + [1, 2, 3, 4, 5, 6]], ids=["two sites", "one family is a group"]
)
def test_blocks_that_cannot_be_permuted_are_refused_by_name(blocks):
    with pytest.raises(BadData, match="cannot be permuted with --blocks family"):
        plan_contrasts(design_of(["a"] * 6 + ["b"] * 6, blocks=blocks), [])


def test_tfce_is_the_integral_over_heights():
    rng = np.random.default_rng(5)
    mask = rng.random((7, 8, 6)) < 0.8
    volume = stats.zscore(ndimage.gaussian_filter(rng.normal(size=mask.shape), 1), axis=None) * mask
    expected, step = np.zeros(mask.shape), 0.002
    for height in np.arange(step / 2, np.abs(volume).max(), step):
        for side in (volume, -volume):
            labels = ndimage.label(side > height)[0]
            expected += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * height**2 * step
    enhanced = cluster_enhancer(Volume(mask, np.eye(4)))(volume[mask][None])[0]
    assert enhanced == pytest.approx(expected[mask], rel=0.01, abs=0.01)


@pytest.mark.parametrize("truth", [stats.gumbel_r(), stats.lognorm(0.4)], ids=["gumbel", "lognormal"])
def test_a_fitted_tail_reaches_beyond_the_computed_scores(truth):
    rng = np.random.default_rng(0)
    nulls = [rearranging.with_pareto_tail(np.append(1e6, truth.rvs(500, rng)), 2500, rng) for _ in range(20)]
    assert 0.0007 < np.mean(np.array(nulls)[:, 501:] > truth.isf(0.001)) < 0.0025


def test_tfce_finds_a_wide_faint_change_that_voxels_miss():
    space, (contrast,) = (
        Volume(np.ones((12, 12, 12), bool), np.eye(4)),
        plan_contrasts(design_of(list("ab") * 15), []),
    )
    patch = np.pad(np.ones((7, 7, 7)), (0, 5)).ravel()
    maps = np.random.default_rng(6).normal(size=(30, space.size)) + np.outer([0.7, 0] * 15, patch)
    by_voxel, enhanced = (
        run_tests(contrast, np.ones((30, 1)), [maps], 199, enhance=enhance).statistic_maps(0.05)["fwe"][0] > 0
        for enhance in (None, cluster_enhancer(space))
    )
    assert by_voxel.sum() < 20 and enhanced[patch > 0].sum() > 100 and enhanced[patch == 0].sum() < 15


def test_a_skewed_score_in_a_large_study_needs_no_shuffles_and_keeps_its_error_rate():
    score = np.exp(0.5 * stats.norm.ppf(np.linspace(0.002, 0.998, 300)))
    model = plan_contrasts(design_of(score), [])[0].model
    assert model.shares.max() > rearranging.LARGE_SHARE and not rearranging.has_small_group(model)
    assert rearranging.has_small_group(plan_contrasts(design_of(["a"] * 10 + ["b"] * 290), [])[0].model)
    assert 0 < error_rate(design_of(score), lambda rng: rng.normal(size=(300, 24)), 100) < 0.1


def test_a_small_p_comes_from_all_flips_and_a_large_one_from_the_first():
    rng = np.random.default_rng(0)
    (contrast,) = plan_contrasts(design_of(["a"] * 20 + ["b"] * 20), [])
    values = rng.normal(size=(40, 12)) + np.outer(np.arange(40) < 20, np.linspace(0, 1.2, 12))
    tests = run_tests(contrast, values, permutations=4999)
    found = tests.table().query("test == 'strength'")["p"].to_numpy()
    flipped = tests.tester.signs[:, :, None] * (values - values.mean(axis=0))
    t = np.abs(stats.ttest_ind(flipped[:, :20], flipped[:, 20:], axis=1).statistic)
    of_all, of_first = (np.mean(part >= t[0], axis=0) for part in (t, t[:500]))
    assert 2 < np.sum(of_first < 0.1) < 10
    assert found == pytest.approx(np.where(of_first < 0.1, of_all, of_first), abs=4e-4)
