"""Stated models against statsmodels: interactions, curves, repeated measures with gaps, and baselines."""

import numpy as np
import pandas as pd
import pytest
from designs import design_of, run_tests, stated, strength_row
from scipy import stats
from statsmodels.formula.api import gls, ols

from jpji_bids.errors import BadData
from jpji_bids.stats import rearranging
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.design_matrix import design_matrix
from jpji_bids.stats.formula import read_formula
from jpji_bids.stats.linear import Model, fit, flipped_t, robust_t


def people(count=48, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"participant_id": [f"sub-{n}" for n in range(count)], "age": rng.uniform(20, 60, count)}
    )
    table["dx"] = np.where(np.arange(count) % 3, "control", "patient")
    table["sex"], table["site"] = rng.choice(["F", "M"], count), rng.choice(list("ABC"), count)
    return table.assign(y=0.05 * table["age"] + (table["dx"] == "patient") + rng.normal(size=count))


def visits(sessions=3, kept=0.75, seed=0):
    """Everybody has a level of their own, and the patients rise over time."""
    rng, table = np.random.default_rng(seed), people(seed=seed)
    table = table.merge(pd.DataFrame({"step": range(sessions)}), how="cross")
    table["session"], table["months"] = (
        "ses-" + table["step"].astype(str),
        6 * table["step"] + rng.random(len(table)),
    )
    table["fd"] = rng.lognormal(size=len(table))
    table["y"] += table["step"] * (0.5 + (table["dx"] == "patient")) + 0.5 * rng.normal(size=len(table))
    return table[(table["step"] == 0) | (rng.random(len(table)) < kept)].reset_index(drop=True)


def row_of(contrast, table):
    return strength_row(contrast, table["y"], 9)


@pytest.mark.parametrize(
    ("model", "term", "theirs", "coefficient", "factor"),
    [
        ("dx + age + site", "dx", None, "dx[T.patient]", 1),
        ("dx * sex + age", "dx:sex", None, "dx[T.patient]:sex[T.M]", 1),
        ("dx * age + site", "dx:age", None, "dx[T.patient]:age", 1),
        ("dx + age + I(age**2)", "I(age**2)", None, "I(age ** 2)", 1),
        ("dx + bs(age, df=4)", "dx", None, "dx[T.patient]", 1),
        ("dx * site", "dx", "C(dx, Sum) * C(site, Sum)", "C(dx, Sum)[S.control]", -2),
    ],
)
def test_a_coefficient_is_statsmodels(model, term, theirs, coefficient, factor):
    table = people()
    (contrast,) = stated(table, model, term)
    row, fitted = row_of(contrast, table), ols(f"y ~ {theirs or model}", table)
    t = min((fitted.fit(cov_type=kind).tvalues[coefficient] for kind in ("nonrobust", "HC2")), key=abs)
    assert row["effect"] == pytest.approx(factor * fitted.fit().params[coefficient], rel=1e-4)
    assert row["statistic"] == pytest.approx(np.sign(factor) * t, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "term", "reduced"),
    [("dx * site + age", "dx:site", "dx + site + age"), ("dx + poly(age, 2)", "age", "dx")],
)
def test_an_f_test_is_that_of_nested_models(model, term, reduced):
    table = people()
    whole = ols("y ~ " + model.replace("poly(age, 2)", "age + I(age**2)"), table).fit()
    f, _, columns = whole.compare_f_test(ols(f"y ~ {reduced}", table).fit())
    ours = stated(table, model, term)[0].model
    assert ours.degrees_of_freedom == (columns, whole.df_resid)
    assert fit(ours, table[["y"]].to_numpy()).statistic[0] == pytest.approx(f)


def test_references_set_the_direction_and_the_centre():
    table = people()
    names = [contrast.name for contrast in stated(table, "site", "site", site="B")]
    assert names == ["site: any difference", "site: A vs B", "site: C vs B"]
    (contrast,) = stated(table, "dx * age", "dx", dx="patient", age=30)
    expected = ols("y ~ dx * I(age - 30)", table).fit().params["dx[T.patient]"]
    assert row_of(contrast, table)["effect"] == pytest.approx(-expected, rel=1e-4)
    assert contrast.directions[0] == "higher in control than in patient"


