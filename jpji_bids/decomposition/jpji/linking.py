"""Candidates from maps that recur in the datasets' own ICAs, which finds rare sources."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.decomposition.jpji.independence import rotate
from jpji_bids.decomposition.presence import LEAST_CONTRAST, odds_of
from jpji_bids.decomposition.projections import unit_rows
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.parallel.pool import Pool

# Maps are compared by random sums of their voxels. This many keep a correlation to about 0.03.
SKETCH_LENGTH = 1024
# Linked maps correlate at least this much, and nearly as well as the pair that starts their group.
LINK_CORRELATION = 0.4
LINK_SHARE = 0.75
# A group is followed up if its typical map matches the others' mean this well.
LINKED_STRENGTH = 0.5
# Bounds the memory and time of the sweeps.
MOST_CANDIDATES = 500
ROWS_AT_ONCE = 128

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sketches:
    """The maps of all datasets, one dataset after the other."""

    maps: np.ndarray  # maps x SKETCH_LENGTH, of unit length
    owner: np.ndarray  # each map's dataset
    first: np.ndarray  # each dataset's first map


@dataclass(frozen=True)
class Link:
    rows: np.ndarray  # of `Sketches.maps`, at most one from each dataset
    signs: np.ndarray


def linked_candidates(pool: Pool, rng: np.random.Generator) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each dataset's weights in the candidates, and the unmixing matrix of its own ICA."""
    results = pool.map(own_sources, pool.orders, seed=int(rng.integers(2**63)))
    unmixing = [rows for rows, _ in results]
    owner = np.repeat(np.arange(len(results)), pool.orders)
    sketches = Sketches(np.vstack([maps for _, maps in results]), owner, np.cumsum([0, *pool.orders[:-1]]))
    del results

    links = promising(list(find_links(sketches)), sketches)
    weights = [np.zeros((len(links), count)) for count in pool.map(component_count)]
    for candidate, link in enumerate(links):
        for row, sign in zip(link.rows, link.signs, strict=True):
            k = owner[row]
            weights[k][candidate, : pool.orders[k]] = sign * unmixing[k][row - sketches.first[k]]
    return weights, unmixing


def component_count(dataset: PrincipalComponents) -> int:
    return len(dataset.maps)


def own_sources(dataset: PrincipalComponents, order: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The dataset's own ICA: its unmixing matrix, and count sketches of its maps."""
    maps, voxels = dataset.maps[:order], dataset.maps.shape[1]
    rng = np.random.default_rng(seed)
    signs, bins = rng.choice(np.array([-1, 1], np.float32), voxels), rng.permutation(voxels) % SKETCH_LENGTH
    sketch = maps @ csr_array((signs, bins, np.arange(voxels + 1)))
    unmixing = rotate(maps, np.eye(order))
    return unmixing, unit_rows(unmixing @ sketch).astype(np.float32)


def in_batches(items: np.ndarray) -> list[np.ndarray]:
    return [items[start : start + ROWS_AT_ONCE] for start in range(0, len(items), ROWS_AT_ONCE)]


def best_matches(sketches: Sketches) -> np.ndarray:
    """Each map's largest correlation with a map of another dataset."""
    best = np.zeros(len(sketches.maps))
    for rows in in_batches(np.arange(len(best))):
        earlier = slice(rows[-1] + 1)
        similarity = np.abs(sketches.maps[rows] @ sketches.maps[earlier].T)
        similarity[sketches.owner[rows, None] == sketches.owner[earlier]] = 0
        best[earlier] = np.maximum(best[earlier], similarity.max(axis=0))
        best[rows] = np.maximum(best[rows], similarity.max(axis=1))
    return best


def find_links(sketches: Sketches) -> Iterator[Link]:
    """The best matched map that is still free gathers its like from the other datasets, and so on."""
    best = best_matches(sketches)
    free = best > LINK_CORRELATION
    # The two maps of a pair tie. The tie goes by the maps, so that the order of datasets has no say.
    ranked = np.lexsort((np.abs(sketches.maps).max(axis=1), -best.round(4)))
    for batch in in_batches(ranked):
        leaders = batch[free[batch]]
        for leader, correlation in zip(leaders, sketches.maps[leaders] @ sketches.maps.T, strict=True):
            if not free[leader]:
                continue
            similarity = np.abs(correlation) * free
            closest = similarity == np.maximum.reduceat(similarity, sketches.first)[sketches.owner]
            rows = np.flatnonzero(closest & (similarity > max(LINK_CORRELATION, LINK_SHARE * best[leader])))
            free[rows] = False
            if len(rows) > 1:
                yield Link(rows, np.sign(correlation[rows]))


def promising(links: list[Link], sketches: Sketches) -> list[Link]:
    """The links that look like partial sources in the sketches, and so are worth a full template."""
    merit = np.zeros(len(links))
    for batch in in_batches(np.arange(len(links))):
        totals = np.array([links[n].signs @ sketches.maps[links[n].rows] for n in batch])
        lengths = np.linalg.norm(totals, axis=1)
        for n, length, projected in zip(batch, lengths, unit_rows(totals) @ sketches.maps.T, strict=True):
            own = np.zeros(len(projected))
            own[links[n].rows] = links[n].signs / length
            explained = np.add.reduceat((projected - own) ** 2, sketches.first)
            others = 1 + np.add.reduceat(own * (own - 2 * projected), sketches.first)
            strengths = np.minimum(np.sqrt(explained / np.maximum(others, 1e-4)), 1)
            members = strengths[sketches.owner[links[n].rows]]
            # What most datasets have is left to the stack, which sees it better.
            if odds_of(np.median(members)) > LEAST_CONTRAST * odds_of(np.quantile(strengths, 0.25)):
                merit[n] = np.sum(members**2) * (np.median(members) > LINKED_STRENGTH)
    if np.count_nonzero(merit) > MOST_CANDIDATES:
        log.warning(
            "Maps recur in %d groups of datasets. The %d most widely held are followed; the rest "
            "are reported as individual.",
            np.count_nonzero(merit),
            MOST_CANDIDATES,
        )
    return [links[n] for n in np.argsort(-merit)[:MOST_CANDIDATES] if merit[n] > 0]
