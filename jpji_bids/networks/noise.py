"""Signs that a source is noise. Each has a limit, at which it is enough alone; weaker ones add up.

Signs that a source or a dataset should not be taken at face value.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import median_abs_deviation

from jpji_bids.networks import landmarks

EDGE_MM = 6.0
EDGE_ODDS = 3.0
MOTION_CORRELATION = 0.3
LOW_STABILITY = 0.7
HIGH_DISPLACEMENT_MM = 0.5
LOW_COVERAGE = 0.9
FEW_VOLUMES_KEPT = 0.5
# What `dataset_flags` raises, besides the outliers of quality/measures.py.
DATASET_FLAGS = {
    "motion": f"its mean displacement is above {HIGH_DISPLACEMENT_MM:g} mm",
    "coverage": f"it covers under {LOW_COVERAGE:.0%} of the typical mask",
    "censored": f"under {FEW_VOLUMES_KEPT:.0%} of its volumes were kept",
    "order": "it shows a shared source that is not among its own components",
}


def edge_shares(maps: np.ndarray, edge: np.ndarray) -> np.ndarray:
    return (maps[:, edge] ** 2).sum(axis=1) / (maps**2).sum(axis=1)


def edge_limit(edge_voxels: float, odds: float) -> float:
    """The share with so many times the odds of a flat map, which has `edge_voxels` on the edge."""
    return odds * edge_voxels / (1 + (odds - 1) * edge_voxels)


def source_flags(sources: pd.DataFrame, edge_voxels: float) -> list[str | None]:
    limit = max(0.5, edge_limit(edge_voxels, EDGE_ODDS))
    return flags_of(
        edge=sources["edge_share"] > limit + 1e-6,
        motion=sources["motion_correlation"] > MOTION_CORRELATION,
        unstable=sources["stability"] < LOW_STABILITY,
    )


def dataset_flags(
    datasets: pd.DataFrame, has_no_room: np.ndarray, outliers: pd.DataFrame
) -> list[str | None]:
    return flags_of(
        order=has_no_room,
        motion=datasets["mean_fd"] > HIGH_DISPLACEMENT_MM,
        coverage=datasets["mask_coverage"] < LOW_COVERAGE,
        censored=datasets["volumes_kept"] < FEW_VOLUMES_KEPT,
        **outliers,
    )


def flags_of(**raised: pd.Series) -> list[str | None]:
    table = pd.DataFrame(raised)
    return [", ".join(table.columns[row]) or None for row in table.to_numpy(bool)]


PEAK_POWER = 4  # a map is judged by where its peaks are
NEAR_MM = 7.0
IN_A_MAP = 2.0  # |z|
ABOVE_BACKGROUND = 3.0  # standard deviations: a clear blob on a noisy ground is no speckle
FEW_CLUSTERS = 8
SMALL_CLUSTER = 0.002  # of the mask
CLEARLY_SLOW = 0.15  # of the variance: so much more below 0.1 Hz than white noise has
TOO_SLOW = 0.8  # white noise's share below 0.1 Hz, from which a spectrum tells nothing
OPPOSED = 0.125  # of a map's variance, in the mean of one network
UNCLEAR, NOISE = 0.9, 1.0  # scores

# Each sign's name as a label, its limit, and the words for its value.
NOISE_FEATURES = {
    "white": ("white matter", 0.7, "{:.0%} in white matter"),
    "ventricles": ("ventricles", 0.14, "{:.0%} in the ventricles' fluid"),
    "vessels": ("vessels", 0.33, "{:.0%} on large veins and arteries"),
    "brainstem": ("brainstem", 0.75, "{:.0%} in the brainstem, which pulsates"),
    "dropout": ("signal dropout", 0.45, "{:.0%} beside the air in the skull"),
    "eyes": ("eyes", 0.2, "{:.0%} in the eyes"),
    "outside": ("edge", 0.27, "{:.0%} outside the brain"),
    "rim": ("edge", 0.8, "{:.0%} in the mask's outer layer"),
    "speckle": ("speckle", 0.3, "{:.0%} scattered in small clusters"),
    "motion": ("motion", MOTION_CORRELATION, "r = {:.2f} with head motion"),
    "fast": ("high frequencies", 1.5, "{:.1f} times the expected odds of lying above 0.1 Hz"),
    "flat": ("white time course", 0.8, "a spectrum {:.0%} of the way from the other sources' to white noise"),
    "diffuse": ("diffuse", 1.0, "a map without peaks, as of an artefact or of broad systems in opposition"),
}
# The labels that say what a source is like. The others say where it lies, which a network may do too.
NON_ANATOMICAL_LABELS = [NOISE_FEATURES[sign][0] for sign in ("fast", "flat", "diffuse", "motion")]


def peak_weights(maps: np.ndarray) -> np.ndarray:
    """For z-scored maps, weights that sum to 1."""
    weights = np.square(maps) ** (PEAK_POWER // 2)
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)


def artefact_masks(tissues: Mapping[str, np.ndarray], positions: np.ndarray) -> dict[str, np.ndarray]:
    """From 0 to 1 for each place: how much it belongs to what is not grey matter."""

    def near(lines: list, width: float = NEAR_MM) -> np.ndarray:
        return np.exp(-0.5 * (landmarks.distances_to(lines, positions) / width) ** 2)

    fluid = np.clip(1 - tissues["grey"] - tissues["white"], 0, 1)
    eyes = near(landmarks.EYES, 2 * NEAR_MM) * (1 - tissues["brain"])
    return {
        "white": tissues["white"],
        "ventricles": fluid * near(landmarks.VENTRICLES, 1.5 * NEAR_MM),
        "vessels": near(landmarks.VESSELS),
        "brainstem": landmarks.regions_at(positions) == "brainstem",
        "dropout": near(landmarks.DROPOUT),
        "eyes": eyes,
        "outside": 1 - tissues["brain"] - eyes,
    }


def speckle_share(values: np.ndarray, neighbours: csr_array) -> float:
    """The share of a thresholded map that lies in small clusters, beyond its few largest."""
    least = max(IN_A_MAP, ABOVE_BACKGROUND * median_abs_deviation(values, scale="normal"))
    columns = np.flatnonzero(np.abs(values) >= min(least, np.abs(values).max() / 2))
    clusters = connected_components(neighbours[columns][:, columns], directed=False)[1]
    sums, small = (
        np.bincount(clusters, values[columns] ** 2),
        np.bincount(clusters) < SMALL_CLUSTER * len(values),
    )
    lesser = np.argsort(sums)[:-FEW_CLUSTERS]
    return float((sums * small)[lesser].sum() / max(sums.sum(), 1e-30))


def white_noise_low_share(repetition_times: np.ndarray, low_hz: float) -> float:
    """The share of white noise's variance that lies below `low_hz`, in the mean run."""
    return float(np.mean(np.minimum(1, 2 * low_hz * repetition_times)))


