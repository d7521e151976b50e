"""Where a space's columns lie, if its files do not say: the meshes of vertices, and the atlas of parcels.

An atlas's table gives the parcels names, and its image gives them places.
"""

import glob
import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jpji_bids.errors import AppError, BadData, MissingInput, UsageError, listed
from jpji_bids.files.content import file_signature, is_there
from jpji_bids.files.names import Entities, atlas_of, ending_in, family_of, files_of, parse_name, space_named
from jpji_bids.inputs import atlases
from jpji_bids.inputs.atlases import BACKGROUND, TABLE_EXTENSIONS, YEO_NETWORKS, side_and_network
from jpji_bids.inputs.folders import halfpipe_folder, halfpipe_spec
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Image, Space
from jpji_bids.spaces.mesh import CORTICES, OWN, MeshSource
from jpji_bids.spaces.parcels import UNNAMED, Parcels, Regions
from jpji_bids.spaces.surface import MESH_CURE, Surface
from jpji_bids.spaces.surface.meshes import density_of, from_files, mean_meshes, standard_meshes

# Where XCP-D's releases, and BIDS, keep atlases.
ATLAS_FOLDERS = ("", "atlases/**/", "sourcedata/atlases/**/", "atlas-*/", "tpl-*/**/")
LEAST_MATCHED = 0.9  # of the analysed parcels, and of the atlas's
NUMBERED = re.compile(r"(\D*)(\d+)")
NO_LABEL = -1

log = logging.getLogger(__name__)


def with_meshes(space: Space, given: Sequence[Path], root: Path, run: Entities) -> Space:
    """On those given, else the participant's own, else those at the top of the input, else the template's."""
    if not isinstance(space, Surface) or not space.mesh_sizes:
        return space
    if given:
        return _on_given(space, given)
    template = run.get("space", "")
    folder = root / f"sub-{run['sub']}"
    anatomical = [
        folder / f"ses-{run.get('ses')}" / "anat",
        folder / "anat",
        *sorted(folder.glob("ses-*/anat")),
    ]
    for place in [*anatomical, root]:
        for left in _meshes_in(place, template, max(space.mesh_sizes.values())):
            right = [files_of(path)[1] for path in left]
            source = from_files(_checksum_of([*left, *right]) if place == root else OWN, left, right)
            if _mesh_fits(source, space):
                return space.on(source)
    return _on_standard(space, template)


def individual_meshes(space: Space) -> Sequence[Path]:
    """The files of a run's meshes, if those are the participant's."""
    source = space.source if isinstance(space, Surface) else None
    return source.files if source and source.origin == OWN else ()


def check_mesh(space: Space, run: Path, smoothed: bool) -> None:
    if isinstance(space, Surface) and not space.located:
        lack = f"No mesh was found for {run.name} ({space})"
        if smoothed:
            raise MissingInput(f"{lack}, and smoothing needs one: {MESH_CURE}. Or use --smoothing-fwhm 0.")
        log.warning("%s, so the pages have no picture of the mask. For one, %s.", lack, MESH_CURE)


def _on_group_mesh(
    space: Space, people: Iterator[Space], given: Sequence[Path], template: str, is_needed: bool
) -> Space:
    """The one given, else the one that the `people` share, else the template's, else the mean of theirs."""
    if not isinstance(space, Surface) or not space.mesh_sizes:
        return space
    sources = (person.source for person in people if isinstance(person, Surface))
    first = next(sources)
    if given:
        space = _on_given(space, given)
    else:
        space = space.on(first) if first and first.origin != OWN else _on_standard(space, template)
    if first and not space.source:
        log.warning(
            "Clusters and pictures are on the mean of the participants' meshes, so cortical coordinates are "
            "only roughly MNI's. For the template's, %s.",
            MESH_CURE,
        )
        space = space.on(mean_meshes([first, *filter(None, sources)]))
    if not space.located:
        if is_needed:
            raise MissingInput(f"--inference tfce needs a mesh, and none was found: {MESH_CURE}.")
        log.warning(
            "No mesh was found, so the pictures of maps, the viewer and the tables of clusters are left out, "
            "and sources are not checked for speckle. The maps and tests are complete. For the rest, %s, and "
            "run the group level again.",
            MESH_CURE,
        )
    return space


