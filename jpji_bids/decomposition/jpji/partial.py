"""Partial sources, by EM: who holds each candidate, and then its template, are estimated in turn.

A template is what the holders have and the others have not. It tells the two apart better than the
source's map does, and the map is made from it afterwards.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from jpji_bids.decomposition.ica import ica_rotation
from jpji_bids.decomposition.jpji.group_ica import GroupPCA
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.presence.evidence import Projections, group_order, project_templates
from jpji_bids.decomposition.presence.model import PresenceModel
from jpji_bids.decomposition.projections import (
    Templates,
    projection,
    ridge_shrinkage,
    sum_templates,
    unit_rows,
)
from jpji_bids.decomposition.reduction import whitened
from jpji_bids.parallel.pool import Pool
from jpji_bids.parallel.threads import with_progress

EM_STEPS = 3
SEARCHED_DIMENSIONS = 128  # of the search; memory grows with their square
SAME_CORRELATION = 0.8
EMPTY = 1 / 3  # of what the average dataset reproduces
# The gap between holders and others must keep this share of its size in a check.
KEPT_GAP = 0.6
# A template can have picked up a source only if this share of its holders hold that.
TOGETHER = 0.2
SAME_HOLDERS = 0.8
# A template that others explain but for this share of its variance is a mixture of them.
NEW_VARIANCE = 0.1


def absence_candidates(pool: Pool, pca: GroupPCA, order: int, searched: np.ndarray) -> list[np.ndarray]:
    """Each dataset's weights in the maps that most datasets can draw, and two or more cannot.

    The group's ICA can share out such a network among other sources, or leave it beyond its order. Without
    this search, a network that was taken out of real scans is missed in one study of seven.
    Only the `searched` datasets are asked: one that lacks a source of the ICA would propose its pieces.
    """
    basis = pca.maps[: min(2 * max(order, group_order(pool)), SEARCHED_DIMENSIONS)]
    projections = pool.map(projection, templates=basis)
    shrinkages = pool.map(ridge_shrinkage)
    fits = [rows * shrinkage for rows, shrinkage in zip(projections, shrinkages, strict=True)]
    forms = np.array([fit @ rows.T for fit, rows in zip(fits, projections, strict=True)], np.float32)
    directions, excess = empty_directions(forms, searched)
    return [directions @ fit * more[:, None] for fit, more in zip(fits, excess, strict=True)]


def empty_directions(forms: np.ndarray, searched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit rows u where u F u' is far below its mean for two or more of the datasets' forms F.

    Each `searched` one proposes its smallest generalised eigenvector, which another must confirm. Also gives
    each dataset's excess over the mean, as datasets x rows.
    """
    variances, axes = np.linalg.eigh(forms.mean(axis=0))
    whitener = axes / np.sqrt(np.maximum(variances, 1e-6))
    forms = whitener.T @ forms @ whitener
    # A poor dataset has less of everything.
    forms *= len(axes) / (np.trace(forms, axis1=1, axis2=2)[:, None, None] + 1e-12)
    lowest, vectors = np.linalg.eigh(forms)
    rows = vectors[searched][np.argsort(lowest[searched, 0])[: len(axes)], :, 0]
    shares = np.einsum("kri,ri->kr", rows @ forms, rows)
    rows = unit_rows(rows @ whitener.T)
    kept: list[int] = []
    for row in np.argsort(-shares.var(axis=0)):
        if np.sum(shares[:, row] < EMPTY) >= 2 and np.all(np.abs(rows[kept] @ rows[row]) < SAME_CORRELATION):
            kept.append(row)
    return rows[kept], (shares - shares.mean(axis=0))[:, kept]


