"""Filling the templates. Everything that goes into them is escaped."""

from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from jpji_bids._version import __version__
from jpji_bids.errors import counted


def p_text(p: float) -> str:
    return f"{p:.2g}" if p < 0.04 or p >= 0.1 else f"{p:.3f}"


def number_text(value: float | None, form: str = ".2f") -> str:
    return "n/a" if pd.isna(value) else format(value, form).replace("-", "\N{MINUS SIGN}")


@cache
def environment() -> Environment:
    made = Environment(
        loader=PackageLoader("jpji_bids.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters.update(p=p_text, number=number_text, counted=counted)
    made.tests["known"] = pd.notna
    return made


def render(template: str, **content: Any) -> str:
    return environment().get_template(template).render(version=__version__, **content)
