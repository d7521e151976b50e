"""The one place that decides whether a column is an amount or has levels, and which cells are missing."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.errors import listed
from jpji_bids.files.tables import (
    DECIMAL_NUMBER,
    MISSING,
    Table,
    ascii_minus,
    column_key,
    is_number,
    to_number,
)

AMOUNT, LEVELS, BLOCKS = "amount", "levels", "blocks"
MISSING_WORDS = MISSING | {".", "?", "-", "--", "n.a.", "missing", "unknown"}
SAYS_MISSING = re.compile(
    r"\b(missing|unknown|n/a|refused|declined|no (data|answer|response)|(do not|don't) know|"
    r"not (available|applicable|known|collected|recorded|reported|measured|assessed|answered))\b",
    re.IGNORECASE,
)
MISSING_CODE = re.compile(r"-[1789]|-?(9+[789]|7{2,}|8{2,})")
NO_FAMILY = re.compile(
    r"none|no|nil|nobody|single(ton)?s?|unrelated|independent|alone|other|unk|\W+|"
    r"not?[ _-](fam|rel|sib|twin|group|block|id).*"
)
WITH_UNIT = re.compile(
    rf"(?:[<>≤≥]=? ?)?(?P<number>{DECIMAL_NUMBER.pattern}) ?\+? ?(?P<unit>[^\W\d]+\.?|%)?", re.IGNORECASE
)
WITH_SEPARATORS = re.compile(r"[+-]?\d{1,3}([,.' ]\d{3})+([.,]\d+)?")  # of thousands
YEARS_PER_UNIT = {"y": 1, "yr": 1, "yo": 1, "year": 1, "m": 1 / 12, "mo": 1 / 12, "month": 1 / 12}
YEARS_PER_UNIT |= {"w": 7 / 365.25, "wk": 7 / 365.25, "week": 7 / 365.25, "d": 1 / 365.25, "day": 1 / 365.25}
# Whole numbers under such a name are codes.
NAMES_CODES = re.compile(
    r"(^|_)(site|scanner|cent(er|re)|cohort|batch|study|arm|group|diagnosis|dx|sex|gender|race|ethnicity|family)"
    r"_?(id|code|no|num|number)?$|_(id|code)$"
)
# The thing that a name is about comes before these: age_at_diagnosis is an age, and site_of_scan a site.
PREPOSITION = re.compile(r"_(at|of|since|in|from|to|after|before|post|pre|per|until|on|with|for)_")
NAMES_QUANTITY = re.compile(
    r"(age|years?|yrs?|months?|weeks?|days?|hours?|time|duration|n|num|number|size)_"
    r"(?!(group|cohort|id|code)$)"
)
FEW_CODES = 6
# BIDS allows these for one level.
SEXES = ("male", "female", "other")
SYNONYMS = {"sex": SEXES, "gender": SEXES, "handedness": ("left", "right", "ambidextrous")}


@dataclass
class ParsedColumn:
    """What was made of a column, with a value for each of its cells."""

    values: Any = None  # floats or a Categorical
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # guesses that the user should check


def read_column(table: Table, name: str, description: Mapping[str, Any], kind: str | None) -> ParsedColumn:
    """`description` is the column's JSON, with keys in lower case. A `kind` overrides the guess."""
    column = ParsedColumn()
    meanings = _described_levels(description)
    absent = _declared_missing(description, meanings)
    named = {key: meaning for key, meaning in meanings.items() if key not in absent}
    absent |= {"", "n/a"} | (MISSING_WORDS - named.keys())
    cells = [None if level_key(cell) in absent else cell for cell in table.verbatim(name)]
    if kind == BLOCKS:
        cells = _without_missing_blocks(cells, column)
        kind = LEVELS
    numbers = _amounts_of(table, name, cells, column, kind == AMOUNT) if kind != LEVELS else None
    if numbers is not None:
        numbers = _without_codes(numbers, description, named, column, trusted=kind == AMOUNT)
        cells = [None if np.isnan(number) else cell for number, cell in zip(numbers, cells, strict=True)]
        if kind == AMOUNT or _is_amount(numbers, name, description, named, column):
            column.values = numbers
            return column
    column.values = _levels_of(cells, name, named, column, check=kind is None)
    return column


