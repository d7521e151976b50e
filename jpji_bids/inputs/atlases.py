"""Names for places in the brain. A missing or broken atlas never stops a run."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from platformdirs import user_cache_dir

from jpji_bids.errors import AppError, BadData
from jpji_bids.files.names import GRID_ENTITIES, Entities, func_folder, identity, parse_name
from jpji_bids.files.tables import read_table
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space

ATLAS, PARCELS = "Schaefer2018", "400Parcels17Networks"
MOST_VOTERS = 15  # participants whose segmentations are combined
INDEX_COLUMNS = ("index", "id")
NAME_COLUMNS = ("name", "label")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Atlas:
    description: str
    labels: np.ndarray  # for each voxel of the mask; 0 has no name
    names: dict[int, str]


def find_atlas(path: Path | None, root: Path, runs: Sequence[Entities], space: Space) -> Atlas | None:
    """The user's atlas, else the input's own segmentation, else TemplateFlow's if it is cached."""
    cached = cached_atlas(runs[0].get("space"))
    finders: list[Callable[[], Atlas | None]] = [
        lambda: read_atlas([path], table_beside(path), space) if path else None,
        lambda: own_segmentation(root, "aparcaseg", runs, space),
        lambda: own_segmentation(root, "aseg", runs, space),
        lambda: read_atlas(cached[:1], cached[1], space) if cached else None,
    ]
    for find in finders:
        try:
            if atlas := find():
                return atlas
        except AppError as error:
            log.warning("An atlas is passed over. %s", error)
    log.info("No atlas was found, so clusters have no anatomical names. --atlas gives one.")
    return None


def cached_atlas(space: str | None) -> tuple[Path, Path] | None:
    """The label image and its table. Importing templateflow writes to disk, so it is not asked."""
    home = os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")
    folder, name = Path(home) / f"tpl-{space}", f"atlas-{ATLAS}_desc-{PARCELS}_dseg"
    files = folder / f"tpl-{space}_res-02_{name}.nii.gz", folder / f"tpl-{space}_{name}.tsv"
    try:
        # The cache holds an empty placeholder for every file that has not been downloaded.
        return files if all(path.stat().st_size for path in files) else None
    except OSError:
        return None


def table_beside(image: Path) -> Path:
    return image.with_name(image.name.partition(".nii")[0] + ".tsv")


def own_segmentation(root: Path, desc: str, runs: Sequence[Entities], space: Space) -> Atlas | None:
    """fMRIPrep's FreeSurfer segmentations in the runs' space, by majority over participants."""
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
    votes = np.array([space.nearest_values(open_image(path))[space.mask] for path in images])
    if not votes.any() or np.abs(votes - votes.round()).max() > 0.01:
        raise BadData(
            f"{images[0]} has no whole-number labels within the mask: give a label image of this space."
        )
    support = np.array([(votes == own).sum(axis=0) for own in votes])
    labels = np.take_along_axis(votes, support.argmax(axis=0)[None], axis=0)[0].round().astype(int)
    table = read_table(table_path, INDEX_COLUMNS)
    index, name = (next((c for c in own if c in table), own[0]) for own in (INDEX_COLUMNS, NAME_COLUMNS))
    pairs = zip(table.numbers(index), table.text(name), strict=True)
    return Atlas(images[0].name, labels, {int(label): text for label, text in pairs if text and label > 0})
