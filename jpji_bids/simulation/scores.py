"""The paper's scores (section III.A) of one decomposition against the truth."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.simulation.study import Study

TYPES = ("joint", "partial", "individual")
RECOVERED = 0.5  # the least correlation of a component with the source that it stands for
CORRELATION_RANGE = (2e-3, 1 - 5e-7)  # keeps jSIR between -30 and 60 dB


@dataclass(frozen=True)
class Scores:
    """Averaged over runs, `counts` is the paper's Acc(C), and `members` its Acc(K)."""

    jsir: float  # dB
    counts: dict[str, bool]  # by type: does every dataset have the right number of them?
    members: float  # the share of a dataset's sources found with exactly their true datasets
    partial_members: float  # the same over the partial sources alone; NaN if there are none


def score(study: Study, components: Sequence[np.ndarray], source_ids: Sequence[np.ndarray]) -> Scores:
    """Score a fitted model's `components_` and `source_ids_`. Order, sign and numbering do not matter."""
    check_shapes(study, components, source_ids)
    true_holders, found_holders = holders(study.source_ids), holders(source_ids)
    quality, right, partial_right = [], [], []
    for k, true_ids in enumerate(study.source_ids):
        rows, correlations = match_components(study.components[k], components[k])
        hits = np.array(
            [
                row >= 0 and r > RECOVERED and found_holders[source_ids[k][row]] == true_holders[source]
                for source, row, r in zip(true_ids, rows, correlations, strict=True)
            ]
        )
        quality.append(jsir(correlations).mean())
        right.append(hits.mean())
        partial_right.extend(hits[types_of(true_ids, true_holders, len(components)) == "partial"])
    planted, found = type_counts(study.source_ids), type_counts(source_ids)
    return Scores(
        float(np.mean(quality)),
        {kind: [own[kind] for own in planted] == [own[kind] for own in found] for kind in TYPES},
        float(np.mean(right)),
        float(np.mean(partial_right)) if partial_right else np.nan,
    )


def jsir(correlations: np.ndarray) -> np.ndarray:
    """s y' / |s - y|^2 in dB, which for maps of unit variance is r / (2 - 2r)."""
    r = np.clip(correlations, *CORRELATION_RANGE)
    return 10 * np.log10(r / (2 - 2 * r))


def match_components(truth: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each true map, the row of its component and their absolute correlation.

    If there are too few components, a map left over gets row -1 and its best correlation with any.
    """
    similarity = np.abs(standardise(truth.astype(float)) @ standardise(np.asarray(components, float)).T)
    similarity /= truth.shape[1]
    rows, correlations = np.full(len(truth), -1), similarity.max(axis=1, initial=0.0)
    true, found = linear_sum_assignment(similarity, maximize=True)
    rows[true], correlations[true] = found, similarity[true, found]
    return rows, correlations


def holders(source_ids: Sequence[np.ndarray]) -> dict[int, set[int]]:
    """The datasets that hold each source."""
    held = defaultdict(set)
    for k, own in enumerate(source_ids):
        for source in own:
            held[int(source)].add(k)
    return dict(held)


def type_of(held_by: int, datasets: int) -> str:
    return "individual" if held_by == 1 else "joint" if held_by == datasets else "partial"


def types_of(ids: np.ndarray, held: dict[int, set[int]], datasets: int) -> np.ndarray:
    return np.array([type_of(len(held[source]), datasets) for source in ids])


def type_counts(source_ids: Sequence[np.ndarray]) -> list[Counter[str]]:
    held = holders(source_ids)
    return [Counter(types_of(own, held, len(source_ids)).tolist()) for own in source_ids]


def check_shapes(study: Study, components: Sequence[np.ndarray], source_ids: Sequence[np.ndarray]) -> None:
    datasets, voxels = len(study.components), study.components[0].shape[1]
    if not len(components) == len(source_ids) == datasets:
        raise ValueError(f"The study has {datasets} datasets: give components and source ids for each.")
    for k, (maps, ids) in enumerate(zip(components, source_ids, strict=True)):
        if np.shape(maps) != (len(ids), voxels) or not np.isfinite(maps).all():
            raise ValueError(
                f"Dataset {k} has components of shape {np.shape(maps)}: give finite maps of {voxels} "
                f"voxels, one for each of its {len(ids)} source ids."
            )
