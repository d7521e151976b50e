"""The atlas that parcel time series were made with. Its table gives names, and its image gives places."""

import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jpji_bids.errors import AppError, BadData
from jpji_bids.files.content import is_there
from jpji_bids.files.names import Entities, atlas_of, parse_name, space_named
from jpji_bids.files.tables import read_table
from jpji_bids.inputs.atlases import TABLES, YEO_NETWORKS, side_and_network
from jpji_bids.inputs.label_tables import (
    INDEX_COLUMNS,
    NAME_COLUMNS,
    index_column,
    label_names,
    read_names,
    table_of,
)
from jpji_bids.inputs.meshes import with_meshes
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Image
from jpji_bids.spaces.parcels import Parcels
from jpji_bids.spaces.parcels.regions import Regions

# Where XCP-D's releases, and BIDS, keep atlases.
FOLDERS = ("", "atlases/**/", "sourcedata/atlases/**/", "atlas-*/", "tpl-*/**/")
NETWORK_COLUMNS = ("network_label", "network", "network_name", "community", "community_yeo")
LEAST_MATCHED = 0.9  # of the analysed parcels
NUMBERED = re.compile(r"(\D*)(\d+)")
# Schaefer's names, with or without their start: 7Networks_LH_Default_PFC_3
SCHAEFER = re.compile(r"(\d+Networks_)?(?=[LR]H_)")

log = logging.getLogger(__name__)


def with_atlas(
    space: Parcels, run: Path, root: Path, atlas: Path | None, networks: Path | None, meshes: Sequence[Path]
) -> Parcels:
    """With the input's own atlas, which never stops a run, and then with what the options add to that.

    The file of `networks` need not be the parcels' atlas, but often is.
    """
    name = parse_name(run)
    found = list(atlas_files(root, str(atlas_of(name)), name.entities.get("space")))
    tables = [path for path in found if path.suffix == ".tsv"]
    describe = partial(described_by, tables=tables, meshes=meshes, root=root, run=name.entities)
    best = replace(space, groups=groups_of(space.names))
    for path in found if atlas is None or atlas.suffix.lower() in TABLES else ():
        try:
            if (best := describe(best, path)).located:
                break
        except AppError as error:
            log.warning("An atlas is passed over. %s", error)
    best = describe(best, atlas) if atlas else best
    if networks and (not best.located or networks.suffix.lower() in TABLES):
        with suppress(AppError):  # it is refused later, with the reason
            best = describe(best, networks)
    if not best.located:
        log.warning(
            "No image of the atlas was found, so there are no pictures of the brain and no tables of "
            "clusters. The maps and tests are complete. For the rest, give the image as --atlas, and run the "
            "group level again."
        )
    return best


def atlas_files(root: Path, label: str, template: str | None) -> Iterator[Path]:
    """The images, those of the runs' space first, and then the tables."""
    paths = {path for folder in FOLDERS for path in root.glob(f"{folder}*seg.*") if path.exists()}
    names = {path: parse_name(path) for path in sorted(paths)}
    ours = [path for path, name in names.items() if label in map(name.entities.get, ("atlas", "seg"))]
    images = [path for path in ours if path.name.endswith((".nii", ".nii.gz"))]
    yield from sorted(images, key=lambda path: space_named(path) != template)
    yield from (path for path in ours if path.suffix == ".tsv")


