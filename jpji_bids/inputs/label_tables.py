"""The table that names an atlas's labels or an image's maps: which file it is, and how it counts."""

import logging
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from jpji_bids.errors import BadData, listed
from jpji_bids.files.content import is_there
from jpji_bids.files.names import ending_in, identity, parse_name
from jpji_bids.files.tables import Table, is_number, read_table

INDEX_COLUMNS = ("index", "id", "component", "value", "number", "label", "roi")
NAME_COLUMNS = ("name", "label", "region", "roi")
NETWORK_COLUMNS = ("network_label", "network", "network_name", "community", "community_yeo")
BACKGROUND = re.compile(
    r"back_?ground|^bg$|unknown|unlabell?ed|unassigned|undefined|^none$|^null$|no.?label|clear.?label|"
    r"outside|non?.?brain|^air$|^void$|^empty$|medial.?wall|^\W*0?$",
    re.IGNORECASE,
)
BIDS_NAME = re.compile(r"([a-z]+-[^_]+_)*[A-Za-z0-9]+\.tsv")
BIDS_FOLDER = re.compile(r"anat|func|(sub|ses|tpl|cohort|atlas)-.+")
WHICH_ATLAS = ("atlas", "seg", "desc")

log = logging.getLogger(__name__)


def table_beside(image: Path) -> Path:
    """One without `hemi` serves a GIFTI pair."""
    stem = re.sub(r"(\.(dlabel|dscalar|label|func))?\.(nii|gii).*$", "", image.name)
    return image.with_name((re.sub("hemi-[LR]_", "", stem) if image.suffix == ".gii" else stem) + ".tsv")


def table_of(image: Path) -> Path:
    """The table of the same name, even if it is absent, unless one with fewer entities serves too."""
    if is_there(beside := table_beside(image)):
        return beside
    name = parse_name(image)
    # tpl-X_dseg.tsv names tissues, and not the regions of every atlas in its folder.
    which = next((key for key in WHICH_ATLAS if key in name.entities), None)
    for folder in _folders_above(image):
        tables = (path for path in ending_in(folder, f"{name.suffix}.tsv") if BIDS_NAME.fullmatch(path.name))
        fitting = {
            path: (len(identity(own.entities) & identity(name.entities)), -len(own.entities))
            for path, own in ((path, parse_name(path)) for path in tables)
            if own.suffix == name.suffix and identity(own.entities, ("res", "den")) <= identity(name.entities)
            if (which in own.entities if which else name.entities)
        }
        if len(best := [path for path in fitting if fitting[path] == max(fitting.values())]) > 1:
            raise BadData(f"{listed(best)} could each be the table of {image.name}: name one {beside.name}.")
        if best:
            return best[0]
    return beside


def _folders_above(image: Path) -> Iterator[Path]:
    """Up to the top of its data set."""
    for folder in image.parents:
        yield folder
        if not BIDS_FOLDER.fullmatch(folder.name):
            return


def read_names(path: Path) -> dict[int, str]:
    """By index."""
    table = _label_table(path)
    worded = _name_columns(table)
    column = min(worded, key=lambda column: _holds_numbers(table, column), default=NAME_COLUMNS[0])
    names: dict[int, str] = {}
    for key, text in zip(table.numbers(_index_column(table)), table.text(column), strict=True):
        if text and key >= 0 and names.setdefault(int(key), text) != text:
            raise BadData(f"{path} gives index {key:.0f} two names, {names[int(key)]} and {text}: keep one.")
    return names


def read_details(path: Path) -> tuple[list[dict[str, str]], dict[str, str]]:
    """By the names of `read_names`: what each column of names calls them, and their networks.

    XCP-D's CIFTI files, for one, name parcels by the column `cifti_label` or `label_7network`.
    """
    table, names = _label_table(path), read_names(path)
    rows = [names.get(index) for index in table.numbers(_index_column(table))]

    def by_name(column: str) -> dict[str, str]:
        return {name: cell for name, cell in zip(rows, table.text(column), strict=True) if name and cell}

    networks = next((by_name(column) for column in NETWORK_COLUMNS if column in table), {})
    return [by_name(column) for column in _name_columns(table) if column not in NETWORK_COLUMNS], networks


def _label_table(path: Path) -> Table:
    """HALFpipe's and FreeSurfer's have no header."""
    return read_table(path, INDEX_COLUMNS, unnamed=("index", "name"))


def _name_columns(table: Table) -> list[str]:
    worded = [*NAME_COLUMNS, *(column for column in table.columns if re.search("name|label", column))]
    return [column for column in dict.fromkeys(worded) if column in table and column != _index_column(table)]


def _index_column(table: Table) -> str:
    numeric = [column for column in INDEX_COLUMNS[2:] if column in table and _holds_numbers(table, column)]
    return next((column for column in (*INDEX_COLUMNS[:2], *numeric) if column in table), INDEX_COLUMNS[0])


def _holds_numbers(table: Table, column: str) -> bool:
    return all(map(is_number, filter(None, table.text(column))))


def label_names(path: Path, labels: Collection[int]) -> dict[int, str]:
    """For an image with these labels, in which 0 is no region. Some tables count their rows instead."""
    names = read_names(path)
    first, last = min(names, default=0), max(names, default=0)
    if first == 1 and BACKGROUND.search(names[1]) and last not in labels and last - 1 in labels:
        return _renumbered(path, names, -1)
    if 0 not in names or BACKGROUND.search(names[0]):
        return names
    if last + 1 in labels and last + 2 not in labels:
        return _renumbered(path, names, 1)
    if last in labels and last + 1 not in labels:
        return names
    raise BadData(
        f"{path} calls index 0 {names[0]}, but 0 is an image's background, so all its names may be one off. "
        "Give each name its value in the image, and call 0 `background` or leave it out."
    )


def _renumbered(path: Path, names: dict[int, str], shift: int) -> dict[int, str]:
    shifted = {key + shift: name for key, name in names.items()}
    log.warning(
        "%s counts from %d to %d, and the image's labels end at %d. That label is therefore taken to be %s, "
        "and so on down.",
        *(path, min(names), max(names), max(shifted), shifted[max(shifted)]),
    )
    return shifted


def map_names(path: Path, count: int) -> list[str]:
    """For the maps of an image, counted from 0 or from 1."""
    names = read_names(path)
    if len(names) == count + 1 and BACKGROUND.search(names.get(0, "a map")):
        del names[0]
    if sorted(names) not in (list(range(count)), list(range(1, count + 1))):
        raise BadData(f"{path} needs an index and a name for each of the {count} maps, from 0 or 1.")
    return [names[key] for key in sorted(names)]
