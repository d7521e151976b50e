"""Runs an algorithm, and puts its sources in one form: numbered, signed, typed and described."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import polar

from jpji_bids.decomposition import ALGORITHMS
from jpji_bids.decomposition.ica import feature_term
from jpji_bids.decomposition.jpji import engine
from jpji_bids.decomposition.jpji.counting import pca_and_splits
from jpji_bids.decomposition.jpji.group_ica import TooManySources
from jpji_bids.decomposition.personal import unmixed_maps
from jpji_bids.decomposition.presence import HOLDS, LACKS, answers
from jpji_bids.decomposition.presence.evidence import Evidence, fit_evidence
from jpji_bids.decomposition.presence.model import number_people
from jpji_bids.decomposition.projections import contribution, leading_snr, sum_templates, weighted
from jpji_bids.decomposition.published import PUBLISHED
from jpji_bids.decomposition.reduction import PrincipalComponents, shape_of, skew_signs, standardise
from jpji_bids.decomposition.separation import Separation, SourceCurve
from jpji_bids.decomposition.split_half import FEWEST_TO_HALVE, split_half_correlation, split_half_stability
from jpji_bids.parallel.pool import Pool

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Decomposition:
    """K datasets and S shared sources. The lists of arrays have one entry for each dataset."""

    unmixing: list[np.ndarray]  # `unmixing[k] @ dataset.maps` are the signed unit-variance maps
    source_ids: list[np.ndarray]  # below S if shared, the most widely held first; otherwise unique
    source_types: list[np.ndarray]  # "joint", "partial" or "individual"
    features: list[np.ndarray]  # the paper's JpJI-feature
    shared_maps: np.ndarray  # S x voxels, the z-scored mean of the members' maps
    presence: np.ndarray  # K x S, "holds", "lacks" or "undecided"
    confidences: np.ndarray  # K x S, the probability that the dataset holds the source
    stability: np.ndarray  # S, from 0 to 1: how well the map repeats between halves of the people
    variance_explained: np.ndarray  # S, the mean share of a member's variance
    changes: list[float]  # how far the maps moved in each iteration
    converged: bool
    evidence: Evidence  # what new datasets are tested against
    curve: SourceCurve | None  # what chose the number of sources, if the default engine did

    @property
    def strengths(self) -> np.ndarray:
        """K x S, how closely the dataset can reproduce the other datasets' template."""
        return self.evidence.strengths

    @cached_property
    def unmixed_maps(self) -> np.ndarray:
        return unmixed_maps(self.shared_maps, self.presence != LACKS)

    @property
    def types(self) -> np.ndarray:
        return _types_of(self.presence)

    @property
    def quality(self) -> np.ndarray:
        """K, how clearly the dataset shows its sources; about 1 for the median dataset."""
        return np.exp(self.evidence.presence.quality.log_quality)

    @property
    def unlisted(self) -> np.ndarray:
        """K x S: the evidence says that the dataset holds the source, but none of its components is that."""
        listed = [np.isin(np.arange(len(self.shared_maps)), ids) for ids in self.source_ids]
        return (answers(self.evidence.presence.confidences) == HOLDS) & ~np.array(listed)


def decompose(
    pool: Pool,
    algorithm: str,
    seed: int | None,
    fixed_orders: bool = True,
    n_sources: int | None = None,
    participants: np.ndarray | None = None,
    mask: np.ndarray | None = None,
) -> Decomposition:
    """The sources of the pool's datasets, and who holds them.

    Unless orders are fixed, a dataset has at least as many components as it holds sources.
    `participants` names each dataset's person; by default they all differ. The True cells of `mask` are
    the columns.
    """
    check_algorithm(algorithm, n_sources)
    rng = np.random.default_rng(seed)
    people = np.arange(len(pool.orders)) if participants is None else number_people(participants)
    if algorithm == "jpji":
        mask = np.ones(pool.subset([0]).map(shape_of)[0][1], bool) if mask is None else mask
        return _as_decomposition(
            pool, people, engine.separate(pool, people, rng, fixed_orders, n_sources, mask)
        )
    datasets = pool.map(PrincipalComponents.leading, pool.orders)
    separation = _with_common_signs(datasets, PUBLISHED[algorithm](datasets, rng))
    unmixing = pool.map(_on_all_components, separation.unmixing)
    return _as_decomposition(pool, people, replace(separation, unmixing=unmixing))


