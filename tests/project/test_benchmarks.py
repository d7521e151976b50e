"""The benchmarks use the package's internals, and run too rarely to show by themselves that those moved."""

from importlib import import_module

import pytest


@pytest.mark.parametrize(
    "name", ["calibration", "calibration_conditions", "cohort", "power", "real.__main__", "reliability"]
)
def test_a_benchmark_finds_what_it_imports(name):
    assert callable(import_module(f"benchmarks.{name}").main)
