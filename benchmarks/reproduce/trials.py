"""One method on one simulated study. A trial returns rows of measurements."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.stats import kurtosis

from benchmarks.reproduce import peers
from jpji_bids import JpJIICA
from jpji_bids.decomposition.published import paper, paper_typing, subspaces
from jpji_bids.decomposition.reduction import principal_components
from jpji_bids.simulation import Study, score
from jpji_bids.simulation.scores import holders, match_components, source_types

Row = dict[str, Any]
Trial = Callable[[Study, Sequence[int], int], list[Row]]  # from a study, model orders and a seed

ITERATIONS_SHOWN = 10


def scored(study: Study, maps: Sequence[np.ndarray], ids: Sequence[np.ndarray]) -> Row:
    scores = score(study, maps, ids)
    return scores.counts | {
        "counts": all(scores.counts.values()),
        "members": scores.members,
        "partial_members": scores.partial_members,
        "jsir": scores.jsir,
    }


def timed(
    fit: Callable[[Study, Sequence[int], int], tuple[Sequence[np.ndarray], Sequence[np.ndarray]]],
) -> Trial:
    """A trial from a function that gives maps and source ids. Its time includes the reduction."""

    def trial(study: Study, orders: Sequence[int], seed: int) -> list[Row]:
        start = time.process_time()
        maps, ids = fit(study, orders, seed)
        seconds = time.process_time() - start
        true_orders = list(orders) == [len(ids) for ids in study.source_ids]
        return [scored(study, maps, ids) | {"seconds": seconds, "true_orders": true_orders}]

    return trial


def algorithm(name: str) -> Trial:
    @timed
    def trial(study: Study, orders: Sequence[int], seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        model = JpJIICA(orders, name, seed).fit(study.datasets, mask=study.mask)
        return model.components_, model.source_ids_

    return trial


def peer(name: str) -> Trial:
    @timed
    def trial(study: Study, orders: Sequence[int], seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        maps = peers.PEERS[name](study, orders, seed)
        return maps, peers.match_maps(maps, peers.matching_limit(study, orders))

    return trial


def fixed_cobe(epsilon: float) -> Trial:
    @timed
    def trial(study: Study, orders: Sequence[int], seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        reduced = [principal_components(*pair) for pair in zip(study.datasets, orders, strict=True)]
        found = subspaces.separate_cobe(reduced, np.random.default_rng(seed), epsilon=epsilon)
        maps = [rows @ dataset.maps for rows, dataset in zip(found.unmixing, reduced, strict=True)]
        return maps, found.source_ids

    return trial


def weighted(*weights: float) -> Trial:
    @timed
    def trial(study: Study, orders: Sequence[int], seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        whitened = peers.whiten(study, orders)
        found = paper.jpji_as_published(whitened, np.random.default_rng(seed), weights=np.array(weights))
        return [rows @ maps for rows, maps in zip(found.unmixing, whitened, strict=True)], found.source_ids

    return trial


def by_iteration(study: Study, orders: Sequence[int], seed: int) -> list[Row]:
    """The scores of `jpji-paper`, and its median feature by true type, after each outer iteration."""
    whitened, rng = peers.whiten(study, orders), np.random.default_rng(seed)
    rows, unmixing = [], None
    for iteration in range(1, ITERATIONS_SHOWN + 1):
        unmixing, maps, _ = paper.iterate(whitened, rng, iterations=1, start=unmixing)
        terms = paper.feature_terms(maps, rng)
        types, features = by_true_source(study, maps, paper.features_of(terms))
        medians = {f"{kind}_feature": np.median(features[types == kind]) for kind in np.unique(types)}
        ids = paper_typing.identify_sources(maps, terms, rng)
        rows.append({"iteration": iteration} | scored(study, maps, ids) | medians)
    return rows


def by_true_source(
    study: Study, maps: Sequence[np.ndarray], values: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The true type of every planted map, and the value of the component that matches it."""
    held = holders(study.source_ids)
    types = [source_types(ids, held, len(maps)) for ids in study.source_ids]
    matched = [values[k][match_components(truth, maps[k])[0]] for k, truth in enumerate(study.components)]
    return np.concatenate(types), np.concatenate(matched)


def threshold(study: Study, orders: Sequence[int], seed: int) -> list[Row]:
    """The automatic threshold of `jpji-paper`, and the features of the two slots that it lies between."""
    rng = np.random.default_rng(seed)
    maps = paper.iterate(peers.whiten(study, orders), rng)[1]
    features, joint = paper_typing.slot_features(paper.feature_terms(maps, rng))
    sigma = paper_typing.automatic_threshold(features, joint)
    if not sigma:  # the slots that are not joint do not fall into two kinds
        return [{"sigma": np.nan, "lower": np.nan, "upper": np.nan}]
    rest = features[~joint]
    return [{"sigma": sigma, "lower": rest[rest <= sigma].max(), "upper": rest[rest > sigma].min()}]


def feature_and_kurtosis(name: str) -> Trial:
    def trial(study: Study, orders: Sequence[int], seed: int) -> list[Row]:
        """A row for each map of the first dataset; the other datasets would repeat it."""
        model = JpJIICA(orders, name, seed).fit(study.datasets, mask=study.mask)
        types, features = by_true_source(study, model.components_, model.features_)
        peaked = by_true_source(
            study, model.components_, [kurtosis(maps, axis=1) for maps in model.components_]
        )[1]
        return [{"type": types[c], "feature": features[c], "kurtosis": peaked[c]} for c in range(orders[0])]

    return trial
