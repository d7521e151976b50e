"""The benchmarks use the package's internals, and run too rarely to show by themselves that those moved."""

from importlib import import_module

import pytest

COMMANDS = ["calibration.__main__", "real.__main__", "speed.__main__"]
COMMANDS += ["cohort", "constants", "dynamics", "engine_accuracy", "labels", "power", "reliability"]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_benchmark_finds_what_it_imports(name):
    assert callable(import_module(f"benchmarks.{name}").main)
