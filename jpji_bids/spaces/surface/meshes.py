"""Where meshes come from: files, the standard templates, or the mean of the participants' own."""

from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from jpji_bids.files.content import cached_template
from jpji_bids.files.names import family_of
from jpji_bids.spaces.mesh import OWN, STANDARD, Mesh, Meshes, MeshSource
from jpji_bids.spaces.surface.gifti import SIDES, read_mesh, read_meshes
from jpji_bids.spaces.surface.standard import FSAVERAGE5_VERTICES, density_of, fsaverage5_file

NEAR_TRIANGLES = 6
FITTED_VERTICES = 4000
FITTING_ROUNDS = 30


def from_files(origin: str, left: Sequence[Path], right: Sequence[Path]) -> MeshSource:
    return MeshSource(origin, partial(read_meshes, tuple(left), tuple(right)), tuple(left))


def fsaverage5() -> MeshSource:
    sides = ([fsaverage5_file(kind, side) for kind in ("white", "pial")] for side in ("left", "right"))
    return from_files(STANDARD, *sides)


def cached_surface(family: str, density: str | None, hemi: str, kind: str) -> Path | None:
    orders = f"hemi-{hemi}_den-{density}", f"den-{density}_hemi-{hemi}"  # TemplateFlow has both
    return next(filter(None, (cached_template(family, f"{one}_{kind}.surf.gii") for one in orders)), None)


def standard_meshes(template: str, vertices: int) -> MeshSource | None:
    family, density = family_of(template), density_of(template, vertices)
    if (family, vertices) == ("fsaverage", FSAVERAGE5_VERTICES):
        return fsaverage5()

    def cached(*wanted: tuple[str | None, str]) -> list[tuple[Path, ...]]:
        sides = [[cached_surface(family, den, hemi, kind) for den, kind in wanted] for hemi in "LR"]
        return [tuple(filter(None, side)) for side in sides] if all(map(all, sides)) else []

    if sides := cached((density, "midthickness")) or cached((density, "white"), (density, "pial")):
        return from_files(STANDARD, *sides)
    # At fsLR's finer densities, TemplateFlow has only spheres.
    if sides := cached(("32k", "midthickness"), ("32k", "sphere"), (density, "sphere")):
        return MeshSource(STANDARD, partial(read_refined, *sides))
    return None


@lru_cache(maxsize=1)
def read_refined(*sides: tuple[Path, ...]) -> Meshes:
    left, right = (
        refined(*(read_mesh(path, side, folded=False) for path in paths))
        for paths, side in zip(sides, SIDES, strict=True)
    )
    return left, right


def refined(folded: Mesh, sphere: Mesh, finer: Mesh) -> Mesh:
    """The folded mesh at the vertices of a finer sphere, by linear interpolation in its own sphere."""
    corners = sphere.points[sphere.faces]
    points = finer.points * np.linalg.norm(sphere.points[0]) / np.linalg.norm(finer.points[0])
    near = KDTree(corners.mean(axis=1)).query(points, NEAR_TRIANGLES)[1]
    weights = np.einsum("vc,vtcw->vtw", points, np.linalg.inv(corners)[near])
    weights /= weights.sum(axis=2, keepdims=True)
    around = np.arange(len(points)), weights.min(axis=2).argmax(axis=1)  # the triangle that a point is in
    return Mesh(
        np.einsum("vw,vwc->vc", weights[around], folded.points[sphere.faces[near[around]]]), finer.faces
    )


def mean_meshes(sources: Iterable[MeshSource]) -> MeshSource:
    """People's own meshes lie where their heads lay, so the mean is fitted to fsaverage5's place and size."""
    pairs = (source.load() for source in sources)
    left, right = first = next(pairs)
    total = sum(map(all_points, pairs), all_points(first))
    points = np.split(fitted_to(total, all_points(fsaverage5().load())), [len(left.points)])
    meshes = Mesh(points[0], left.faces), Mesh(points[1], right.faces)
    return MeshSource(OWN, partial(pair_of, *meshes))


def pair_of(left: Mesh, right: Mesh) -> Meshes:
    return left, right


def all_points(meshes: Meshes) -> np.ndarray:
    return np.vstack([mesh.points for mesh in meshes])


def fitted_to(points: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Turned, moved and scaled onto the target, by iterating over closest points."""
    points = (points - points.mean(axis=0)) * np.sqrt(target.var(axis=0).sum() / points.var(axis=0).sum())
    points, tree = points + target.mean(axis=0), KDTree(target)
    for _ in range(FITTING_ROUNDS):
        own = points[:: 1 + len(points) // FITTED_VERTICES]
        closest = target[tree.query(own)[1]]
        u, _, vt = np.linalg.svd((own - own.mean(axis=0)).T @ (closest - closest.mean(axis=0)))
        points = (points - own.mean(axis=0)) @ u @ vt + closest.mean(axis=0)
    return points


def download_meshes() -> bool:
    """Put the meshes of fsLR and fsaverage into TemplateFlow's cache. Did they arrive?"""
    from templateflow import api

    api.get("fsLR", density="32k", suffix="midthickness", extension=".surf.gii")
    api.get("fsLR", density=["32k", "59k"], space=None, suffix="sphere", extension=".surf.gii")
    api.get("fsLR", desc="nomedialwall", suffix="dparc", extension=".label.gii")
    api.get("fsaverage", density="41k", suffix=["white", "pial"], extension=".surf.gii")
    api.get("fsaverage", density="164k", suffix="midthickness", extension=".surf.gii")
    wanted = ("fsLR", 32492), ("fsLR", 59292), ("fsaverage", 40962), ("fsaverage", 163842)
    return all(standard_meshes(*one) for one in wanted)
