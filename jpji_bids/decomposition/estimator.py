"""`JpJIICA`: the decomposition of arrays, as the group level runs it."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from jpji_bids.decomposition import paper_engine
from jpji_bids.decomposition.order import estimate_order
from jpji_bids.decomposition.reduction import (
    PrincipalComponents,
    principal_components,
    skew_signs,
    standardise,
)
from jpji_bids.decomposition.separation import Separation

ENGINES = {"jpji": paper_engine.separate, "jpji-paper": paper_engine.separate}


class JpJIICA(BaseEstimator):
    """Joint, partially joint and individual spatial ICA of several datasets.

    `n_components` is None (estimate each dataset's order with ER-FM), an int, or one int for each
    dataset. The fitted attributes are listed in docs/python.md.
    """

    def __init__(
        self,
        n_components: int | Sequence[int] | None = None,
        algorithm: str = "jpji",
        random_state: int | None = 0,
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, datasets: Sequence[np.ndarray], mask: np.ndarray | None = None) -> Self:
        """Decompose time x voxel arrays. The True cells of `mask`, in C order, are the columns."""
        if self.algorithm not in ENGINES:
            raise ValueError(f"Unknown algorithm {self.algorithm!r}; choose from {', '.join(ENGINES)}.")
        reduced = reduce_datasets(datasets, self.n_components, mask)
        whitened = [own.maps for own in reduced]
        separation = ENGINES[self.algorithm](whitened, np.random.default_rng(self.random_state))
        self._keep(reduced, separation)
        if not self.converged_:
            message = f"The maps still changed by {self.convergence_[-1]:.3f} in iteration {self.n_iter_}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _keep(self, reduced: Sequence[PrincipalComponents], separation: Separation) -> None:
        unmixing = separation.unmixing
        self.components_ = [w.astype(np.float32) @ own.maps for w, own in zip(unmixing, reduced, strict=True)]
        self.mixing_ = [own.mixing @ np.linalg.inv(w) for w, own in zip(unmixing, reduced, strict=True)]
        self.source_ids_ = [np.empty(len(ids), int) for ids in separation.source_ids]
        self.source_types_ = [np.full(len(ids), "individual") for ids in separation.source_ids]
        shared = []
        for source, places in enumerate(places_by_source(separation.source_ids)):
            maps = np.array([self.components_[k][row] for k, row in places])
            signs = common_signs(maps)
            for (k, row), sign in zip(places, signs, strict=True):
                self.components_[k][row] *= sign
                self.mixing_[k][:, row] *= sign
                self.source_ids_[k][row] = source
                if len(places) > 1:
                    self.source_types_[k][row] = "joint" if len(places) == len(reduced) else "partial"
            if len(places) > 1:
                shared.append(standardise(signs @ maps))
        self.shared_maps_ = np.array(shared, np.float32).reshape(-1, reduced[0].maps.shape[1])
        self.features_ = separation.features
        self.convergence_ = separation.changes
        self.n_iter_ = len(separation.changes)
        self.converged_ = separation.converged


def places_by_source(source_ids: Sequence[np.ndarray]) -> list[list[tuple[int, int]]]:
    """Each source's (dataset, row) pairs, the most widely held source first."""
    places = defaultdict(list)
    for k, ids in enumerate(source_ids):
        for row, source in enumerate(ids):
            places[source].append((k, row))
    return sorted(places.values(), key=len, reverse=True)


def common_signs(maps: np.ndarray) -> np.ndarray:
    """Signs that turn one source's maps the same way, with the long tail of their mean positive."""
    signs = np.where(maps @ maps[0] < 0, -1, 1).astype(np.float32)
    signs = np.where(maps @ (signs @ maps) < 0, -1, 1).astype(np.float32)
    return signs * skew_signs((signs @ maps)[None])


def reduce_datasets(
    datasets: Sequence[np.ndarray], n_components: int | Sequence[int] | None, mask: np.ndarray | None
) -> list[PrincipalComponents]:
    """Check each dataset and whiten it at its order."""
    if len(datasets) == 0:
        raise ValueError("There are no datasets: pass a sequence of time x voxel arrays.")
    mask = None if mask is None else np.asarray(mask, bool)
    voxels = None if mask is None else int(mask.sum())
    reduced = []
    for k, order in enumerate(requested_orders(n_components, len(datasets))):
        data = checked(datasets[k], k, voxels)
        voxels = data.shape[1]
        order = order or max(1, estimate_order(data, mask=mask).order)
        reduced.append(principal_components(data, order))
        if reduced[-1].rank < order:
            raise ValueError(
                f"Dataset {k} has rank {reduced[-1].rank}, too low for {order} components: "
                "lower n_components or leave the dataset out."
            )
    return reduced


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
