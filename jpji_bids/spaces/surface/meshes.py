"""Where meshes and their medial walls come from: GIFTI files, the templates, or the participants' mean."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from nibabel.gifti import GiftiDataArray
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree

from jpji_bids.errors import BadData
from jpji_bids.files.content import cached_template, damaged, nilearn_file, require_content
from jpji_bids.files.names import family_of, files_of
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.mesh import OWN, STANDARD, Mesh, Meshes, MeshSource, Structure
from jpji_bids.spaces.surface.gifti_parser import SIDE_FIELD, SIDES, gifti_bytes, load_gifti, require_side

FSAVERAGE5_VERTICES = 10242
DENSITIES = {
    "fsLR": {32492: "32k", 59292: "59k", 163842: "164k"},
    "fsaverage": {642: "1k", 2562: "3k", FSAVERAGE5_VERTICES: "10k", 40962: "41k", 163842: "164k"},
}


def density_of(template: str, vertices: int) -> str | None:
    return DENSITIES.get(family_of(template), {}).get(vertices)


def medial_wall(template: str, hemisphere: Structure, mesh: Mesh | None) -> np.ndarray:
    """For each vertex of a standard mesh, whether it is known to be no cortex."""
    size = hemisphere.mesh_size
    side = hemisphere.words.split()[0]
    family = family_of(template)
    density = density_of(template, size)
    ending = f"hemi-{side[0].upper()}_den-{density}_desc-nomedialwall_dparc.label.gii"
    if family == "fsLR" and (path := cached_template(family, ending)):
        return load_gifti(path).darrays[0].data == 0
    if family == "fsaverage" and density:
        # Each fsaverage mesh begins with the vertices of the coarser ones.
        lines = Path(__file__).with_name("medial_wall.txt").read_text().splitlines()
        left, right = (np.array(line.split(), int) for line in lines if not line.startswith("#"))
        wall = np.isin(np.arange(FSAVERAGE5_VERTICES), left if side == "left" else right)
        if size <= len(wall):
            return wall[:size]
        if mesh:
            return wall[KDTree(mesh.points[: len(wall)]).query(mesh.points)[1]]
    return np.zeros(size, bool)


SWAPPED_MM = 20.0
NEAR_TRIANGLES = 6
FITTED_VERTICES = 4000
FITTING_ROUNDS = 30


def read_mesh(path: Path, side: str, folded: bool = True) -> Mesh:
    require_content(path)
    mesh, fields = _parse_mesh(path, path.stat().st_mtime_ns)
    require_side(path, fields, side)
    if folded and (kind := fields.get("GeometricType")) in ("Inflated", "VeryInflated", "Spherical", "Flat"):
        raise BadData(
            f"{path} is a mesh of the type {kind}, whose distances and positions are not the brain's: "
            "give the midthickness."
        )
    return mesh


@lru_cache(maxsize=8)
def _parse_mesh(path: Path, modified: int) -> tuple[Mesh, dict[str, str]]:
    image = load_gifti(path)
    points, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if len(points) != 1 or len(faces) != 1:
        raise BadData(f"{path} holds no mesh of points and triangles: give a .surf.gii file.")
    mesh = Mesh(np.asarray(points[0].data, float), np.asarray(faces[0].data, int))
    is_shaped = mesh.points.shape[1:] == mesh.faces.shape[1:] == (3,) and np.isfinite(mesh.points).all()
    if not (is_shaped and 0 <= mesh.faces.min() <= mesh.faces.max() < len(mesh.points)):
        raise damaged(path, "its points or triangles are not valid")
    return mesh, dict(image.meta) | dict(points[0].meta)


def read_meshes(left: Sequence[Path], right: Sequence[Path]) -> Meshes:
    """Each side is the mean of its files: the midthickness, or the white and the pial surface."""
    pair = []
    for paths, side in zip((left, right), SIDES, strict=True):
        layers = [read_mesh(path, side) for path in paths]
        if layers[0].points.shape != layers[-1].points.shape:
            raise BadData(f"{paths[0]} and {paths[1]} have different vertices: give --surfaces.")
        pair.append(Mesh((layers[0].points + layers[-1].points) / 2, layers[0].faces))
    if pair[0].points[:, 0].mean() > pair[1].points[:, 0].mean() + SWAPPED_MM:
        raise BadData(f"{left[0]} lies to the right of {right[0]}: give the left hemisphere first.")
    return pair[0], pair[1]


def write_meshes(files: Transaction, path: Path, meshes: Meshes) -> None:
    for hemisphere, side, mesh in zip(files_of(path), SIDES, meshes, strict=True):
        with files.open(hemisphere) as file:
            file.write(_mesh_bytes(mesh, side))


@lru_cache(maxsize=2)  # most datasets store the same
def _mesh_bytes(mesh: Mesh, side: str) -> bytes:
    fields = {SIDE_FIELD: side, "GeometricType": "Anatomical"}
    points = GiftiDataArray(mesh.points.astype(np.float32), "NIFTI_INTENT_POINTSET", meta=fields)
    return gifti_bytes(side, [points, GiftiDataArray(mesh.faces.astype(np.int32), "NIFTI_INTENT_TRIANGLE")])


def from_files(origin: str, left: Sequence[Path], right: Sequence[Path]) -> MeshSource:
    return MeshSource(origin, partial(read_meshes, tuple(left), tuple(right)), tuple(left))


def fsaverage5() -> MeshSource:
    names = "white_left", "pial_left", "white_right", "pial_right"
    files = [nilearn_file(f"fsaverage5/{name}.gii.gz") for name in names]
    return from_files(STANDARD, files[:2], files[2:])


def _cached_surface(family: str, density: str | None, hemi: str, kind: str) -> Path | None:
    orders = f"hemi-{hemi}_den-{density}", f"den-{density}_hemi-{hemi}"  # TemplateFlow has both
    return next(filter(None, (cached_template(family, f"{tags}_{kind}.surf.gii") for tags in orders)), None)


def standard_meshes(template: str, vertices: int) -> MeshSource | None:
    family = family_of(template)
    density = density_of(template, vertices)
    if (family, vertices) == ("fsaverage", FSAVERAGE5_VERTICES):
        return fsaverage5()

    def cached(*wanted: tuple[str | None, str]) -> list[tuple[Path, ...]]:
        sides = [[_cached_surface(family, den, hemi, kind) for den, kind in wanted] for hemi in "LR"]
        return [tuple(filter(None, side)) for side in sides] if all(map(all, sides)) else []

    if sides := cached((density, "midthickness")) or cached((density, "white"), (density, "pial")):
        return from_files(STANDARD, *sides)
    # At fsLR's finer densities, TemplateFlow has only spheres.
    if sides := cached(("32k", "midthickness"), ("32k", "sphere"), (density, "sphere")):
        return MeshSource(STANDARD, partial(_read_upsampled, *sides))
    return None


@lru_cache(maxsize=1)
def _read_upsampled(*sides: tuple[Path, ...]) -> Meshes:
    left, right = (
        _upsampled_mesh(*(read_mesh(path, side, folded=False) for path in paths))
        for paths, side in zip(sides, SIDES, strict=True)
    )
    return left, right


def _upsampled_mesh(folded: Mesh, sphere: Mesh, finer: Mesh) -> Mesh:
    """The folded mesh at the vertices of a finer sphere, by linear interpolation in the coarser sphere."""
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
    """People's meshes lie where their heads lay, so their mean is fitted to fsaverage5's place and size."""
    pairs = (source.load() for source in sources)
    left, right = first = next(pairs)
    total = sum(map(all_points, pairs), all_points(first))
    points = np.split(_iterative_closest_points(total, all_points(fsaverage5().load())), [len(left.points)])
    meshes = Mesh(points[0], left.faces), Mesh(points[1], right.faces)
    return MeshSource(OWN, partial(copy, meshes))  # unlike a lambda, it can be sent to a worker


def all_points(meshes: Meshes) -> np.ndarray:
    return np.vstack([mesh.points for mesh in meshes])


def _iterative_closest_points(points: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Points x 3, scaled to the size of the target's points x 3, and then turned and moved onto them."""
    points = (points - points.mean(axis=0)) * np.sqrt(target.var(axis=0).sum() / points.var(axis=0).sum())
    points += target.mean(axis=0)
    tree = KDTree(target)
    for _ in range(FITTING_ROUNDS):
        sample = points[:: 1 + len(points) // FITTED_VERTICES]
        closest = target[tree.query(sample)[1]]
        rotation = orthogonal_procrustes(sample - sample.mean(axis=0), closest - closest.mean(axis=0))[0]
        points = (points - sample.mean(axis=0)) @ rotation + closest.mean(axis=0)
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
    return all(standard_meshes(template, vertices) for template, vertices in wanted)
