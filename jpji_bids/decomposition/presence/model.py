"""The probability that a dataset holds a source, from the strengths of all datasets.

A strength r has odds of about r² / (1 - r²). But for a scatter, these are modelled as

    lacks:  background x the source's lower level
    holds:  the same, plus quality x the step to its upper level

A dataset's background is measured on decoys, and its quality on all the sources together. A source's two
levels, its scatter and its share of holders are unknown, so Bayes' rule weighs all combinations on a grid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, softmax

# What the others hold makes no answer surer than this. The rest must come from the dataset itself.
SURE_FROM_OTHERS = 0.9
BEFOREHAND = 0.75  # the chance of holding a source, before any data

# Unrelated maps share this much variance (r = 0.3), and versions of one map differ by as much. It is
# added to both ends of the scale, so that differences within them count for little.
FAINT = 0.1
# In smooth noise, the smoothest map has 2^1.5 times the variance of a decoy.
SMOOTHEST = 3.0
# Decoys suggest more only if the order is so low that they hold sources.
MOST_CHANCE = 0.5
# The upper level is at least this many times the lower one. It was set on real scans: with half of it,
# ordinary differences between people leave a tenth of the answers undecided.
LEAST_CONTRAST = 2.5
# A lower level beyond chance is doubted anew for every so many who would lack the source. Or else, in a
# large study, the slightest misfit would make everybody lack a joint source.
LACKERS = 15
# The share of those who lack a source that have another one that is faintly like it.
LOOKALIKES = 0.02
# One error in ten is three times as wide as the rest, and none is narrower than the least. These are
# Tukey's (1960) contaminated normal. Wider tails explain away the absences from a rare source.
OUTLIERS, WIDER, LEAST_ERROR = 0.1, 3.0, 0.1
# How far the logarithm of a dataset's quality is expected to be from that of its clarity.
QUALITY_DOUBT = 0.5

# The grid.
LOWER = np.geomspace(FAINT, 1 + FAINT, 11) - FAINT
SCATTERS = np.array([0.15, 0.28, 0.5, 0.9])
LOG_QUALITIES = np.linspace(-8, 3, 111)
UPPER_LEVELS, SHARES = 20, 8
DATASETS_AT_ONCE = 64  # their grids stay in the processor's cache

# If each dataset holds the source, and if it lacks it: datasets x SCATTERS x upper levels x LOWER.
Likelihoods = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Footing:
    """How well each dataset can show a source. Both measures are about 1 for the median dataset."""

    log_quality: np.ndarray
    doubt: np.ndarray  # the variance of the former
    background: np.ndarray


@dataclass(frozen=True)
class Belief:
    """About one source."""

    upper: np.ndarray  # the possible upper levels
    shares: np.ndarray  # the possible shares of holders; the last is 1
    log_weights: np.ndarray  # shares x SCATTERS x upper x LOWER

    def likeliest(self, count: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        flat = self.log_weights.ravel()
        best = np.argpartition(-flat, count)[:count]
        return softmax(flat[best]), np.unravel_index(best, self.log_weights.shape)


@dataclass(frozen=True)
class Presence:
    """The model of a study."""

    confidences: np.ndarray  # datasets x sources
    footing: Footing
    beliefs: list[Belief]
    clarity: float  # the median dataset's
    decoy_share: float  # likewise

    def of(self, sources: np.ndarray) -> "Presence":
        return replace(
            self, confidences=self.confidences[:, sources], beliefs=[self.beliefs[s] for s in sources]
        )

    def undecided_on(self, sources: np.ndarray) -> "Presence":
        """The model takes it that somebody holds each source. These are marked as shown by nobody."""
        return replace(self, confidences=np.where(sources, BEFOREHAND, self.confidences))

    def of_new_source(self, strengths: np.ndarray, votes: np.ndarray | None = None) -> np.ndarray:
        """`votes` is how much each dataset counts towards what is believed of the source; by default 1."""
        odds = odds_of(strengths)
        return weigh_source(odds, self.footing, prior(odds, self.footing, self.decoy_share), votes)[1]

    def of_new_dataset(self, strengths: np.ndarray, clarity: float, decoy_share: float) -> np.ndarray:
        odds = odds_of(strengths)[None]
        first = first_footing(np.array([clarity]), np.array([decoy_share]), self.clarity, self.decoy_share)
        footing, pairs = refined(first, odds, self.beliefs), zip(odds.T, self.beliefs, strict=True)
        return np.ravel([weigh_source(source, footing, belief)[1] for source, belief in pairs])


def fit_presence(
    strengths: np.ndarray, clarities: np.ndarray, decoy_shares: np.ndarray, sound: np.ndarray | None = None
) -> Presence:
    """The sources are estimated, then the datasets' quality, and then the sources again.

    `strengths` is datasets x sources.

    Quality is learnt from the sources that are marked as `sound`, since a poor scan imitates noise well.
    """
    odds = odds_of(strengths)
    chosen = np.arange(odds.shape[1]) if sound is None else np.flatnonzero(sound)
    clarity, decoy_share = float(np.median(clarities)), float(np.median(decoy_shares))
    first = first_footing(clarities, decoy_shares, clarity, decoy_share)
    footing = refined(
        first, odds[:, chosen], [learn(source, first, decoy_share) for source in odds.T[chosen]]
    )
    weighed = [weigh_source(source, footing, prior(source, footing, decoy_share)) for source in odds.T]
    beliefs, confidences = [belief for belief, _ in weighed], [each for _, each in weighed]
    return Presence(np.reshape(confidences, odds.T.shape).T, footing, beliefs, clarity, decoy_share)


def odds_of(strengths: np.ndarray) -> np.ndarray:
    """What a dataset explains of a template, over what it does not."""
    return strengths**2 / (1 - strengths**2 + FAINT)


def chance_share(decoy_share: float) -> float:
    """How much of a map a dataset may reproduce without holding it."""
    return min(FAINT + SMOOTHEST * decoy_share, MOST_CHANCE)


def bell(errors: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """Two Gaussians, and a trace of a tail that never rounds to zero. As float32."""
    squares, variance = np.square(errors, dtype=np.float32), np.asarray(variance, np.float32)
    total = 1e-5 / (1 + squares)
    for share, width in ((1 - OUTLIERS, 1), (OUTLIERS, WIDER)):
        precision = 1 / (width**2 * variance + LEAST_ERROR**2)
        total = total + np.exp(np.maximum(-0.5 * squares * precision, -50)) * np.sqrt(share**2 * precision)
    return total


def densities(
    odds: np.ndarray, lower: np.ndarray, step: np.ndarray, scatter: np.ndarray, doubt: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Of the odds if the source is held and if it is not, but for a constant. The arguments broadcast."""
    spread, observed = np.asarray(scatter**2 + doubt, np.float32), (odds + FAINT).astype(np.float32)

    def density(level: np.ndarray) -> np.ndarray:
        level = level.astype(np.float32)
        return bell(np.log(observed / (level + FAINT)), spread * (level / (level + FAINT)) ** 2)

    return density(lower + np.maximum(step, 0)), density(lower)


