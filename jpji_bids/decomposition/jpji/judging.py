"""Which templates are sources, and different ones."""

import numpy as np

from jpji_bids.decomposition.presence import FAINT, LEAST_CONTRAST, Presence, chance_share, odds_of

# Two people's unrelated sources can match with odds this far above faint (r = 0.65).
# The more people, the less they do.
COINCIDENCE = 0.6
# A template can have picked up a source only if this share of its holders hold that.
TOGETHER = 0.2


def is_shared(strengths: np.ndarray, held: np.ndarray, study: Presence) -> bool:
    """Do two or more datasets hold the source, more alike than unrelated sources could be?"""
    if held.sum() < 2:
        return False
    level = np.median((odds_of(strengths) / np.exp(study.footing.log_quality))[held])
    attainable = study.clarity / (1 + study.clarity)
    return bool(level > FAINT + attainable * COINCIDENCE / np.sqrt(held.sum() - 1))


def are_plain(strengths: np.ndarray, repeating: np.ndarray, study: Presence) -> np.ndarray:
    """Which sources the clearest quarter of the datasets show plainly. `strengths` is datasets x sources.

    That is either beyond what smooth noise gives, or about as well as the sources that are `repeating`.
    """
    shown = np.quantile(strengths, 0.75, axis=0)
    usual = np.median(odds_of(shown[repeating])) if repeating.any() else np.inf
    return (shown**2 > chance_share(study.decoy_share)) | (LEAST_CONTRAST * odds_of(shown) > usual)


def gap(strengths: np.ndarray, held: np.ndarray) -> float:
    """How much more of a template its holders reproduce than the others do."""
    return float(np.median(strengths[held] ** 2) - np.mean(strengths[~held] ** 2))


def held_together(held: np.ndarray) -> np.ndarray:
    """Entry i, j: the share of the holders of source i that hold source j."""
    counts = held.T.astype(float) @ held
    return counts / np.maximum(np.diag(counts), 1)[:, None]


def new_part(correlation: np.ndarray, source: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, float]:
    """What the others do not explain of a source, at unit variance, and its share of the source.

    All are weights on the templates.
    """
    new = source - np.linalg.lstsq(others @ correlation @ others.T, others @ correlation @ source)[0] @ others
    variance = new @ correlation @ new
    return new / np.sqrt(max(variance, 1e-12)), variance
