"""The shared sources and who holds them: how many there are, the partial ones, and then the common ones."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from jpji_bids.decomposition.halves import REPEATS, stability
from jpji_bids.decomposition.jpji.common import common_sources, remainder
from jpji_bids.decomposition.jpji.counting import count_sources, noise_share, stack_and_splits
from jpji_bids.decomposition.jpji.criteria import are_plain, is_shared
from jpji_bids.decomposition.jpji.dividing import dividing_candidates
from jpji_bids.decomposition.jpji.sweeps import partial_sources
from jpji_bids.decomposition.jpji.witnesses import confirmed, without_unconfirmed_absences
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.presence.decoys import decoy_share, decoys_of
from jpji_bids.decomposition.presence.evidence import Evidence, allowing_for_blindness
from jpji_bids.decomposition.presence.model import fit_presence
from jpji_bids.decomposition.projections import Templates, clarity, strengths_of
from jpji_bids.decomposition.source_curve import SourceCurve
from jpji_bids.decomposition.stacking import Stack, TooManySources
from jpji_bids.parallel.pool import Pool

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shared:
    evidence: Evidence
    stability: np.ndarray
    curve: SourceCurve | None  # None if the number was given


def shared_sources(
    pool: Pool, people: np.ndarray, linked: list[np.ndarray], most: int, exactly: int | None
) -> Shared:
    """Partial sources come first, so that the common ones do not share them out.

    There are `exactly` so many sources, or else as many as the cohort reproduces, of which at `most` so many
    are common. `linked` has each dataset's weights in further candidates for partial sources.
    """
    decoys, curve = decoys_of(pool), None
    decoy_shares = np.array(pool.map(decoy_share, decoys.weights, decoys=decoys.maps))
    by_chance, clarities = float(np.median(decoy_shares)), np.array(pool.map(clarity))
    if exactly:
        (stack, splits), order = stack_and_splits(pool, people, exactly), exactly
        if len(stack.maps) < exactly:
            raise TooManySources(exactly, len(stack.maps))
    else:
        stack, splits, curve = count_sources(pool, people, by_chance, most)
        order = curve.chosen

    def judged(templates: Templates, partial: int) -> tuple[Evidence, np.ndarray, np.ndarray]:
        """The evidence, each source's stability, and whether it is plain, as the first `partial` ones are."""
        strengths = np.array(pool.map(strengths_of, templates.weights, templates=templates.maps))
        repeats = stability(templates.maps, splits, max(order, len(templates.maps)))
        plain = are_plain(strengths, repeats > REPEATS, stack.shares[0], by_chance)
        plain[:partial] = True
        presence = fit_presence(strengths, clarities, decoy_shares, plain)
        return Evidence(templates.maps, decoys.maps, strengths, presence), repeats, plain

    common = common_sources(pool, stack, np.eye(order, len(stack.maps)))
    found, repeats, plain = judged(common, 0)  # for each dataset's footing

    dividing = dividing_candidates(pool, stack, common.maps)
    candidates = [np.vstack(columns) for columns in zip(common.weights, dividing, linked, strict=True)]
    log.debug("%d candidates for partial sources", len(candidates[0]))
    partial = confirmed(pool, people, partial_sources(pool, candidates, found.presence), found.presence)
    partial = partial.mixed(np.eye(len(partial.maps))[:exactly])
    both = common
    if len(partial.maps):
        both = partial + beside(pool, stack, partial, order, bool(exactly))
        found, repeats, plain = judged(both, len(partial.maps))

    found = without_unconfirmed_absences(pool, people, both, found, len(partial.maps))
    pairs = zip(found.strengths.T, found.presence.confidences.T >= SURE, strict=True)
    shown = plain & np.array([is_shared(*columns, found.presence) for columns in pairs], bool)
    # Many people can agree on a source that no single scan can decide on. They agree on smooth noise too.
    repeating = (repeats > REPEATS) & (np.mean(found.strengths**2, axis=0) > noise_share(stack, by_chance))
    kept = np.flatnonzero(shown | repeating | bool(exactly))
    found = replace(found, presence=found.presence.undecided_on(~shown))
    return Shared(allowing_for_blindness(found.of(kept), pool), repeats[kept], curve)


def beside(pool: Pool, stack: Stack, partial: Templates, order: int, exact: bool) -> Templates:
    """The common sources: what is left of the stack's first dimensions, or enough to make up the `order`."""
    shares, axes = remainder(stack, partial.maps)
    if exact or not order:
        return common_sources(pool, stack, axes[: max(0, order - len(partial.maps))])
    between = np.append(stack.shares, 0)[order - 1 : order + 1].mean()
    return common_sources(pool, stack, axes[shares > between])
