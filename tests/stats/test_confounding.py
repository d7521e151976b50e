"""What else differs along a split of the people."""

import numpy as np
import pandas as pd
import pytest
from designs import design_of

from jpji_bids.quality.measures import SCAN_MEASURES, scan_confounds
from jpji_bids.stats.confounding import (
    absence_confounds,
    confounded_by,
    confounds_of_split,
    covariate_confound,
)
from jpji_bids.stats.contrasts import plan_contrasts

PEOPLE = pd.Series([f"sub-{number}" for number in range(40)])
HALVES = pd.Series(np.repeat([1, 2], 20))


def causes(rivals):
    return [rival.cause for rival in rivals]


def test_motion_that_goes_with_the_groups_is_pointed_out():
    rng = np.random.default_rng(11)
    moving = np.repeat([0.4, 0.1], 10) + rng.normal(0, 0.03, 20)
    values = {"mean_fd": moving, "n_volumes": np.full(20, 100), "quality": rng.lognormal(0, 0.2, 20)}
    (contrast,) = plan_contrasts(design_of(["a"] * 10 + ["b"] * 10), [])
    assert causes(confounded_by(contrast, scan_confounds(values))) == ["head motion"]


@pytest.mark.parametrize(("ratio", "expected"), [(1.15, []), (2.5, ["noise (data quality)"])])
def test_noise_that_goes_with_the_subgroups_is_pointed_out_if_it_is_large(ratio, expected):
    noise = np.repeat([ratio, 1], 20) * np.random.default_rng(0).lognormal(0, 0.03, 40)
    rivals = scan_confounds({"quality": noise, "mean_fd": np.full(40, np.nan)})
    assert causes(confounds_of_split(HALVES.mask(HALVES.index == 39), PEOPLE, rivals)) == expected


def test_widely_varying_measures_rarely_follow_a_random_split():
    rng, raised = np.random.default_rng(0), 0
    for _ in range(60):
        values = {name: rng.lognormal(0, 0.5, 40) for name in SCAN_MEASURES}
        values |= {name: rng.normal(0, 3, (40, 6)) for name in ("placement", "mean_image", "noise_image")}
        raised += bool(confounds_of_split(HALVES, PEOPLE, scan_confounds(values)))
    assert raised <= 9  # about 7% are expected


def test_a_persons_many_datasets_count_once():
    people, sides = pd.Series(np.repeat(list("abcd"), 10)), HALVES
    smoothness = np.repeat([8.0, 12, 11, 15], 10) + np.random.default_rng(0).normal(0, 0.1, 40)
    rivals = list(scan_confounds({"smoothness": smoothness}))
    assert causes(confounds_of_split(sides, PEOPLE, rivals)) == ["smoothness"]
    assert causes(confounds_of_split(sides, people, rivals)) == []


def test_the_covariate_that_follows_a_split_is_named():
    rng = np.random.default_rng(0)
    site = pd.Series([*rng.choice(list("ABC"), 20), *rng.choice(list("DEF"), 19), None], dtype="category")
    columns = {
        "site": site,
        "age": pd.Series(rng.uniform(20, 60, 40)),
        "hand": site.sample(frac=1, random_state=0),
    }
    rivals = [covariate_confound(name, values) for name, values in columns.items()]
    assert causes(confounds_of_split(HALVES, PEOPLE, rivals)) == ["the column 'site'"]


@pytest.mark.parametrize(("lacking", "expected"), [(0, ["misalignment"]), (39, [])])
def test_one_absence_among_many_weakened_scans_is_put_down_to_what_weakens_them(lacking, expected):
    rng = np.random.default_rng(0)
    shift = np.repeat([5.0, 0], 20) + rng.normal(0, 0.5, 40)
    strengths, held = np.repeat([0.4, 0.7], 20) + rng.normal(0, 0.05, 40), np.ones(40)
    strengths[lacking], held[lacking] = 0.2, 0
    rivals = list(scan_confounds({"placement": shift}))
    assert causes(absence_confounds(held, strengths, PEOPLE, rivals)) == expected


@pytest.mark.parametrize(("apart", "expected"), [(0.2, []), (1, ["head motion"])])
def test_in_a_large_study_a_slight_difference_is_no_cause(apart, expected):
    sides = pd.Series(np.repeat([0, 1], 2000))
    moving = 0.3 + 0.05 * (apart * sides + np.random.default_rng(0).normal(size=4000))
    assert (
        causes(confounds_of_split(sides, pd.Series(range(4000)), scan_confounds({"mean_fd": moving})))
        == expected
    )
