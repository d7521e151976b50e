"""Each dataset's maps of the shared sources: those that are tested, and its fits of the group's maps."""

from collections.abc import Sequence

import numpy as np

from jpji_bids.decomposition.ica import voxel_sample
from jpji_bids.decomposition.personal import ridge_weights
from jpji_bids.decomposition.projections import projection
from jpji_bids.decomposition.reduction import PrincipalComponents, standardise
from jpji_bids.measures.amplitude import LEAST_REST, MEDIAN_VOXELS
from jpji_bids.measures.definition import Activity, Measure, equal_stretches

# It is lighter than the personal maps' ridge. With more, a map takes in the sources whose time courses follow
# its own, and their variation between people hides a local change.
TEST_RIDGE = 0.1
# Of the noise, between successive volumes. All scans get one filter, so that none can pass for a difference.
AUTOCORRELATION = 0.3
# In units of the variance of a volume that the group's maps leave. From 3 to 6 the power is the same.
FIT_RIDGE = 4.0
FIT_VOXELS = 5000  # are enough for a sum over a smooth map, and no atlas has more parcels


def _prewhitened(series: np.ndarray) -> np.ndarray:
    """Time x anything, less its first-order autoregression. It is one volume shorter."""
    return series[1:] - AUTOCORRELATION * series[:-1]


def maps_to_test(activity: Activity) -> np.ndarray:
    """Sources x voxels, as float32: a prewhitened ridge regression of the dataset on all its time courses.

    Each z-scored map loses its median. Zero mean pushes a map's background below zero by the size of its
    blobs, and a test would report that offset as a difference all over the brain.
    """
    dataset = activity.dataset
    assert dataset is not None
    stretches = equal_stretches(len(activity.courses), activity.window)
    maps = np.zeros((activity.courses.shape[1], dataset.maps.shape[1]), np.float32)
    for rows in stretches:
        of_volumes = ridge_weights(_prewhitened(activity.courses[rows]), TEST_RIDGE)
        weights = of_volumes @ _prewhitened(dataset.mixing[rows])
        share = _stored_share(dataset, of_volumes, weights) if activity.window else 1
        maps += standardise(_on_study_scale(dataset, weights)) * np.float32(np.sqrt(share) / len(stretches))
    maps -= np.median(voxel_sample(maps, MEDIAN_VOXELS), axis=1, keepdims=True)
    return _with_absences(maps, activity)


def _stored_share(dataset: PrincipalComponents, of_volumes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sources x 1: the share of each map's variance that lies in the stored components.

    The maps weigh the prewhitened volumes by `of_volumes`, and so the components by `weights`. A long scan
    stores less of a window's noise than a short scan does of its own, and its z-scores would be larger.
    """
    padded = np.pad(of_volumes, [(0, 0), (1, 1)])
    squares = np.sum((padded[:, :-1] - AUTOCORRELATION * padded[:, 1:]) ** 2, axis=1)
    outside = np.maximum(squares - weights**2 @ (1 / dataset.variances[: len(dataset.maps)]), 0)
    stored = np.sum(weights**2, axis=1)
    return (stored / np.maximum(stored + dataset.unstored_noise * outside, 1e-300))[:, None]


def fitted_maps(activity: Activity) -> np.ndarray:
    """Sources x sampled voxels: how the dataset's volumes draw each of the group's maps.

    The map is projected on the data's principal components, and one of variance v counts by
    (v / (v + ridge))². So a fit shows how strong the network is and what moves with it, as a seed's
    correlations do, but no loud component rules it. The square silences the weakest components, of which a
    long scan does not store all. The ridge goes by what the maps leave, which no shared source changes.
    """
    dataset = activity.dataset
    shared = activity.shared_maps
    assert dataset is not None and shared is not None
    projected = projection(dataset, shared)
    among_maps = np.linalg.pinv(shared @ shared.T / shared.shape[1], 1e-4, hermitian=True)
    explained = np.sum(projected * (among_maps @ projected), axis=0) @ dataset.variances[: len(dataset.maps)]
    total = dataset.variances.sum()
    ridge = FIT_RIDGE * max(total - explained, LEAST_REST * total) / len(dataset.mixing)
    filters = []
    for rows in equal_stretches(len(dataset.mixing), activity.window):
        mixing = dataset.mixing[rows] - dataset.mixing[rows].mean(axis=0)
        variances, axes = np.linalg.eigh(mixing.T @ mixing)
        filters.append(axes * (variances / (variances + ridge)) ** 2 @ axes.T)
    fits = _on_study_scale(dataset, projected @ np.mean(filters, axis=0), FIT_VOXELS)
    others = _parts_along(fits, voxel_sample(shared, FIT_VOXELS), activity.learnt["fit"])
    return _with_absences(fits - others, activity)


def _lacked_by_some(activities: Sequence[Activity]) -> list[int]:
    return np.flatnonzero(np.any([activity.lacks for activity in activities], axis=0)).tolist()


def _parts_along(fits: np.ndarray, shared_maps: np.ndarray, sources: list[int]) -> np.ndarray:
    """Sources x voxels: each fit's regression on the maps of these `sources`, but for its own.

    A fit takes in the sources that overlap it. If only one group held such a source, all its neighbours
    would seem to differ too.
    """
    maps = shared_maps[sources].astype(np.float32)
    weights = fits @ maps.T @ np.linalg.pinv(maps @ maps.T, 1e-4, hermitian=True)
    weights[sources, range(len(sources))] = 0
    return weights @ maps


def _on_study_scale(
    dataset: PrincipalComponents, weights: np.ndarray, voxels: int | None = None
) -> np.ndarray:
    """From maps x components of weights to maps x voxels, or to a sample of about so many `voxels`.

    The data were divided by their own noise, whose estimate takes in some of a weak source. That would dent
    the other maps in those who hold it. So the dataset's relative noise is put back.
    """
    voxels = voxels or dataset.maps.shape[1]
    maps = weights.astype(np.float32) @ voxel_sample(dataset.maps, voxels)
    return maps if dataset.relative_noise is None else maps * voxel_sample(dataset.relative_noise, voxels)


def _with_absences(maps: np.ndarray, activity: Activity) -> np.ndarray:
    """The map of a source that is lacking becomes zero, and what is missing NaN."""
    maps[activity.lacks] = 0
    if activity.unseen is not None:
        maps[np.ix_(~activity.lacks, np.asarray(activity.missing))] = np.nan
        maps[activity.unseen] = np.nan
    return maps


MAP = Measure(
    name="map",
    compute=maps_to_test,
    of="voxels",
    subject="Its map",
    meaning="its map",
    axis="the map at its peak",
    rank=52,  # after connectivity, since a ridge map takes in the sources that follow its time course
    pattern_weight=1,
)
FIT = Measure(
    name="fit",
    compute=fitted_maps,
    learn=_lacked_by_some,
    of="voxels",
    subject="Its fit",
    meaning="the dataset's ridge fit of the group's map",
    rank=53,
    tested=False,
    pattern_weight=2,
)