@pytest.mark.parametrize(
    "model",
    [
        "dx:age",
        "dx/site",
        "dx:site",
        "site/age",
        "dx*age - age",
        "age*z - z",
        "age:z",
        "dx:site:age + sex",
        "dx + cr(age, df=3)",
        "dx * bs(age, df=5)",
        "dx + dx:I(age**2) + age",
    ],
)
def test_a_formula_spans_what_patsys_does(model):
    table = people().assign(z=np.random.default_rng(1).uniform(3, 9, 48))
    table = table.astype(dict.fromkeys(["dx", "site", "sex"], "category"))
    ours = design_matrix(read_formula(model).terms, table, {}).values
    theirs = ols(f"y ~ {model}".replace("df=3", "df=3, constraints='center'"), table).fit()
    assert np.linalg.matrix_rank(ours) == ours.shape[1] == 48 - theirs.df_resid
    assert ours @ np.linalg.lstsq(ours, table["y"])[0] == pytest.approx(theirs.fittedvalues.to_numpy())


def test_a_nested_term_gives_each_levels_own_slope():
    table = people()
    both, *each = stated(table, "dx/age", "dx:age")
    assert [contrast.name for contrast in each] == ["dx:age, in control", "dx:age, in patient"]
    assert both.directions[0] == "depends on age within some level of dx"
    patients = table.query("dx == 'patient'")
    assert row_of(each[1], table)["effect"] == pytest.approx(np.polyfit(patients.age, patients.y, 1)[0], 1e-4)


def test_groups_with_sites_of_their_own_are_compared_over_the_sites_means():
    table = people()
    table["site"] += table["dx"]
    means = table.groupby(["dx", "site"])["y"].mean().groupby("dx").mean()
    (contrast,) = stated(table, "dx/site", "dx")
    assert row_of(contrast, table)["effect"] == pytest.approx(means["patient"] - means["control"], 1e-4)


@pytest.mark.parametrize(
    ("curve", "theirs"),
    [
        ("poly(age, 2)", "(age + I(age**2))"),
        ("(age + I(age**2))", None),
        ("log(age)", "np.log(age)"),
        ("scale(age)", "age"),
        ("bs(age, df=4)", None),
        ("cr(age, df=3)", "cr(age, df=3, constraints='center')"),
    ],
)
def test_a_reference_reaches_every_transform(curve, theirs):
    table = people()
    fitted = ols(f"y ~ dx * {theirs or curve}", table).fit()
    expected = fitted.predict(pd.DataFrame({"dx": ["control", "patient"], "age": 25.0})).diff()[1]
    (contrast,) = stated(table, f"dx * {curve}", "dx", age=25)
    assert row_of(contrast, table)["effect"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("references", [{"age": 25}, {}])
def test_a_slope_beside_its_powers_is_that_at_the_centre(references):
    table = people()
    curve = np.polynomial.Polynomial.fit(table["age"], table["y"], 3)
    (contrast,) = stated(table, "age + I(age**2) + I(age**3)", "age", **references)
    expected = curve.deriv()(references.get("age", table["age"].mean()))
    assert row_of(contrast, table)["effect"] == pytest.approx(expected, rel=1e-4)


def test_crossed_factors_of_many_levels_are_refused():
    table = people().assign(**{name: list(map(str, range(48))) for name in "abc"})
    with pytest.raises(BadData, match="over 2000 columns"):
        stated(table, "a * b * c", "a")


def test_the_short_options_are_a_model():
    table = people()
    (short,) = plan_contrasts(design_of(list(table["dx"]), age=table["age"].to_numpy()), [])
    (long,) = stated(table.rename(columns={"dx": "group"}), "group + age", "group", group="patient")
    assert (short.name, short.adjusted_for) == (long.name, long.adjusted_for)
    pd.testing.assert_series_equal(strength_row(short, table["y"], 99), strength_row(long, table["y"], 99))


def test_d_is_given_with_and_without_the_covariates():
    table = people()
    table["y"] += 0.2 * table["age"]
    row = row_of(stated(table, "dx + age", "dx")[0], table)
    for column, model in (("effect_size", "y ~ dx + age"), ("effect_size_unadjusted", "y ~ dx")):
        fitted = ols(model, table).fit()
        assert row[column] == pytest.approx(fitted.params["dx[T.patient]"] / fitted.scale**0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "model", "term", "words"),
    [
        (
            lambda t: t[(t.site != "C") | (t.dx == "control")],
            "dx * site",
            "dx",
            r"dx=patient and site=C \(empty\)",
        ),
        (lambda t: t.assign(drug=t.dx.str.upper()), "dx + age + drug", "dx", "told apart from drug"),
        (lambda t: t.assign(sex="F"), "dx * sex", "dx:sex", "sex is F in all"),
        (lambda t: t[:5], "age + poly(y, 3)", "age", "too few"),
    ],
)
def test_what_cannot_be_estimated_is_named(change, model, term, words):
    with pytest.raises(BadData, match=words):
        stated(change(people()), model, term)