def check_algorithm(algorithm: str, n_sources: int | None) -> None:
    if algorithm not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}.")
    if n_sources is not None and algorithm != "jpji":
        raise ValueError(f"The algorithm {algorithm!r} counts its sources itself: leave n_sources as None.")


def _on_all_components(dataset: PrincipalComponents, unmixing: np.ndarray) -> np.ndarray:
    """Pads rows of weights on the leading components with zeros for the other stored ones."""
    return unmixing @ np.eye(len(unmixing), len(dataset.maps))


def _types_of(presence: np.ndarray) -> np.ndarray:
    """From datasets x sources of answers, to each source's type."""
    return np.where(np.any(presence == LACKS, axis=0), "partial", "joint")


def _with_common_signs(datasets: Sequence[PrincipalComponents], separation: Separation) -> Separation:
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


def _who_holds(
    pool: Pool, people: np.ndarray, separation: Separation
) -> tuple[list[np.ndarray], Evidence, np.ndarray, np.ndarray]:
    """The members' weights for their maps, the evidence, the answers and their probabilities.

    The published algorithms give their own answers. Where the evidence is against one, it gets 0.5.
    """
    if separation.evidence and separation.versions:
        confidences = separation.evidence.presence.confidences
        return separation.versions, separation.evidence, answers(confidences), confidences
    shared = int(np.sum(np.bincount(np.concatenate(separation.source_ids)) > 1))
    pairs = zip(separation.unmixing, separation.source_ids, strict=True)
    versions = [(np.arange(shared)[:, None] == ids) @ rows for rows, ids in pairs]
    held = np.array([rows.any(axis=1) for rows in versions])
    evidence = fit_evidence(pool, people, sum_templates(pool, versions), np.ones(shared, bool))
    confidences = np.clip(evidence.presence.confidences, 0.5 * held, 0.5 + 0.5 * held)
    return versions, evidence, np.where(held, HOLDS, LACKS), confidences


def _as_decomposition(pool: Pool, people: np.ndarray, separation: Separation) -> Decomposition:
    """Ranks, signs and describes an algorithm's sources. `people` numbers each dataset's person.

    A group map is the mean of the holders' maps, with its long tail positive. Joint sources come first, and
    then those that more datasets hold and that explain more variance.
    """
    versions, evidence, presence, confidences = _who_holds(pool, people, separation)
    shared = presence.shape[1]
    sums = pool.sum(weighted, versions)
    members = np.sum([rows.any(axis=1) for rows in versions], axis=0)
    described = pool.map(
        describe_components, separation.unmixing, separation.source_ids, sums=sums, sizes=members
    )
    all_ids = np.concatenate(separation.source_ids)

    def mean_by_source(values: list[np.ndarray]) -> np.ndarray:
        totals = np.bincount(all_ids, np.concatenate(values), minlength=shared)
        return totals / np.maximum(np.bincount(all_ids, minlength=shared), 1)

    skews = mean_by_source([dataset.skews for dataset in described])
    variances = mean_by_source([dataset.variances for dataset in described])[:shared]
    # If nobody surely holds a source, the datasets' versions of it are mostly made of their other sources.
    maps = np.where(np.any(presence == HOLDS, axis=0)[:, None], standardise(sums), evidence.templates)
    signs = np.append(skew_signs(maps), np.where(skews[shared:] < 0, -1, 1)).astype(np.float32)
    types = np.full(len(signs), "individual")
    types[:shared] = _types_of(presence)
    ranked = np.lexsort((-variances, -members, types[:shared] == "partial"))
    new_ids = np.concatenate([np.argsort(ranked), np.arange(shared, len(signs))])

    stability = separation.stability
    if stability is None:
        stability = split_half_stability(sums, pca_and_splits(pool, people, shared)[1], shared)
    unmixing, source_ids, source_types, features = [], [], [], []
    for k, ids in enumerate(separation.source_ids):
        rows = np.argsort(new_ids[ids])  # shared sources come first, in the order of their numbers
        unmixing.append(separation.unmixing[k][rows] * signs[ids[rows], None])
        source_ids.append(new_ids[ids[rows]])
        source_types.append(types[ids[rows]])
        features.append((separation.features[k] if separation.features else described[k].features)[rows])
    return Decomposition(
        unmixing=unmixing,
        source_ids=source_ids,
        source_types=source_types,
        features=features,
        shared_maps=(maps * signs[:shared, None])[ranked],
        presence=presence[:, ranked],
        confidences=confidences[:, ranked],
        stability=stability[ranked],
        variance_explained=variances[ranked],
        changes=separation.changes,
        converged=separation.converged,
        evidence=evidence.of(ranked),
        curve=separation.curve,
    )


