"""Gaussian smoothing along the cortex and within each subcortical structure, tested against Workbench's.

The kernel is kept as small dense patches, whose products are several times as fast as a sparse matrix's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from jpji_bids.parallel.threads import map_on_spare_cores
from jpji_bids.spaces.mesh import BrainModels, Mesh, Structure

REACH = 3.0  # standard deviations
PATCH_PLACES = 96
HEMISPHERE_MM2, VOXEL_MM = 60_000, 2.0  # typical


@dataclass(frozen=True)
class Patch:
    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray  # targets x sources


def _compact_sets(points: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
    """The members, halved along their longest side until few are left."""
    if len(members) <= PATCH_PLACES:
        yield members
        return
    longest = np.ptp(points[members], axis=0).argmax()
    for half in np.array_split(members[np.argsort(points[members, longest], kind="stable")], 2):
        yield from _compact_sets(points, half)


def _gaussian_patch(targets: np.ndarray, sources: np.ndarray, distances: np.ndarray, sigma: float) -> Patch:
    near = distances <= REACH * sigma
    used = near.any(axis=0)
    weights = np.zeros(distances.shape, np.float32)
    weights[near] = np.exp(-0.5 * (distances[near] / sigma) ** 2)
    return Patch(targets, sources[used], weights.compress(used, axis=1))


def _points_around(axes: np.ndarray, targets: np.ndarray, reach: float) -> np.ndarray:
    """The points in a box that holds all within reach of the targets. `axes` is 3 x points."""
    low = axes[:, targets].min(axis=1, keepdims=True)
    high = axes[:, targets].max(axis=1, keepdims=True)
    return np.flatnonzero(np.all((axes >= low - reach) & (axes <= high + reach), axis=0))


@lru_cache(maxsize=1)  # the next run mostly needs the same
def gaussian_kernel(models: BrainModels, meshes: tuple[tuple[str, Mesh], ...], sigma: float) -> list[Patch]:
    """The places x places weights, which join no two structures. `meshes` go by their structures' names."""
    patches: list[Patch] = []
    for part, span in models.spans.items():
        if part.mesh_size:
            patches += _vertex_patches(dict(meshes)[part.name], part.indices, span.start, sigma)
            continue
        positions = models.voxel_positions(part)
        for targets in _compact_sets(positions, np.arange(len(positions))):
            near = _points_around(positions.T, targets, REACH * sigma)
            distances = cdist(positions[targets], positions[near])
            patches.append(_gaussian_patch(span.start + targets, span.start + near, distances, sigma))
    return patches


def _vertex_patches(mesh: Mesh, vertices: np.ndarray, start: int, sigma: float) -> Iterator[Patch]:
    """By geodesic distance. Each vertex spreads a signal in proportion to the area that it stands for."""
    steps = mesh.steps()
    areas = mesh.areas().clip(1e-9)
    axes = mesh.points.T.copy()
    patches = []
    reached = np.ones(len(areas))  # the area under each vertex's kernel
    for targets in _compact_sets(mesh.points, vertices):
        near = _points_around(axes, targets, REACH * sigma)  # no geodesic is shorter than the line
        distances = dijkstra(steps[near][:, near], indices=near.searchsorted(targets), limit=REACH * sigma)
        patches.append(patch := _gaussian_patch(targets, near, distances, sigma))
        reached[targets] = patch.weights @ areas[patch.sources]
    shares = (areas / reached).astype(np.float32)
    places = np.full(len(areas), -1)
    places[vertices] = start + np.arange(len(vertices))
    while patches:
        patch = patches.pop()
        kept = places[patch.sources] >= 0
        weights = (patch.weights * shares[patch.sources]).compress(kept, axis=1)
        yield Patch(places[patch.targets], places[patch.sources[kept]], weights)


def kernel_mb(part: Structure, sigma: float) -> float:
    """Roughly, for one structure: each place has a weight for its whole patch and the margin around it."""
    axes, spacing = (2, np.sqrt(HEMISPHERE_MM2 / part.mesh_size)) if part.mesh_size else (3, VOXEL_MM)
    width = PATCH_PLACES ** (1 / axes) + 2 * REACH * sigma / spacing
    return 4 * len(part.indices) * min(len(part.indices), width**axes) / 2**20


def smooth_table(table: np.ndarray, mask: np.ndarray, patches: Sequence[Patch]) -> np.ndarray:
    """Places x time, as weighted means of the places in the mask. The table must be zero elsewhere."""
    smoothed = np.empty_like(table)
    inside = mask.astype(np.float32)

    def fill(patch: Patch) -> None:
        totals = (patch.weights @ inside[patch.sources]).clip(1e-20)
        smoothed[patch.targets] = (patch.weights / totals[:, None]) @ table[patch.sources]

    map_on_spare_cores(fill, patches)
    return smoothed