def likelihoods(odds: np.ndarray, footing: Footing, upper: np.ndarray) -> list[Likelihoods]:
    """Of each dataset's odds for one source, given its possible `upper` levels; by batch of datasets."""
    raised = np.triu(np.exp(-0.5 * ((LOWER - LOWER[:, None]) / FAINT) ** 2))
    lookalikes = (raised / raised.sum(axis=1, keepdims=True)).T.astype(np.float32)
    by_dataset = np.array([odds, np.exp(footing.log_quality), footing.doubt, footing.background])
    batches = []
    for start in range(0, len(odds), DATASETS_AT_ONCE):
        some, quality, doubt, background = by_dataset[:, start : start + DATASETS_AT_ONCE, None, None, None]
        step = quality * (upper[:, None] - LOWER)
        held, lacked = densities(some, background * LOWER, step, SCATTERS[:, None, None], doubt)
        batches.append((held, (1 - LOOKALIKES) * lacked + LOOKALIKES * lacked @ lookalikes))
    return batches


def prior(odds: np.ndarray, footing: Footing, decoy_share: float) -> Belief:
    """Beforehand, a source is as likely to be in everybody as not, and its lower level is within chance."""
    levels = np.log(odds + FAINT / 2) - np.maximum(footing.log_quality, -1)  # poor ones say little
    upper = np.exp(np.linspace(np.quantile(levels, 0.2) - 0.3, levels.max() + 0.1, UPPER_LEVELS))
    shares = np.append(expit(np.linspace(-1, 1, SHARES) * np.log(len(odds))), 1)
    unlikely = 0.5 * (LOWER / chance_share(decoy_share)) ** 2
    lower = (upper[:, None] >= LEAST_CONTRAST * LOWER) * np.exp(-unlikely)
    lower = lower / lower.sum(axis=1, keepdims=True)
    weights = np.multiply.outer(np.append(np.ones(SHARES), SHARES), len(SCATTERS) * [lower])
    repeats = np.maximum((1 - shares[:, None, None, None]) * len(odds) / LACKERS - 1, 0)
    return Belief(upper, shares, np.log(weights + 1e-300) - repeats * unlikely)


