"""Filling the templates. Everything that goes into them is escaped."""

import base64
import hashlib
import io
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from PIL import Image

from jpji_bids._version import __version__
from jpji_bids.errors import counted
from jpji_bids.stats.wording import level_words


def p_text(p: float) -> str:
    if pd.isna(p):
        return "n/a"
    return f"{p:.2g}" if p < 0.04 or p >= 0.1 else f"{p:.3f}"


def number_text(value: float | None, form: str = ".2f") -> str:
    return "n/a" if pd.isna(value) else format(value, form).replace("-", "\N{MINUS SIGN}")


def _digits_text(value: float, digits: int) -> str:
    """With so many significant digits, and never an exponent."""
    text = np.format_float_positional(value, digits, fractional=False, trim="-")
    return "n/a" if pd.isna(value) else text.replace("-", "\N{MINUS SIGN}")


def place_text(mm: Sequence[float]) -> str:
    """A voxel's centre may lie between whole millimetres."""
    return ", ".join(number_text(value, "z.1f").removesuffix(".0") for value in mm)


def joined(parts: Iterable[object]) -> Markup:
    """As in "a, b and c". Empty parts are passed over."""
    texts = [escape(part) for part in parts if part not in ("", None) and part is not False]
    return Markup(" and ").join(filter(None, [Markup(", ").join(texts[:-1]), *texts[-1:]]))


def _span_text(values: Iterable[float]) -> str:
    """As in "4 to 16"."""
    numbers = list(values)
    return " to ".join(f"{end:,}" for end in sorted({min(numbers), max(numbers)}))


def _path_of(x: np.ndarray, y: np.ndarray, each: str = "{:.1f} {:.1f} ") -> str:
    """Of SVG."""
    return "".join(map(each.format, x.tolist(), y.tolist()))


def data_uri(picture: Image.Image, kind: str) -> str:
    content = io.BytesIO()
    picture.save(content, kind, quality=85)
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


@cache
def _environment() -> Environment:
    loader = PackageLoader("jpji_bids.report")
    jinja = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    jinja.filters.update(p=p_text, number=number_text, place=place_text, counted=counted)
    jinja.filters.update(digits=_digits_text, joined=joined, span=_span_text, prose=_prose)
    jinja.globals.update(path_of=_path_of, level_words=level_words, version=__version__)
    jinja.tests.update(known=pd.notna, starting=str.startswith)
    return jinja


def _prose(text: Markup) -> Markup:
    """Without the template's line breaks and indentation."""
    return Markup(" ").join(filter(None, (line.strip(" ") for line in text.split("\n"))))


def sentence_text(sentence: str, *arguments: Any) -> str:
    """A macro of templates/sentences.html as plain text, for the tables and the figures' captions."""
    return getattr(_environment().get_template("sentences.html").module, sentence)(*arguments).striptags()


def render_part(template: str, **content: Any) -> Markup:
    """A piece that goes into several pages."""
    return Markup(_environment().get_template(template).render(**content))


@cache
def script(name: str) -> str:
    return (files("jpji_bids.report") / "templates" / f"{name}.js").read_text(encoding="utf-8")


def render(template: str, scripts: Sequence[str] = (), stamp: str = "", **content: Any) -> str:
    """The page's policy lets the browser run its own `scripts`, by their checksums, and nothing else.

    The browser remembers the reader's choices for as long as the `stamp` stays the same.
    """
    texts = {name: script(name) for name in ("page", *scripts)}
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in texts.values())
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    return str(render_part(template, scripts=texts, allowed_scripts=allowed, stamp=stamp, **content))
