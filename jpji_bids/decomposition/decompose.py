"""Any algorithm's sources in one form: numbered, signed, typed and measured."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition import paper_engine
from jpji_bids.decomposition.pool import Pool
from jpji_bids.decomposition.reduction import PrincipalComponents, skew_signs, standardise
from jpji_bids.decomposition.separation import Separation

ALGORITHMS = ("jpji", "jpji-paper", "ji-thica", "cobe", "cnfe", "jive")


@dataclass(frozen=True)
class Decomposition:
    """K datasets and S shared sources. The lists of arrays have one entry for each dataset."""

    unmixing: list[np.ndarray]  # square; `unmixing[k] @ dataset.maps` are the signed unit-variance maps
    source_ids: list[np.ndarray]  # below S if shared, the most widely held first; otherwise unique
    source_types: list[np.ndarray]  # "joint", "partial" or "individual"
    features: list[np.ndarray]  # the paper's JpJI-feature
    shared_maps: np.ndarray  # S x voxels, the z-scored mean of the members' maps
    strengths: np.ndarray  # K x S, how closely the dataset can reproduce the other members' mean map
    confidences: np.ndarray  # K x S, from 0 to 1, that the dataset holds the source
    stability: np.ndarray  # S, from 0 to 1, under resampling of the datasets
    variance_explained: np.ndarray  # S, the mean share of a member's variance
    changes: list[float]  # how far the maps moved in each iteration
    converged: bool

    @property
    def held(self) -> np.ndarray:
        """K x S, whether the dataset holds the source."""
        return np.array([np.isin(np.arange(len(self.shared_maps)), ids) for ids in self.source_ids])


def decompose(pool: Pool, algorithm: str, seed: int | None) -> Decomposition:
    check_algorithm(algorithm)
    datasets = pool.map(itself)
    rng = np.random.default_rng(seed)
    try:
        from jpji_bids.decomposition.methods import METHODS

        separation = METHODS["jpji-paper" if algorithm == "jpji" else algorithm](datasets, rng)
    except ImportError:
        separation = paper_engine.separate([own.maps for own in datasets], rng)
    return describe(datasets, separation)


def check_algorithm(algorithm: str) -> None:
    if algorithm not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}.")


def itself(dataset: PrincipalComponents) -> PrincipalComponents:
    return dataset


def describe(datasets: Sequence[PrincipalComponents], separation: Separation) -> Decomposition:
    counts = Counter(int(source) for ids in separation.source_ids for source in ids)
    number = {source: n for n, (source, _) in enumerate(counts.most_common())}
    ids = [np.array([number[int(source)] for source in own]) for own in separation.source_ids]
    sizes = np.array([size for _, size in counts.most_common()])
    shared = int(np.sum(sizes > 1))
    unmixing = [
        w * skew_signs(w @ own.maps)[:, None] for w, own in zip(separation.unmixing, datasets, strict=True)
    ]
    means = np.zeros((shared, datasets[0].maps.shape[1]), np.float32)
    strengths, held = np.zeros((2, len(datasets), shared))
    stability, variance = np.zeros((2, shared))
    for source in range(shared):
        places = [(k, int(row)) for k, own in enumerate(ids) for row in np.flatnonzero(own == source)]
        maps = np.array([unmixing[k][row] @ datasets[k].maps for k, row in places], np.float32)
        signs = np.where(maps @ maps[0] < 0, -1, 1).astype(np.float32)
        signs *= skew_signs((signs @ maps)[None])
        total = signs @ maps
        means[source] = standardise(total)
        strengths[:, source] = [np.linalg.norm(own.maps @ means[source]) / len(total) for own in datasets]
        for (k, row), sign in zip(places, signs, strict=True):
            unmixing[k][row] *= sign
            held[k, source] = 1
            course = datasets[k].mixing @ np.linalg.inv(unmixing[k])[:, row]
            variance[source] += course @ course / datasets[k].variances.sum() / len(places)
        stability[source] = np.clip(total.std() / len(places), 0, 1)
    types = np.where(sizes == 1, "individual", np.where(sizes == len(datasets), "joint", "partial"))
    return Decomposition(
        unmixing,
        ids,
        [types[own] for own in ids],
        separation.features,
        means,
        strengths,
        held,
        stability,
        variance,
        separation.changes,
        separation.converged,
    )
