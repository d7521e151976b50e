"""A contrast's name, and its two directions, which complete a sentence such as `Its amplitude is`."""

import re
from collections.abc import Sequence

from jpji_bids.files.tables import is_number
from jpji_bids.stats.design_matrix import Step

BARE_WORDS = ("yes", "no", "true", "false")

Part = tuple[str, Step]  # a variable's name, and the levels that are compared


def level_words(column: str, level: str) -> str:
    """A code such as 1, F or yes says nothing without its column."""
    is_code = len(level) == 1 or is_number(level) or level.casefold() in BARE_WORDS
    return f"{column} {level}" if is_code else level


def sides(part: Part) -> list[str]:
    return [level_words(part[0], level) for level in part[1] or ()]


def coefficient_name(parts: Sequence[Part]) -> str:
    term = ":".join(name for name, _ in parts)
    steps = [" vs ".join(step) for _, step in parts if step and step[1:]]
    return f"{term}: {' by '.join(steps)}" if steps else term


def directions(parts: Sequence[Part]) -> tuple[str, str]:
    """The last of an interaction's `parts` is that along which the effect of the others is compared."""
    *inner, outer = parts
    if not inner and not outer[1]:
        return f"rises with {outer[0]}", f"falls with {outer[0]}"
    if not inner:
        first, second = sides(outer)
        return f"higher in {first} than in {second}", f"higher in {second} than in {first}"
    effects = [f"({' minus '.join(sides(part))})" if part[1] else part[0] for part in inner]
    what = "an interaction of" if inner[1:] else "a difference" if inner[0][1] else "a slope on"
    start = f"has {what} {' and '.join(effects)} that"
    up, down = (re.sub("^higher", "is more positive", words) for words in directions([outer]))
    return f"{start} {up}", f"{start} {down}"
