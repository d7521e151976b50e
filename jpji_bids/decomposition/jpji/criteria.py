"""Which templates are sources, and different ones."""

import numpy as np

from jpji_bids.decomposition.presence.model import (
    FAINT,
    LEAST_CONTRAST,
    SMOOTHEST,
    Presence,
    chance_share,
    odds_of,
)

# Two people's unrelated sources can match with odds this far above faint (r = 0.65).
# The more people, the less they do. It was
# set on simulations: less invents a source, and more loses one of two people.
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


def are_plain(
    strengths: np.ndarray, repeating: np.ndarray, best_share: float, decoy_share: float
) -> np.ndarray:
    """Which sources single scans show. `strengths` is datasets x sources; `best_share` is the stack's first.

    Either the average dataset reproduces the source beyond smooth noise, or the clearest quarter of them
    show it nearly as well as they show the `repeating` sources. Noise lies far below those, where networks
    taper off. They are no yardstick if nothing at all is beyond chance, since smooth noise can repeat.
    """
    shown = odds_of(np.quantile(strengths, 0.75, axis=0))
    has_yardstick = repeating.any() and best_share > chance_share(decoy_share)
    usual = np.mean(shown[repeating]) if has_yardstick else np.inf
    beyond_noise = np.mean(strengths**2, axis=0) > FAINT + SMOOTHEST * decoy_share
    return beyond_noise | (LEAST_CONTRAST * shown > usual)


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
