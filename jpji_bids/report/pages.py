"""Filling the templates. Everything that goes into them is escaped."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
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


def script(name: str) -> str:
    return (files("jpji_bids.report") / "templates" / name).read_text(encoding="utf-8")


def render(template: str, scripts: Sequence[str] = (), **content: Any) -> str:
    """The page's policy lets the browser run these `scripts`, by their checksums, and nothing else."""
    digests = (base64.b64encode(hashlib.sha256(own.encode()).digest()).decode() for own in scripts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests) or "'none'"
    page = environment().get_template(template)
    return page.render(version=__version__, scripts=scripts, allowed_scripts=allowed, **content)