def _on_given(space: Surface, given: Sequence[Path]) -> Surface:
    source = from_files("", given[:1], given[-1:])
    if not _mesh_fits(source, space):
        left, right = (f"{len(mesh.points):,}" for mesh in source.load())
        raise BadData(
            f"{given[0]} and {given[-1].name} have {left} and {right} vertices, but the runs have {space}: "
            "give --surfaces of the runs' own mesh."
        )
    return space.on(MeshSource(_checksum_of(given), source.load))


def _on_standard(space: Surface, template: str) -> Surface:
    source = standard_meshes(template, max(space.mesh_sizes.values()))
    return space.on(source if source and _mesh_fits(source, space) else None)


def _checksum_of(paths: Sequence[Path]) -> str:
    return " ".join(map(file_signature, paths))


def _mesh_fits(source: MeshSource, space: Surface) -> bool:
    sizes = {name: len(mesh.points) for name, mesh in zip(CORTICES, source.load(), strict=True)}
    return all(space.mesh_sizes.get(name, size) == size for name, size in sizes.items())


def _meshes_in(folder: Path, template: str, vertices: int) -> list[list[Path]]:
    """Left hemispheres that were fetched: a midthickness, or a white and a pial surface."""
    density = density_of(template, vertices)
    kinds = defaultdict(list)
    for path in ending_in(folder, ".surf.gii"):
        name = parse_name(path)
        has_density = density is None or name.entities.get("den", density) == density
        is_alike = has_density and family_of(space_named(path) or "fsnative") == family_of(template)
        left, *right = files_of(path)
        if is_alike and path == left and right and left.exists() and right[0].exists():
            kinds[name.suffix].append(path)
    both = zip(kinds["white"] or kinds["smoothwm"], kinds["pial"], strict=False)
    return [*([path] for path in kinds["midthickness"]), *map(list, both)]


def with_atlas(
    space: Parcels, run: Path, root: Path, atlas: Path | None, networks: Path | None, meshes: Sequence[Path]
) -> Parcels:
    """With the input's own atlas, which never stops a run, and then with what the options add to that.

    The file of `networks` need not be the parcels' atlas, but often is.
    """
    name = parse_name(run)
    found = list(_atlas_files(root, str(atlas_of(name)), name.entities.get("space")))
    tables = [path for path in found if path.suffix == ".tsv"]
    describe = partial(_described_by, tables=tables, meshes=meshes, root=root, run=name.entities)
    best = replace(space, groups=_networks_by_name(space.names))
    if atlas and atlas.suffix.lower() not in TABLE_EXTENSIONS:  # this image takes their place
        found = []
    for path in found:
        try:
            if (best := describe(best, path)).located:
                break
        except AppError as error:
            log.warning("An atlas is passed over. %s", error)
    best = describe(best, atlas) if atlas else best
    if networks and (not best.located or networks.suffix.lower() in TABLE_EXTENSIONS):
        with suppress(AppError):  # it is refused later, with the reason
            best = describe(best, networks)
    if not best.located:
        log.warning(
            "No image of the atlas was found, so there are no pictures of the brain and no tables of "
            "clusters. The maps and tests are complete. For the rest, give the image as --atlas, and run the "
            "group level again."
        )
    return best


def _atlas_files(root: Path, label: str, template: str | None) -> Iterator[Path]:
    """The images, those of the runs' space first, and then the tables."""
    paths = {path for folder in ATLAS_FOLDERS for path in root.glob(f"{folder}*seg.*") if path.exists()}
    names = {path: parse_name(path) for path in sorted(paths)}
    matching = [path for path, name in names.items() if label in map(name.entities.get, ("atlas", "seg"))]
    images = [path for path in matching if path.name.endswith((".nii", ".nii.gz"))]
    yield from sorted(images, key=lambda path: space_named(path) != template)
    yield from _halfpipe_atlases(root, label)
    yield from (path for path in matching if path.suffix == ".tsv")


