"""Simulated multi-subject fMRI with known sources, and the paper's scores of a decomposition.

The names in `__all__` are public, and docs/simulation.md describes them.
"""

from jpji_bids.simulation.scores import Scores, score
from jpji_bids.simulation.study import Design, Study, simulate

__all__ = ["Design", "Scores", "Study", "score", "simulate"]
