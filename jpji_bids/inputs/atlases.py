"""Names for places in the brain: atlases, their tables of labels, and nilearn's MNI152 tissue maps.

An atlas that the user has not asked for never stops a run.
"""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from jpji_bids.errors import AppError, BadData, listed
from jpji_bids.files.content import cached_template, is_there, mni152_file
from jpji_bids.files.names import GRID_ENTITIES, Entities, ending_in, entity_set, func_folder, parse_name
from jpji_bids.files.tables import Table, is_number, read_table
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space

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
# TemplateFlow's images and tables. The first space has them all, and stands in for the other MNI152s.
SPACES = ("MNI152NLin6Asym", "MNI152NLin2009cAsym")
SCHAEFER_FILES = (
    "res-02_atlas-Schaefer2018_desc-400Parcels17Networks_dseg.nii.gz",
    "atlas-Schaefer2018_desc-400Parcels17Networks_dseg.tsv",
)
HARVARD_OXFORD_FILES = ("res-02_atlas-HOSPA_desc-th25_dseg.nii.gz", "atlas-HOSPA_dseg.tsv")
NOT_NUCLEI = re.compile("cerebral|ventric", re.IGNORECASE)
# Schaefer's names, with any start or none: 7Networks_LH_Default_PFC_3, LH_DefaultA_PFCm_1
SCHAEFER_PARCEL = re.compile(
    r"(?:.*Networks_)?([LR])H_(Vis|SomMot|DorsAttn|SalVentAttn|Limbic|Cont|Default|TempPar)"
    r"(?:[ABC]|Cent|Peri)?(?![a-z])"
)
YEO_NETWORKS = {
    "Vis": "visual",
    "SomMot": "somatomotor",
    "DorsAttn": "dorsal attention",
    "SalVentAttn": "ventral attention",
    "Limbic": "limbic",
    "Cont": "frontoparietal",
    "Default": "default",
    "TempPar": "temporoparietal",
}
TABLE_EXTENSIONS = (".tsv", ".csv", ".txt")
MOST_VOTERS = 15  # participants whose segmentations are combined
TISSUE_BLUR_MM = 3.0  # a standard deviation: people's folds are not the template's
TISSUE_STEP = 2  # the maps have voxels of 1 mm

log = logging.getLogger(__name__)


def table_beside(image: Path) -> Path:
    """One without `hemi` serves a GIFTI pair."""
    stem = re.sub(r"(\.(dlabel|dscalar|label|func))?\.(nii|gii).*$", "", image.name)
    return image.with_name((re.sub("hemi-[LR]_", "", stem) if image.suffix == ".gii" else stem) + ".tsv")


def label_table_of(image: Path) -> Path:
    """The table of the same name, even if it is absent, unless one with fewer entities serves too.

    That is looked for up to the top of the image's data set.
    """
    if is_there(beside := table_beside(image)):
        return beside
    name = parse_name(image)
    wanted = entity_set(name.entities)
    # tpl-X_dseg.tsv names tissues, and not the regions of every atlas in its folder.
    which = next((key for key in WHICH_ATLAS if key in name.entities), None)
    for folder in image.parents:
        scores = {}
        for path in ending_in(folder, f"{name.suffix}.tsv"):
            table = parse_name(path)
            applies = table.suffix == name.suffix and entity_set(table.entities, ("res", "den")) <= wanted
            if applies and BIDS_NAME.fullmatch(path.name) and (which in table.entities if which else wanted):
                scores[path] = len(entity_set(table.entities) & wanted), -len(table.entities)
        if len(best := [path for path in scores if scores[path] == max(scores.values())]) > 1:
            raise BadData(f"{listed(best)} could each be the table of {image.name}: name one {beside.name}.")
        if best or not BIDS_FOLDER.fullmatch(folder.name):
            break
    return best[0] if best else beside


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
    table = _label_table(path)
    names = read_names(path)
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
    first = min(names, default=0)
    last = max(names, default=0)
    starts_with_region = 0 in names and not BACKGROUND.search(names[0])
    if first == 1 and BACKGROUND.search(names[1]) and last not in labels and last - 1 in labels:
        shift = -1
    elif starts_with_region and last + 1 in labels and last + 2 not in labels:
        shift = 1
    elif not starts_with_region or (last in labels and last + 1 not in labels):
        return names
    else:
        raise BadData(
            f"{path} calls index 0 {names[0]}, but 0 is an image's background, so all its names may be one "
            "off. Give each name its value in the image, and call 0 `background` or leave it out."
        )
    log.warning(
        "%s counts from %d to %d, and the image's labels end at %d. That label is therefore taken to be %s, "
        "and so on down.",
        path,
        first,
        last,
        last + shift,
        names[last],
    )
    return {key + shift: name for key, name in names.items()}


