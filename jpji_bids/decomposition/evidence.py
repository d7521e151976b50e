"""How strongly each dataset shows each shared source, and how sure its membership is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

# A strength is never taken to be more exact than this.
LEAST_SPREAD = 0.03


@dataclass(frozen=True)
class Evidence:
    templates: np.ndarray  # sources x voxels, unit variance: what a dataset is tested against
    strengths: np.ndarray  # datasets x sources, with the dataset left out of the template
    cuts: np.ndarray  # for each source, the least strength of a member

    def of(self, sources: np.ndarray) -> "Evidence":
        return Evidence(self.templates[sources], self.strengths[:, sources], self.cuts[sources])

    def confidences(self, strengths: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The chance that a strength measured again would reach the cut.

        The error is the spread of the fitted strengths on either side of the cut. Where `held`
        goes against the strength, as when a dataset has no room for a source, the answer is 0.5.
        """
        above = self.strengths >= self.cuts
        high, low = (
            np.sum(self.strengths * side, 0) / np.maximum(side.sum(0), 1) for side in (above, ~above)
        )
        spread = np.sqrt(np.mean((self.strengths - np.where(above, high, low)) ** 2, axis=0))
        chance = ndtr((strengths - self.cuts) / np.maximum(spread, LEAST_SPREAD))
        return np.where(held, np.maximum(chance, 0.5), np.minimum(chance, 0.5))