def described_by(
    space: Parcels, path: Path, tables: Sequence[Path], meshes: Sequence[Path], root: Path, run: Entities
) -> Parcels:
    """`path` is a label image or a table. The `tables` serve an image that has none of its own."""
    space = replace(space, atlas_files=(*space.atlas_files, path))
    if path.suffix.lower() in TABLES:
        names = read_names(path)
        return named(space, parcel_labels(space, names, set(names) - {0}, path), names, path)
    image = open_image(path)
    values = label_values(image)
    present = set(np.unique(values).tolist()) - {0}
    table = next(filter(is_there, [table_of(path), *tables]), None)
    names = dict(image.labels) | (label_names(table, present | {0}) if table else {})
    labels = parcel_labels(space, names, present, path)
    space = named(space, labels, names, table)
    dense = with_meshes(image.space, meshes, root, {**run, "space": space_named(path) or "fsLR"})
    if not dense.located:
        log.warning("%s lies on a mesh that was not found. Give that as --surfaces LEFT RIGHT.", path.name)
        return space
    inside = np.isin(values, labels[labels > 0])
    order = np.argsort(labels)
    parcels = order[np.searchsorted(labels[order], values[inside])]
    return replace(space, regions=Regions(dense.within(inside), parcels, len(labels)))


def label_values(image: Image) -> np.ndarray:
    """Of a probabilistic atlas, which has a volume for each parcel, the likeliest parcel at each place."""
    if image.volumes == 1:
        return np.nan_to_num(image.only_volume()).round().astype(int)
    labels, highest = np.zeros(image.space.mask.shape, int), np.zeros(image.space.mask.shape)
    for label, volume in enumerate(image.stream(), 1):
        labels[volume > highest], highest = label, np.fmax(highest, volume)
    return labels


def parcel_labels(
    space: Parcels, names: Mapping[int, str], labels: Collection[int], path: Path
) -> np.ndarray:
    """For each parcel, its label in the atlas, or 0. They go by name, or else by the number in the name."""
    by_name = {name: label for label, name in names.items()}
    guesses = [[by_name.get(name, 0) for name in space.names]]
    if numbers := numbers_in(space.names):
        guesses += [sorted(labels)] if len(labels) == len(numbers) else [numbers]
    for guess in map(np.array, guesses):
        found = np.isin(guess, list(labels))
        # A finer atlas has every number of a coarser one, so most of its labels must be used too.
        if min(found[space.mask].mean(), found.sum() / max(len(labels), 1)) >= LEAST_MATCHED:
            return guess
    raise BadData(
        f"{path} has {len(labels)} regions, which are not the runs' ({space}): give the atlas that the time "
        "series were made with, with a TSV of the same name that has its `index` and `name`."
    )


def numbers_in(names: Sequence[str]) -> list[int]:
    """Empty unless the names differ in nothing but a number, like `roi1` and `roi2`."""
    parts = [match for name in names if (match := NUMBERED.fullmatch(name))]
    are_numbered = len(parts) == len(names) and len({match[1] for match in parts}) == 1
    return [int(match[2]) for match in parts] if are_numbered else []


def named(space: Parcels, labels: np.ndarray, names: Mapping[int, str], table: Path | None) -> Parcels:
    titles = tuple(
        names.get(label or -1, own) for label, own in zip(labels.tolist(), space.names, strict=True)
    )
    networks = network_names(table) if table else {}
    groups = tuple(networks.get(title) or own for title, own in zip(titles, groups_of(titles), strict=True))
    return replace(space, titles=titles, groups=groups)


def network_names(path: Path) -> dict[str, str]:
    """By the parcels' names, if the table has a column of networks."""
    table, names = read_table(path, [*INDEX_COLUMNS, *NAME_COLUMNS]), read_names(path)
    column = next((column for column in NETWORK_COLUMNS if column in table), None)
    rows = zip(table.numbers(index_column(table)), table.text(column), strict=True) if column else ()
    return {names[int(index)]: YEO_NETWORKS.get(own, own) for index, own in rows if own and index in names}


def network_in(name: str) -> str | None:
    spelt = side_and_network(full := SCHAEFER.sub("7Networks_", name, count=1))
    return None if spelt == full else spelt


def groups_of(names: Sequence[str]) -> tuple[str, ...]:
    """Schaefer's networks, or else the names less a last number. Mere numbers name nothing."""
    if numbers_in(names):
        return ("",) * len(names)
    return tuple(network_in(name) or re.sub(r"[_ -]\d+$", "", name) for name in names)