def high_frequency_odds(low_shares: np.ndarray, white_share: float) -> np.ndarray:
    """`white_share` is what white noise has below 0.1 Hz. Slow scans have too little above it to tell."""
    if white_share > TOO_SLOW or np.isnan(low_shares).all():
        return np.zeros(len(low_shares))
    white_share = min(
        white_share, np.nanmedian(low_shares)
    )  # cleaning takes slow changes out of every source
    return (1 - low_shares) / np.maximum(low_shares, 0.01) * white_share / (1 - white_share)


def spectral_flatness(low_shares: np.ndarray, white_share: float) -> np.ndarray:
    """0 for a time course as slow as the median source's, and 1 for one as fast as white noise.

    Blood flow is slow and a scanner's faults are not. That tells only if most sources are clearly slow.
    """
    usual = np.nan if np.isnan(low_shares).all() else np.nanmedian(low_shares)
    if not usual > white_share + CLEARLY_SLOW:
        return np.zeros(len(low_shares))
    return np.clip((usual - low_shares) / (usual - white_share), 0, 1)


def diffuseness(maps: np.ndarray) -> np.ndarray:
    """For z-scored maps: 1 or more if they have no more peaks than Gaussian noise, and 0 if clearly more.

    A network stands out from a quiet ground, so its kurtosis, or else its skew, exceeds a Gaussian's.
    """
    squares = np.square(maps)
    return np.maximum(4 - np.mean(squares**2, axis=1) - np.mean(squares * maps, axis=1) ** 2, 0)


def opposes_networks(maps: np.ndarray, networks: np.ndarray) -> np.ndarray:
    """For z-scored maps: is much of the map one network's positive mean, and much another's negative one?

    Such a map is as flat as stripes, but it follows the networks' borders, and a scanner's faults do not.
    `networks` names each column's, and is empty where there is none.
    """
    means = pd.DataFrame(maps.T).groupby(networks).mean().drop("", errors="ignore")
    shares = (means * means.abs()).mul(pd.Series(networks).value_counts(normalize=True), axis=0)
    return ((shares.max() > OPPOSED) & (shares.min() < -OPPOSED)).to_numpy()


def score_noise(values: pd.DataFrame, edge_voxels: float) -> pd.DataFrame:
    """From sources x signs to each source's `score`, with the `label` and `evidence` of its main signs."""
    limits = pd.Series({sign: NOISE_FEATURES[sign][1] for sign in values})
    if "rim" in limits:  # a coarse mask is much edge
        limits["rim"] = max(limits["rim"], edge_limit(edge_voxels, odds=7))
    ratios, rows = (values / limits).fillna(0), []
    for source, own in ratios.iterrows():
        first, second = own.nlargest(2).index
        shown = [first, second] if own[second] > 0.75 else [first]
        words = ", ".join(
            NOISE_FEATURES[sign][2].format(np.nan_to_num(values.at[source, sign])) for sign in shown
        )
        rows.append([(own**4).sum() ** 0.25, NOISE_FEATURES[first][0], words])
    return pd.DataFrame(rows, columns=["score", "label", "evidence"])
