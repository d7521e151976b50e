"""What is measured in each dataset and compared between people.

Every `Measure` that a file of this folder defines is found without being listed anywhere.
"""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from jpji_bids.measures.definition import Measure


def all_measures() -> dict[str, Measure]:
    """By name, in the order of their ranks."""
    return _measures_in(tuple(__path__))


@cache
def _measures_in(folders: tuple[str, ...]) -> dict[str, Measure]:
    modules = [import_module(f"{__name__}.{module.name}") for module in iter_modules(folders)]
    measures = [value for module in modules for value in vars(module).values() if isinstance(value, Measure)]
    return {measure.name: measure for measure in sorted(measures, key=lambda measure: measure.rank)}
