"""Any algorithm's sources in one form: numbered, signed, typed and measured."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jpji_bids.decomposition.evidence import Evidence
from jpji_bids.decomposition.jpji import engine
from jpji_bids.decomposition.jpji.membership import least_member_strength
from jpji_bids.decomposition.jpji.templates import contribution
from jpji_bids.decomposition.measures import measure, source_weights, split_half_stability
from jpji_bids.decomposition.methods import METHODS
from jpji_bids.decomposition.pool import Pool
from jpji_bids.decomposition.reduction import PrincipalComponents, skew_signs, standardise
from jpji_bids.decomposition.separation import Separation

ALGORITHMS = ("jpji", *METHODS)


@dataclass(frozen=True)
class Decomposition:
    """K datasets and S shared sources. The lists of arrays have one entry for each dataset."""

    unmixing: list[np.ndarray]  # square; `unmixing[k] @ dataset.maps` are the signed unit-variance maps
    source_ids: list[np.ndarray]  # below S if shared, the most widely held first; otherwise unique
    source_types: list[np.ndarray]  # "joint", "partial" or "individual"
    features: list[np.ndarray]  # the paper's JpJI-feature
    shared_maps: np.ndarray  # S x voxels, the z-scored mean of the members' maps
    strengths: np.ndarray  # K x S, how closely the dataset can reproduce the other members' template
    confidences: np.ndarray  # K x S, from 0 to 1, that the dataset holds the source
    stability: np.ndarray  # S, from 0 to 1, under resampling of the datasets
    variance_explained: np.ndarray  # S, the mean share of a member's variance
    changes: list[float]  # how far the maps moved in each iteration
    converged: bool
    evidence: Evidence  # what new datasets are tested against

    @property
    def held(self) -> np.ndarray:
        """K x S, whether the dataset holds the source."""
        return holdings(self.source_ids, len(self.shared_maps))


def decompose(pool: Pool, algorithm: str, seed: int | None) -> Decomposition:
    check_algorithm(algorithm)
    rng = np.random.default_rng(seed)
    if algorithm == "jpji":
        return describe(pool, engine.separate(pool, rng))
    datasets = pool.map(itself)
    return describe(pool, aligned(datasets, METHODS[algorithm](datasets, rng)))


def check_algorithm(algorithm: str) -> None:
    if algorithm not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}.")


def itself(dataset: PrincipalComponents) -> PrincipalComponents:
    return dataset


def holdings(source_ids: Sequence[np.ndarray], shared: int) -> np.ndarray:
    return np.array([np.isin(np.arange(shared), ids) for ids in source_ids])


def aligned(datasets: Sequence[PrincipalComponents], separation: Separation) -> Separation:
    """As the default engine leaves them: shared sources numbered from 0, each with one sign."""
    sizes = Counter(int(source) for ids in separation.source_ids for source in ids)
    number = {source: n for n, (source, _) in enumerate(sizes.most_common())}
    source_ids = [np.array([number[int(source)] for source in ids]) for ids in separation.source_ids]
    unmixing = [np.array(rows, float) for rows in separation.unmixing]
    for source in range(sum(size > 1 for size in sizes.values())):
        places = [(k, row) for k, ids in enumerate(source_ids) for row in np.flatnonzero(ids == source)]
        maps = np.array([contribution(datasets[k], unmixing[k][row]) for k, row in places])
        leading = np.linalg.eigh(maps @ maps.T)[1][:, -1]
        for (k, row), weight in zip(places, leading, strict=True):
            unmixing[k][row] *= -1 if weight < 0 else 1
    return replace(separation, unmixing=unmixing, source_ids=source_ids)


def describe(pool: Pool, separation: Separation) -> Decomposition:
    unmixing, ids = separation.unmixing, separation.source_ids
    sizes = np.bincount(np.concatenate(ids))
    shared = int(np.sum(sizes > 1))
    held = holdings(ids, shared)
    sums = pool.sum(contribution, [source_weights(*own, shared) for own in zip(unmixing, ids, strict=True)])
    measures = pool.map(measure, unmixing, ids, sums=sums, sizes=sizes[:shared])

    def mean_by_source(values: list[np.ndarray]) -> np.ndarray:
        return np.bincount(np.concatenate(ids), np.concatenate(values)) / sizes

    signs = np.where(mean_by_source([own.skews for own in measures]) < 0, -1, 1).astype(np.float32)
    signs[:shared] = skew_signs(sums)
    variances = mean_by_source([own.variances for own in measures])[:shared]
    ranked = np.lexsort((-variances, -sizes[:shared]))
    number = np.concatenate([np.argsort(ranked), np.arange(shared, len(sizes))])
    types = np.select([sizes == 1, sizes == len(ids)], ["individual", "joint"], "partial")
    means = standardise(sums)
    evidence = separation.evidence or evidence_of(means, np.array([own.strengths for own in measures]), held)
    evidence = replace(evidence, templates=evidence.templates * signs[:shared, None]).of(ranked)
    features = separation.features or [own.features for own in measures]
    # Shared sources come first in each dataset, in the order of their numbers.
    rows = [np.argsort(number[own]) for own in ids]
    ids = [own[order] for own, order in zip(ids, rows, strict=True)]
    return Decomposition(
        unmixing=[w[order] * signs[own, None] for w, order, own in zip(unmixing, rows, ids, strict=True)],
        source_ids=[number[own] for own in ids],
        source_types=[types[own] for own in ids],
        features=[own[order] for own, order in zip(features, rows, strict=True)],
        shared_maps=(means * signs[:shared, None])[ranked],
        strengths=evidence.strengths,
        confidences=evidence.confidences(evidence.strengths, held[:, ranked]),
        stability=split_half_stability(sums, sizes[:shared])[ranked],
        variance_explained=variances[ranked],
        changes=separation.changes,
        converged=separation.converged,
        evidence=evidence,
    )


def evidence_of(means: np.ndarray, strengths: np.ndarray, held: np.ndarray) -> Evidence:
    """For the algorithms that decide membership by other means than strengths."""
    typical = np.array([np.median(own[members]) for own, members in zip(strengths.T, held.T, strict=True)])
    return Evidence(means, strengths, least_member_strength(typical))
