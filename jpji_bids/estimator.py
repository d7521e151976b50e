"""`JpJIICA`: the decomposition of arrays or images, as the group level runs it."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import nibabel as nib
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from jpji_bids.decomposition.decompose import (
    Decomposition,
    check_algorithm,
    decompose,
    with_refitted_stability,
)
from jpji_bids.decomposition.jpji.counting import most_sources
from jpji_bids.decomposition.jpji.group_ica import TooManySources
from jpji_bids.decomposition.known import KnownSources, known_evidence, measure_known
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.presence import as_numbers
from jpji_bids.decomposition.reduction import PrincipalComponents, standardise
from jpji_bids.decomposition.sampling import lattice_sample
from jpji_bids.decomposition.subgroups import find_subgroups
from jpji_bids.inputs.arrays import Columns, is_image, listed_datasets
from jpji_bids.parallel.pool import LocalPool
from jpji_bids.signal.components import reduce_array


@dataclass(frozen=True)
class Transformed:
    """As the estimator's attributes of the same names, indexed by dataset."""

    components: list[np.ndarray]
    mixing: list[np.ndarray]
    source_ids: list[np.ndarray]
    source_types: list[np.ndarray]
    strengths: np.ndarray
    confidences: np.ndarray
    presence: np.ndarray
    personal_maps: list[np.ndarray]
    personal_courses: list[np.ndarray]


