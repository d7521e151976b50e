"""The meshes that runs on the surface lie on."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.content import fingerprint
from jpji_bids.files.names import Entities, ending_in, family_of, files_of, parse_name
from jpji_bids.spaces.interface import Space
from jpji_bids.spaces.mesh import CORTICES, OWN, MeshSource
from jpji_bids.spaces.surface import MESH_CURE, Surface
from jpji_bids.spaces.surface.sources import from_files, mean_meshes, standard_meshes
from jpji_bids.spaces.surface.standard import density_of

log = logging.getLogger(__name__)


def with_meshes(space: Space, given: Sequence[Path], root: Path, run: Entities) -> Space:
    """On those given, else the participant's own, else those at the top of the input, else the template's."""
    if not isinstance(space, Surface) or not space.mesh_sizes:
        return space
    if given:
        return on_given(space, given)
    template, folder = run.get("space", ""), root / f"sub-{run['sub']}"
    own = [folder / f"ses-{run.get('ses')}" / "anat", folder / "anat", *sorted(folder.glob("ses-*/anat"))]
    for place in [*own, root]:
        for left in meshes_in(place, template, max(space.mesh_sizes.values())):
            right = [files_of(path)[1] for path in left]
            source = from_files(checksum_of([*left, *right]) if place == root else OWN, left, right)
            if fits(source, space):
                return space.on(source)
    return on_standard(space, template)


def own_meshes(space: Space) -> Sequence[Path]:
    """The files of a run's meshes, if those are the participant's."""
    source = space.source if isinstance(space, Surface) else None
    return source.files if source and source.origin == OWN else ()


def check_mesh(space: Space, run: Path, smoothed: bool) -> None:
    if isinstance(space, Surface) and not space.located:
        lack = f"No mesh was found for {run.name} ({space})"
        if smoothed:
            raise MissingInput(f"{lack}, and smoothing needs one: {MESH_CURE}. Or use --smoothing-fwhm 0.")
        log.warning("%s, so the pages have no picture of the mask. For one, %s.", lack, MESH_CURE)


def on_group_mesh(
    space: Space, people: Iterator[Space], given: Sequence[Path], template: str, is_needed: bool
) -> Space:
    """The one given, else the one that the `people` share, else the template's, else the mean of theirs."""
    if not isinstance(space, Surface) or not space.mesh_sizes:
        return space
    sources = (one.source for one in people if isinstance(one, Surface))
    first = next(sources)
    if given:
        space = on_given(space, given)
    else:
        space = space.on(first) if first and first.origin != OWN else on_standard(space, template)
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


def on_given(space: Surface, given: Sequence[Path]) -> Surface:
    source = from_files("", given[:1], given[-1:])
    if not fits(source, space):
        left, right = (f"{len(mesh.points):,}" for mesh in source.load())
        raise BadData(
            f"{given[0]} and {given[-1].name} have {left} and {right} vertices, but the runs have {space}: "
            "give --surfaces of the runs' own mesh."
        )
    return space.on(MeshSource(checksum_of(given), source.load))


def on_standard(space: Surface, template: str) -> Surface:
    source = standard_meshes(template, max(space.mesh_sizes.values()))
    return space.on(source if source and fits(source, space) else None)


def checksum_of(paths: Sequence[Path]) -> str:
    return " ".join(map(fingerprint, paths))


def fits(source: MeshSource, space: Surface) -> bool:
    sizes = {name: len(mesh.points) for name, mesh in zip(CORTICES, source.load(), strict=True)}
    return all(space.mesh_sizes.get(name, size) == size for name, size in sizes.items())


def meshes_in(folder: Path, template: str, vertices: int) -> list[list[Path]]:
    """Left hemispheres that were fetched: a midthickness, or a white and a pial surface."""
    family, density, kinds = family_of(template), density_of(template, vertices), defaultdict(list)
    for path in (one for one in ending_in(folder, ".surf.gii") if "hemi-L" in one.name):
        name = parse_name(path)
        theirs = family_of(name.entities.get("space", name.entities.get("tpl", "fsnative")))
        is_alike = theirs == family and (density is None or name.entities.get("den", density) == density)
        if is_alike and len(pair := files_of(path)) == 2 and all(map(Path.exists, pair)):
            kinds[name.suffix].append(path)
    both = zip(kinds["white"] or kinds["smoothwm"], kinds["pial"], strict=False)
    return [*([path] for path in kinds["midthickness"]), *map(list, both)]
