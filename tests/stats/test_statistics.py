"""The tests against SciPy and statsmodels, and their error rate."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from designs import design_of, run_tests, strength_row
from scipy import stats
from statsmodels.regression.linear_model import OLS

from jpji_bids.errors import BadData, UsageError
from jpji_bids.spaces.volume import Volume
from jpji_bids.stats import linear
from jpji_bids.stats.clusters import cluster_table
from jpji_bids.stats.confounding import with_lengths_matched
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.linear import effect_estimates


def test_two_groups_give_the_smaller_of_students_and_welchs_t():
    (contrast,) = plan_contrasts(design_of(["a"] * 4 + ["b"] * 9), [])
    for spread, equal_var in ((0.2, True), (5, False)):
        values = np.random.default_rng(0).standard_normal(13) * np.repeat([spread, 1], [4, 9])
        row, expected = (
            strength_row(contrast, values),
            stats.ttest_ind(values[:4], values[4:], equal_var=equal_var),
        )
        assert row["statistic"] == pytest.approx(expected.statistic, rel=1e-4)
        assert row["effect"] == pytest.approx(values[:4].mean() - values[4:].mean(), rel=1e-4)


def test_p_is_that_of_all_flips_of_the_residuals():
    values = np.random.default_rng(0).standard_normal(11) + np.repeat([1, 0], [4, 7])
    flipped = np.array(list(product((1, -1), repeat=11))) * (values - values.mean())
    both = [
        stats.ttest_ind(flipped[:, :4], flipped[:, 4:], axis=1, equal_var=same).statistic
        for same in (True, False)
    ]
    null = np.abs(both).min(axis=0)
    row = strength_row(plan_contrasts(design_of(["a"] * 4 + ["b"] * 7), [])[0], values)
    assert row["p"] == pytest.approx(np.mean(null >= null[0] - 1e-9), abs=0.015)


def membership_row(contrast, held):
    tests = run_tests(contrast, np.ones((len(held), 1)), held=np.array(held, float)[:, None])
    return tests.table().set_index("test").loc["membership"]


def test_the_membership_test_is_fishers_on_those_who_are_decided():
    first, second = [1, 1, 1, 1, 1, 0], [0, 0, 0, 0, 1, 0]
    (contrast,) = plan_contrasts(design_of(["a"] * 6 + ["b"] * 18), [])
    row = membership_row(contrast, [*first, *second, *12 * [np.nan]])
    assert (row["n_participants"], row["effect"]) == (12, pytest.approx(4 / 6))
    assert row["statistic"] == pytest.approx(stats.ttest_ind(first, second).statistic, rel=1e-4)
    assert row["p"] == pytest.approx(stats.fisher_exact([[5, 1], [1, 5]]).pvalue, abs=0.015)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_of_a_difference_in_shares_ends_at_one(sign):
    (contrast,) = plan_contrasts(design_of(["a"] * 10 + ["b"] * 10), [])
    row = membership_row(contrast, ([1] * 12 + [0] * 8)[::sign])
    near, far = sorted(sign * row[["effect_low", "effect_high"]])
    assert (near, far) == (pytest.approx(0.8 - stats.t.ppf(0.975, 18) * 0.4 / 3, abs=1e-4), 1)


def test_a_group_that_is_wholly_undecided_gives_no_membership_finding():
    (contrast,) = plan_contrasts(design_of(["a"] * 8 + ["b"] * 8), [])
    row = membership_row(contrast, [1, 0] * 4 + 8 * [np.nan])
    assert np.isnan(row["statistic"]) and row[["p", "p_corrected"]].isna().all()


def test_within_people_only_those_decided_in_both_conditions_count():
    design = design_of(["a", "b"] * 4, conditions=("x", "y"))
    contrast = next(
        planned for planned in plan_contrasts(design, [["x", "vs", "y"]]) if planned.kind == "conditions"
    )
    row = membership_row(contrast, [1, 0] * 4 + [1, 1] + [1, np.nan] * 3)
    assert (row["n_participants"], row["effect"]) == (5, pytest.approx(0.8))
    assert row["effect_high"] == 1


def test_three_groups_give_an_f_test_and_each_pair():
    values = np.random.default_rng(1).standard_normal(15)
    contrasts = plan_contrasts(design_of(list("abc") * 5), [])
    assert [contrast.name for contrast in contrasts[1:]] == [
        "group: a vs b",
        "group: a vs c",
        "group: b vs c",
    ]
    assert (
        strength_row(contrasts[0], values)["statistic"]
        <= stats.f_oneway(*values.reshape(5, 3).T).statistic + 1e-4
    )
    alike = (stats.zscore(values.reshape(5, 3)) + np.array([0, 0.5, 1.5])).ravel()  # of equal variances
    anova, row = stats.f_oneway(*alike.reshape(5, 3).T), strength_row(contrasts[0], alike)
    assert row["statistic"] == pytest.approx(anova.statistic, rel=1e-4)
    assert row["p"] == pytest.approx(anova.pvalue, abs=0.05)
    assert row["effect_low"] == 0 < row["effect"] < row["effect_high"] < 1
    pair = stats.ttest_ind(values[1::3], values[2::3])
    assert strength_row(contrasts[3], values)["statistic"] == pytest.approx(pair.statistic, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_slope_with_a_covariate_is_statsmodels(seed):
    score, age, noise = np.random.default_rng(seed).standard_normal((3, 30))
    values = score + age + noise * np.abs(score) ** (seed % 2)
    row = strength_row(plan_contrasts(design_of(score, age=age), [])[0], values)
    model = OLS(values, np.column_stack([score, age, np.ones(30)]))
    usual, robust = model.fit(), model.fit(cov_type="HC2")
    assert row["effect"] == pytest.approx(usual.params[0], rel=1e-4)
    assert row["statistic"] == pytest.approx(min(usual.tvalues[0], robust.tvalues[0]), rel=1e-4)
    assert row["effect_size"] == pytest.approx(
        usual.params[0] * score.std(ddof=1) / usual.scale**0.5, rel=1e-4
    )


def test_intervals_of_equal_groups_are_the_textbook_ones():
    values = np.random.default_rng(0).standard_normal(40) + np.repeat([0.8, 0], 20)
    row = strength_row(plan_contrasts(design_of(["a"] * 20 + ["b"] * 20), [])[0], values)
    expected = stats.ttest_ind(values[:20], values[20:])
    assert (row["effect_low"], row["effect_high"]) == pytest.approx(expected.confidence_interval(), abs=1e-4)
    assert row["effect_size"] == pytest.approx(expected.statistic / 10**0.5, rel=1e-4)
    ends = np.array([row["effect_size_low"], row["effect_size_high"]]) * 10**0.5
    assert stats.nct.cdf(expected.statistic, 38, ends) == pytest.approx([0.975, 0.025], abs=0.006)


def test_the_interval_covers_when_the_small_group_varies_more():
    model = plan_contrasts(design_of(["a"] * 5 + ["b"] * 19), [])[0].model
    studies = np.random.default_rng(1).standard_normal((1000, 24)) * np.repeat([2, 1], [5, 19])
    found = effect_estimates(model, np.transpose(studies))
    assert 0.92 < np.mean((found["effect_low"] < 0) & (found["effect_high"] > 0)) < 0.97


def test_those_who_lack_a_source_are_left_out_of_its_amplitude():
    sizes = np.random.default_rng(2).standard_normal((20, 2))
    sizes[[0, 1, 2, 17, 18, 19], 0] = sizes[1:10, 1] = np.nan
    (contrast,) = plan_contrasts(design_of(["a"] * 10 + ["b"] * 10), [])
    tests = run_tests(contrast, np.ones((20, 2)), permutations=99, amplitude=sizes)
    table = tests.table().query("test == 'amplitude'")
    assert list(table["n_participants"]) == [14, 11]
    assert table["statistic"].iloc[0] == pytest.approx(
        stats.ttest_ind(sizes[3:10, 0], sizes[10:17, 0])[0], rel=1e-4
    )
    assert np.isnan(table["statistic"].iloc[1])  # one holder says nothing of a group


def test_conditions_give_a_paired_t_and_an_interaction():
    values = np.random.default_rng(3).standard_normal((12, 2))
    contrasts = {
        contrast.name: contrast for contrast in plan_contrasts(design_of(list("ab") * 6, ("x", "y")), [])
    }
    change = values[:, 0] - values[:, 1]
    for name, expected in {
        "x vs y": stats.ttest_rel(*values.T),
        "group: a vs b, difference of x vs y": stats.ttest_ind(change[::2], change[1::2]),
        "group: a vs b, in y": stats.ttest_ind(values[::2, 1], values[1::2, 1]),
    }.items():
        row = strength_row(contrasts[name], values.ravel())
        assert row["statistic"] == pytest.approx(expected.statistic, rel=1e-3)
    flipped = np.array(list(product((1, -1), repeat=12))) @ change
    exact = np.mean(np.abs(flipped) >= abs(flipped[0]) - 1e-9)
    assert strength_row(contrasts["x vs y"], values.ravel())["p"] == pytest.approx(exact, abs=0.02)


def test_repeating_everybodys_dataset_changes_nothing():
    values = np.random.default_rng(4).standard_normal(10)
    once, fivefold = (plan_contrasts(design_of(list("ab") * 5, ("",) * n), [])[0] for n in (1, 5))
    columns = ["statistic", "p", "p_corrected"]
    expected = strength_row(once, values)[columns].tolist()
    assert strength_row(fivefold, values.repeat(5))[columns].tolist() == pytest.approx(expected, rel=1e-4)


def test_maps_with_covariates_agree_with_statsmodels():
    rng = np.random.default_rng(5)
    group = np.repeat([1.0, 0], [12, 18])
    age = rng.standard_normal(30) + group
    maps = rng.standard_normal((30, 40)) + age[:, None] + np.outer(group, np.arange(40) < 10)
    (contrast,) = plan_contrasts(design_of(["a"] * 12 + ["b"] * 18, age=age), [])
    ours = run_tests(contrast, np.ones((30, 1)), [maps]).statistic_maps(0.05)
    models = [OLS(voxel, np.column_stack([group, age, np.ones(30)])) for voxel in maps.T]
    theirs = [
        min(reference.fit().tvalues[0], reference.fit(cov_type="HC2").tvalues[0], key=abs)
        for reference in models
    ]
    assert np.allclose(ours["statistic"][0], theirs, atol=1e-3)
    assert np.allclose(ours["effect"][0], [reference.fit().params[0] for reference in models], atol=1e-4)


def test_the_family_wise_error_is_five_percent_and_needs_the_correction():
    rng, corrected, alone = np.random.default_rng(6), 0, 0
    (contrast,) = plan_contrasts(design_of(["a"] * 6 + ["b"] * 14, ("", "")), [])
    for seed in range(300):
        person = rng.standard_normal((4, 20, 40)).repeat(2, axis=1)
        values = person + 0.3 * rng.standard_normal(person.shape)
        table = run_tests(contrast, values[:, :, 0].T, values[:, :, 1:], 199, seed).table()
        corrected += table["p_corrected"].min() <= 0.05
        alone += table["p"].min() <= 0.05
    assert stats.binomtest(corrected, 300, 0.05).pvalue > 0.01
    assert alone > 60


def test_a_covariate_explains_its_own_effect_away():
    rng = np.random.default_rng(7)
    age = np.repeat([1.5, 0], 20) + rng.standard_normal(40)
    values, groups = age + 0.3 * rng.standard_normal(40), ["a"] * 20 + ["b"] * 20
    assert strength_row(plan_contrasts(design_of(groups), [])[0], values)["p"] < 0.01
    assert strength_row(plan_contrasts(design_of(groups, age=age), [])[0], values)["p"] > 0.05


def test_false_discoveries_follow_benjamini_and_hochberg():
    values = np.random.default_rng(8).standard_normal((12, 2000)) + (np.arange(2000) < 300)
    model = linear.one_sample(np.empty((12, 0)))
    p = stats.ttest_1samp(values, 0).pvalue
    expected = p <= p[p <= 0.05 * stats.rankdata(p) / len(p)].max()
    assert expected.sum() > 50
    assert np.array_equal(
        linear.false_discoveries(model, linear.fit(model, values).statistic, 0.05), expected
    )


@pytest.mark.parametrize(
    ("design", "asked", "error", "words"),
    [
        (design_of(["a"] * 6), [], BadData, "nothing to compare"),
        (design_of([*"aaabbb", "B."]), [], BadData, r"B\. \(1\)"),
        (design_of([*"aaabbb"], site=pd.Categorical([*"xxxyyy"])), [], BadData, "told apart from site"),
        (design_of([*"aaabbb"]), [["x", "vs", "y"]], UsageError, "--unit condition"),
        (design_of([*"aaabbb"], "xy"), [["x", "vs", "z"]], UsageError, "no condition 'z'"),
        (design_of([*"aaabbb"], "xy"), [["x", "vs", "x"]], UsageError, "each condition once"),
    ],
)
def test_designs_that_cannot_be_tested_are_refused(design, asked, error, words):
    with pytest.raises(error, match=words):
        plan_contrasts(design, asked)


def test_clusters_have_their_size_peak_centre_and_names():
    volume, labels = np.zeros((2, 6, 6, 6))
    volume[1, 1, 1:4], volume[2, 1, 1] = (3, 5, 4), -6
    labels[1, 1, 1:3] = 9
    affine = np.array([[-2, 0, 0, 10], [0, 2, 0, 0], [0, 0, 3, -3], [0, 0, 0, 1.0]])
    space = Volume(np.ones((6, 6, 6), bool), affine)
    table = cluster_table({4: volume.ravel()}, {4: np.ones(216)}, space, labels.ravel(), {9: "A"})
    assert table.iloc[0].tolist() == [4, 1, 3, 36, 5, 8, 2, 3, 8, 2, 3, 1, "A", "A (67%)"]
    assert table["peak_statistic"].tolist() == [5, -6]


@pytest.mark.parametrize(
    ("first", "second", "window"),
    [
        ([100] * 6, [150] * 6, 100),
        ([20, *[100] * 5], [25, *[150] * 5], 150),
        ([20] * 6, [150] * 6, 20),
        ([90, 150] * 3, [150, 92] * 3, 150),
    ],
)
def test_lengths_are_matched_only_as_far_as_they_differ_between_groups(first, second, window):
    (contrast,) = plan_contrasts(design_of(["a"] * 6 + ["b"] * 6), [])
    assert (with_lengths_matched(contrast, np.array([*first, *second])).window or 150) == window


def test_lengths_that_differ_loosely_are_a_covariate():
    (contrast,) = plan_contrasts(design_of(["a"] * 20 + ["b"] * 20), [])
    volumes = np.repeat([100, 150, 100, 150], [12, 8, 7, 13])
    matched = with_lengths_matched(contrast, volumes)
    assert matched.window is None and matched.length_adjusted
    assert strength_row(matched, 3 * np.log(volumes) + (np.arange(40) < 20))["effect"] == pytest.approx(
        1, 1e-4
    )


def test_nine_pairs_get_every_sign_pattern_whatever_the_seed():
    contrast = plan_contrasts(replace(design_of(["a"] * 9, "xy"), group_column=None), [])[0]
    values = np.random.default_rng(0).normal(size=(9, 2)) + np.array([1, 0])
    sums = np.array(list(product((1, -1), repeat=9))) @ (values[:, 0] - values[:, 1])
    for seed in range(2):
        table = run_tests(contrast, values.reshape(18, 1), seed=seed).table().set_index("test")
        assert table["p"]["strength"] == np.mean(np.abs(sums) >= abs(sums[0]) - 1e-9)


@pytest.mark.parametrize("groups", ["aaa" + "b" * 20, "aaabbbbbccccc"])
def test_a_checks_p_is_significant_just_where_its_interval_excludes_zero(groups):
    model = plan_contrasts(design_of(list(groups)), [])[0].model
    studies = np.random.default_rng(0).normal(size=(300, len(groups))) + 2 * (np.arange(len(groups)) < 3)
    found = effect_estimates(model, np.transpose(studies))
    is_significant = found["parametric_p"] < 0.05
    assert 30 < is_significant.sum() < 270
    assert is_significant.equals(found["effect_low"] * found["effect_high"] > 0)
