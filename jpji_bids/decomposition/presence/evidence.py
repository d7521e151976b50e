"""What each dataset shows of each template: its strength, and the background that it is judged against.

A source can be lost in two ways. If it is taken out, the scan's volumes can no longer draw its map. If it is
disconnected, its parts stay as loud as before, but no longer move together. Strength falls in both.
"""

from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.presence.model import PresenceModel, fit_presence, odds_of, strengths_from
from jpji_bids.decomposition.projections import (
    Templates,
    leading_snr,
    projection,
    ridge_shrinkage,
    sum_templates,
    weighted,
)
from jpji_bids.decomposition.reduction import PrincipalComponents, skew_signs
from jpji_bids.parallel.pool import Pool

DECOYS = 8
CORE_Z = 1.0  # a source's core is where its map exceeds this
# Networks differ between healthy people, so strength falls only below this share of the usual coherence.
ENOUGH_COHERENCE = 0.5
# A scan that has no signal in this share of a map could be made to lack it by that alone.
MOST_UNSEEN = 0.2


@dataclass(frozen=True)
class Evidence:
    """Of K datasets and S sources."""

    templates: np.ndarray  # S x voxels, of unit variance: what a dataset is tested against
    decoys: np.ndarray  # DECOYS x voxels
    usual_coherence: np.ndarray  # S, among the holders
    strengths: np.ndarray  # K x S
    presence: PresenceModel

    def of(self, sources: np.ndarray) -> "Evidence":
        return Evidence(
            self.templates[sources],
            self.decoys,
            self.usual_coherence[sources],
            self.strengths[:, sources],
            self.presence.of(sources),
        )


@dataclass(frozen=True)
class Decoys:
    """Templates that nobody holds."""

    maps: np.ndarray  # DECOYS x voxels
    shares: np.ndarray  # for each dataset, the mean share of them that it reproduces


@dataclass(frozen=True)
class Projections:
    """Templates as the datasets see them. The lists have a templates x components array for each dataset."""

    whole: list[np.ndarray]  # each template on the dataset's components
    personal: list[np.ndarray]  # likewise, the part of it that came from the dataset's person
    weights: list[np.ndarray]  # what the dataset gave to it
    shrinkage: list[np.ndarray]  # of each component
    people: np.ndarray  # each dataset's, numbered from 0

    def mixed(self, mixtures: np.ndarray) -> "Projections":
        """Its rows are weights on the templates, and give unit variance."""
        lists = self.whole, self.personal, self.weights
        whole, personal, weights = ([mixtures @ rows for rows in arrays] for arrays in lists)
        return Projections(whole, personal, weights, self.shrinkage, self.people)

    def reproduced(self) -> np.ndarray:
        """Datasets x templates: the leave-one-out correlation of each template with its ridge fit.

        The fit is by the dataset's volumes, and its person is left out of the template with all their
        datasets.
        """
        explained = np.empty((len(self.whole), len(self.whole[0])))
        variance_left = np.ones((self.people.max() + 1, len(self.whole[0])))
        for k, (whole, personal) in enumerate(zip(self.whole, self.personal, strict=True)):
            explained[k] = (whole - personal) ** 2 @ self.shrinkage[k]
            variance_left[self.people[k]] += np.sum(self.weights[k] * (personal - 2 * whole), axis=1)
        return np.sqrt(np.minimum(explained / np.maximum(variance_left[self.people], 1e-4), 1))


def project_templates(pool: Pool, people: np.ndarray, templates: Templates) -> Projections:
    """Each dataset's projections of the templates, and of its person's part in them."""
    personal = list(templates.weights)
    for person in np.flatnonzero(np.bincount(people) > 1):
        numbers = np.flatnonzero(people == person).tolist()
        if any(personal[k].any() for k in numbers):
            datasets = pool.subset(numbers)
            part = datasets.sum(weighted, [personal[k] for k in numbers])
            for k, projected in zip(numbers, datasets.map(projection, templates=part), strict=True):
                personal[k] = projected
    whole = pool.map(projection, templates=templates.maps)
    return Projections(whole, personal, templates.weights, pool.map(ridge_shrinkage), people)


def outside_templates(pool: Pool, maps: np.ndarray) -> Templates:
    """Maps to which none of the datasets gave anything."""
    return Templates(maps, [np.zeros((len(maps), len(shrinkage))) for shrinkage in pool.map(ridge_shrinkage)])


