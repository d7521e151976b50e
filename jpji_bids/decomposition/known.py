"""Measuring sources that are known beforehand: an earlier study's, or any maps. They do not change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from jpji_bids.decomposition.cumulants import feature_term
from jpji_bids.decomposition.decompose import Decomposition
from jpji_bids.decomposition.descriptors import measure
from jpji_bids.decomposition.jpji.completion import complete, listed_sources
from jpji_bids.decomposition.jpji.independence import rotate
from jpji_bids.decomposition.presence import LACKS, answers
from jpji_bids.decomposition.presence.decoys import decoy_share, decoys_of
from jpji_bids.decomposition.presence.evidence import Evidence, allowing_for_blindness
from jpji_bids.decomposition.presence.model import (
    MOST_CHANCE,
    Footing,
    Presence,
    chance_share,
    first_footing,
    fit_presence,
    learn,
    odds_of,
    refined,
)
from jpji_bids.decomposition.projections import (
    Templates,
    clarity,
    closest_weights,
    contribution,
    strengths_of,
)
from jpji_bids.decomposition.reduction import PrincipalComponents, skew_signs
from jpji_bids.parallel.pool import Pool

FEWEST_FOR_DECOYS = 4  # a decoy is a mixture of the other datasets' noise


@dataclass(frozen=True)
class Known:
    """The more is known of the study behind the maps, the more can be said of a single new dataset."""

    maps: np.ndarray  # sources x voxels, z-scored
    unmixed: np.ndarray  # what time courses are regressed on
    partial: np.ndarray  # for each source, whether somebody lacked it
    strengths: np.ndarray | None = None  # that study's datasets x sources
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Measured(Decomposition):
    known: Known

    @cached_property
    def unmixed_maps(self) -> np.ndarray:
        return self.known.unmixed

    @property
    def types(self) -> np.ndarray:
        return types_after(self.known, self.presence)


def types_after(known: Known, presence: np.ndarray) -> np.ndarray:
    """A known source is partial if anybody lacks it, in the earlier study or in this one."""
    return np.where(known.partial | np.any(presence == LACKS, axis=0), "partial", "joint")


def restored_evidence(
    probes: np.ndarray, strengths: np.ndarray, footing: Footing, clarity: float, decoy_share: float
) -> Evidence:
    """A study's model of who holds what. `probes` are its templates and then its decoys, x voxels."""
    beliefs = [learn(odds, footing, decoy_share) for odds in odds_of(strengths).T]
    presence = Presence(np.empty(0), footing, beliefs, clarity, decoy_share)
    return Evidence(probes[: len(beliefs)], probes[len(beliefs) :], strengths, presence)


def weigh_known(pool: Pool, known: Known) -> Evidence:
    """Who holds the known sources, by the earlier study's model as far as that is stored."""
    earlier, no_part = known.evidence, [np.zeros(1)] * len(pool.orders)
    templates = earlier.templates if earlier else known.maps
    decoys = Templates(earlier.decoys, no_part) if earlier else decoys_of(pool)
    strengths = np.array(pool.map(strengths_of, no_part, templates=templates))
    scans = np.array([pool.map(clarity), pool.map(decoy_share, decoys.weights, decoys=decoys.maps)])
    if earlier:
        presence = joining(earlier.presence, strengths, *scans)
    elif known.strengths is not None:  # nothing is known of its scans, so they count as like these
        alike = np.median(scans, axis=1, keepdims=True) * np.ones(len(known.strengths))
        presence = joining(fit_presence(known.strengths, *alike), strengths, *scans)
    else:
        presence = beyond_chance(fit_presence(strengths, *scans), strengths)
    return Evidence(templates, decoys.maps, strengths, presence)


def joining(study: Presence, strengths: np.ndarray, clarities: np.ndarray, shares: np.ndarray) -> Presence:
    """Each new dataset is judged alone, so its answers do not depend on who comes with it."""
    confidences = [
        study.of_new_dataset(*dataset) for dataset in zip(strengths, clarities, shares, strict=True)
    ]
    first = first_footing(clarities, shares, study.clarity, study.decoy_share)
    return replace(
        study, confidences=np.array(confidences), footing=refined(first, odds_of(strengths), study.beliefs)
    )


def beyond_chance(presence: Presence, strengths: np.ndarray) -> Presence:
    """The model takes it that somebody holds each source. A map that nobody clearly shows stays undecided."""
    chance = chance_share(presence.decoy_share) if len(strengths) >= FEWEST_FOR_DECOYS else MOST_CHANCE
    holders = np.maximum(presence.confidences, 1e-12)
    shown = np.average(odds_of(strengths), axis=0, weights=holders) > chance
    return presence.undecided_on(~shown)


def own_sources(
    dataset: PrincipalComponents,
    order: int,
    confidences: np.ndarray,
    maps: np.ndarray,
    partial: np.ndarray,
    fixed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that give a dataset's components, and the known sources that the first of them are."""
    closest = closest_weights(dataset, maps)
    listed = listed_sources(closest, confidences, partial, order, fixed)
    unmixing = complete(dataset, closest[listed], rotate(dataset.maps[:order], np.eye(order)))
    individual = unmixing[len(listed) :]
    individual *= skew_signs(contribution(dataset, individual))[:, None]
    return unmixing, listed


def numbered(
    unmixing: Sequence[np.ndarray], listed: Sequence[np.ndarray], types: np.ndarray, first_free: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each dataset's source ids and types."""
    fresh, pairs = count(first_free), zip(unmixing, listed, strict=True)
    ids = [np.array([*numbers, *(next(fresh) for _ in rows[len(numbers) :])]) for rows, numbers in pairs]
    return ids, [np.append(types, "individual")[np.minimum(numbers, len(types))] for numbers in ids]


def sizes_and_features(
    dataset: PrincipalComponents, unmixing: np.ndarray, listed: np.ndarray, maps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each known source's share of the variance, and each component's feature against its template."""
    alone = measure(dataset, unmixing, np.zeros(len(unmixing), int), maps[:0], np.empty(0))
    pairs = zip(contribution(dataset, unmixing[: len(listed)]), maps[listed], strict=True)
    alone.features[: len(listed)] = [feature_term(*pair) for pair in pairs]
    return np.bincount(listed, alone.variances[: len(listed)], len(maps)), alone.features


def measure_known(pool: Pool, known: Known, fixed_orders: bool) -> Decomposition:
    """As `decompose`, but the shared sources are given."""
    evidence, maps = allowing_for_blindness(weigh_known(pool, known), pool), known.maps
    confidences = evidence.presence.confidences
    found = pool.map(
        own_sources, pool.orders, list(confidences), maps=maps, partial=known.partial, fixed=fixed_orders
    )
    unmixing, listed = zip(*found, strict=True)
    variances, features = zip(*pool.map(sizes_and_features, unmixing, listed, maps=maps), strict=True)
    ids, types = numbered(unmixing, listed, types_after(known, answers(confidences)), len(maps))
    members = np.bincount(np.concatenate(listed), minlength=len(maps))
    return Measured(
        unmixing=list(unmixing),
        source_ids=ids,
        source_types=types,
        features=list(features),
        shared_maps=maps,
        presence=answers(confidences),
        confidences=confidences,
        stability=np.full(len(maps), np.nan),
        variance_explained=np.sum(variances, axis=0) / np.where(members, members, np.nan),
        changes=[],
        converged=True,
        evidence=evidence,
        curve=None,
        known=known,
    )
