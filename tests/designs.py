"""Designs and measures for the statistics, without files."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.measures import all_measures
from jpji_bids.measures.definition import Activity
from jpji_bids.measures.measuring import measure_cohort, questions_of, with_learnt
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.design import OCCASIONS, GroupDesign, StatedModel
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.formula import read_formula
from jpji_bids.stats.values import Question, Values


def design_of(groups, conditions=("",), blocks=None, **covariates):
    people = [f"sub-{number}" for number in range(len(groups))]
    datasets = pd.DataFrame(product(people, conditions), columns=["participant_id", "condition"])
    column = pd.Categorical(groups) if isinstance(groups[0], str) else groups
    table = pd.DataFrame({"group": column, **covariates}, index=people).loc[datasets["participant_id"]]
    families = None if blocks is None else pd.Series(blocks, people, name="family")
    return GroupDesign(datasets, table.reset_index(drop=True), "group", families)


def stated(table, model, *tested, baseline=None, blocks=None, **references):
    """The contrasts of a formula. `table` has a row for each dataset, with participant_id."""
    table, formula = table.reset_index(drop=True), read_formula(model)
    columns = table[formula.columns]
    columns = columns.astype(dict.fromkeys(columns.select_dtypes(exclude="number"), "category"))
    terms = [term for text in tested for term in formula.find(text)]
    design = GroupDesign(
        table[["participant_id"]].assign(condition=""),
        columns,
        blocks=blocks,
        references=references,
        stated=StatedModel(formula, terms, table.reindex(columns=OCCASIONS).astype(object), baseline),
    )
    return plan_contrasts(design, [])


def activity_of(courses, repetition_time=2.0, **others):
    """Of one run that holds all its sources, and is nothing but them."""
    ones, runs = np.ones(courses.shape[1]), [(range(len(courses)), repetition_time)]
    dataset = PrincipalComponents(np.eye(len(ones)), courses, ones, np.zeros(len(courses)))
    known = {"runs": runs, "presence": ones, "confidence": ones, "strength": ones, "dataset": dataset}
    known |= {"log_amplitude": np.log(courses.std(axis=0)), "learnt": {"fit": []}}
    return Activity(courses=courses, **known | others)


def measured(cohort, *names, window=None):
    """The `Values` of the measures with these names."""
    measures, sources = [all_measures()[name] for name in names], range(cohort[0].courses.shape[1])
    return measure_cohort(with_learnt(cohort, measures), sources, measures, window)


def values_of(name, table):
    """Datasets x the measure's questions on the sources 0, 1, ... Any of them is tested."""
    measure = replace(all_measures()[name], tested=True, moderated=name not in ("membership", "strength"))
    count = table.shape[1] if measure.of == "sources" else round((1 + np.sqrt(1 + 8 * table.shape[1])) / 2)
    return Values(measure, questions_of(measure, None, range(count)), table)


def measures_of(strength, held=None, **others):
    """All but the given measures are constant."""
    count, ones = strength.shape[1], np.ones_like(strength)
    pairs = np.ones((len(strength), count * (count - 1) // 2))
    tables = {
        "membership": ones if held is None else held,
        "strength": strength,
        "amplitude": ones,
        "connectivity": pairs,
    }
    return [values_of(*pair) for pair in (tables | others).items()]


def run_tests(contrast, strength, maps=(), permutations=4000, seed=0, enhance=None, **others):
    tests = ContrastTests(contrast, permutations, seed, enhance)
    for job in tests.tester.measure_jobs(measures_of(strength, **others)):
        tests.add(job())
    for source, layer in enumerate(maps):
        tests.add(tests.tester.map_tests(Question(all_measures()["map"], source), layer.astype(np.float32)))
    return tests


def strength_row(contrast, values, permutations=4000):
    table = run_tests(contrast, np.asarray(values)[:, None], permutations=permutations).table()
    return table[table["test"] == "strength"].iloc[0]