def _halfpipe_atlases(root: Path, label: str) -> Iterator[Path]:
    """HALFpipe copies no atlas, but its spec.json has the path. A study that was moved may keep it near."""
    for file in halfpipe_spec(root).get("files", ()):
        if file.get("suffix") == "atlas" and file.get("tags", {}).get("desc") == label:
            path = Path(file.get("path", ""))
            top = halfpipe_folder(root)
            near = sorted(top.glob(f"*/{glob.escape(path.name)}"))
            places = [top / path.name, *near, root / path.name, path]
            yield from filter(os.path.isfile, places)  # Path.is_file raises in somebody else's home


def _described_by(
    space: Parcels, path: Path, tables: Sequence[Path], meshes: Sequence[Path], root: Path, run: Entities
) -> Parcels:
    """`path` is a label image or a table. The `tables` serve an image that has none of its own."""
    space = replace(space, atlas_files=(*space.atlas_files, path))
    if path.suffix.lower() in TABLE_EXTENSIONS:
        return _named_parcels(space, path, path, atlases.read_names(path))[0]
    image = open_image(path)
    values = _label_values(image)
    present = set(np.unique(values).tolist()) - {0}
    table = next(filter(is_there, [atlases.label_table_of(path), *tables]), None)
    names = dict(image.labels) | (atlases.label_names(table, present | {0}) if table else {})
    space, labels = _named_parcels(space, path, table, names, present, image.labels)
    dense = with_meshes(image.space, meshes, root, {**run, "space": space_named(path) or "fsLR"})
    if not dense.located:
        log.warning("%s lies on a mesh that was not found. Give that as --surfaces LEFT RIGHT.", path.name)
        return space
    inside = np.isin(values, labels[labels > 0])
    order = np.argsort(labels)
    parcels = order[np.searchsorted(labels[order], values[inside])]
    return replace(space, regions=Regions(dense.within(inside), parcels, len(labels)))


def _label_values(image: Image) -> np.ndarray:
    """Of a probabilistic atlas, which has a volume for each parcel, the likeliest parcel at each place."""
    if image.volumes == 1:
        return np.nan_to_num(image.only_volume()).round().astype(int)
    labels = np.zeros(image.space.mask.shape, int)
    highest = np.zeros(image.space.mask.shape)
    for label, volume in enumerate(image.stream(), 1):
        labels[volume > highest] = label
        highest = np.fmax(highest, volume)
    return labels


def _named_parcels(
    space: Parcels,
    path: Path,
    table: Path | None,
    names: Mapping[int, str],
    in_image: Collection[int] = (),
    image_names: Mapping[int, str] | None = None,
) -> tuple[Parcels, np.ndarray]:
    """The parcels with the atlas's `names` and networks, and each one's label in it or NO_LABEL."""
    other_names, networks = atlases.read_details(table) if table else ([], {})
    first = min(names, default=0)
    has_background = first in names and first not in in_image and bool(BACKGROUND.search(names[first]))
    listing = sorted(names)[1:] if has_background else sorted(names)
    regions = sorted(in_image) or listing
    spellings = [names, image_names or {}]
    spellings += [{label: column.get(name, name) for label, name in names.items()} for column in other_names]
    labels = _labels_by_name(space.names, spellings)
    if not _is_same_atlas(labels, space, regions):
        labels = _labels_by_number(space, regions, listing, has_background)
    if not _is_same_atlas(labels, space, regions):
        raise BadData(
            f"{path} has {len(regions)} regions, which are not the runs' ({space}). Give the atlas that the "
            "time series were made with, with a TSV of the same name that has its `index` and `name`. If the "
            "series have lost or gained columns, name their columns as that table does."
        )
    if unknown := [name for name, label in zip(space.names, labels, strict=True) if label == NO_LABEL]:
        log.warning("%s does not have these parcels, which get no place: %s.", path.name, listed(unknown))
    titles = [names.get(label, name) for label, name in zip(labels.tolist(), space.names, strict=True)]
    groups = [
        YEO_NETWORKS.get(networks[title], networks[title]) if title in networks else group
        for title, group in zip(titles, _networks_by_name(titles), strict=True)
    ]
    return replace(space, titles=tuple(titles), groups=tuple(groups)), labels


