"""`JpJIICA`: the decomposition of arrays, as the group level runs it."""

import warnings
from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from jpji_bids.decomposition.decompose import Decomposition, check_algorithm, decompose
from jpji_bids.decomposition.jpji.templates import contribution
from jpji_bids.decomposition.measures import courses_of
from jpji_bids.decomposition.order import estimate_order
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.pool import pool_of
from jpji_bids.decomposition.presence import as_numbers
from jpji_bids.decomposition.reduction import (
    PrincipalComponents,
    covariance,
    principal_components,
    stored_count,
)
from jpji_bids.decomposition.stability import with_refitted_stability
from jpji_bids.decomposition.subgroups import find_subgroups
from jpji_bids.decomposition.transform import Transformed, transform


class JpJIICA(BaseEstimator):
    """Joint, partially joint and individual spatial ICA of several datasets.

    `n_components` is None (estimate each dataset's order with ER-FM), an int, or one int for each
    dataset. With `n_splits`, stability comes from fitting that many pairs of halves again. The fitted
    attributes are listed in docs/python.md.
    """

    def __init__(
        self,
        n_components: int | Sequence[int] | None = None,
        algorithm: str = "jpji",
        random_state: int | None = 0,
        n_splits: int = 0,
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.random_state = random_state
        self.n_splits = n_splits

    def fit(self, datasets: Sequence[np.ndarray], mask: np.ndarray | None = None) -> Self:
        """Decompose time x voxel arrays. The True cells of `mask`, in C order, are the columns."""
        check_algorithm(self.algorithm)
        if not isinstance(self.n_splits, int | np.integer) or self.n_splits < 0:
            raise ValueError(f"n_splits is {self.n_splits!r}: give an int of 0 or more.")
        reduced, orders = reduce_datasets(datasets, self.n_components, mask)
        pool, self._mask = pool_of(reduced, orders=orders), mask
        found = decompose(pool, self.algorithm, self.random_state, self.n_components is not None)
        self._fitted = with_refitted_stability(
            found, pool, np.arange(len(reduced)), self.n_splits, self.algorithm, self.random_state
        )
        self._keep(reduced, self._fitted)
        if not self.converged_:
            message = f"Not settled in iteration {self.n_iter_}: maps moved by {self.convergence_[-1]:.3g}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def transform(self, datasets: Sequence[np.ndarray]) -> Transformed:
        """Maps, time courses and memberships of new time x voxel arrays over the fitted voxels.

        Their orders are estimated, unless `n_components` is a single int.
        """
        check_is_fitted(self)
        order = self.n_components if isinstance(self.n_components, int | np.integer) else None
        reduced, orders = reduce_datasets(datasets, order, self._mask, self.shared_maps_.shape[1])
        return transform(reduced, orders, self._fitted, order is not None)

    def _keep(self, reduced: Sequence[PrincipalComponents], result: Decomposition) -> None:
        pairs = list(zip(result.unmixing, reduced, strict=True))
        self.components_ = [contribution(own, w) for w, own in pairs]
        self.mixing_ = [courses_of(own, w) for w, own in pairs]
        self.personal_maps_ = [personal_maps(own, result.shared_maps) for own in reduced]
        self.personal_courses_ = [
            personal_courses(own, result.shared_maps, w[types == "individual"])
            for (w, own), types in zip(pairs, result.source_types, strict=True)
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
