"""Formulas and task contrasts are read as data."""

import numpy as np
import pandas as pd
import pytest

from jpji_bids.errors import BadData, UsageError
from jpji_bids.stats.formula import name_of, read_formula
from jpji_bids.stats.task_contrasts import contrast_weights


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("~ dx * session + age", "dx|session|dx:session|age"),
        ("dx:age", "dx:age"),
        ("dx/site", "dx|dx:site"),
        ("(a + b)/c", "a|b|a:b:c"),
        ("a*b - b", "a|a:b"),
        ("a*b-b + a:c*d", "a|a:b|a:c|d|a:c:d"),
        ("(a + b + c)**2 - a:b", "a|b|c|a:c|b:c"),
        ("Age at scan + dx + age.at.scan:DX", "Age at scan|dx|Age at scan:dx"),
        ("`bdi:total` * C(site) + '2-back' + v0", "bdi:total|site|bdi:total:site|2-back|v0"),
        ("age + I(age^2) + I( age**2 ) + np.log(iq - 1e-3)", "age|I(age^2)|log(iq - 1e-3)"),
        ("größe + bs(age, df=4) + class", "größe|bs(age, df=4)|class"),
    ],
)
def test_terms_are_expanded_as_in_r(text, terms):
    assert "|".join(map(name_of, read_formula(text).terms)) == terms


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("dx + print(age)", "print"),
        ("dx + I(age.sum())", "age.sum"),
        ("dx + I(age[0])", "not allowed"),
        ("dx + I([x for x in age])", "not allowed"),
        ("dx + {age}", "backticks"),
        ("C(dx, Treatment('a'))", "--reference"),
        ("poly(age)", r"poly\(x, 2\)"),
        ("y ~ dx", "right of the ~"),
        ("dx + (1 | subject)", "random effects"),
        ("dx + age^2", r"I\(age\*\*2\)"),
        ("session + participant_id", "leave out participant_id"),
        ("dx - 1", "intercept"),
        ("dx +", "missing"),
        ("log(age", "bracket"),
        ("", "no column"),
        ("dx + age-onset", "onset is subtracted.*backticks"),
        ("dx + 0", "intercept"),
        pytest.param("*".join(f"x{n}" for n in range(40)), "Cross fewer", id="40 crossed"),
        pytest.param(":".join(f"x{n}" for n in range(40)), "Cross fewer", id="40 joined"),
        pytest.param(f"({'+'.join(f'x{n}' for n in range(99))})**4", "Cross fewer", id="a power"),
        pytest.param(f"I({'-' * 5000}age)", "Shorten", id="minus signs"),
        pytest.param(f"{'(' * 100}age", "missing", id="brackets"),
    ],
)
def test_anything_else_is_refused_with_a_cure(text, words):
    with pytest.raises(UsageError, match=words):
        read_formula(text)


def test_the_longest_allowed_formula_is_read():
    ((variable,),) = read_formula(f"I({'-' * 300}age)").terms
    assert variable.amounts(pd.DataFrame({"age": [3.0]})).item() == 3


def test_a_columns_name_may_hold_a_hyphen_or_a_colon():
    known = {"dx", "age", "age-onset", "bdi:total"}
    formula = read_formula("dx:age-onset + dx:bdi:total + log(age-onset)", is_column=known.__contains__)
    assert formula.columns == ["dx", "age-onset", "bdi:total"]
    assert formula.find("dx:age-onset") == formula.terms[:1]
    with pytest.raises(UsageError, match="so are its parts"):
        read_formula("dx + onset + age-onset", is_column={*known, "onset"}.__contains__)


def test_a_quoted_name_is_a_column_whatever_it_looks_like():
    assert read_formula("`print(1)` + I(`len(x)` * 2)").columns == ["print(1)", "len(x)"]


def test_tested_terms_are_found_in_any_spelling():
    formula = read_formula("dx * sex + poly(age, 2) + `bdi:total`")
    found = [name_of(term) for text in ("SEX:dx", "age", "bdi:total") for term in formula.find(text)]
    assert found == ["dx:sex", "poly(age, 2)", "bdi:total"]
    with pytest.raises(UsageError, match="Its terms are dx, sex, dx:sex"):
        formula.find("dx:age")


def test_transforms_give_their_values_or_name_who_has_none():
    table = pd.DataFrame({"participant_id": list("abc"), "x": [0.0, 3, 8], "y": [1.0, 2, 3]})
    ((good,), (bad,)) = read_formula("I(sqrt(x + 1) - scale(y) / 2) + log(x)").terms
    assert good.amounts(table)[:, 0] == pytest.approx([1.5, 2, 2.5])
    with pytest.raises(BadData, match=r"log\(x\) is no number for a:"):
        bad.amounts(table)


TRIAL_TYPES = ["CS+", "CS-", "Sad music", "music", "2-back"]


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("CS+ - CS-", [1, -1, 0, 0, 0]),
        ("sad music-music", [0, 0, 1, -1, 0]),
        ("2-back - (music + `Sad music`) / 2", [0, 0, -0.5, -0.5, 1]),
        ("0.5*music", [0, 0, 0, 0.5, 0]),
    ],
)
def test_a_task_contrast_gives_weights(text, weights):
    assert np.array_equal(contrast_weights(text, TRIAL_TYPES), weights)


@pytest.mark.parametrize(
    "text", ["music - faces", "music * CS+", "music - 1", "music - music", "-", "len(music)"]
)
def test_a_task_contrast_is_a_weighted_sum_of_known_trial_types(text):
    with pytest.raises(UsageError, match=r"no trial type|weighted sum"):
        contrast_weights(text, TRIAL_TYPES)