def measure_strengths(
    pool: Pool, maps: np.ndarray, reproduced: np.ndarray, usual_coherence: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The datasets x templates strengths, and each template's usual coherence, unless that is given.

    The odds of what a dataset `reproduced` shrink as far as its coherence falls short of `ENOUGH_COHERENCE`.
    A standard error is added to both, so that a shortfall within chance counts for nothing.
    """
    odds = odds_of(reproduced)
    cores = np.maximum(maps * skew_signs(maps)[:, None] - CORE_Z, 0)
    coherences, errors = np.swapaxes(pool.map(coherence, cores=cores), 0, 1)
    coherences = np.maximum(coherences, 0)
    if usual_coherence is None:
        usual_coherence = np.average(coherences, axis=0, weights=odds**2 + 1e-12)
    connected = np.minimum((coherences + errors) / (ENOUGH_COHERENCE * usual_coherence + errors), 1)
    return strengths_from(odds * connected), usual_coherence


def coherence(dataset: PrincipalComponents, cores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean correlation between different columns of each core, and its standard error if there is none.

    `cores` is sources x voxels of weights. The global signal is put back first: without it, columns that
    follow nothing would share its negative, and seem to move together.
    """
    stored = len(dataset.maps)
    mixing = dataset.mixing
    variances = dataset.variances[:stored]
    global_signal = dataset.global_signal
    linear = (2 * global_signal @ mixing).astype(np.float32)
    quadratic = variances.astype(np.float32)
    squares = np.einsum("c,cv,cv->v", quadratic, dataset.maps, dataset.maps) + linear @ dataset.maps
    squares += global_signal @ global_signal
    scaled = cores / np.sqrt(np.maximum(squares + dataset.variances[stored:].sum(), 1e-30), dtype=np.float32)
    courses = mixing @ (dataset.maps @ scaled.T) + np.outer(global_signal, scaled.sum(axis=1))
    between = np.sum(courses**2, axis=0) - scaled**2 @ squares
    within = np.sum(cores**2, axis=1, dtype=float)
    pairs = np.maximum(cores.sum(axis=1, dtype=float) ** 2 - within, 1e-3 * within + 1e-12)
    return between / pairs, np.sqrt(2 / dataset.rank) * (within + 1e-12) / pairs


def group_order(pool: Pool) -> int:
    """That of the better datasets, so that poor ones take nothing away."""
    return int(np.quantile(pool.orders, 0.75))


def decoys_of(pool: Pool, earlier: np.ndarray | None = None) -> Decoys:
    """Random mixtures of the datasets' noise, or else an `earlier` study's.

    A dataset matches them by chance alone, and that is much if the mask is small or the data are smooth.
    """
    if earlier is None:
        decoys = sum_templates(
            pool, pool.map(_noise_weights, np.maximum(pool.orders, group_order(pool)).tolist())
        )
    else:
        decoys = outside_templates(pool, earlier)
    reproduced = project_templates(pool, np.arange(len(pool.orders)), decoys).reproduced()
    return Decoys(decoys.maps, np.mean(reproduced**2, axis=1))


def _noise_weights(dataset: PrincipalComponents, order: int) -> np.ndarray:
    """DECOYS x components: random weights on the components beyond the model order."""
    weights = np.random.default_rng(0).standard_normal((len(dataset.maps), DECOYS))
    weights[:order] = 0
    return weights.T


def where_seen(pool: Pool, maps: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """The datasets x maps `strengths`, with NaN where a dataset has too little signal to judge a map."""
    return np.where(pool.map(_unseen, maps=maps), np.nan, strengths)


def _unseen(dataset: PrincipalComponents, maps: np.ndarray) -> np.ndarray:
    """Which of the unit-variance maps lie too much where the dataset has no signal."""
    return np.zeros(len(maps), bool) if dataset.blind is None else lie_in(maps, dataset.blind)


def lie_in(maps: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each of the unit-variance maps x voxels, whether over `MOST_UNSEEN` of it is in these columns."""
    return np.sum(maps[:, columns] ** 2, axis=1, dtype=float) / maps.shape[1] > MOST_UNSEEN


def fit_evidence(pool: Pool, people: np.ndarray, templates: Templates, is_real: np.ndarray) -> Evidence:
    """Measures the leave-one-out strengths, and fits the model of who holds the templates.

    Nobody gets an answer on a template that is not known to be real.
    """
    decoys = decoys_of(pool)
    reproduced = project_templates(pool, people, templates).reproduced()
    strengths, usual_coherence = measure_strengths(pool, templates.maps, reproduced)
    seen = where_seen(pool, templates.maps, strengths)
    snrs = np.array(pool.map(leading_snr))
    presence = fit_presence(seen, snrs, decoys.shares, people, np.where(is_real, 0, np.inf))
    return Evidence(templates.maps, decoys.maps, usual_coherence, strengths, presence)
