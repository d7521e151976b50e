"""Gaussian smoothing along the cortex and within each subcortical structure, tested against Workbench's.

The kernel is kept as small dense patches, whose products are several times as fast as a sparse matrix's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from jpji_bids.parallel.threads import map_on_spare_cores
from jpji_bids.spaces.mesh import Mesh

REACH = 3.0  # standard deviations
PATCH_PLACES = 96
HEMISPHERE_MM2, VOXEL_MM = 60_000, 2.0  # typical
TRANSPOSED_PLACES = 256  # at a time, which stay in the processor's cache


@dataclass(frozen=True)
class Patch:
    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray  # targets x sources


def compact_sets(points: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
    """The members, halved along their longest side until few are left."""
    if len(members) <= PATCH_PLACES:
        yield members
        return
    own = points[members]
    for half in np.array_split(members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")], 2):
        yield from compact_sets(points, half)


def gaussian_patch(targets: np.ndarray, sources: np.ndarray, distances: np.ndarray, sigma: float) -> Patch:
    near = distances <= REACH * sigma
    used, weights = near.any(axis=0), np.zeros(distances.shape, np.float32)
    weights[near] = np.exp(-0.5 * (distances[near] / sigma) ** 2)
    return Patch(targets, sources[used], weights.compress(used, axis=1))


def around(axes: np.ndarray, targets: np.ndarray, reach: float) -> np.ndarray:
    """The points in a box that holds all within reach of the targets. `axes` is 3 x points."""
    low, high = axes[:, targets].min(axis=1, keepdims=True), axes[:, targets].max(axis=1, keepdims=True)
    return np.flatnonzero(np.all((axes >= low - reach) & (axes <= high + reach), axis=0))


def voxel_patches(positions: np.ndarray, start: int, sigma: float) -> Iterator[Patch]:
    """Of one structure, whose places begin at `start`."""
    axes = positions.T.copy()
    for targets in compact_sets(positions, np.arange(len(positions))):
        near = around(axes, targets, REACH * sigma)
        yield gaussian_patch(start + targets, start + near, cdist(positions[targets], positions[near]), sigma)


def vertex_patches(mesh: Mesh, vertices: np.ndarray, start: int, sigma: float) -> Iterator[Patch]:
    """By geodesic distance. Each vertex spreads a signal in proportion to the area that it stands for."""
    steps, areas, axes, patches = mesh.steps(), mesh.areas().clip(1e-9), mesh.points.T.copy(), []
    reached = np.ones(len(areas))  # the area under each vertex's kernel
    for targets in compact_sets(mesh.points, vertices):
        near = around(axes, targets, REACH * sigma)  # no way along the cortex is shorter than the line
        distances = dijkstra(steps[near][:, near], indices=near.searchsorted(targets), limit=REACH * sigma)
        patches.append(patch := gaussian_patch(targets, near, distances, sigma))
        reached[targets] = patch.weights @ areas[patch.sources]
    places, shares = np.full(len(areas), -1), (areas / reached).astype(np.float32)
    places[vertices] = start + np.arange(len(vertices))
    while patches:
        patch = patches.pop()
        kept = places[patch.sources] >= 0
        weights = (patch.weights * shares[patch.sources]).compress(kept, axis=1)
        yield Patch(places[patch.targets], places[patch.sources[kept]], weights)


def kernel_mb(places: int, mesh_size: int, sigma: float) -> float:
    """Roughly, for one structure: each place has a weight for its whole patch and the margin around it."""
    axes, spacing = (2, np.sqrt(HEMISPHERE_MM2 / mesh_size)) if mesh_size else (3, VOXEL_MM)
    width = PATCH_PLACES ** (1 / axes) + 2 * REACH * sigma / spacing
    return 4 * places * min(places, width**axes) / 2**20


def smooth_table(table: np.ndarray, mask: np.ndarray, patches: Sequence[Patch]) -> np.ndarray:
    """Places x time, as weighted means of the places in the mask. The table must be zero elsewhere."""
    smoothed, inside = np.empty_like(table), mask.astype(np.float32)

    def fill(patch: Patch) -> None:
        totals = (patch.weights @ inside[patch.sources]).clip(1e-20)
        smoothed[patch.targets] = (patch.weights / totals[:, None]) @ table[patch.sources]

    map_on_spare_cores(fill, patches)
    return smoothed


def columns_of(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """These rows of a places x time table, as time x columns."""
    data = np.empty((table.shape[1], len(places)), np.float32)
    for start in range(0, len(places), TRANSPOSED_PLACES):
        block = slice(start, start + TRANSPOSED_PLACES)
        data[:, block] = table[places[block]].T
    return data
