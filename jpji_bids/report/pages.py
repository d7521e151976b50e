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
    if pd.isna(p):
        return "n/a"
    return f"{p:.2g}" if p < 0.04 or p >= 0.1 else f"{p:.3f}"


def number_text(value: float | None, form: str = ".2f") -> str:
    return "n/a" if pd.isna(value) else format(value, form).replace("-", "\N{MINUS SIGN}")


def place_text(mm: Sequence[float]) -> str:
    """A voxel's centre may lie between whole millimetres."""
    return ", ".join(number_text(own, "z.1f").removesuffix(".0") for own in mm)


@cache
def environment() -> Environment:
    made = Environment(
        loader=PackageLoader("jpji_bids.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters.update(p=p_text, number=number_text, place=place_text, counted=counted)
    made.tests["known"] = pd.notna
    return made


@cache
def script(name: str) -> str:
    return (files("jpji_bids.report") / "templates" / f"{name}.js").read_text(encoding="utf-8")


def render(template: str, scripts: Sequence[str] = (), stamp: str = "", **content: Any) -> str:
    """The page's policy lets the browser run its own `scripts`, by their checksums, and nothing else.

    The browser remembers the reader's choices for as long as the `stamp` stays the same.
    """
    texts = {name: script(name) for name in ("page", *scripts)}
    digests = (base64.b64encode(hashlib.sha256(own.encode()).digest()).decode() for own in texts.values())
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    page = environment().get_template(template)
    return page.render(version=__version__, scripts=texts, allowed_scripts=allowed, stamp=stamp, **content)
