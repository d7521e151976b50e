"""How the time courses of each two sources go together."""

import numpy as np
from sklearn.covariance import ledoit_wolf_shrinkage

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.measures.windows import windows
from jpji_bids.networks.courses import fisher_z


def connectivity(courses: np.ndarray, kind: str) -> np.ndarray:
    """From time x sources to sources x sources: Pearson's `correlation`, or the `partial` one.

    The partial correlation is that of the covariance after Ledoit and Wolf's shrinkage.
    """
    scores = standardise(courses.T).T
    matrix = scores.T @ scores / len(scores)
    if kind == "partial" and len(matrix) > 1:
        share = ledoit_wolf_shrinkage(scores, assume_centered=True)
        precision = np.linalg.pinv((1 - share) * matrix + share * np.eye(len(matrix)), hermitian=True)
        scales = np.sqrt(np.maximum(np.diag(precision), 1e-12))
        matrix = -precision / np.outer(scales, scales)
    np.fill_diagonal(matrix, 1)
    return matrix


def network_correlations(mixing: np.ndarray, components: np.ndarray, networks: np.ndarray) -> np.ndarray:
    """Networks x networks: the mean correlation between two different voxels, one from each network.

    The data are time x components of `mixing`, times components x voxels. `networks` numbers each voxel's
    from 0, and is -1 for the rest. A network of one voxel has NaN with itself.
    """
    factor = np.linalg.qr(mixing - mixing.mean(axis=0)).R.astype(np.float32)
    series = factor @ components[:, networks >= 0]
    lengths = np.linalg.norm(series, axis=0)
    members = (networks[networks >= 0, None] == np.arange(networks.max() + 1)) & (lengths > 0)[:, None]
    sums, sizes = series / np.maximum(lengths, 1e-30) @ members, members.sum(axis=0)
    pairs = np.outer(sizes, sizes) - np.diag(sizes)
    return (sums.T @ sums - np.diag(sizes)) / np.where(pairs, pairs, np.nan)


def tested_connectivity(activity: Activity) -> np.ndarray:
    """Sources x sources: Fisher's z of the chosen kind, as a mean over the windows if there are any."""
    courses, kind = activity.courses, activity.choices.connectivity
    if not activity.window and kind in activity.matrices:
        return fisher_z(activity.matrices[kind])
    each = [connectivity(courses[rows], kind) for rows in windows(len(courses), activity.window)]
    return fisher_z(np.array(each)).mean(axis=0)


MEASURE = Measure(
    name="connectivity",
    compute=tested_connectivity,
    of="pairs",
    subject="Its connectivity",
    meaning="its connectivity with each other source",
    axis="connectivity, Fisher's z",
    rank=50,
)