def partial_sources(pool: Pool, candidates: list[np.ndarray], study: PresenceModel) -> Templates:
    """The templates of those candidates that some datasets hold and others lack.

    `candidates` has each dataset's candidates x components weights.
    """
    weights = candidates
    for step in range(EM_STEPS):
        templates = sum_templates(pool, weights)
        projections = project_templates(pool, study.people, templates)
        strengths = projections.reproduced()
        confidences = study.with_sources(strengths).confidences
        # A candidate gets one step to sharpen, before somebody must surely lack it.
        lacked = np.flatnonzero(confidences.min(axis=0) <= (1 - SURE if step else 0.5))
        kept, mixtures = _distinct_candidates(
            templates.maps, projections, strengths, confidences > 0.5, lacked
        )
        confidences = confidences[:, kept]
        datasets = zip(
            projections.whole, projections.shrinkage, holders_less_others(confidences), strict=True
        )
        weights = [
            mixtures @ projected * shrinkage * side[:, None] for projected, shrinkage, side in datasets
        ]
    return _unmixed(templates.mixed(mixtures), confidences > 0.5)


def holders_less_others(held: np.ndarray) -> np.ndarray:
    """From datasets x sources of probabilities, to weights for the holders' mean less the others' mean."""
    return held / held.sum(axis=0) - (1 - held) / np.sum(1 - held, axis=0)


def held_together(held: np.ndarray) -> np.ndarray:
    """Entry i, j: the share of the holders of source i that hold source j."""
    counts = held.T.astype(float) @ held
    return counts / np.maximum(np.diag(counts), 1)[:, None]


def _gap(strengths: np.ndarray, held: np.ndarray) -> float:
    """How much more of a template its holders reproduce than the others do."""
    return float(np.median(strengths[held] ** 2) - np.mean(strengths[~held] ** 2))


def _distinct_candidates(
    maps: np.ndarray, projections: Projections, strengths: np.ndarray, held: np.ndarray, among: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The candidates that do not owe their holders to clearer ones, and their mixtures of the `maps`."""
    correlation = (maps @ maps.T).astype(float) / maps.shape[1]
    together = held_together(held)
    same_holders = np.minimum(together, together.T) >= SAME_HOLDERS
    mixtures = np.eye(len(maps))
    gaps = {source: _gap(strengths[:, source], held[:, source]) for source in among.tolist()}
    # If holders and others cancel, leaving a person out makes a gap where the whole template has none.
    pairs = zip(projections.whole, projections.shrinkage, strict=True)
    left_in = np.sqrt([projected**2 @ shrinkage for projected, shrinkage in pairs])
    gaps = {s: gap for s, gap in gaps.items() if _gap(left_in[:, s], held[:, s]) > KEPT_GAP * gap > 0}
    kept: list[int] = []
    clearest_first = sorted(gaps, key=lambda source: -gaps[source])
    for source in with_progress("Compared candidate", clearest_first, len(gaps)):
        clearer = [other for other in kept if together[source, other] >= TOGETHER]
        new, variance = _residual(correlation, mixtures[source], mixtures[clearer])
        new_gap = _gap(projections.mixed(new[None]).reproduced()[:, 0], held[:, source])
        if variance > NEW_VARIANCE and new_gap > KEPT_GAP * gaps[source]:
            # One subgroup's templates are kept uncorrelated, or their small errors would pass for one more.
            alike = [other for other in clearer if same_holders[source, other]]
            mixtures[source] = _residual(correlation, mixtures[source], mixtures[alike])[0]
            kept.append(source)
    return kept, mixtures[kept]


def _residual(correlation: np.ndarray, source: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, float]:
    """What the others do not explain of a source, at unit variance, and its share of the source.

    All are weights on the templates.
    """
    new = source - np.linalg.lstsq(others @ correlation @ others.T, others @ correlation @ source)[0] @ others
    variance = new @ correlation @ new
    return new / np.sqrt(max(variance, 1e-12)), variance


def _unmixed(templates: Templates, held: np.ndarray) -> Templates:
    """Who holds them cannot tell apart the sources of one subgroup, so an ICA does."""
    together = held_together(held) >= SAME_HOLDERS
    unmixing = np.eye(held.shape[1])
    count, subgroups = connected_components(together & together.T)
    for rows in (np.flatnonzero(subgroups == number) for number in range(count)):
        white, whitener, _ = whitened(templates.maps[rows])
        if len(white) == len(rows) > 1:
            unmixing[np.ix_(rows, rows)] = ica_rotation(white) @ whitener
    return templates.mixed(unmixing)
