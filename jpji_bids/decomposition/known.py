"""Measuring sources that are known beforehand: an earlier study's, or any maps. They do not change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jpji_bids.decomposition.decompose import Decomposition, describe_components
from jpji_bids.decomposition.ica import feature_term, rotate
from jpji_bids.decomposition.jpji.refinement import complete_unmixing, listed_sources
from jpji_bids.decomposition.presence import LACKS, answers
from jpji_bids.decomposition.presence.evidence import (
    Evidence,
    decoys_of,
    measure_strengths,
    outside_templates,
    project_templates,
    where_seen,
)
from jpji_bids.decomposition.presence.model import MOST_CHANCE, PresenceModel, chance_share, fit_presence
from jpji_bids.decomposition.projections import closest_weights, contribution, leading_snr
from jpji_bids.decomposition.reduction import PrincipalComponents, skew_signs
from jpji_bids.decomposition.separation import number_components
from jpji_bids.parallel.pool import Pool

FEWEST_FOR_DECOYS = 4  # a decoy is a mixture of the other datasets' noise


@dataclass(frozen=True)
class KnownSources:
    """The more is known of the study behind the maps, the more can be said of a single new dataset."""

    maps: np.ndarray  # sources x voxels, z-scored
    unmixed: np.ndarray  # what time courses are regressed on
    partial: np.ndarray  # for each source, whether somebody lacked it
    strengths: np.ndarray | None = None  # that study's datasets x sources
    # That study's model, as in its `Evidence`.
    templates: np.ndarray | None = None
    decoys: np.ndarray | None = None
    usual_coherence: np.ndarray | None = None
    presence: PresenceModel | None = None

    @classmethod
    def of(cls, found: Decomposition) -> "KnownSources":
        evidence = found.evidence
        return cls(
            found.shared_maps,
            found.unmixed_maps,
            found.types == "partial",
            templates=evidence.templates,
            decoys=evidence.decoys,
            usual_coherence=evidence.usual_coherence,
            presence=evidence.presence,
        )


@dataclass(frozen=True)
class KnownDecomposition(Decomposition):
    """Its maps and types are partly the earlier study's."""

    known: KnownSources

    @cached_property
    def unmixed_maps(self) -> np.ndarray:
        return self.known.unmixed

    @property
    def types(self) -> np.ndarray:
        return _types_after(self.known, self.presence)


def _types_after(known: KnownSources, presence: np.ndarray) -> np.ndarray:
    """A known source is partial if anybody lacks it, in the earlier study or in this one."""
    return np.where(known.partial | np.any(presence == LACKS, axis=0), "partial", "joint")


def known_evidence(pool: Pool, known: KnownSources) -> Evidence:
    """Who holds the known sources, by the earlier study's model as far as that is stored."""
    templates = outside_templates(pool, known.maps if known.templates is None else known.templates)
    decoys = decoys_of(pool, known.decoys)
    people = np.arange(len(pool.orders))
    reproduced = project_templates(pool, people, templates).reproduced()
    strengths, usual_coherence = measure_strengths(pool, templates.maps, reproduced, known.usual_coherence)
    seen = where_seen(pool, templates.maps, strengths)
    scans = np.array([pool.map(leading_snr), decoys.shares])
    if known.presence:
        presence = known.presence.of_newcomers(seen, *scans)
    elif known.strengths is not None:  # nothing is known of its scans, so they count as like these
        snrs, shares = np.median(scans, axis=1, keepdims=True) * np.ones(len(known.strengths))
        presence = fit_presence(known.strengths, snrs, shares).of_newcomers(seen, *scans)
    else:  # no cohort has vouched for these maps
        chance = chance_share(np.median(scans[1])) if len(people) >= FEWEST_FOR_DECOYS else MOST_CHANCE
        presence = fit_presence(seen, scans[0], scans[1], least_odds=chance)
    return Evidence(templates.maps, decoys.maps, usual_coherence, strengths, presence)


def _unmix_with_known(
    dataset: PrincipalComponents,
    order: int,
    confidences: np.ndarray,
    maps: np.ndarray,
    partial: np.ndarray,
    fixed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The dataset's components x stored components, and the known sources that its first rows are."""
    closest = closest_weights(dataset, maps)
    listed = listed_sources(closest, confidences, partial, order, fixed)
    unmixing = complete_unmixing(dataset, closest[listed], rotate(dataset.maps[:order], np.eye(order)))
    individual = unmixing[len(listed) :]
    individual *= skew_signs(contribution(dataset, individual))[:, None]
    return unmixing, listed


def _sizes_and_features(
    dataset: PrincipalComponents, unmixing: np.ndarray, listed: np.ndarray, maps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each known source's share of the variance, and each component's feature against its template."""
    alone = describe_components(dataset, unmixing, np.zeros(len(unmixing), int), maps[:0], np.empty(0))
    pairs = zip(contribution(dataset, unmixing[: len(listed)]), maps[listed], strict=True)
    alone.features[: len(listed)] = [feature_term(*pair) for pair in pairs]
    return np.bincount(listed, alone.variances[: len(listed)], len(maps)), alone.features


def measure_known(pool: Pool, known: KnownSources, evidence: Evidence, fixed_orders: bool) -> Decomposition:
    """As `decompose`, but the shared sources are given, and the `evidence` is that of `known_evidence`."""
    maps = known.maps
    confidences = evidence.presence.confidences
    found = pool.map(
        _unmix_with_known,
        pool.orders,
        list(confidences),
        maps=maps,
        partial=known.partial,
        fixed=fixed_orders,
    )
    unmixing, listed = zip(*found, strict=True)
    variances, features = zip(*pool.map(_sizes_and_features, unmixing, listed, maps=maps), strict=True)
    source_ids = number_components(listed, [len(rows) for rows in unmixing], len(maps))
    types = np.append(_types_after(known, answers(confidences)), "individual")
    members = np.bincount(np.concatenate(listed), minlength=len(maps))
    return KnownDecomposition(
        unmixing=list(unmixing),
        source_ids=source_ids,
        source_types=[types[np.minimum(ids, len(maps))] for ids in source_ids],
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
