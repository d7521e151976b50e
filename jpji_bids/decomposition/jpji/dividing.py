"""Candidates from the maps on which the datasets disagree most.

An ICA of the stack may cut a network that some lack into pieces, or share it out among others. The
search here puts it together again, in the stack's few dimensions. Without it, a real network that most
people lack is missed in about one study of five.
"""

import numpy as np

from jpji_bids.decomposition.presence.decoys import group_order
from jpji_bids.decomposition.projections import projection, prominence, unit_rows
from jpji_bids.decomposition.stacking import Stack
from jpji_bids.parallel.pool import Pool

STEPS = 15
MOST_DIMENSIONS = 128  # memory grows with their square
SAME_CORRELATION = 0.8


def dividing_candidates(pool: Pool, stack: Stack, common: np.ndarray) -> list[np.ndarray]:
    """Each dataset's weights. The search starts from the `common` maps and from the stack's own."""
    basis = stack.maps[: min(2 * max(len(common), group_order(pool)), MOST_DIMENSIONS)]
    projections, counts = pool.map(projection, templates=basis), pool.map(prominence)
    weighted = [rows * count for rows, count in zip(projections, counts, strict=True)]
    forms = np.array([a @ b.T for a, b in zip(weighted, projections, strict=True)], np.float32)
    starts = np.vstack([common @ basis.T, np.eye(len(basis))])
    directions, excess = most_divisive(forms, starts)
    return [directions @ rows * more[:, None] for rows, more in zip(weighted, excess, strict=True)]


def most_divisive(forms: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit rows u where u F u' varies most over the datasets' forms F, relative to its mean.

    Also each dataset's excess over that mean, as datasets x rows.
    """
    variances, axes = np.linalg.eigh(forms.mean(axis=0))
    whitener = axes / np.sqrt(np.maximum(variances, 1e-6))
    forms = whitener.T @ forms @ whitener
    forms /= np.trace(forms, axis1=1, axis2=2)[:, None, None] + 1e-12  # a poor dataset has less of everything
    forms -= forms.mean(axis=0)
    rows = unit_rows(starts @ axes).astype(np.float32)
    for _ in range(STEPS):
        images = rows @ forms
        excess = np.einsum("kri,ri->kr", images, rows)
        rows = unit_rows(np.einsum("kr,kri->ri", excess, images))
    rows = unit_rows(rows @ whitener.T)
    kept: list[int] = []
    for row in np.argsort(-excess.var(axis=0)):
        if np.all(np.abs(rows[kept] @ rows[row]) < SAME_CORRELATION):
            kept.append(row)
    return rows[kept], excess[:, kept]
