"""The benchmarks use the package's internals, and run too rarely to show by themselves that those moved."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest

from benchmarks import dynamics, group_ica
from benchmarks.calibration import nulls, power
from benchmarks.calibration.study import design_of, draw_study, first_contrast, groups

COMMANDS = ["calibration.__main__", "real.__main__", "speed.__main__"]
COMMANDS += ["cohort", "constants", "dynamics", "engine_accuracy", "labels", "power", "reliability"]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_benchmark_finds_what_it_imports(name):
    assert callable(import_module(f"benchmarks.{name}").main)


def test_the_calibration_finds_a_planted_difference():
    rng = np.random.default_rng(0)
    study = nulls.arrays(rng, np.ones(24), mean=np.repeat([0, 3], 12))
    found = study.findings(first_contrast(design_of(groups(12, 12))), rng, permutations=199)
    assert {"amplitude", "map"} <= {question.test for question in found}


def test_the_power_curves_find_a_source_that_one_group_holds():
    rng = np.random.default_rng(0)
    study = draw_study(rng, [range(12, 24)])
    assert "membership" in power.detected(study.datasets, study, 3, rng)


def test_the_benchmark_of_dynamics_finds_a_planted_difference(monkeypatch):
    monkeypatch.setattr(dynamics, "SIZES", (8, 8))
    rng, pair = (
        np.random.default_rng(0),
        (dynamics.Group(visit=35, coupling=0.95), dynamics.Group(visit=None)),
    )
    assert dynamics.outcome(dynamics.measured(pair, rng), np.arange(16), rng)[0]


def test_the_bare_script_finds_a_louder_network_and_nothing_else():
    rng = np.random.default_rng(0)
    maps = np.equal.outer(range(3), np.arange(100) // 10)
    scans = [
        rng.standard_normal((60, 3)) * [1 + person % 2, 1, 1] @ maps + 0.5 * rng.standard_normal((60, 100))
        for person in range(30)
    ]
    people = pd.DataFrame({"group": ["a", "b"] * 15, "age": rng.uniform(20, 60, 30)})
    found = group_ica.group_maps(scans, 3)
    group, age = group_ica.corrected_p(scans, found, people, ["group", "age"], 999, rng)
    assert np.abs(np.corrcoef(maps, found)[:3, 3:]).max(axis=1).min() > 0.9
    assert group < 0.01 and age > 0.05
