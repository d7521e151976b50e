"""Names for places in the brain. An atlas that the user has not asked for never stops a run."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import AppError, BadData, listed
from jpji_bids.files.cache import cached_template
from jpji_bids.files.content import is_there
from jpji_bids.files.names import GRID_ENTITIES, Entities, func_folder, identity, parse_name
from jpji_bids.inputs.label_tables import label_names, table_of
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space

# TemplateFlow's images and tables. The first space has them all, and stands in for the other MNI152s.
SPACES = ("MNI152NLin6Asym", "MNI152NLin2009cAsym")
CORTEX = (
    "res-02_atlas-Schaefer2018_desc-400Parcels17Networks_dseg.nii.gz",
    "atlas-Schaefer2018_desc-400Parcels17Networks_dseg.tsv",
)
SUBCORTEX = ("res-02_atlas-HOSPA_desc-th25_dseg.nii.gz", "atlas-HOSPA_dseg.tsv")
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
TABLES = (".tsv", ".csv", ".txt")
MOST_VOTERS = 15  # participants whose segmentations are combined

log = logging.getLogger(__name__)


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


def own_networks(space: Space, description: str = "the parcels' names") -> Atlas | None:
    """The networks or regions that the columns are known to be part of."""
    labels, names = pd.factorize(pd.Series(space.networks()).replace("", None))
    return Atlas(description, labels + 1, dict(enumerate(names, 1))) if len(names) else None


def atlas_at(path: Path, space: Space) -> Atlas:
    if path in space.described_by:
        return own_networks(space, path.name) or Atlas(path.name, np.zeros(space.size, int), {})
    if path.suffix.lower() in TABLES:
        raise BadData(f"{path} is a table, and not that of the runs' parcels: give a label image.")
    atlas = read_atlas([path], table_of(path), space)
    if unnamed := sorted(set(np.unique(atlas.labels).tolist()) - {0, *atlas.names}):
        log.warning("These labels of %s have no name, and count as no region: %s.", path, listed(unnamed))
    return atlas


def if_readable(find: Callable[..., Atlas | None], *arguments: object) -> Atlas | None:
    try:
        return find(*arguments)
    except AppError as error:
        log.warning("An atlas is passed over. %s", error)
        return None


def cached_atlas(files: tuple[str, str], template: str, space: Space) -> Atlas | None:
    for name in sorted(SPACES, key=lambda name: name != template):
        image, table = (cached_template(name, ending) for ending in files)
        if image and table:
            return if_readable(read_atlas, [image], table, space)
    return None


def cortical_parcels(template: str, space: Space) -> Atlas | None:
    """TemplateFlow's table predates the correction of 2019, which kept only the sides and networks."""
    atlas = cached_atlas(CORTEX, template, space)
    if atlas is None:
        return None
    # The parcels spill over into structures that a CIFTI file knows to be no cortex.
    labels = atlas.labels * (space.on_surface() if space.on_surface().any() else 1)
    return Atlas(
        atlas.description, labels, {key: side_and_network(name) for key, name in atlas.names.items()}
    )


def deep_nuclei(template: str, space: Space) -> Atlas | None:
    atlas = cached_atlas(SUBCORTEX, template, space)
    names = atlas.names if atlas else {}
    return atlas and replace(
        atlas, names={n: name.lower() for n, name in names.items() if not NOT_NUCLEI.search(name)}
    )


def own_structures(space: Space) -> Atlas | None:
    """The subcortical ones of a CIFTI file, or the networks of parcels."""
    if space.described_by:
        return own_networks(space)
    labels, names = pd.factorize(pd.Series(space.structures()).mask(space.on_surface()))
    return Atlas("the runs' own structures", labels + 1, dict(enumerate(names, 1))) if len(names) else None


def side_and_network(name: str) -> str:
    """`17Networks_LH_DefaultA_PFCm_1` is `left default`. Other names stay as they are."""
    parcel = SCHAEFER_PARCEL.match(name)
    return f"{'left' if parcel[1] == 'L' else 'right'} {YEO_NETWORKS[parcel[2]]}" if parcel else name


def own_segmentation(root: Path, desc: str, runs: Sequence[Entities], space: Space) -> Atlas | None:
    """FreeSurfer's segmentations in the runs' space, by majority. fMRIPrep wrote them until 23.1."""
    table, images = root / f"desc-{desc}_dseg.tsv", {}
    for run in runs if table.is_file() else ():
        grid = identity({key: run[key] for key in GRID_ENTITIES if key in run})
        for path in sorted(func_folder(root, run).glob(f"sub-*_desc-{desc}_dseg.nii*")):
            entities = parse_name(path).entities
            if path.exists() and entities.get("space") == run.get("space") and grid <= identity(entities):
                images[run["sub"]] = path
    if not images:
        return None
    voters = list(images.values())[:: 1 + (len(images) - 1) // MOST_VOTERS]
    atlas = read_atlas(voters, table, space)
    return replace(atlas, description=f"the {desc} segmentation of the input ({len(voters)} participants)")


def read_atlas(images: Sequence[Path], table_path: Path, space: Space) -> Atlas:
    """A table's names go before those that a CIFTI or GIFTI file has itself."""
    opened = list(map(open_image, images))
    votes = np.array([space.nearest_values(image)[space.mask] for image in opened])
    if not votes.any() or np.abs(votes - votes.round()).max() > 0.01:
        raise BadData(
            f"{images[0]} has no whole-number labels within the mask: give a label image of this space."
        )
    support = np.array([(votes == one).sum(axis=0) for one in votes])
    labels = np.take_along_axis(votes, support.argmax(axis=0)[None], axis=0)[0].round().astype(int)
    own = dict(opened[0].labels)
    if is_there(table_path) or not own:
        own |= label_names(table_path, set(np.unique(opened[0].only_volume()).round().tolist()))
    names = {key: name for key, name in own.items() if key > 0}
    if not np.isin(labels, list(names)).any():
        raise BadData(f"{table_path} names none of the labels in {images[0].name}: check its index column.")
    return Atlas(images[0].name, labels, names)