@pytest.mark.parametrize(
    ("model", "term", "place", "theirs", "coefficient"),
    [
        ("dx * session + age + fd", "dx:session", 2, "session + I(dx == 'patient'):C(session)", None),
        ("dx * months + fd", "dx:months", 0, "months + months:patient", "months:patient"),
        ("dx + session + fd", "session", 1, "session", "session[T.ses-1]"),
        ("dx + session + fd", "fd", 0, "session", "fd"),
    ],
)
def test_changes_are_those_of_a_fixed_effect_for_each_person(model, term, place, theirs, coefficient):
    table = visits()
    table["patient"] = 1.0 * (table["dx"] == "patient")
    if coefficient is None:
        table["first"], table["second"] = (table["patient"] * (table["step"] == n) for n in (1, 2))
        theirs, coefficient = "session + first + second", "second"
    row = row_of(stated(table, model, term)[place], table)
    expected = ols(f"y ~ participant_id + fd + {theirs}", table).fit().params[coefficient]
    assert row["effect"] == pytest.approx(expected, rel=1e-4) and row["n_participants"] == 48


def test_an_f_test_of_sessions_is_that_of_fixed_effects():
    table = visits()
    contrast = stated(table, "dx + session", "session")[0]
    whole = ols("y ~ participant_id + session", table).fit()
    f = whole.compare_f_test(ols("y ~ participant_id", table).fit())[0]
    assert contrast.model.degrees_of_freedom == (2, whole.df_resid)
    assert fit(contrast.model, contrast.rows(table[["y"]].to_numpy())).statistic[0] == pytest.approx(f)


def test_with_two_sessions_the_interaction_compares_the_changes():
    table = visits(2)
    (contrast,) = stated(table, "dx * session", "dx:session")
    change = table.pivot(index=["dx", "participant_id"], columns="step", values="y").diff(axis=1)[1].dropna()
    both = (
        stats.ttest_ind(change["patient"], change["control"], equal_var=same)[0] for same in (True, False)
    )
    assert row_of(contrast, table)["statistic"] == pytest.approx(min(both), rel=1e-4)
    assert len(contrast.rowless) == 48 - len(change) > 0


def test_groups_are_compared_by_generalised_least_squares_on_all_visits():
    table = visits()
    same = table["participant_id"].to_numpy()[:, None] == table["participant_id"].to_numpy()
    theirs = gls(
        "y ~ C(dx, Sum) * C(session, Sum) + age", table, sigma=0.5 * (same + np.eye(len(same)))
    ).fit()
    row = row_of(stated(table, "dx * session + age", "dx")[0], table)
    assert row["effect"] == pytest.approx(-2 * theirs.params["C(dx, Sum)[S.control]"], rel=1e-4)
    assert row["n_participants"] == 48


