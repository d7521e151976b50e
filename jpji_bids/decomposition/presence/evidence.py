"""How strongly each dataset shows each shared source, and what follows from that."""

from dataclasses import dataclass, replace

import numpy as np

from jpji_bids.decomposition.presence.decoys import decoy_share
from jpji_bids.decomposition.presence.model import Presence, fit_presence
from jpji_bids.decomposition.projections import Templates, clarity, strengths_of
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.parallel.pool import Pool

# A scan that has no signal in this share of a map could be made to lack it by that alone.
MOST_UNSEEN = 0.2


@dataclass(frozen=True)
class Evidence:
    templates: np.ndarray  # sources x voxels, unit variance: what a dataset is tested against
    decoys: np.ndarray
    strengths: np.ndarray  # datasets x sources, with the dataset left out of the template
    presence: Presence

    def of(self, sources: np.ndarray) -> "Evidence":
        presence = self.presence.of(sources)
        return Evidence(self.templates[sources], self.decoys, self.strengths[:, sources], presence)

    def of_new_dataset(self, dataset: PrincipalComponents) -> tuple[np.ndarray, np.ndarray]:
        """Its strengths, and the confidences that it holds the sources."""
        no_part = np.zeros(1)
        strengths = strengths_of(dataset, no_part, self.templates)
        share = decoy_share(dataset, no_part, self.decoys)
        return strengths, self.presence.of_new_dataset(strengths, clarity(dataset), share)


def weigh(pool: Pool, templates: Templates, decoys: Templates) -> Evidence:
    """Measures every dataset against the templates and decoys, and fits the model of who holds what."""
    strengths = np.array(pool.map(strengths_of, templates.weights, templates=templates.maps))
    shares = np.array(pool.map(decoy_share, decoys.weights, decoys=decoys.maps))
    presence = fit_presence(strengths, np.array(pool.map(clarity)), shares)
    return Evidence(templates.maps, decoys.maps, strengths, presence)


def allowing_for_blindness(evidence: Evidence, pool: Pool) -> Evidence:
    """A scan cannot lack a source that lies where it has no signal."""
    blind = np.array(pool.map(unseen_shares, maps=evidence.templates)) > MOST_UNSEEN
    confidences = np.maximum(evidence.presence.confidences, 0.5 * blind)
    return replace(evidence, presence=replace(evidence.presence, confidences=confidences))


def unseen_shares(dataset: PrincipalComponents, maps: np.ndarray) -> np.ndarray:
    """The share of each unit-variance map that lies in the dataset's blind voxels."""
    if dataset.blind is None:
        return np.zeros(len(maps))
    return np.sum(maps[:, dataset.blind] ** 2, axis=1, dtype=float) / maps.shape[1]