class JpJIICA(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Joint, partially joint and individual spatial ICA of K datasets, which have S shared sources.

    Parameters
    ----------
    n_components : None to estimate each dataset's order, an int, or one int for each dataset
    algorithm : "jpji", or a published one: "jpji-paper", "ji-thica", "cobe", "cnfe" or "jive"
    random_state : int or None
    n_splits : how many pairs of halves get the whole algorithm, to measure stability more thoroughly
    n_sources : None for as many shared sources as the cohort reproduces, or an int for exactly so many

    Attributes
    ----------
    shared_maps_ : S x voxels, z-scored
    shared_maps_img_, mask_img_ : those and the mask as images, if the datasets or the mask were; else None
    columns_ : the names of the columns, if the datasets were data frames; else None
    presence_ : K x S, "holds", "lacks" or "undecided"
    confidences_ : K x S, the probability that the dataset holds the source
    strengths_ : K x S, how well the dataset reproduces the others' template, from 0 to 1
    personal_maps_, personal_courses_ : for each dataset, S x voxels and time x S, whatever it holds
    components_, mixing_ : for each dataset, its own components x voxels and time x components
    source_ids_, source_types_, features_ : for each of those, its source (below S if shared), its type
        ("joint", "partial" or "individual") and the paper's JpJI-feature
    quality_, subgroups_ : K; about 1 for the median dataset, and labels from 1 or else 0
    stability_, variance_explained_ : S, from 0 to 1
    converged_, n_iter_, convergence_ : whether the maps settled, when, and each iteration's change
    """

    def __init__(
        self,
        n_components: int | Sequence[int] | None = None,
        algorithm: str = "jpji",
        random_state: int | None = 0,
        n_splits: int = 0,
        n_sources: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.random_state = random_state
        self.n_splits = n_splits
        self.n_sources = n_sources

    def fit(
        self, datasets: Iterable, y: Any = None, mask: Any = None, groups: Sequence | None = None
    ) -> Self:
        """Decompose time x voxel arrays or data frames, or 4-D images or their paths.

        `mask` is an image, its path or a boolean array, whose cells in C order are the columns. Images
        without one get the brain voxels that vary in all of them. The mask may also come second. Labels in
        that place, as from a Pipeline, are ignored. `groups` names each dataset's person, if some have
        several.
        """
        self._fit(datasets, y, mask, groups)
        return self

    def fit_transform(
        self, datasets: Iterable, y: Any = None, mask: Any = None, groups: Sequence | None = None
    ) -> Transformed:
        return self._fit(datasets, y, mask, groups)[0]

    def transform(self, datasets: Iterable) -> Transformed:
        """Maps, time courses and memberships of new datasets over the fitted voxels.

        Their orders are estimated, unless `n_components` is a single int. A dataset of the fit keeps its
        order and its answers, for which it was left out of the templates.
        """
        return self._transform(datasets)[0]

    def to_image(self, maps: np.ndarray) -> nib.Nifti1Image:
        """One map or maps x voxels, such as `personal_maps_[k]`, as an image on the grid of the fit."""
        check_is_fitted(self)
        return self._columns.image_of(maps)

    def _fit(
        self, datasets: Iterable, y: Any, mask: Any, groups: Sequence | None
    ) -> tuple[Transformed, list[PrincipalComponents]]:
        self._check_parameters()
        datasets = listed_datasets(datasets)
        columns = Columns.of(datasets, y if mask is None and _is_mask(y, datasets) else mask)
        people = np.arange(len(datasets)) if groups is None else np.asarray(groups, str)
        if people.shape != (len(datasets),):
            raise ValueError(
                f"groups has shape {people.shape}: name the person of each of the {len(datasets)} datasets."
            )
        if groups is not None and pd.isna(np.asarray(groups, object)).any():
            raise ValueError("groups has missing values: name the person of each dataset.")
        datasets = columns.arrays(datasets)
        reduced, orders = _reduce_datasets(datasets, self.n_components, columns.mask)
        most = most_sources([len(dataset.maps) for dataset in reduced], reduced[0].maps.shape[1])
        if self.n_sources and self.n_sources > most:
            raise TooManySources(self.n_sources, most)
        sampled = [replace(dataset, sample=lattice_sample(dataset, columns.mask)) for dataset in reduced]
        pool = LocalPool(sampled, orders)
        seed = self.random_state
        fixed = self.n_components is not None
        found = decompose(pool, self.algorithm, seed, fixed, self.n_sources, people, columns.mask)
        found = with_refitted_stability(
            found, pool, people, self.n_splits, self.algorithm, seed, fixed, columns.mask
        )
        self._known = KnownSources.of(found)
        self._columns = columns
        self._seen = {_signature(dataset): (k, orders[k]) for k, dataset in enumerate(reduced)}
        by_dataset = _transformed(datasets, reduced, found)
        for name, values in vars(by_dataset).items():
            setattr(self, f"{name}_", values)
        self.quality_ = found.quality
        self.features_ = found.features
        self.shared_maps_ = found.shared_maps
        has_grid = columns.affine is not None
        self.shared_maps_img_ = columns.image_of(found.shared_maps) if has_grid else None
        self.mask_img_ = columns.image_of(np.ones(found.shared_maps.shape[1], np.uint8)) if has_grid else None
        self.columns_ = columns.names
        self.stability_ = found.stability
        self.variance_explained_ = found.variance_explained
        self.subgroups_ = find_subgroups(as_numbers(found.presence[:, found.types == "partial"]))
        self.convergence_ = found.changes
        self.n_iter_ = len(found.changes)
        self.converged_ = found.converged
        if not self.converged_:
            message = f"Not settled in iteration {self.n_iter_}: maps moved by {self.convergence_[-1]:.3g}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return by_dataset, reduced

    def _check_parameters(self) -> None:
        check_algorithm(self.algorithm, self.n_sources)
        if self.n_sources is not None and (
            not isinstance(self.n_sources, int | np.integer) or self.n_sources < 1
        ):
            raise ValueError(f"n_sources is {self.n_sources!r}: give None or a positive int.")
        if not isinstance(self.n_splits, int | np.integer) or self.n_splits < 0:
            raise ValueError(f"n_splits is {self.n_splits!r}: give an int of 0 or more.")

    def _transform(self, datasets: Iterable) -> tuple[Transformed, list[PrincipalComponents]]:
        check_is_fitted(self)
        datasets = self._columns.arrays(listed_datasets(datasets))
        order = self.n_components if isinstance(self.n_components, int | np.integer) else None
        reduced, orders = _reduce_datasets(datasets, order, self._columns.mask, self.shared_maps_.shape[1])
        evidence = known_evidence(LocalPool(reduced, orders), self._known)
        for k, dataset in enumerate(reduced):
            if _signature(dataset) in self._seen:
                place, orders[k] = self._seen[_signature(dataset)]
                evidence.strengths[k] = self.strengths_[place]
                evidence.presence.confidences[k] = self.confidences_[place]
        found = measure_known(LocalPool(reduced, orders), self._known, evidence, order is not None)
        # Individual sources are numbered on from the fit's.
        shared = len(self.shared_maps_)
        taken = max(0, *(ids.max() + 1 - shared for ids in self.source_ids_))
        for ids in found.source_ids:
            ids[ids >= shared] += taken
        return _transformed(datasets, reduced, found), reduced


def _transformed(
    datasets: Sequence[np.ndarray], reduced: Sequence[PrincipalComponents], found: Decomposition
) -> Transformed:
    """A dataset's own components are in its own units, so that with their time courses they rebuild it."""
    components, mixing, courses = [], [], []
    for k, dataset in enumerate(reduced):
        series = np.asarray(datasets[k]) - np.mean(datasets[k], axis=0, dtype=float)
        rows = found.unmixing[k]
        maps = standardise((rows / dataset.variances[: len(dataset.maps)]) @ dataset.mixing.T @ series)
        components.append(maps.astype(np.float32))
        mixing.append(series @ maps.T @ np.linalg.pinv(maps @ maps.T))
        individual = rows[found.source_types[k] == "individual"]
        courses.append(personal_courses(dataset, found.unmixed_maps, individual))
    return Transformed(
        components=components,
        mixing=mixing,
        source_ids=found.source_ids,
        source_types=found.source_types,
        strengths=found.strengths,
        confidences=found.confidences,
        presence=found.presence,
        personal_maps=list(map(personal_maps, reduced, courses)),
        personal_courses=courses,
    )


def _is_mask(second: Any, datasets: Sequence) -> bool:
    """Labels have a row for each dataset, and do not mark as many cells as there are voxels."""
    if second is None or is_image(second):
        return second is not None
    one_each = np.ndim(second) <= 2 and np.shape(second)[:1] == (len(datasets),)
    return not one_each or (np.count_nonzero(second),) == np.shape(datasets[0])[1:]


def _signature(dataset: PrincipalComponents) -> bytes:
    return dataset.mixing[:, 0].astype(np.float32).tobytes()


def _reduce_datasets(
    datasets: Sequence[np.ndarray],
    n_components: int | Sequence[int] | None,
    mask: np.ndarray | None,
    voxels: int | None = None,
) -> tuple[list[PrincipalComponents], list[int]]:
    """Check each dataset, and give its principal components and its order."""
    voxels = voxels if mask is None else int(mask.sum())
    reduced, orders = [], []
    for k, order in enumerate(_requested_orders(n_components, len(datasets))):
        data = _checked(datasets[k], k, voxels)
        voxels = data.shape[1]
        estimate, components = reduce_array(data, np.ones(voxels, bool) if mask is None else mask, order or 0)
        order = order or max(1, estimate.order)
        reduced.append(components)
        orders.append(order)
        if reduced[-1].rank < order:
            raise ValueError(
                f"Dataset {k} has rank {reduced[-1].rank}, too low for {order} components: "
                "lower n_components or leave the dataset out."
            )
    return reduced, orders


def _requested_orders(n_components: int | Sequence[int] | None, datasets: int) -> Sequence[int | None]:
    if n_components is None:
        return [None] * datasets
    orders = np.asarray(n_components)
    if orders.dtype.kind not in "iu" or orders.shape not in ((), (datasets,)) or np.any(orders < 1):
        raise ValueError(
            f"n_components is {n_components!r}: give None, a positive int, or one for each of the "
            f"{datasets} datasets."
        )
    return np.broadcast_to(orders, datasets).tolist()


def _checked(dataset: np.ndarray, k: int, voxels: int | None) -> np.ndarray:
    data = np.asarray(dataset)
    if data.ndim != 2 or data.size == 0 or data.dtype.kind not in "fiu":
        raise ValueError(f"Dataset {k} has shape {data.shape}: pass a sequence of real time x voxel arrays.")
    if voxels is not None and data.shape[1] != voxels:
        raise ValueError(
            f"Dataset {k} has {data.shape[1]} columns, not {voxels}: all datasets and the mask must "
            "cover the same voxels, with time in the rows."
        )
    if not np.isfinite(data).all():
        raise ValueError(f"Dataset {k} holds NaN or infinite values: leave those voxels out.")
    if not np.ptp(data, axis=0).any():
        raise ValueError(f"Dataset {k} has rank 0, since nothing in it varies: leave it out.")
    return data
