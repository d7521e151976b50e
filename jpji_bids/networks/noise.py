"""Telling noise from networks, by features of a source's map and time course, and the flags of sources.

Each feature has a limit, at which it is enough alone. Weaker ones add up.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from jpji_bids.networks import landmarks

EDGE_MM = 6.0
MOTION_CORRELATION = 0.3
LOW_STABILITY = 0.7
NEAR_MM = 7.0
CLUSTER_Z = 2.0
ABOVE_BACKGROUND = 3.0  # robust standard deviations: a clear blob on a noisy ground is no speckle
FEW_CLUSTERS = 8
SMALL_CLUSTER = 0.002  # of the mask
CLEARLY_SLOW = 0.15  # of the variance: so much more below 0.1 Hz than white noise has
TOO_SLOW = 0.8  # white noise's share below 0.1 Hz, from which a spectrum tells nothing
OPPOSED = 0.125  # of a map's variance, in the mean of one network
UNCLEAR_SCORE = 0.9
NOISE_SCORE = 1.0

# Each feature's label, its limit, and the words for its value.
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
NON_ANATOMICAL_LABELS = [NOISE_FEATURES[name][0] for name in ("fast", "flat", "diffuse", "motion")]


def score_noise(features: pd.DataFrame, edge_voxels: float) -> pd.DataFrame:
    """From sources x features to each source's `score`, with the `label` and `evidence` of the main ones.

    The score is the 4-norm of the features, each divided by its limit.
    """
    limits = pd.Series({name: NOISE_FEATURES[name][1] for name in features})
    if "rim" in limits:  # a coarse mask is much edge
        limits["rim"] = max(limits["rim"], _edge_limit(edge_voxels, odds=7))
    rows = []
    for source, ratios in (features / limits).fillna(0).iterrows():
        first, second = ratios.nlargest(2).index
        main = features.loc[source, [first, second] if ratios[second] > 0.75 else [first]].fillna(0)
        evidence = ", ".join(NOISE_FEATURES[name][2].format(value) for name, value in main.items())
        rows.append([(ratios**4).sum() ** 0.25, NOISE_FEATURES[first][0], evidence])
    return pd.DataFrame(rows, columns=["score", "label", "evidence"])


def source_flags(sources: pd.DataFrame, edge_voxels: float) -> list[str | None]:
    """For each row of the sources table, as in "edge, unstable"."""
    flags = {
        "edge": sources["edge_share"] > max(0.5, _edge_limit(edge_voxels, odds=3)) + 1e-6,
        "motion": sources["motion_correlation"] > MOTION_CORRELATION,
        "unstable": sources["stability"] < LOW_STABILITY,
    }
    return [", ".join(row.index[row]) or None for _, row in pd.DataFrame(flags).iterrows()]


def edge_shares(maps: np.ndarray, edge: np.ndarray) -> np.ndarray:
    """The share of each row's sum of squares, in sources x voxels, that lies in the `edge` voxels."""
    return (maps[:, edge] ** 2).sum(axis=1) / (maps**2).sum(axis=1)


def _edge_limit(edge_voxels: float, odds: float) -> float:
    """The share with so many times the odds of a flat map, which has `edge_voxels` on the edge."""
    return odds * edge_voxels / (1 + (odds - 1) * edge_voxels)


def peak_weights(maps: np.ndarray) -> np.ndarray:
    """The fourth powers of z-scored sources x voxels, scaled to sum to 1, which judge a map by its peaks."""
    weights = np.square(maps) ** 2
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)


def artefact_masks(tissues: Mapping[str, np.ndarray], positions: np.ndarray) -> dict[str, np.ndarray]:
    """Soft masks of where artefacts lie, from tissue probabilities and voxels x 3 MNI coordinates."""

    def near(structure: str, width: float = NEAR_MM) -> np.ndarray:
        return np.exp(-0.5 * (landmarks.distances_to(structure, positions) / width) ** 2)

    fluid = np.clip(1 - tissues["grey"] - tissues["white"], 0, 1)
    eyes = near("eyes", 2 * NEAR_MM) * (1 - tissues["brain"])
    return {
        "white": tissues["white"],
        "ventricles": fluid * near("ventricles", 1.5 * NEAR_MM),
        "vessels": near("vessels"),
        "brainstem": landmarks.regions_at(positions) == "brainstem",
        "dropout": near("dropout"),
        "eyes": eyes,
        "outside": 1 - tissues["brain"] - eyes,
    }


def speckle_share(values: np.ndarray, neighbours: csr_array) -> float:
    """The share of a thresholded map's squares that lies in small clusters, beyond its few largest."""
    background = np.median(np.abs(values - np.median(values))) / 0.67449  # the MAD, as a standard deviation
    threshold = min(max(CLUSTER_Z, ABOVE_BACKGROUND * background), np.abs(values).max() / 2)
    columns = np.flatnonzero(np.abs(values) >= threshold)
    clusters = connected_components(neighbours[columns][:, columns], directed=False)[1]
    masses = np.bincount(clusters, values[columns] ** 2)
    is_small = np.bincount(clusters) < SMALL_CLUSTER * len(values)
    lesser = np.argsort(masses)[:-FEW_CLUSTERS]
    return float((masses * is_small)[lesser].sum() / max(masses.sum(), 1e-30))


def diffuseness(maps: np.ndarray) -> np.ndarray:
    """1 - excess kurtosis - skew² of z-scored sources x voxels: 1 for Gaussian noise, and 0 for clear peaks.

    A network stands out from a quiet ground, so its kurtosis, or else its skew, exceeds a Gaussian's.
    """
    squares = np.square(maps)
    return np.maximum(4 - np.mean(squares**2, axis=1) - np.mean(squares * maps, axis=1) ** 2, 0)


def opposes_networks(maps: np.ndarray, networks: np.ndarray) -> np.ndarray:
    """For z-scored sources x voxels: is much of the map one network's positive mean, and another's negative?

    Such a map is as flat as stripes, but it follows the networks' borders, and a scanner's faults do not.
    `networks` names each column's, and is empty where there is none.
    """
    means = pd.DataFrame(maps.T).groupby(networks).mean().drop("", errors="ignore")
    shares = (means * means.abs()).mul(pd.Series(networks).value_counts(normalize=True), axis=0)
    return ((shares.max() > OPPOSED) & (shares.min() < -OPPOSED)).to_numpy()


def white_noise_low_share(repetition_times: np.ndarray, low_hz: float) -> float:
    """The share of white noise's variance that lies below `low_hz`, in the mean run."""
    return float(np.mean(np.minimum(1, 2 * low_hz * repetition_times)))


def high_frequency_odds(low_shares: np.ndarray, white_share: float) -> np.ndarray:
    """Each source's odds of variance above 0.1 Hz over white noise's, from their shares below it."""
    if white_share > TOO_SLOW or np.isnan(low_shares).all():
        return np.zeros(len(low_shares))
    expected = min(white_share, np.nanmedian(low_shares))  # cleaning takes slow changes out of every source
    return (1 - low_shares) / np.maximum(low_shares, 0.01) * expected / (1 - expected)


def spectral_flatness(low_shares: np.ndarray, white_share: float) -> np.ndarray:
    """0 for a time course as slow as the median source's, and 1 for one as fast as white noise.

    Blood flow is slow and a scanner's faults are not. That tells only if most sources are clearly slow.
    """
    median = np.nan if np.isnan(low_shares).all() else np.nanmedian(low_shares)
    if not median > white_share + CLEARLY_SLOW:
        return np.zeros(len(low_shares))
    return np.clip((median - low_shares) / (median - white_share), 0, 1)