def map_names(path: Path, count: int) -> list[str]:
    """For the maps of an image, counted from 0 or from 1."""
    names = read_names(path)
    if len(names) == count + 1 and BACKGROUND.search(names.get(0, "a map")):
        del names[0]
    if sorted(names) not in (list(range(count)), list(range(1, count + 1))):
        raise BadData(f"{path} needs an index and a name for each of the {count} maps, from 0 or 1.")
    return [names[key] for key in sorted(names)]


@dataclass(frozen=True)
class Atlas:
    description: str
    labels: np.ndarray  # for each voxel of the mask; 0 has no name
    names: dict[int, str]

    def words(self) -> np.ndarray:
        """Each voxel's name, or an empty string."""
        keys, places = np.unique(self.labels, return_inverse=True)
        return np.array([self.names.get(key, "") for key in keys.tolist()], object)[places]

    def filled_from(self, other: "Atlas") -> "Atlas":
        """The other atlas names the voxels that this one does not."""
        shift = max(self.names, default=0)
        labels = np.where(np.isin(self.labels, list(self.names)), self.labels, other.labels + shift)
        labels[(other.labels == 0) & (labels != self.labels)] = 0
        names = self.names | {key + shift: name for key, name in other.names.items()}
        return Atlas(f"{self.description}; {other.description}", labels, names)


def parcel_networks(space: Space, description: str = "the parcels' names") -> Atlas | None:
    """The networks or regions that the columns are known to be part of."""
    labels, names = pd.factorize(pd.Series(space.networks()).replace("", None))
    return Atlas(description, labels + 1, dict(enumerate(names, 1))) if len(names) else None


def atlas_at(path: Path, space: Space) -> Atlas:
    if path in space.described_by:
        return parcel_networks(space, path.name) or Atlas(path.name, np.zeros(space.size, int), {})
    if path.suffix.lower() in TABLE_EXTENSIONS:
        raise BadData(f"{path} is a table, and not that of the runs' parcels: give a label image.")
    atlas = _read_atlas([path], label_table_of(path), space)
    if unnamed := sorted(set(np.unique(atlas.labels).tolist()) - {0, *atlas.names}):
        log.warning("These labels of %s have no name, and count as no region: %s.", path, listed(unnamed))
    return atlas


def if_readable(find: Callable[..., Atlas | None], *arguments: object) -> Atlas | None:
    try:
        return find(*arguments)
    except AppError as error:
        log.warning("An atlas is passed over. %s", error)
        return None


def _cached_atlas(files: tuple[str, str], template: str, space: Space) -> Atlas | None:
    for name in sorted(SPACES, key=lambda name: name != template):
        image, table = (cached_template(name, ending) for ending in files)
        if image and table:
            return if_readable(_read_atlas, [image], table, space)
    return None


def cortical_parcels(template: str, space: Space) -> Atlas | None:
    """TemplateFlow's table predates the correction of 2019, which kept only the sides and networks."""
    if not (atlas := _cached_atlas(SCHAEFER_FILES, template, space)):
        return None
    # The parcels spill over into structures that a CIFTI file knows to be no cortex.
    labels = np.where(space.on_surface(), atlas.labels, 0) if space.on_surface().any() else atlas.labels
    names = {key: side_and_network(name) for key, name in atlas.names.items()}
    return Atlas(atlas.description, labels, names)


def deep_nuclei(template: str, space: Space) -> Atlas | None:
    if not (atlas := _cached_atlas(HARVARD_OXFORD_FILES, template, space)):
        return None
    names = {key: name.lower() for key, name in atlas.names.items() if not NOT_NUCLEI.search(name)}
    return replace(atlas, names=names)


