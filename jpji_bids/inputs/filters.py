"""--bids-filter-file, whose `bold` entry means what it means to pybids and fMRIPrep."""

import difflib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from jpji_bids.errors import BadData
from jpji_bids.files.names import ENTITY_ORDER, Entities, canonical
from jpji_bids.files.tables import read_json
from jpji_bids.inputs.layout import entity_keys

ANY = "*"
OTHER_QUERIES = {"t1w", "t2w", "flair", "fmap", "sbref", "roi", "dwi", "asl", "pet"}
MORE_KEYS = {"resolution": "res", "density": "den", "description": "desc", "hash": "hash"}
NOT_ENTITIES = ("datatype", "suffix", "extension", "hemi")  # of a run, which has both hemispheres
# fMRIPrep also takes pybids' special values as they are printed.
SPECIAL = re.compile(r"<Query\.(NONE|ANY|REQUIRED|OPTIONAL): \d>")
SPECIAL_LABELS: dict[str, list[str | None]] = {"NONE": [None], "OPTIONAL": [None, ANY]}
ALIKE_SPELLING = 0.75


@dataclass(frozen=True)
class Filter:
    path: Path | None = None
    # By an entity's key. None allows a file without the entity, and ANY a file with it.
    allowed: dict[str, list[str | None]] = field(default_factory=dict)
    regex_search: bool = False
    strange: Collection[str] = ()  # keys that pybids does not know, which may be a pipeline's own


def known_keys() -> dict[str, str]:
    """By every name that a filter may give an entity."""
    long = entity_keys() | MORE_KEYS
    return {key: key for key in (*long.values(), *ENTITY_ORDER, *NOT_ENTITIES)} | long


def read_filter(path: Path) -> Filter:
    content = {key.strip().lower(): value for key, value in read_json(path).items()}
    # A file made for fMRIPrep may speak only of other images.
    query = content.get("bold", {} if content.keys() <= OTHER_QUERIES else None)
    if not isinstance(query, dict):
        raise BadData(f'{path} has no "bold" entry: write it like {{"bold": {{"task": "rest"}}}}.')
    query, known = {name.strip().lower(): value for name, value in query.items()}, known_keys()
    regex_search, invalid = query.pop("regex_search", False), query.pop("invalid_filters", "error")
    if regex_search not in (True, False, None):
        raise BadData(f"{path}: regex_search is {regex_search!r}. Write true or false, without quotes.")
    query.pop("scope", None)  # there is only one data set
    query = {name: wanted for name, wanted in query.items() if name in known or invalid != "drop"}
    allowed = {}
    for name, wanted in query.items():
        key, values = known.get(name, name), wanted if isinstance(wanted, list) else [wanted]
        values = [int(one) if isinstance(one, float) and one.is_integer() else one for one in values]
        if not all(value is None or isinstance(value, str | int) for value in values):
            raise BadData(f"{path}: {name!r}: {wanted!r} is not an entity with its labels. Correct it.")
        if values:  # an empty list sets no condition
            allowed[key] = [label for value in values for label in labels_of(key, value, regex_search, path)]
    strange = [name for name in query if name not in known and invalid == "error"]
    return Filter(path, allowed, bool(regex_search), strange)


def labels_of(key: str, value: object, is_pattern: bool, path: Path) -> list[str | None]:
    text = str(value).strip()
    if value is None or text == ANY:
        return [None if value is None else ANY]
    if special := SPECIAL.fullmatch(text):
        return SPECIAL_LABELS.get(special[1], [ANY])
    if is_pattern:
        try:
            return [re.compile(text).pattern]
        except re.error as error:
            raise BadData(f"{path}: {text!r} is no regular expression ({error}). Correct it.") from error
    return ["." + text.lstrip(".") if key == "extension" else canonical(key, text.removeprefix(f"{key}-"))]


def require_entities(own: Filter, files: Iterable[Entities], are_all: bool) -> None:
    """A mistyped entity with `null` would choose nothing in silence. `are_all` the input's files given?"""
    present = {key.lower() for entities in files for key in entities} if own.strange else set()
    for name in (name for name in own.strange if name not in present):
        alike = difflib.get_close_matches(name, [*known_keys(), *present, "regex_search"], 1, ALIKE_SPELLING)
        if alike or are_all or None not in own.allowed.get(name, [None]):
            cure = f"Did you mean {alike[0]!r}?" if alike else "Only the parts of a file's name can be used."
            raise BadData(f"{own.path}: {name!r} is not a BIDS entity, and no run's name has it. {cure}")
