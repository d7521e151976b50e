"""Who holds a source? Its strengths over the datasets form one population, or two."""

from dataclasses import dataclass

import numpy as np

# A source in this share of the datasets is common. A rarer one must prove its two populations.
NEARLY_ALL = 0.8
# Non-members are a population of their own if their mean is below this share of a member's strength.
APART = 0.65
# Non-members above this share of a member's strength are near misses, of which there may be few.
NEAR = 0.7
NEAR_MISSES = 0.25
# Strengths are never trusted to be more exact than this.
LEAST_SPREAD = 0.01


@dataclass(frozen=True)
class Split:
    cut: float  # the least strength of a member
    typical: float  # the members' median strength
    partial: bool  # whether the non-members are more than a few


def least_member_strength(typical: np.ndarray) -> np.ndarray:
    """Half of the typical strength, rising to three quarters where members are nearly alike."""
    return np.clip(1 - 4 * (1 - typical), 0.5 * typical, 0.75 * typical)


def least_typical_strength(members: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Maps resemble each other by chance, the more so when a few are picked from many."""
    return np.where(common, 0.3 + 0.35 / (members - 1) ** 0.5, 0.35 + 0.35 / (members - 1) ** 0.25)


def split(strengths: np.ndarray) -> Split | None:
    """The likeliest admissible cut between members and others; None if this is no shared source.

    All cuts are tried at once: entry i of each array has the i + 2 strongest datasets as members.
    """
    datasets = len(strengths)
    if datasets < 2:
        return None
    ranked = np.sort(strengths)[::-1]
    members = np.arange(2, datasets + 1)
    others = datasets - members
    weakest, best_other = ranked[1:], np.append(ranked[2:], -1)
    typical = (ranked[(members - 1) // 2] + ranked[members // 2]) / 2
    least = least_member_strength(typical)
    common = members >= NEARLY_ALL * datasets
    gain, other_mean = two_population_gain(ranked)

    too_weak = best_other < least
    apart = (gain > 0) & (other_mean < APART * typical) & (others >= max(4, 0.15 * datasets))
    near_misses = np.searchsorted(-ranked, -NEAR * typical) - members
    admissible = (
        (typical > least_typical_strength(members, common))
        & (weakest >= least)
        & (ranked[1] <= 1.5 * typical)  # or else the real members are fewer, and the rest only overlap
        & (too_weak | apart)
        & (common | (gain > 0) & (too_weak & (typical > 0.9) | (near_misses <= NEAR_MISSES * members)))
    )
    if not admissible.any():
        return None
    i = np.argmax(np.where(admissible, gain, -np.inf))
    cut = least[i] if too_weak[i] else (weakest[i] + best_other[i]) / 2
    return Split(float(cut), float(typical[i]), not common[i])


def two_population_gain(ranked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cut, the log-likelihood ratio of two Gaussians to one, and the mean below the cut.

    The ratio is for one dataset and includes the cost of its label, so one Gaussian gains nothing.
    """
    members = np.arange(2, len(ranked) + 1)
    others = np.maximum(len(ranked) - members, 1)
    above = np.cumsum(ranked)[1:]
    high, low, share = above / members, (ranked.sum() - above) / others, members / len(ranked)
    total = ranked.var() + LEAST_SPREAD**2
    within = total - share * (1 - share) * (high - low) ** 2
    labels = share * np.log(share) + (1 - share) * np.log(others / len(ranked))
    return np.log(total / within) / 2 + labels, low
