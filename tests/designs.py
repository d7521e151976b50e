"""Designs and measures for the statistics, without files."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from jpji_bids.stats.contrasts import GroupDesign
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.values import Measures


def design_of(groups, conditions=("",), blocks=None, **covariates):
    people = [f"sub-{number}" for number in range(len(groups))]
    datasets = pd.DataFrame(product(people, conditions), columns=["participant_id", "condition"])
    column = pd.Categorical(groups) if isinstance(groups[0], str) else groups
    variables = pd.DataFrame({"group": column, **covariates}, index=people)
    return GroupDesign(
        datasets, variables, "group", None if blocks is None else pd.Series(blocks, people, name="family")
    )


def measures_of(strength, **others):
    """All but the given measures are constant."""
    count, ones = strength.shape[1], np.ones_like(strength)
    pairs = np.ones((len(strength), count * (count - 1) // 2))
    return replace(Measures(range(count), ones, strength, ones, pairs, {}), **others)


def run_tests(contrast, strength, maps=(), permutations=4000, seed=0, enhance=None, **others):
    tests = ContrastTests(contrast, permutations, seed, enhance)
    tests.add_measures(measures_of(strength, **others))
    for source, own in enumerate(maps):
        tests.add_maps(source, own.astype(np.float32))
    return tests


def strength_row(contrast, values):
    table = run_tests(contrast, values[:, None]).table()
    return table[table["test"] == "strength"].iloc[0]
