"""The geometry that a group's space needs from outside its files: meshes, or the atlas of parcels."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jpji_bids.errors import UsageError
from jpji_bids.files.names import space_named
from jpji_bids.inputs.meshes import on_group_mesh
from jpji_bids.inputs.parcel_atlas import with_atlas
from jpji_bids.spaces.interface import Space
from jpji_bids.spaces.parcels import Parcels


class Given(NamedTuple):
    """The options that bear on it."""

    meshes: Sequence[Path]
    atlas: Path | None
    networks: Path | None
    tfce: bool


def with_geometry(space: Space, people: Iterator[Space], run: Path, root: Path, given: Given) -> Space:
    """`people` are the participants' own spaces, and `run` is any of their runs in the input `root`."""
    if not isinstance(space, Parcels):
        return on_group_mesh(space, people, given.meshes, space_named(run) or "", given.tfce)
    if given.tfce:
        raise UsageError("--inference tfce needs voxels or vertices, and these are parcels: leave it out.")
    return with_atlas(space, root / run, root, given.atlas, given.networks, given.meshes)
