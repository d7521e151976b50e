"""Clusters: their enhancement, and tables of those in a thresholded map."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from jpji_bids.spaces.interface import Space
from jpji_bids.stats.permutation import Enhancer

PEAK, CENTRE = ["peak_x", "peak_y", "peak_z"], ["centre_x", "centre_y", "centre_z"]
CLUSTER_COLUMNS = ["source", "cluster", "n_voxels", "volume_mm3", "peak_statistic", *PEAK, *CENTRE]
CLUSTER_COLUMNS += ["p_corrected", "peak_region", "regions"]
CELLS_PER_VERTEX = 3
MOST_REGIONS = 3
IN_A_MAP = 2.0  # |z|


def cluster_enhancer(space: Space) -> Enhancer:
    """Threshold-free cluster enhancement (Smith and Nichols, 2009), integrated exactly."""
    import tfce  # optional where it has no wheel

    neighbours = space.neighbours()
    owners = np.arange(space.size)
    unit = 1.0
    if space.on_surface().any():
        neighbours, owners, unit = _in_equal_areas(neighbours, space.extents(), space.on_surface())

    def enhance(maps: np.ndarray) -> np.ndarray:
        cells = maps.T if len(owners) == space.size else maps.T[owners]
        enhanced = tfce.tfce(cells, adjacency=neighbours, E=space.extent_power, H=2.0)[: space.size]
        return np.abs(enhanced).T * np.float32(unit**space.extent_power)

    return enhance


def _in_equal_areas(
    neighbours: csr_array, extents: np.ndarray, on_surface: np.ndarray
) -> tuple[csr_array, np.ndarray, float]:
    """The tfce package counts cells, so each vertex gets as many as its area fills, attached to its first.

    Returns the cells' neighbours, their columns, and the area of one. A voxel counts as a mean vertex.
    """
    unit = float(extents[on_surface].mean()) / CELLS_PER_VERTEX
    # Rounding the running total keeps the errors from adding up in a cluster.
    totals = np.cumsum(np.where(on_surface, extents / unit, CELLS_PER_VERTEX)).round().astype(int)
    columns = np.arange(len(extents))
    owners = columns.repeat((np.diff(totals, prepend=0) - 1).clip(0))
    links = csr_array(
        (np.ones(len(owners), bool), (np.arange(len(owners)), owners)), (len(owners), len(columns))
    )
    return block_array([[neighbours, links.T], [links, None]], format="csr"), np.append(columns, owners), unit


def cluster_table(
    thresholded: Mapping[int, np.ndarray],
    corrected_p: Mapping[int, np.ndarray],
    space: Space,
    labels: np.ndarray,
    names: Mapping[int, str],
) -> pd.DataFrame:
    """Neighbours of one sign are a cluster; a source's largest comes first, and the cortex before voxels.

    The index is the peak's column. The maps go by source. `labels` has a key of `names` for each column.
    """
    rows = []
    peaks = []
    positions = space.positions()
    extents = space.extents()
    neighbours = space.neighbours()
    on_surface = space.on_surface()
    for source, values in thresholded.items():
        found = [
            cluster
            for side in (values > 0, values < 0)
            for cluster in _pieces(np.flatnonzero(side), neighbours)
        ]
        found.sort(
            key=lambda cluster: (
                not on_surface[cluster[0]],
                -round(extents[cluster].sum(), 6),
                -np.abs(values[cluster]).max(),
            )
        )
        for number, cluster in enumerate(found, 1):
            peaks.append(peak := cluster[np.argmax(np.abs(values[cluster]))])
            place = np.round([*positions[peak], *positions[cluster].mean(axis=0)], 1)
            size = [len(cluster), round(extents[cluster].sum(), 1)]
            where = [names.get(labels[peak]), _regions(labels[cluster], names)]
            rows.append([source, number, *size, values[peak], *place, corrected_p[source][peak], *where])
    table = pd.DataFrame(rows, np.array(peaks, int), CLUSTER_COLUMNS)
    if (space.structures() == "").all():  # plain voxels
        return table
    sizes = table["volume_mm3"]
    is_area = on_surface[table.index]
    return table.assign(
        volume_mm3=sizes.mask(is_area),
        area_mm2=sizes.where(is_area),
        structure=space.structures()[table.index],
    )


def _pieces(columns: np.ndarray, neighbours: csr_array) -> list[np.ndarray]:
    """The columns, divided into connected sets."""
    if not len(columns):
        return []
    numbers = connected_components(neighbours[columns][:, columns], directed=False)[1]
    return np.split(columns[np.argsort(numbers, kind="stable")], np.cumsum(np.bincount(numbers))[:-1])


def lies_on(table: pd.DataFrame, shared_maps: np.ndarray, unevenly_held: Sequence[int]) -> pd.Series:
    """For each cluster, an unevenly held source that outweighs the cluster's own source at its peak.

    Holding a source changes the other maps where they overlap it, so that source may be showing
    through.
    """
    sizes = np.abs(shared_maps[:, table.index]).T
    at_peak = sizes[np.arange(len(table)), table["source"].to_numpy(int)]
    others = sizes * np.isin(np.arange(sizes.shape[1]), unevenly_held)
    outweighed = others.max(axis=1) > np.maximum(at_peak, IN_A_MAP)
    return pd.Series(others.argmax(axis=1), table.index, "Int64").where(outweighed)


def _regions(labels: np.ndarray, names: Mapping[int, str]) -> str | None:
    present, counts = np.unique(labels, return_counts=True)
    shares = [(names[key], n / len(labels)) for key, n in zip(present, counts, strict=True) if key in names]
    largest = sorted(shares, key=lambda pair: -pair[1])[:MOST_REGIONS]
    return "; ".join(f"{name} ({share:.0%})" for name, share in largest) or None