def updated(belief: Belief, batches: list[Likelihoods], votes: np.ndarray | None = None) -> Belief:
    """By Bayes' rule. `votes` is how much each dataset counts; by default 1."""
    log_weights = belief.log_weights.reshape(len(belief.shares), -1).copy()
    for number, (held, lacked) in enumerate(batches):
        start = number * DATASETS_AT_ONCE
        counts = (np.ones(len(held)) if votes is None else votes[start : start + len(held)]).astype(
            np.float32
        )
        ratios = (lacked / held).reshape(len(held), -1)
        log_weights += counts @ np.log(held).reshape(ratios.shape)
        for row, share in enumerate(belief.shares[:-1].tolist()):  # the last share is 1, and adds nothing
            log_weights[row] += counts @ np.log(ratios + share / (1 - share)) + counts.sum() * np.log(
                1 - share
            )
    return replace(belief, log_weights=(log_weights - log_weights.max()).reshape(belief.log_weights.shape))


def learn(odds: np.ndarray, footing: Footing, decoy_share: float) -> Belief:
    """What to believe of a source, from each dataset's odds for it."""
    belief = prior(odds, footing, decoy_share)
    return updated(belief, likelihoods(odds, footing, belief.upper))


def weigh_source(
    odds: np.ndarray, footing: Footing, before: Belief, votes: np.ndarray | None = None
) -> tuple[Belief, np.ndarray]:
    """The belief after these datasets' odds for a source, and the probability that each of them holds it."""
    batches = likelihoods(odds, footing, before.upper)
    belief = updated(before, batches, votes)
    weights, (share, scatter, upper, lower) = belief.likeliest(512)
    pairs = ((held[:, scatter, upper, lower], lacked[:, scatter, 0, lower]) for held, lacked in batches)
    return belief, np.concatenate([confidences_of(*pair, belief.shares[share], weights) for pair in pairs])


def confidences_of(
    held: np.ndarray, lacked: np.ndarray, shares: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """From datasets x hypotheses of likelihoods, and each hypothesis's share of holders and weight."""
    mixed = shares * held + (1 - shares) * lacked  # dividing by it is as if the dataset had not been seen
    held, lacked = held / mixed, lacked / mixed
    overall = np.log(held @ (weights * shares) + 1e-300) - np.log(lacked @ (weights * (1 - shares)) + 1e-300)
    alone, most = np.log((held @ weights) / (lacked @ weights)), logit(SURE_FROM_OTHERS)
    return expit(np.clip(overall, np.minimum(alone, 0) - most, np.maximum(alone, 0) + most))


def first_footing(
    clarities: np.ndarray, decoy_shares: np.ndarray, clarity: float, decoy_share: float
) -> Footing:
    """Relative to a study's median `clarity` and `decoy_share`."""
    background = (decoy_shares + FAINT / 10) / (decoy_share + FAINT / 10)
    return Footing(np.log(clarities / clarity), np.full(len(clarities), QUALITY_DOUBT**2), background)


def refined(first: Footing, odds: np.ndarray, beliefs: list[Belief]) -> Footing:
    """By all of a dataset's odds. One that shows nothing is more likely poor than lacking in everything."""
    log_weights = np.log(bell(LOG_QUALITIES - first.log_quality[:, None], QUALITY_DOUBT**2))
    for source, belief in zip(odds.T, beliefs, strict=True):
        weights, (share, scatter, upper, lower) = belief.likeliest(8)
        step = np.exp(LOG_QUALITIES)[:, None] * (belief.upper[upper] - LOWER[lower])
        levels = first.background[:, None, None] * LOWER[lower]
        held, lacked = densities(source[:, None, None], levels, step, SCATTERS[scatter], 0)
        shares = np.minimum(belief.shares[share], belief.shares[-2])
        log_weights += np.log((shares * held + (1 - shares) * lacked) @ weights)
    weights = softmax(log_weights, axis=1)
    mean = weights @ LOG_QUALITIES
    return Footing(mean, np.maximum(weights @ LOG_QUALITIES**2 - mean**2, 0), first.background)