def level_key(cell: str) -> str:
    """`Control` and `control` are one level, and so are 1 and 1.0."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", " ".join(ascii_minus(cell).casefold().split()))


def _described_levels(description: Mapping[str, Any]) -> dict[str, str]:
    levels = description.get("levels") or {}
    levels = levels if isinstance(levels, dict) else dict.fromkeys(np.ravel(levels).tolist(), "")
    return {
        level_key(str(key)): str(meaning.get("Description", "") if isinstance(meaning, dict) else meaning)
        for key, meaning in levels.items()
    }


def _declared_missing(description: Mapping[str, Any], meanings: Mapping[str, str]) -> set[str]:
    """By the meanings of levels, by a list of missing values, or in a sentence such as `999 = missing`."""
    notes = description.get("annotations")
    entries = {**description, **(notes if isinstance(notes, dict) else {})}
    lists = (value for key, value in entries.items() if key.lower().startswith("missing"))
    codes = [str(code) for entry in lists for code in np.ravel(np.array(entry, object))]
    for clause in re.split(r"[;,(]|\.\s", str(description.get("description", ""))):
        numbers = re.findall(r"(?<![\w.-])-?\d+(?![\w%-])", clause)
        is_about_a_code = SAYS_MISSING.search(clause) and len(numbers) == 1
        if is_about_a_code and (MISSING_CODE.fullmatch(numbers[0]) or "=" in clause):
            codes += numbers
    return set(map(level_key, codes)) | {key for key, text in meanings.items() if SAYS_MISSING.match(text)}


def _amounts_of(
    table: Table, name: str, cells: Sequence[str | None], column: ParsedColumn, required: bool
) -> np.ndarray | None:
    """The numbers, if most cells have one. A unit is dropped, and a bound such as 89+ is its number."""
    found = {cell: WITH_UNIT.fullmatch(ascii_minus(cell)) for cell in cells if cell}
    units = {cell: (match["unit"] or "").lower().rstrip(".") for cell, match in found.items() if match}
    distinct = {unit.removesuffix("s") or unit for unit in units.values() if unit}
    are_times = len(distinct) > 1 and distinct <= YEARS_PER_UNIT.keys()
    usable = {cell for cell, unit in units.items() if len(distinct) < 2 or are_times or not unit}
    grouped = set(filter(WITH_SEPARATORS.fullmatch, found))  # no levels: `Table.numbers` refuses them
    numeric = sum(cell in usable or cell in grouped for cell in cells)
    if not required and (2 * numeric <= sum(map(bool, cells)) or len(found) < 3):
        return None
    bare = {cell: match["number"] for cell, match in found.items() if match and cell in usable}
    texts = [bare.get(cell, cell) if cell else "" for cell in cells]
    numbers = Table(table.path, {column_key(name): texts}, table.lines).numbers(name)
    if are_times:
        numbers *= [YEARS_PER_UNIT.get(units.get(cell or "", "").removesuffix("s"), 1) for cell in cells]
        column.notes.append("times are in years")
    elif changed := [cell for cell in bare if not is_number(cell)]:
        column.notes.append(f"{changed[-1]} counts as {to_number(bare[changed[-1]]):g}")
    return numbers


def _without_codes(
    numbers: np.ndarray,
    description: Mapping[str, Any],
    named: Mapping[str, str],
    column: ParsedColumn,
    trusted: bool,
) -> np.ndarray:
    """Numbers outside the described range are missing, and so is a code such as -9999 far from the rest."""
    low, high = (to_number(description.get(key)) for key in ("minimum", "maximum"))
    codes = {value for value in numbers if value < low or value > high}
    texts = {f"{value:.12g}": value for value in numbers}
    suspects = {value for text, value in texts.items() if MISSING_CODE.fullmatch(text) and text not in named}
    rest = numbers[np.isfinite(numbers) & ~np.isin(numbers, [*codes, *suspects])]
    if trusted or len(set(rest)) < 2:
        suspects.clear()
    for value in sorted(suspects - codes):
        gap = max(rest.min() - value, value - rest.max())
        if low <= value < rest.min() or rest.max() < value <= high:  # the JSON vouches for it
            continue
        if gap > 2 * np.ptp(rest) or (value <= -9 and rest.min() >= 0):
            codes.add(value)
        elif gap > (1.5 if value < 0 <= rest.min() else 3 * rest.std()):
            column.doubts.append(f"{value:g} counts as a value. If it stands for a missing one, write n/a")
    if codes:
        shown = listed(f"{code:g}" for code in sorted(codes))
        column.doubts.append(f"{shown} is out of range, and counts as missing")
    return np.where(np.isin(numbers, list(codes)), np.nan, numbers)


def _without_missing_blocks(cells: Sequence[str | None], column: ParsedColumn) -> list[str | None]:
    """People without a family must not become one. But 0 or 99 may also be a family's number."""
    sizes = Counter(level_key(cell) for cell in cells if cell)
    words = {key for key in sizes if NO_FAMILY.fullmatch(key) or SAYS_MISSING.search(key.replace("_", " "))}
    suspects = {key for key in sizes if MISSING_CODE.fullmatch(key) or re.fullmatch(r"0+|-\d+", key)}
    rest = [key for key in sizes if key not in words | suspects]
    numbers = [int(key) for key in rest if key.isdecimal()]
    largest = max((sizes[key] for key in rest), default=0)
    codes = words | {key for key in suspects if key.startswith("-")}
    if not rest:  # nothing shows how real blocks are named
        suspects.clear()
    for key in sorted(suspects - codes):
        gap = max(min(numbers) - int(key), int(key) - max(numbers)) if numbers else np.inf
        if gap > 1 + np.ptp(numbers or [0]) or sizes[key] > largest * (1 if gap > 0 else 2):
            codes.add(key)
        elif gap > 0 and sizes[key] > 1:
            column.doubts.append(f"{key} counts as a block. If it stands for a missing value, write n/a")
    if codes:
        column.doubts.append(f"{listed(sorted(codes))} counts as missing. If it names a block, rename it")
    return [None if cell and level_key(cell) in codes else cell for cell in cells]