def named_structures(space: Space) -> Atlas | None:
    """The subcortical ones of a CIFTI file, or the networks of parcels."""
    if space.described_by:
        return parcel_networks(space)
    labels, names = pd.factorize(pd.Series(space.structures()).mask(space.on_surface()))
    return Atlas("the runs' own structures", labels + 1, dict(enumerate(names, 1))) if len(names) else None


def side_and_network(name: str) -> str:
    """`17Networks_LH_DefaultA_PFCm_1` is `left default`. Other names stay as they are."""
    parcel = SCHAEFER_PARCEL.match(name)
    return f"{'left' if parcel[1] == 'L' else 'right'} {YEO_NETWORKS[parcel[2]]}" if parcel else name


def freesurfer_segmentation(root: Path, desc: str, runs: Sequence[Entities], space: Space) -> Atlas | None:
    """FreeSurfer's segmentations in the runs' space, by majority. fMRIPrep wrote them until 23.1."""
    if not (table := root / f"desc-{desc}_dseg.tsv").is_file():
        return None
    images = {}
    for run in runs:
        grid = entity_set({key: run[key] for key in GRID_ENTITIES if key in run})
        for path in sorted(func_folder(root, run).glob(f"sub-*_desc-{desc}_dseg.nii*")):
            entities = parse_name(path).entities
            if path.exists() and entities.get("space") == run.get("space") and grid <= entity_set(entities):
                images[run["sub"]] = path
    if not images:
        return None
    voters = list(images.values())[:: 1 + (len(images) - 1) // MOST_VOTERS]
    atlas = _read_atlas(voters, table, space)
    return replace(atlas, description=f"the {desc} segmentation of the input ({len(voters)} participants)")


def _read_atlas(images: Sequence[Path], table_path: Path, space: Space) -> Atlas:
    """Each column's label by majority. A table's names go before those in the image's file."""
    opened = list(map(open_image, images))
    votes = np.array([space.nearest_values(image)[space.mask] for image in opened])
    if not votes.any() or np.abs(votes - votes.round()).max() > 0.01:
        raise BadData(
            f"{images[0]} has no whole-number labels within the mask: give a label image of this space."
        )
    support = np.array([(votes == vote).sum(axis=0) for vote in votes])
    labels = np.take_along_axis(votes, support.argmax(axis=0)[None], axis=0)[0].round().astype(int)
    known = dict(opened[0].labels)
    if is_there(table_path) or not known:
        known |= label_names(table_path, set(np.unique(opened[0].only_volume()).round().tolist()))
    names = {key: name for key, name in known.items() if key > 0}
    if not np.isin(labels, list(names)).any():
        raise BadData(f"{table_path} names none of the labels in {images[0].name}: check its index column.")
    return Atlas(images[0].name, labels, names)


@cache
def _tissue_maps() -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The blurred maps at every second voxel, and the place of their first voxel in mm."""
    images = [nib.Nifti1Image.from_filename(mni152_file(kind)) for kind in ("gm", "wm")]
    coarse = 3 * (slice(None, None, TISSUE_STEP),)
    grey, white = (np.asarray(image.dataobj)[coarse] / np.float32(255) for image in images)
    closed = ndimage.binary_closing(np.pad(grey + white > 0.5, 4), iterations=3)
    brain = ndimage.binary_fill_holes(closed)[4:-4, 4:-4, 4:-4].astype(np.float32)
    blurred = ndimage.gaussian_filter([grey, white, brain], TISSUE_BLUR_MM / TISSUE_STEP, axes=(1, 2, 3))
    return dict(zip(("grey", "white", "brain"), blurred, strict=True)), images[0].affine[:3, 3]


def tissues_at(positions: np.ndarray) -> dict[str, np.ndarray]:
    """The probabilities of `grey` and `white` matter, and of lying within the `brain`'s outline."""
    maps, origin = _tissue_maps()
    indices = ((positions - origin) / TISSUE_STEP).T
    return {name: ndimage.map_coordinates(tissue, indices, order=1) for name, tissue in maps.items()}
