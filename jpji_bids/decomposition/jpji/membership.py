"""Who holds a source? Its strengths over the datasets form one population, or two.

Every cut through the ranked strengths is tried at once, so the arrays here have one entry for each cut.
"""

from dataclasses import dataclass

import numpy as np

# A source in this share of the datasets is common. A rarer one must prove its two populations.
NEARLY_ALL = 0.8
# Non-members are a population apart if their mean is below this share of the typical strength,
APART = 0.62
# and two populations are more likely than one by this log ratio.
LEAST_GAIN = 2.0
# Non-members above this share of the typical strength are near misses. They fill the gap if they
# number more than a quarter of the members.
NEAR = 0.7
# A candidate whose others are on average below this share gets one sweep to sharpen its template.
HOPEFUL = 0.72
# A source with this typical strength is beyond doubt.
CLEAR = 0.85
LEAST_SPREAD = 0.01


@dataclass(frozen=True)
class Split:
    cut: float  # the least strength of a member
    typical: float  # the members' median strength
    partial: bool  # whether the non-members are more than a few


class Cuts:
    """The ways to call the two or more strongest datasets members."""

    def __init__(self, strengths: np.ndarray) -> None:
        self.ranked = np.sort(strengths)[::-1]
        self.datasets = len(strengths)
        self.members = np.arange(2, self.datasets + 1)
        self.others = self.datasets - self.members
        self.common = self.members >= NEARLY_ALL * self.datasets
        self.weakest, self.best_other = self.ranked[1:], np.append(self.ranked[2:], -1)
        self.typical = self.ranked[self.members // 2]
        self.least = least_member_strength(self.typical)
        self.gain, self.other_mean = two_population_gain(self.ranked)

    def admissible(self) -> np.ndarray:
        """The members are strong and alike, and the others are too weak or a population apart."""
        strong = self.typical > least_typical_strength(self.members, self.common)
        alike = (self.weakest >= self.least) & (self.ranked[1] <= 1.5 * self.typical)
        too_weak = self.best_other < self.least
        several = self.others >= max(4, 0.15 * self.datasets)
        apart = several & (self.gain > LEAST_GAIN) & (self.other_mean < APART * self.typical)
        near_misses = np.searchsorted(-self.ranked, -NEAR * self.typical) - self.members
        gap = (self.gain > 0) & ((near_misses <= self.members / 4) | too_weak & (self.typical > CLEAR))
        return strong & alike & (too_weak | apart) & (self.common | gap)

    def hopeful(self) -> np.ndarray:
        """A sizeable group stands out, though not yet by enough."""
        sizeable = (self.members >= max(4, 0.1 * self.datasets)) & (self.members <= 2 * self.others)
        strong = self.typical > 0.9 * least_typical_strength(self.members, self.common)
        return sizeable & strong & (self.weakest >= self.least) & (self.other_mean < HOPEFUL * self.typical)

    def likeliest(self, allowed: np.ndarray) -> Split | None:
        if not allowed.any():
            return None
        i = np.argmax(np.where(allowed, self.gain, -np.inf))
        too_weak = self.best_other[i] < self.least[i]
        cut = self.least[i] if too_weak else (self.weakest[i] + self.best_other[i]) / 2
        return Split(float(cut), float(self.typical[i]), not self.common[i])


def split(strengths: np.ndarray, rough: bool = False) -> Split | None:
    """The cut between members and others; None if this is no shared source.

    A `rough` template, which no sweep has sharpened yet, gets the benefit of the doubt.
    """
    if len(strengths) < 2:
        return None
    cuts = Cuts(strengths)
    found = cuts.likeliest(cuts.admissible())
    if not rough or (found and (found.partial or found.typical > CLEAR)):
        return found
    return cuts.likeliest(cuts.hopeful()) or found


def least_member_strength(typical: np.ndarray) -> np.ndarray:
    """Half of the typical strength, rising to three quarters where members are nearly alike."""
    return np.clip(1 - 4 * (1 - typical), 0.5 * typical, 0.75 * typical)


def least_typical_strength(members: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Different sources resemble each other somewhat, the more so when a few are picked from many."""
    return np.where(common, 0.3 + 0.35 / (members - 1) ** 0.5, 0.25 + 0.45 / (members - 1) ** 0.25)


def two_population_gain(ranked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood ratio of two Gaussians to one, and the mean strength below the cut.

    The ratio includes the cost of the labels, so that cutting one Gaussian in two gains nothing.
    """
    members = np.arange(2, len(ranked) + 1)
    others = np.maximum(len(ranked) - members, 1)
    above = np.cumsum(ranked)[1:]
    high, low, share = above / members, (ranked.sum() - above) / others, members / len(ranked)
    total = ranked.var() + LEAST_SPREAD**2
    within = total - share * (1 - share) * (high - low) ** 2
    labels = share * np.log(share) + (1 - share) * np.log(others / len(ranked))
    return len(ranked) * (np.log(total / within) / 2 + labels), low