def _is_amount(
    numbers: np.ndarray,
    name: str,
    description: Mapping[str, Any],
    named: Mapping[str, str],
    column: ParsedColumn,
) -> bool:
    given = numbers[np.isfinite(numbers)]
    distinct = np.unique(given)
    form = str(description.get("format", "")).lower()
    if len(distinct) < 3 or 2 * sum(f"{value:.12g}" in named for value in distinct) > len(distinct):
        return False
    if description.get("units") or form == "number" or (distinct % 1).any():
        return True
    long_name = column_key(str(description.get("longname") or description.get("description") or ""))
    if form in ("string", "label") or _names_codes(column_key(name), long_name):
        return False
    counts_up = distinct[0] in (0, 1) and np.ptp(distinct) < len(distinct)
    if len(given) >= 2 * len(distinct) and (len(distinct) <= FEW_CODES or counts_up):
        column.doubts.append("it is taken as an amount, though its numbers may name groups")
    return True


def _names_codes(name: str, description: str) -> bool:
    """Both are column keys. A name that says it is a quantity outweighs its description."""
    for text in (name, description.rstrip("_")):
        if NAMES_QUANTITY.match(text):
            return False
        subject = PREPOSITION.split(text)[0]
        if NAMES_CODES.search(text if subject in ("type", "kind", "code", "id", "name") else subject):
            return True
    return False


def _levels_of(
    cells: Sequence[str | None], name: str, named: Mapping[str, str], column: ParsedColumn, check: bool
) -> pd.Categorical:
    """Other spellings of a level join it: with a full stop, its meaning in the JSON, or BIDS's initial."""
    counts = Counter(level_key(cell) for cell in cells if cell)
    others = {level_key(meaning): key for key, meaning in named.items() if level_key(meaning) not in named}
    for word in SYNONYMS.get(column_key(name), ()):
        others[word] = others[word[0]] = max(word[0], word, key=lambda key: (key in named, counts[key]))

    def same_as(key: str) -> str:
        bare = key.rstrip(".,;")
        key = bare if bare in counts or bare in others else key
        return others[key] if others.get(key) in counts else key

    spellings = {level_key(cell): cell for cell in reversed(cells) if cell}
    level = {key: spellings.get(same_as(key), cell) for key, cell in spellings.items()}
    column.notes += [f"{spellings[key]} counts as {to}" for key, to in level.items() if to != spellings[key]]
    levels = sorted(set(level.values()), key=level_key)
    if check and named and (strange := [text for text in levels if level_key(text) not in named]):
        column.doubts.append(f"its JSON has no level {listed(strange)}")
    return pd.Categorical([cell and level[level_key(cell)] for cell in cells], levels)
