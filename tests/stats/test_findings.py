"""Which tests are one finding, and which get a caution."""

import numpy as np
from designs import design_of, run_tests

from jpji_bids.stats.confounding import Confound
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.findings import group_into_findings

GROUP = np.repeat([1.0, 0], 30)


def findings_of(amplitude, maps, confounds, tested=None, **others):
    (contrast,) = plan_contrasts(design_of(["a"] * 30 + ["b"] * 30), [])
    tests = run_tests(contrast, np.ones_like(amplitude), permutations=999, amplitude=amplitude, **others)
    table = tests.table().query("p_corrected <= 0.01")
    return table.join(
        group_into_findings(contrast, {row: tests.tests[row] for row in table.index}, maps, confounds, tested)
    )


def test_a_source_that_follows_an_overlapping_one_joins_its_finding():
    rng = np.random.default_rng(0)
    maps, amplitude = (
        rng.normal(size=(6, 1000)),
        rng.normal(size=(60, 6)) + np.outer(GROUP, [4, 0, 2.5, 0, 0, 0]),
    )
    maps[1] = 0.6 * maps[0] + 0.8 * maps[1]
    amplitude[:, 1] += 0.5 * amplitude[:, 0]
    connectivity = rng.normal(size=(60, 15)) + np.outer(GROUP, 2 * (np.arange(15) == 9))  # of sources 2 and 3
    table = findings_of(amplitude, maps, [], connectivity=connectivity)
    assert table[["source", "finding"]].to_numpy().tolist() == [[0, 1], [1, 1], [2, 2], [2, 2]]
    assert list(table["caution"].fillna("")) == ["", "may be explained by overlap with source 0", "", ""]


def test_only_what_motion_could_explain_gets_the_caution():
    rng = np.random.default_rng(1)
    motion = 1.2 * GROUP + rng.normal(size=60)
    amplitude = 0.3 * rng.normal(size=(60, 2)) + np.column_stack([2 * motion, GROUP])
    table = findings_of(amplitude, rng.normal(size=(2, 1000)), [Confound("head motion", motion, 0)])
    assert list(table["caution"].fillna("")) == ["may be explained by head motion", ""]


def test_nothing_is_cleared_of_a_rival_that_is_nearly_the_contrast():
    rng = np.random.default_rng(1)
    shifted = 4 * GROUP + rng.normal(size=60)
    amplitude = np.column_stack([GROUP, rng.normal(size=60)])  # an exact fit, whatever is adjusted for
    rivals = [Confound("its own size", shifted, 0, source=0), Confound("misalignment", shifted, 0, "look")]
    table = findings_of(amplitude, rng.normal(size=(2, 1000)), rivals)
    assert list(table["caution"]) == ["may be explained by misalignment (look)"]


def test_a_change_in_most_amplitudes_is_one_finding():
    rng = np.random.default_rng(2)
    table = findings_of(
        rng.normal(size=(60, 5)) + np.outer(GROUP, [3, 3, 3, 3, 0]), rng.normal(size=(5, 1000)), {}
    )
    assert list(table["finding"]) == [1] * 4
    assert set(table["caution"]) == {"may be explained by a change in most sources' amplitudes"}


def test_most_means_most_of_the_sources_that_were_tested():
    rng = np.random.default_rng(2)
    amplitude = rng.normal(size=(60, 5)) + np.outer(GROUP, [3, 3, 3, 3, 0])
    maps = rng.normal(size=(12, 1000))
    assert list(findings_of(amplitude, maps, [])["finding"].sort_values()) == [1, 2, 3, 4]
    assert list(findings_of(amplitude, maps, [], tested=5)["finding"]) == [1] * 4


def test_a_map_that_follows_a_change_of_connectivity_says_so():
    rng = np.random.default_rng(3)
    connectivity = rng.normal(size=(60, 1)) + 3 * GROUP[:, None]
    layer = rng.normal(size=(60, 1000))
    layer[:, 7] += 2 * connectivity[:, 0]
    (contrast,) = plan_contrasts(design_of(["a"] * 30 + ["b"] * 30), [])
    tests = run_tests(contrast, np.ones((60, 2)), [layer], 999, connectivity=connectivity)
    rows = tests.table().query("p_corrected <= 0.01").index
    table = group_into_findings(
        contrast, {row: tests.tests[row] for row in rows}, rng.normal(size=(2, 1000)), []
    )
    assert list(table["finding"]) == [1, 1]
    assert list(table["caution"].fillna("")) == ["", "may be explained by its connectivity with source 1"]
