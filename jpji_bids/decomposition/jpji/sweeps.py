"""Members and templates are estimated in turn, until neither changes."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.cumulants import WEIGHTS
from jpji_bids.decomposition.evidence import Evidence
from jpji_bids.decomposition.jpji.independence import blocks, relax
from jpji_bids.decomposition.jpji.membership import split
from jpji_bids.decomposition.jpji.selection import (
    blends,
    held_together,
    purity,
    without_duplicates,
    without_mixtures,
)
from jpji_bids.decomposition.jpji.templates import (
    contribution,
    correlations,
    projection,
    strengths_without,
    unit_rows,
)
from jpji_bids.decomposition.pool import Pool
from jpji_bids.decomposition.reduction import PrincipalComponents

MOST_SWEEPS = 12
# Settled: 1 - r² between successive maps, and the share of memberships that change, are below these.
SETTLED_CHANGE = 0.02
SETTLED_MEMBERSHIPS = 0.005
REFINEMENTS = 3
# A template can have picked up a source only if this share of its members hold that.
TOGETHER = 0.2


@dataclass(frozen=True)
class Sources:
    weights: list[np.ndarray]  # for each dataset, sources x components: unit rows if it holds them, or 0
    held: np.ndarray  # datasets x sources
    evidence: Evidence


def sweep_until_settled(pool: Pool, candidates: list[np.ndarray]) -> tuple[Sources, list[float], bool]:
    """The sources, how far their maps moved in each sweep after the first, and whether they settled."""
    sources, _ = sweep(pool, candidates, None)
    changes: list[float] = []
    while sources.held.any() and len(changes) < MOST_SWEEPS:
        old, (sources, kept) = sources, sweep(pool, sources.weights, sources.held)
        agreement = np.array(
            [np.sum(a[kept] * b, axis=1) for a, b in zip(old.weights, sources.weights, strict=True)]
        )
        stayed = old.held[:, kept] & sources.held
        changes.append(float(np.sum(1 - agreement[stayed] ** 2) / max(stayed.sum(), 1)))
        moved = old.held.sum() + sources.held.sum() - 2 * stayed.sum()
        if changes[-1] < SETTLED_CHANGE and moved <= SETTLED_MEMBERSHIPS * stayed.sum():
            return sources, changes, True
    return sources, changes, not sources.held.any()


def sweep(pool: Pool, weights: list[np.ndarray], held: np.ndarray | None) -> tuple[Sources, np.ndarray]:
    """One estimate of the templates and then of their members; also which of the sources are kept."""
    templates, mixture = make_templates(pool, weights, held)
    projections, directions = zip(*pool.map(match, templates=templates), strict=True)
    strengths = np.array(
        [strengths_without(p, mixture @ w) for p, w in zip(projections, weights, strict=True)]
    )
    cuts = np.array(
        [
            members.cut if members else np.inf
            for members in (split(own, rough=held is None) for own in strengths.T)
        ]
    )
    held = strengths >= cuts
    correlation = correlations(templates)
    kept = without_duplicates(correlation, held, purity(templates, strengths, held))
    # Blends go first, or two subgroups' sources would pass for mixtures of their sum and difference.
    kept = kept[~blends([rows[kept] for rows in directions], strengths[:, kept], held[:, kept])]
    kept = without_mixtures(correlation, held, kept)
    weights = [rows[kept] * own[kept, None] for rows, own in zip(directions, held, strict=True)]
    return Sources(weights, held[:, kept], Evidence(templates, strengths, cuts).of(kept)), kept


def make_templates(
    pool: Pool, weights: list[np.ndarray], held: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Unit-variance templates, and the matrix that makes them from the sums of the members' maps.

    Sources that are held together are unmixed from each other, or else they would drift into one.
    """
    sums = pool.sum(contribution, weights)
    scales = 1 / sums.std(axis=1)
    sums *= scales[:, None]
    if held is None:
        return sums, np.diag(scales)
    unmixing = relax(sums, held_together(held) >= TOGETHER)
    return unmixing.astype(np.float32) @ sums, unmixing * scales


def match(dataset: PrincipalComponents, templates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection of each template, and the unit vector that maximises the paper's cost u M u'.

    The template stands in for all three partners of the cross-cumulants.
    """
    moments = np.zeros((3, len(templates), len(dataset.maps)))
    for block in blocks(templates):
        partner, data = templates[:, block], dataset.maps[:, block].T
        square = partner * partner
        moments += [partner @ data, square @ data, (square * partner) @ data]
    second, third, fourth_moment = moments / templates.shape[1]
    cumulants = np.stack([second, third, fourth_moment - 3 * second], axis=1)
    directions = np.linalg.svd(np.sqrt(WEIGHTS)[:, None] * cumulants, full_matrices=False)[2][:, 0]
    return second, directions * np.where(np.sum(directions * second, axis=1, keepdims=True) < 0, -1, 1)


def refine(pool: Pool, sources: Sources) -> tuple[list[np.ndarray], np.ndarray]:
    """With members fixed, each dataset's closest maps to the templates; and the templates' correlations.

    The cost looks at a source's peaks, and makes its map orthogonal to the dataset's other sources.
    The projection gives back the rest of the map.
    """
    weights = sources.weights
    for _ in range(REFINEMENTS):
        templates, _ = make_templates(pool, weights, sources.held)
        projections = pool.map(projection, templates=templates)
        weights = [
            unit_rows(rows) * own[:, None] for rows, own in zip(projections, sources.held, strict=True)
        ]
    return weights, correlations(templates)
