"""`JpJIICA`: the decomposition of arrays, as the group level runs it."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from jpji_bids.decomposition.decompose import Decomposition, check_algorithm, decompose
from jpji_bids.decomposition.descriptors import courses_of
from jpji_bids.decomposition.jpji.counting import most_sources
from jpji_bids.decomposition.order import estimate_order
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.presence import as_numbers
from jpji_bids.decomposition.projections import contribution
from jpji_bids.decomposition.reduction import (
    PrincipalComponents,
    covariance,
    principal_components,
    stored_count,
)
from jpji_bids.decomposition.stability import with_refitted_stability
from jpji_bids.decomposition.stacking import TooManySources
from jpji_bids.decomposition.subgroups import find_subgroups
from jpji_bids.decomposition.transform import Transformed, transform
from jpji_bids.parallel.pool import LocalPool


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

    def fit(self, datasets: Sequence[np.ndarray], y: Any = None, mask: np.ndarray | None = None) -> Self:
        """Decompose time x voxel arrays. The True cells of `mask`, in C order, are the columns.

        The mask may also come second. Labels in that place, as from a Pipeline, are ignored.
        """
        mask = y if mask is None and is_mask(y, datasets) else mask
        check_algorithm(self.algorithm, self.n_sources)
        if self.n_sources is not None and (
            not isinstance(self.n_sources, int | np.integer) or self.n_sources < 1
        ):
            raise ValueError(f"n_sources is {self.n_sources!r}: give None or a positive int.")
        if not isinstance(self.n_splits, int | np.integer) or self.n_splits < 0:
            raise ValueError(f"n_splits is {self.n_splits!r}: give an int of 0 or more.")
        reduced, orders = reduce_datasets(datasets, self.n_components, mask)
        pool, self._mask = LocalPool(reduced, orders), mask
        most = most_sources([len(dataset.maps) for dataset in reduced], reduced[0].maps.shape[1])
        if self.n_sources and self.n_sources > most:
            raise TooManySources(self.n_sources, most)
        people, seed, fixed = np.arange(len(reduced)), self.random_state, self.n_components is not None
        found = decompose(pool, self.algorithm, seed, fixed, self.n_sources)
        self._fitted = with_refitted_stability(
            found, pool, people, self.n_splits, self.algorithm, seed, fixed
        )
        self._seen = {signature(dataset): (k, orders[k]) for k, dataset in enumerate(reduced)}
        self._keep(reduced, self._fitted)
        if not self.converged_:
            message = f"Not settled in iteration {self.n_iter_}: maps moved by {self.convergence_[-1]:.3g}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def transform(self, datasets: Sequence[np.ndarray]) -> Transformed:
        """Maps, time courses and memberships of new time x voxel arrays over the fitted voxels.

        Their orders are estimated, unless `n_components` is a single int. A dataset of the fit keeps its
        order and its answers, for which it was left out of the templates.
        """
        check_is_fitted(self)
        order = self.n_components if isinstance(self.n_components, int | np.integer) else None
        reduced, orders = reduce_datasets(datasets, order, self._mask, self.shared_maps_.shape[1])
        seen = [
            self._seen.get(signature(dataset), (None, n)) for dataset, n in zip(reduced, orders, strict=True)
        ]
        return transform(reduced, seen, self._fitted, order is not None)

    def _keep(self, reduced: Sequence[PrincipalComponents], result: Decomposition) -> None:
        pairs = list(zip(result.unmixing, reduced, strict=True))
        self.components_ = [contribution(dataset, w) for w, dataset in pairs]
        self.mixing_ = [courses_of(dataset, w) for w, dataset in pairs]
        self.personal_maps_ = [personal_maps(dataset, result.shared_maps) for dataset in reduced]
        self.personal_courses_ = [
            personal_courses(dataset, result.unmixed_maps, w[types == "individual"])
            for (w, dataset), types in zip(pairs, result.source_types, strict=True)
        ]
        self.presence_ = result.presence
        self.quality_ = result.quality
        self.source_ids_ = result.source_ids
        self.source_types_ = result.source_types
        self.features_ = result.features
        self.shared_maps_ = result.shared_maps
        self.strengths_ = result.strengths
        self.confidences_ = result.confidences
        self.stability_ = result.stability
        self.variance_explained_ = result.variance_explained
        self.subgroups_ = find_subgroups(as_numbers(result.presence[:, result.types == "partial"]))
        self.convergence_ = result.changes
        self.n_iter_ = len(result.changes)
        self.converged_ = result.converged


def is_mask(second: Any, datasets: Sequence[np.ndarray]) -> bool:
    """Labels have a row for each dataset, and do not mark as many cells as there are voxels."""
    if second is None or len(datasets) == 0:
        return False
    one_each = np.ndim(second) <= 2 and np.shape(second)[:1] == (len(datasets),)
    return not one_each or (np.count_nonzero(second),) == np.shape(datasets[0])[1:]


def signature(dataset: PrincipalComponents) -> bytes:
    return dataset.mixing[:, 0].astype(np.float32).tobytes()


def reduce_datasets(
    datasets: Sequence[np.ndarray],
    n_components: int | Sequence[int] | None,
    mask: np.ndarray | None,
    voxels: int | None = None,
) -> tuple[list[PrincipalComponents], list[int]]:
    """Check each dataset, and give its principal components and its order."""
    if len(datasets) == 0:
        raise ValueError("There are no datasets: pass a sequence of time x voxel arrays.")
    mask = None if mask is None else np.asarray(mask, bool)
    voxels = voxels if mask is None else int(mask.sum())
    reduced, orders = [], []
    for k, order in enumerate(requested_orders(n_components, len(datasets))):
        data = checked(datasets[k], k, voxels)
        voxels, between_rows = data.shape[1], covariance(data)
        order = order or max(1, estimate_order(data, mask=mask, known_covariance=between_rows).order)
        reduced.append(principal_components(data, stored_count(order), between_rows))
        orders.append(order)
        if reduced[-1].rank < order:
            raise ValueError(
                f"Dataset {k} has rank {reduced[-1].rank}, too low for {order} components: "
                "lower n_components or leave the dataset out."
            )
    return reduced, orders


def requested_orders(n_components: int | Sequence[int] | None, datasets: int) -> Sequence[int | None]:
    if n_components is None:
        return [None] * datasets
    orders = np.asarray(n_components)
    if orders.dtype.kind not in "iu" or orders.shape not in ((), (datasets,)) or np.any(orders < 1):
        raise ValueError(
            f"n_components is {n_components!r}: give None, a positive int, or one for each of the "
            f"{datasets} datasets."
        )
    return np.broadcast_to(orders, datasets).tolist()


def checked(dataset: np.ndarray, k: int, voxels: int | None) -> np.ndarray:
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
    return data
