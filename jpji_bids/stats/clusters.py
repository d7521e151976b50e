"""Tables of the clusters in a thresholded map."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage

PEAK, CENTRE = ["peak_x", "peak_y", "peak_z"], ["centre_x", "centre_y", "centre_z"]
COLUMNS = ["cluster", "n_voxels", "volume_mm3", "peak_statistic", *PEAK, *CENTRE, "p_corrected"]
COLUMNS += ["peak_region", "regions"]
MOST_REGIONS = 3
IN_A_MAP = 2.0  # |z|


def cluster_table(
    thresholded: np.ndarray,
    corrected_p: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    labels: np.ndarray,
    names: Mapping[int, str],
) -> pd.DataFrame:
    """Voxels of one sign that share a face are a cluster; the largest comes first.

    The arrays but `mask` have an entry for each of its voxels, and `labels` are keys of `names`. The
    table's index is the peak's voxel.
    """
    rows: dict[int, list] = {}
    places = np.argwhere(mask)
    for chosen in (thresholded > 0, thresholded < 0):
        volume = np.zeros(mask.shape, bool)
        volume[mask] = chosen
        for (voxels,) in ndimage.value_indices(ndimage.label(volume)[0][mask], ignore_value=0).values():
            peak = voxels[np.argmax(np.abs(thresholded[voxels]))]
            size = len(voxels) * abs(np.linalg.det(affine[:3, :3]))
            position = apply_affine(affine, [places[peak], places[voxels].mean(axis=0)]).round(1).ravel()
            where = [names.get(labels[peak]), regions(labels[voxels], names)]
            rows[peak] = [
                0,
                len(voxels),
                round(size, 1),
                thresholded[peak],
                *position,
                corrected_p[peak],
                *where,
            ]
    peaks = sorted(rows, key=lambda peak: (-rows[peak][1], -abs(thresholded[peak])))
    return pd.DataFrame([rows[peak] for peak in peaks], peaks, COLUMNS).assign(
        cluster=np.arange(1, len(rows) + 1)
    )


def lies_on(table: pd.DataFrame, shared_maps: np.ndarray, unevenly_held: Sequence[int]) -> pd.Series:
    """For each cluster, an unevenly held source that outweighs the cluster's own source at its peak.

    Holding a source changes the other maps where they overlap it, so that source may be showing
    through.
    """
    sizes = np.abs(shared_maps[:, table.index]).T
    own = sizes[np.arange(len(table)), table["source"].to_numpy(int)]
    others = sizes * np.isin(np.arange(sizes.shape[1]), unevenly_held)
    outweighed = others.max(axis=1) > np.maximum(own, IN_A_MAP)
    return pd.Series(others.argmax(axis=1), table.index, "Int64").where(outweighed)


def regions(labels: np.ndarray, names: Mapping[int, str]) -> str | None:
    present, counts = np.unique(labels, return_counts=True)
    shares = [
        (names[label], n / len(labels)) for label, n in zip(present, counts, strict=True) if label in names
    ]
    largest = sorted(shares, key=lambda pair: -pair[1])[:MOST_REGIONS]
    return "; ".join(f"{name} ({share:.0%})" for name, share in largest) or None