@dataclass(frozen=True)
class ComponentDescription:
    """Of each map of one dataset."""

    skews: np.ndarray
    variances: np.ndarray  # the share of the dataset's variance
    features: np.ndarray  # 0 if it is individual


def describe_components(
    dataset: PrincipalComponents, unmixing: np.ndarray, ids: np.ndarray, sums: np.ndarray, sizes: np.ndarray
) -> ComponentDescription:
    """The skewness, share of variance and JpJI-feature of each row of the maps x components `unmixing`.

    `sums` is shared sources x voxels, of the members' maps, and `sizes` has the numbers of members.
    """
    maps = contribution(dataset, unmixing)
    skews = np.array([(row_map * row_map) @ row_map for row_map in maps]) / maps.shape[1]
    # Correlated maps would count their overlap twice. The nearest uncorrelated ones divide it.
    variances = np.sum((dataset.mixing @ polar(unmixing)[0].T) ** 2, axis=0) / dataset.variances.sum()
    features = np.zeros(len(maps))
    for row in np.flatnonzero(ids < len(sums)):
        partners = int(sizes[ids[row]]) - 1
        features[row] = partners * feature_term(maps[row], (sums[ids[row]] - maps[row]) / partners)
    return ComponentDescription(skews, variances, features)


def with_refitted_stability(
    found: Decomposition,
    pool: Pool,
    participants: np.ndarray,
    splits: int,
    algorithm: str,
    seed: int | None,
    fixed_orders: bool = False,
    mask: np.ndarray | None = None,
) -> Decomposition:
    """Stability becomes the mean correlation between a source's maps in two halves, over the splits.

    `participants` has each dataset's, since one person's datasets must stay in one half.
    """
    if not splits:
        return found
    people = np.unique(participants, return_inverse=True)[1]
    if people.max() + 1 < FEWEST_TO_HALVE:
        return replace(found, stability=np.full(len(found.shared_maps), np.nan))
    # People are drawn in the order of their data's SNR, so that their places in the list have no say.
    ranked = np.argsort(np.bincount(people, pool.map(leading_snr)))
    rng = np.random.default_rng(seed)
    # A number of sources that was given holds for the halves too.
    given = len(found.shared_maps) if algorithm == "jpji" and found.curve is None else None

    def refitted(half: np.ndarray) -> np.ndarray:
        chosen = np.flatnonzero(np.isin(people, half))
        refit = partial(decompose, pool.subset(chosen.tolist()), algorithm, seed, fixed_orders)
        try:
            return refit(given, people[chosen], mask).shared_maps
        except TooManySources as error:  # half the people have fewer dimensions; the rest cannot repeat
            return refit(error.most, people[chosen], mask).shared_maps

    pairs = []
    for split in range(splits):
        log.info("Decomposing two halves of the participants, %d of %d.", split + 1, splits)
        first, second = np.array_split(rng.permutation(ranked), 2)
        pairs.append((refitted(first), refitted(second)))
    return replace(found, stability=split_half_correlation(found.shared_maps, pairs))


def courses_of(dataset: PrincipalComponents, unmixing: np.ndarray) -> np.ndarray:
    """Time x maps: the least-squares time courses of the maps x components `unmixing`."""
    return dataset.mixing @ np.linalg.pinv(unmixing)
