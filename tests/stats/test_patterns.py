"""The sums over many values: against brute force, their error rate, and what they find."""

import numpy as np
import pandas as pd
import pytest
from designs import design_of, stated, values_of

from jpji_bids.measures.maps import MAP
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.family import ContrastTests, Family
from jpji_bids.stats.linear import Model
from jpji_bids.stats.patterns import PatternModel, gram_matrix
from jpji_bids.stats.values import MeasureKind
from jpji_bids.workflows.statistics import fill_tests


def family_of(contrast, maps, amplitudes=None, seed=0, permutations=499):
    """`maps` is sources x datasets x voxels."""
    tests = ContrastTests(contrast, permutations, seed)
    values = [] if amplitudes is None else [values_of("amplitude", amplitudes)]
    fill_tests(
        [tests], values, {source: {MAP: table} for source, table in enumerate(maps.astype(np.float32))}
    )
    return tests


def groups_of(*sizes, **others):
    return plan_contrasts(design_of(list(np.repeat(list("abc")[: len(sizes)], sizes)), **others), [])[0]


def test_for_two_groups_the_sum_is_chen_and_qins():
    values = np.random.default_rng(0).normal(size=(17, 30)) + 3
    model = groups_of(6, 11).model
    products = values @ values.T
    within = [
        (block.sum() - block.trace()) / (len(block) ** 2 - len(block))
        for block in (products[:6, :6], products[6:, 6:])
    ]
    ours = np.sum(PatternModel(model).pair_weights * gram_matrix(model, [[values]]))
    weights = PatternModel(model).pair_weights
    scale = weights[:6, :6].sum()  # of a squared difference of 1
    assert ours / scale == pytest.approx(sum(within) - 2 * products[:6, 6:].mean())


def test_no_variance_of_a_person_or_family_enters_the_sum():
    rng = np.random.default_rng(0)
    families = rng.integers(0, 14, 40)
    nuisance = np.column_stack([np.eye(4)[np.minimum(np.arange(40) // 13, 3)], rng.normal(size=40)])
    weights = PatternModel(Model(rng.normal(size=(40, 2)), nuisance, families)).pair_weights
    assert np.linalg.norm(weights) > 0.5 and np.abs(weights @ nuisance).max() < 1e-5
    assert not weights[families[:, None] == families].any()


def test_a_score_is_the_projection_on_the_other_families_effect():
    rng, families = np.random.default_rng(0), np.arange(30) // 2
    design, values = np.column_stack([rng.normal(size=(30, 2)), np.ones(30)]), rng.normal(size=(30, 50))
    model = Model(design[:, :1], design[:, 1:], families)
    found = PatternModel(model).test([(gram_matrix(model, [[values]]), 1)], np.ones((1, 30)))
    expected = []
    for row, family in enumerate(families):
        others = families != family
        effect = np.linalg.lstsq(design[others], values[others])[0][0]
        usual = design[row, 1:] @ np.linalg.lstsq(design[others, 1:], values[others])[0]
        expected.append((values[row] - usual) @ effect)
    ratios = found.projections[:, 0] / expected
    assert ratios == pytest.approx(abs(ratios[0]))


@pytest.mark.parametrize("sizes", [(20, 20), (14, 14, 14)])
def test_a_faint_difference_everywhere_is_found_by_the_sums(sizes):
    rng, first = np.random.default_rng(1), np.arange(sum(sizes)) < sizes[0]
    maps = rng.normal(size=(6, len(first), 400)) + 0.22 * first[:, None] * rng.choice([-1, 1], (6, 1, 400))
    maps[5] = rng.normal(size=maps[5].shape)
    tests = family_of(groups_of(*sizes), maps)
    found = tests.table().query("p_corrected <= 0.05")
    assert found["test"].iloc[0] == "whole_brain" and pd.isna(found["source"].iloc[0])
    assert (
        list(found["test"]).count("map") <= 1
        and list(found["test"]).count("pattern") == 5
        and 5 not in set(found["source"].dropna())
    )
    scores = tests.tests[found.index[0]].values
    assert abs(np.corrcoef(scores, first)[0, 1]) > 0.8


def test_one_source_is_no_difference_of_the_whole_brain():
    maps = np.random.default_rng(0).normal(size=(8, 40, 100))
    maps[3, :20] += 2
    table = family_of(groups_of(20, 20), maps).table()
    assert table.query("p_corrected <= 0.05")["source"].tolist() == [3, 3]


def test_those_who_lack_a_source_are_left_out_of_its_pattern():
    rng = np.random.default_rng(0)
    maps, amplitudes = rng.normal(size=(2, 40, 100)) + 3, rng.normal(size=(40, 2))
    maps[0, :12], amplitudes[:12, 0] = 0, np.nan
    rows = family_of(groups_of(20, 20), maps, amplitudes).table().query("test == 'pattern'")
    assert rows["n_participants"].tolist() == [28, 40] and rows["p"].min() > 0.05


def test_a_baseline_takes_what_people_differed_by_before_out_of_the_pattern():
    rng, table = np.random.default_rng(0), pd.DataFrame({"participant_id": np.arange(80) // 2})
    table = table.assign(arm=np.repeat(["a", "b"], 40), session=["pre", "post"] * 40)
    maps = 3 * rng.normal(size=(2, 40, 300)).repeat(2, axis=1) + 0.5 * rng.normal(size=(2, 80, 300))
    maps[0, 1:40:2] += 0.3
    rows = family_of(stated(table, "arm", "arm", baseline="pre")[0], maps).table().query("test == 'pattern'")
    assert rows["p"].iloc[0] < 0.01 < 0.05 < rows["p"].iloc[1]


def test_noisy_groups_sites_and_families_give_no_more_false_patterns():
    rng, sites, families = np.random.default_rng(0), np.arange(36) // 2 % 6, np.arange(36) // 2
    contrast = groups_of(12, 24, site=pd.Categorical(sites), blocks=families)
    tester, spreads = ContrastTests(contrast, 199, 0).tester, np.repeat([3, 1], [12, 24]) * (1 + sites / 3)
    p = []
    for _ in range(300):
        noise = rng.normal(size=(36, 300)) + rng.normal(size=(18, 300))[families]
        values = spreads[:, None] * noise + 5 * rng.normal(size=(6, 300))[sites]
        null = tester.pattern_model.test([(gram_matrix(contrast.model, [[values]]), 1)], tester.signs).null
        p.append(np.mean(null >= null[0]))
    assert 0.015 < np.mean(np.array(p) <= 0.05) < 0.08


def test_the_whole_brains_share_goes_to_the_patterns_only_once_it_is_significant():
    whole, pattern, local = (
        MeasureKind(name="w", share=2, passes_share_to="p"),
        MeasureKind(name="p"),
        MeasureKind(name="l", share=3),
    )
    nulls = dict(zip((whole, pattern, local), np.random.default_rng(0).random((3, 50_000)), strict=True))
    for observed, factor in ((0.5, 6), (0.9999, 2)):
        assert Family(nulls, observed).corrected_p(pattern, np.array(0.99)) == pytest.approx(
            0.01 * factor, rel=0.1
        )
        assert Family(nulls, observed).corrected_p(local, np.array(0.99)) == pytest.approx(0.02, rel=0.1)
