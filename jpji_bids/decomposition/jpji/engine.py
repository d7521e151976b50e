"""The steps of the default engine, in order."""

import logging
from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.jpji.counting import (
    ORDERS,
    count_common,
    count_sources,
    noise_odds,
    pca_and_splits,
    share_odds,
)
from jpji_bids.decomposition.jpji.group_ica import TooManySources, group_ica, without_sources
from jpji_bids.decomposition.jpji.linking import linked_candidates
from jpji_bids.decomposition.jpji.partial import absence_candidates, partial_sources
from jpji_bids.decomposition.jpji.refinement import complete_unmixing, listed_sources, refine
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.presence.evidence import (
    decoys_of,
    fit_evidence,
    group_order,
    project_templates,
)
from jpji_bids.decomposition.presence.model import chance_share, fit_presence
from jpji_bids.decomposition.projections import leading_snr, sum_templates
from jpji_bids.decomposition.reduction import are_parcels, standardise
from jpji_bids.decomposition.sampling import lattice_columns, sampled_pool
from jpji_bids.decomposition.separation import Separation, SourceCurve, number_components
from jpji_bids.decomposition.split_half import REPEATS, partial_stability, split_half_stability
from jpji_bids.parallel.pool import Pool
from jpji_bids.parallel.threads import blas

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Search:
    """The shared sources that a search proposes. The arrays have an entry for each."""

    weights: list[np.ndarray]  # as in `Templates`
    stability: np.ndarray
    is_real: np.ndarray  # some people hold it and others do not, or it repeats, or it is beyond chance
    is_kept: np.ndarray  # even if the model of presence cannot show it
    curve: SourceCurve | None


def separate(
    pool: Pool,
    people: np.ndarray,
    rng: np.random.Generator,
    fixed_orders: bool,
    n_sources: int | None,
    mask: np.ndarray,
) -> Separation:
    """The steps of docs/engine.md: candidates, shared sources, their refinement, and individual sources.

    Shared sources are numbered from 0, and have one sign in all their datasets. Who holds them is judged on
    all voxels, and the other steps use a sample of a fine grid.
    """
    sample = sampled_pool(pool)
    linked, single_icas = linked_candidates(sample, rng)
    most_common = group_order(pool) if fixed_orders else ORDERS[-1]  # a dataset has no room for more
    with blas().limit(limits=1):  # BLAS rounds by its threads, and the count must not hang on the cores
        search = _search_sources(sample, people, linked, most_common, n_sources, mask)
        evidence = fit_evidence(pool, people, sum_templates(pool, search.weights), search.is_real)
    shown = np.array([posterior.is_shown for posterior in evidence.presence.posteriors], bool)
    kept = np.flatnonzero(shown | search.is_kept)
    evidence = evidence.of(kept)
    templates = evidence.templates
    if sample is not pool:
        templates = standardise(templates[:, lattice_columns(mask)])

    confidences = evidence.presence.confidences
    held = confidences > 0.5
    partial = np.any(confidences <= 1 - SURE, axis=0)
    stability = search.stability[kept]
    among_holders = partial_stability(sample, people, templates[partial], held[:, partial])
    stability[partial] = np.maximum(stability[partial], among_holders)
    versions, changes, converged = refine(sample, templates, held)

    listed = [
        listed_sources(versions[k], confidences[k], partial, order, fixed_orders)
        for k, order in enumerate(pool.orders)
    ]
    shared_rows = [rows[sources] for rows, sources in zip(versions, listed, strict=True)]
    unmixing = sample.map(complete_unmixing, shared_rows, single_icas)
    ids = number_components(listed, [len(rows) for rows in unmixing], len(partial))
    return Separation(unmixing, ids, [], changes, converged, evidence, versions, stability, search.curve)


def _search_sources(
    pool: Pool,
    people: np.ndarray,
    linked: list[np.ndarray],
    most: int,
    exactly: int | None,
    mask: np.ndarray,
) -> _Search:
    """Counts the sources, finds the partial ones, and runs group ICA on the subspace that those leave.

    There are `exactly` so many sources, or else as many as the cohort reproduces, of which at `most` so many
    are common. `linked` has each dataset's weights in further candidates for partial sources.
    """
    decoys = decoys_of(pool)
    decoy_share = float(np.median(decoys.shares))
    if exactly:
        pca, splits = pca_and_splits(pool, people, exactly)
        if len(pca.maps) < exactly:
            raise TooManySources(exactly, len(pca.maps))
        noise = noise_odds(splits, decoy_share, mask)
        curve = None
        order = exactly
    else:
        pca, splits, noise, curve = count_sources(pool, people, decoy_share, most, mask)
        order = curve.chosen

    # Smooth noise gives maps that everybody can draw. Parcels have none.
    chance = noise if are_parcels(mask) else share_odds(chance_share(decoy_share))
    templates = group_ica(pool, pca, slice(order))
    reproduced = project_templates(pool, people, templates).reproduced()
    # A first fit, for each dataset's quality.
    least_odds = np.where(_mean_odds(reproduced) > chance, 0, np.inf)
    study = fit_presence(reproduced, np.array(pool.map(leading_snr)), decoys.shares, people, least_odds)

    found = [templates.weights, linked]
    if not are_parcels(mask):  # scans of few dimensions are empty in many directions
        found.append(absence_candidates(pool, pca, order, np.all(study.confidences > 0.5, axis=1)))
    candidates = [np.vstack(rows) for rows in zip(*found, strict=True)]
    log.debug("%d candidates for partial sources", len(candidates[0]))
    partial = partial_sources(pool, candidates, study)
    partial = partial.mixed(np.eye(len(partial.maps))[:exactly])
    if n_partial := len(partial.maps):  # they come first, so that the common sources do not share them out
        rest = without_sources(pca, partial.maps)
        n_common = exactly - n_partial if exactly else count_common(pool, people, pca, rest, order, mask)
        templates = partial + group_ica(pool, rest, slice(n_common))
        reproduced = project_templates(pool, people, templates).reproduced()

    stability = split_half_stability(templates.maps, splits, max(order, len(templates.maps)))
    odds = _mean_odds(reproduced)
    repeats = (stability > REPEATS) & (odds > noise)
    is_real = (np.arange(len(odds)) < n_partial) | repeats | (odds > chance)
    return _Search(templates.weights, stability, is_real, repeats | bool(exactly), curve)


def _mean_odds(reproduced: np.ndarray) -> np.ndarray:
    """Of the share of each template that the average dataset reproduces."""
    return share_odds(np.mean(reproduced**2, axis=0))
