"""What is measured in each dataset and compared between people.

A measure is one file of this folder that defines `MEASURE`. It is found without being listed anywhere.
"""

from importlib import import_module
from pkgutil import iter_modules

from jpji_bids.measures.definition import Measure
from jpji_bids.measures.patterns import PATTERN, WHOLE_BRAIN


def all_measures() -> dict[str, Measure]:
    """By name, in the order of their ranks."""
    modules = (import_module(f"{__name__}.{found_module.name}") for found_module in iter_modules(__path__))
    found = [module.MEASURE for module in modules if hasattr(module, "MEASURE")]
    return {
        measure.name: measure
        for measure in sorted([*found, PATTERN, WHOLE_BRAIN], key=lambda measure: measure.rank)
    }