def test_a_lone_dropout_stays_in_among_families_and_missing_values():
    table = visits(2, kept=1).drop(index=1)
    table.loc[10:11, "y"] = np.nan
    families = pd.Series(np.arange(48) // 2, table["participant_id"].unique(), name="family")
    row = row_of(stated(table, "dx * session + fd", "dx", blocks=families)[0], table)
    assert row["n_participants"] == 47 and row["effect_low"] < 1.5 < row["effect_high"]


def test_a_lone_dropouts_value_enters_the_error_as_well_as_the_effect():
    table = visits(2, kept=1).drop(index=1)
    table["y"] = 100.0 * (table.index == 0) + 0.01 * table["y"]
    same = table["participant_id"].to_numpy()[:, None] == table["participant_id"].to_numpy()
    theirs = gls("y ~ C(dx, Sum) * C(session, Sum)", table, sigma=same + np.eye(len(same))).fit()
    row = row_of(stated(table, "dx * session", "dx")[0], table)
    assert row["effect"] == pytest.approx(-2 * theirs.params["C(dx, Sum)[S.control]"], rel=1e-4)
    assert abs(row["statistic"]) < 1.5 and row["n_participants"] == 48


def test_who_drops_out_passes_neither_for_a_change_nor_for_a_group_difference():
    table = visits(2, kept=1)
    noise = 0.01 * np.random.default_rng(0).normal(size=len(table))
    leaves = (table["dx"] == "patient") & (table["age"] > 40)
    kept = ~leaves | (table["step"] == 0)
    high_leavers, all_rise = (table.assign(y=y + noise)[kept] for y in (5.0 * leaves, 5.0 * table["step"]))
    for term, study in (("dx:session", high_leavers), ("session", high_leavers), ("dx", all_rise)):
        assert abs(row_of(stated(study, "dx * session", term)[0], study)["effect"]) < 0.02


def test_a_column_that_mostly_differs_between_people_is_tested_both_ways():
    table, rng = visits(2), np.random.default_rng(0)
    wobble = rng.normal(size=len(table))
    table = table.assign(score=table["age"] + wobble, y=table["age"] - wobble)
    within, between = stated(table, "score", "score")
    assert (within.name, between.name) == ("score, within people", "score, between people")
    assert [row_of(contrast, table)["effect"] for contrast in (within, between)] == pytest.approx(
        [-1, 1], abs=0.05
    )


def test_a_baseline_gives_the_analysis_of_covariance_in_numbers_and_maps():
    table, rng = visits(2, kept=1), np.random.default_rng(1)
    maps = table[["y"]].to_numpy() + rng.normal(size=(len(table), 5))
    (contrast,) = stated(table, "dx + age", "dx", baseline="ses-0")
    tests = run_tests(contrast, maps[:, :1], [maps], 9)
    later, ours = table[table["step"] == 1], tests.statistic_maps(0.05)
    models = [
        ols("y ~ dx + age + before", later.assign(y=column[1::2], before=column[::2])) for column in maps.T
    ]
    effects, usual, robust = np.transpose(
        [
            (
                fitted.fit().params.iloc[1],
                fitted.fit().tvalues.iloc[1],
                fitted.fit(cov_type="HC2").tvalues.iloc[1],
            )
            for fitted in models
        ]
    )
    row = tests.table().query("test == 'strength'").iloc[0]
    assert (row["effect"], row["statistic"]) == pytest.approx(
        (effects[0], min(usual[0], robust[0])), rel=1e-4
    )
    assert ours["effect"][0] == pytest.approx(effects, rel=1e-3)
    assert np.all(ours["statistic"][0] <= usual * 1.001) and np.all(ours["statistic"][0] > 0.8 * usual)


@pytest.mark.parametrize("seed", range(4))
def test_what_a_baseline_explains_exactly_leaves_nothing_to_test(seed):
    """Everybody holds the same sources in both sessions, and one person alone has a map."""
    table, rng = visits(2, kept=1, seed=seed), np.random.default_rng(seed)
    held = (rng.random((48, 6)) < 0.6).repeat(2, axis=0).astype(float)
    maps = np.zeros((len(table), 300))
    maps[:2] = rng.normal(size=(2, 300))
    (contrast,) = stated(table, "dx + age", "dx", baseline="ses-0")
    tests = run_tests(contrast, np.ones_like(held), [maps], 199, held=held)
    assert tests.table().query("test in ('membership', 'map')")["p"].tolist() == [1] * 7
    assert not tests.statistic_maps(0.05)["statistic"][0].any()


def test_a_group_of_which_two_are_left_gets_no_interval():
    (contrast,) = plan_contrasts(design_of(["a"] * 12 + ["b"] * 12), [])
    values = np.random.default_rng(0).normal(size=24)
    values[:10] = np.nan
    row = strength_row(contrast, values, 9)
    assert np.isfinite(row["effect"]) and row.reindex(["effect_low", "effect_size_high"]).isna().all()


@pytest.mark.parametrize("family", [1, 3])
def test_flipping_by_products_is_flipping_the_values(family):
    rng = np.random.default_rng(0)
    model = Model(rng.normal(size=(30, 1)), rng.normal(size=(30, 3)), rng.permutation(30) // family)
    signs, values = rearranging.sign_flips(model, 20, rng), rng.standard_t(3, (30, 7))
    expected = [robust_t(model, flip * values.T) for flip in signs]
    assert np.allclose(flipped_t(model, signs, values), expected)
