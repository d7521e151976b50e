"""`NetworkMeasures`: each dataset's networks as a row of numbers, for scikit-learn's predictors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.estimator import JpJIICA, Transformed
from jpji_bids.files.names import padded_numbers
from jpji_bids.measures import all_measures
from jpji_bids.measures.definition import Activity
from jpji_bids.measures.measuring import activity_of, vectors_of, with_learnt

# The first four are the app's, and have the names of their columns in its measures.tsv.
OF_ACTIVITY = ("strength", "amplitude", "connectivity", "tangent")
MEASURES = (*OF_ACTIVITY, "confidence", "overlap", "maps")

Dataset = tuple[Activity, np.ndarray]  # with its own sources x voxels maps


class NetworkMeasures(TransformerMixin, BaseEstimator):
    """From datasets of any lengths, as `JpJIICA` takes them, to an array of datasets x measures.

    `fit` finds the shared sources, and the reference of tangent connectivity. `transform` measures each
    dataset alone against those, so nothing is learnt from a test fold. No value is missing: a dataset that
    lacks a source is measured too, and has a low amplitude.

    Parameters
    ----------
    measures : any of these, for S sources
        "strength", "confidence", "amplitude" : S values each; the amplitudes are logarithms
        "connectivity", "tangent" : one for each pair; the first is Fisher's z of the partial correlation
        "overlap" : S x S, the correlation of each of the dataset's own maps with each of the group's
        "maps" : S x voxels, its own maps at unit length
    mask, n_sources, n_components, random_state : as for `JpJIICA`

    Attributes
    ----------
    ica_ : the fitted `JpJIICA`, whose `shared_maps_` are the sources
    """

    def __init__(
        self,
        measures: str | Sequence[str] = ("strength", "amplitude", "tangent", "overlap"),
        mask: Any = None,
        n_sources: int | None = None,
        n_components: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.measures = measures
        self.mask = mask
        self.n_sources = n_sources
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, datasets: Iterable, y: Any = None, groups: Sequence | None = None) -> Self:
        """Labels are ignored. `groups` names each dataset's person, if some have several."""
        self.fit_transform(datasets, groups=groups)
        return self

    def fit_transform(self, datasets: Iterable, y: Any = None, groups: Sequence | None = None) -> np.ndarray:
        names = [self.measures] if isinstance(self.measures, str) else list(dict.fromkeys(self.measures))
        if not names or not set(names) <= set(MEASURES):
            raise ValueError(f"measures is {self.measures!r}: choose among {', '.join(MEASURES)}.")
        if not isinstance(self.n_components, int | np.integer | None):
            raise ValueError("n_components must serve new datasets too: give None or one int.")
        ica = JpJIICA(self.n_components, random_state=self.random_state, n_sources=self.n_sources)
        fitted = ica._fit(datasets, None, self.mask, groups)
        if not len(ica.shared_maps_):
            raise ValueError("These datasets share no source that could be measured: give n_sources.")
        self.ica_ = ica
        self._names = names
        measured = self._measured(*fitted)
        wanted = [all_measures()[name] for name in names if name in OF_ACTIVITY]
        self._learnt = with_learnt([activity for activity, _ in measured], wanted)[0].learnt
        return self._table(measured)

    def transform(self, datasets: Iterable) -> np.ndarray:
        check_is_fitted(self)
        return self._table(self._measured(*self.ica_._transform(datasets)))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Like `tangent_00_03`. The numbers are the sources', and in `map_00_117` the second is a voxel's."""
        check_is_fitted(self)
        count, voxels = self.ica_.shared_maps_.shape
        sources = padded_numbers(count)
        return np.array(
            [column for name in self._names for column in _names_of(name, sources, voxels)], object
        )

    def _measured(self, new: Transformed, datasets: list[PrincipalComponents]) -> list[Dataset]:
        measured = []
        for k, reduced in enumerate(datasets):
            answers = new.presence[k], new.confidences[k], new.strengths[k]
            activity = activity_of(reduced, new.personal_courses[k], self.ica_.shared_maps_, *answers)
            measured.append((replace(activity, dataset=None), new.personal_maps[k]))
        return measured

    def _table(self, measured: Sequence[Dataset]) -> np.ndarray:
        shared = self.ica_.shared_maps_
        rows = []
        for activity, maps in measured:
            activity = replace(activity, learnt=self._learnt)
            rows.append(np.concatenate([_values_of(name, activity, maps, shared) for name in self._names]))
        return np.array(rows, float)


def _values_of(name: str, activity: Activity, maps: np.ndarray, shared_maps: np.ndarray) -> np.ndarray:
    """Both kinds of maps are z-scored. Maps at unit length weigh the same whatever the number of voxels."""
    if name == "confidence":
        return activity.confidence
    if name == "overlap":
        return np.ravel(maps @ shared_maps.T / maps.shape[1])
    if name == "maps":
        return np.ravel(maps / np.sqrt(maps.shape[1]))
    return vectors_of(replace(all_measures()[name], needs_source=False), activity)[None]


def _names_of(name: str, sources: Sequence[str], voxels: int) -> list[str]:
    if name == "maps":
        return [f"map_{source}_{voxel}" for source, voxel in product(sources, range(voxels))]
    if name == "overlap":
        return [f"overlap_{personal}_{shared}" for personal, shared in product(sources, sources)]
    if name == "confidence":
        return [f"confidence_{source}" for source in sources]
    measure = all_measures()[name]
    about = combinations(sources, 2 if measure.of == "pairs" else 1)
    return ["_".join([measure.column or name, *numbers]) for numbers in about]