def _is_same_atlas(labels: np.ndarray, space: Parcels, regions: Sequence[int]) -> bool:
    """A finer atlas has most names of a coarser one, so most of its regions must be used too."""
    used = np.isin(regions, labels).sum() / max(len(regions), 1)
    return bool(min(np.mean(labels[space.mask] != NO_LABEL), used) > LEAST_MATCHED)


def _labels_by_name(columns: Sequence[str], spellings: Sequence[Mapping[int, str]]) -> np.ndarray:
    """Each column's label, by the spelling of the atlas's names that fits most columns.

    Letter case, signs and Schaefer's prefix count only where they tell two regions apart.
    """

    def loose(name: str) -> str:
        return re.sub(r"^.*networks_|[\W_]", "", name.casefold())

    def labels_by(names: Mapping[int, str]) -> np.ndarray:
        exact = Counter(names.values())
        counts = Counter(map(loose, names.values()))
        by_name = {name: label for label, name in names.items() if exact[name] == 1}
        loosely = {loose(name): label for label, name in names.items() if counts[loose(name)] == 1}
        labels = [by_name.get(column, loosely.get(loose(column), NO_LABEL)) for column in columns]
        claims = Counter(labels)
        return np.array([label if claims[label] == 1 else NO_LABEL for label in labels])

    return max(map(labels_by, spellings), key=lambda labels: np.sum(labels != NO_LABEL))


def _labels_by_number(
    space: Parcels, regions: Sequence[int], listing: Sequence[int], has_background: bool
) -> np.ndarray:
    """Labels for columns that are only numbered. Unless just one reading is possible, none gets any.

    Numbers with gaps are labels. Numbers that count up from 0 or 1 are places in a list of the same length:
    the image's `regions`, the table's `listing`, or every number up to the last label, as in HALFpipe.
    """
    numbers = _numbers_in(space.names)
    unknown = np.full(len(space.names), NO_LABEL)
    if not numbers or not regions:
        return unknown
    if numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        strangers = set(numbers) - {*regions, *listing}
        are_labels = not strangers or (strangers == {0} and numbers[-1] == regions[-1])
        return np.array(numbers) if are_labels else unknown
    lists = [regions, listing, range(1, regions[-1] + 1)]
    if has_background or not space.mask[0]:  # an empty first column is the background's
        lists += [[NO_LABEL, *listing], [NO_LABEL, *regions]]
    return next((np.array(labels) for labels in lists if len(labels) == len(numbers)), unknown)


def _numbers_in(names: Sequence[str]) -> list[int]:
    """Empty unless the names differ in nothing but a number, like `roi1` and `roi2`."""
    parts = [match for name in names if (match := NUMBERED.fullmatch(name))]
    are_numbered = len(parts) == len(names) and len({match[1] for match in parts}) == 1
    return [int(match[2]) for match in parts] if are_numbered else []


def _networks_by_name(names: Sequence[str]) -> tuple[str, ...]:
    """Schaefer's networks, or else the names less a last number. Mere numbers name nothing."""
    if _numbers_in(names):
        return ("",) * len(names)
    return tuple(_network_in_name(side_and_network(name)) for name in names)


def _network_in_name(name: str) -> str:
    """HALFpipe's atlases start each name with its origin."""
    if name.startswith("Buckner2011_"):
        return "cerebellum"
    if name.startswith("FreeSurfer_"):
        return name.removeprefix("FreeSurfer_").removesuffix("-Proper").replace("-", " ").lower()
    return "" if name.startswith(UNNAMED) else re.sub(r"[_ -]\d+$", "", name)


class GeometryOptions(NamedTuple):
    """The options that bear on it."""

    meshes: Sequence[Path]
    atlas: Path | None
    networks: Path | None
    tfce: bool


def with_geometry(
    space: Space, people: Iterator[Space], run: Path, root: Path, given: GeometryOptions
) -> Space:
    """`people` are the participants' own spaces, and `run` is any of their runs in the input `root`."""
    if not isinstance(space, Parcels):
        return _on_group_mesh(space, people, given.meshes, space_named(run) or "", given.tfce)
    if given.tfce:
        raise UsageError("--inference tfce needs voxels or vertices, and these are parcels: leave it out.")
    return with_atlas(space, root / run, root, given.atlas, given.networks, given.meshes)
