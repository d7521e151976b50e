"""The probability that a dataset holds a source, from the strengths of all datasets.

A strength r has odds of about r² / (1 - r²). But for a scatter, these are modelled as

    lacks:  background x the source's lower level
    holds:  the same, plus quality x the step to its upper level

A dataset's background is measured on decoys, and its quality on all the sources together. A source's two
levels, its scatter and its share of holders are unknown, so Bayes' rule weighs all combinations on a grid.
Each person has one vote on them, and a strength of NaN is missing data.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, softmax

from jpji_bids.parallel.threads import with_progress

# What the others hold makes no answer surer than this. The rest must come from the dataset itself.
SURE_FROM_OTHERS = 0.9
PRIOR_HOLDING = 0.75  # the chance of holding a source, before any data

# Unrelated maps share this much variance (r = 0.3), and versions of one map differ by as much. It is
# added to both ends of the scale, so that differences within them count for little.
FAINT = 0.1
# Two people's unrelated sources can match with odds this far above faint (r = 0.65), and more people's
# less. It was set on simulations: less invents a source, and more loses one of two people.
COINCIDENCE = 0.6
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
# How far the logarithm of a dataset's quality is expected to be from that of its leading component's SNR.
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
class DatasetQuality:
    """How well each dataset can show a source. Quality and background are about 1 for the median dataset."""

    log_quality: np.ndarray
    doubt: np.ndarray  # the variance of the former
    background: np.ndarray


@dataclass(frozen=True)
class SourcePosterior:
    """One source's levels, scatter and share of holders, on a grid."""

    upper: np.ndarray  # the possible upper levels
    shares: np.ndarray  # the possible shares of holders; the last is 1
    log_weights: np.ndarray  # shares x SCATTERS x upper x LOWER
    is_shown: bool = True  # beyond chance. If not, the model has no answer for anybody.

    def likeliest(self, count: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The probabilities of the likeliest cells of the grid, and their indices."""
        flat = self.log_weights.ravel()
        best = np.argpartition(-flat, count)[:count]
        return softmax(flat[best]), np.unravel_index(best, self.log_weights.shape)


@dataclass(frozen=True)
class PresenceModel:
    """A study's mixture model, and the posterior probability that each dataset holds each source."""

    confidences: np.ndarray  # datasets x sources
    quality: DatasetQuality
    posteriors: list[SourcePosterior]
    people: np.ndarray  # each dataset's, numbered from 0
    snr: float  # of the median dataset's leading component
    decoy_share: float  # the median dataset's

    def of(self, sources: np.ndarray) -> "PresenceModel":
        posteriors = [self.posteriors[source] for source in sources]
        return replace(self, confidences=self.confidences[:, sources], posteriors=posteriors)

    def of_source(self, strengths: np.ndarray, least_odds: float = 0) -> tuple[SourcePosterior, np.ndarray]:
        """From each dataset's strength for one source, its posterior and each dataset's confidence.

        The source is shown if two people hold it more alike than unrelated sources could be, and beyond the
        `least_odds`.
        """
        odds = odds_of(strengths)
        votes = 1 / np.bincount(self.people)[self.people]
        prior = _prior(odds, self, votes.sum())
        posterior, confidences = _posterior_and_confidences(
            odds, self.quality, prior, votes, self.decoy_share
        )
        held = (confidences > 0.5) & ~np.isnan(odds)
        holders = len(np.unique(self.people[held]))
        coincidence = FAINT + COINCIDENCE * self.snr / (1 + self.snr) / np.sqrt(max(holders - 1, 1))
        levels = odds[held] / np.exp(self.quality.log_quality[held])
        if holders >= min(2, len(odds)) and np.median(levels) > max(coincidence, least_odds):
            return posterior, confidences
        return replace(posterior, is_shown=False), np.full(len(odds), PRIOR_HOLDING)

    def with_sources(self, strengths: np.ndarray, least_odds: np.ndarray | float = 0) -> "PresenceModel":
        """The model of these datasets x sources, at the datasets' present quality."""
        least = np.broadcast_to(least_odds, strengths.shape[1])
        sources = with_progress("Judged source", zip(strengths.T, least, strict=True), len(least))
        fits = [self.of_source(*source) for source in sources]
        confidences = np.reshape([confidences for _, confidences in fits], strengths.T.shape).T
        return replace(self, confidences=confidences, posteriors=[posterior for posterior, _ in fits])

    def of_newcomers(
        self, strengths: np.ndarray, snrs: np.ndarray, decoy_shares: np.ndarray
    ) -> "PresenceModel":
        """Each new dataset is judged alone, so its answers do not depend on who comes with it."""
        odds = odds_of(strengths)
        first = _prior_quality(snrs, decoy_shares, self.snr, self.decoy_share)
        quality = _posterior_quality(first, odds, self.posteriors)
        confidences = np.full(odds.shape, PRIOR_HOLDING)
        for k, source in np.ndindex(odds.shape):
            if self.posteriors[source].is_shown:
                alone = DatasetQuality(*(values[[k]] for values in vars(quality).values()))
                _, confidences[[k], source] = _posterior_and_confidences(
                    odds[[k], source], alone, self.posteriors[source], np.ones(1), self.decoy_share
                )
        return replace(self, confidences=confidences, quality=quality, people=np.arange(len(odds)))


def fit_presence(
    strengths: np.ndarray,
    snrs: np.ndarray,
    decoy_shares: np.ndarray,
    people: np.ndarray | None = None,
    least_odds: np.ndarray | float = 0,
) -> PresenceModel:
    """The sources are estimated, then the datasets' quality, and then the sources again.

    `strengths` is datasets x sources. `least_odds` goes by source, and the others by dataset.
    """
    people = np.arange(len(strengths)) if people is None else people
    snr = float(np.median(snrs))
    decoy_share = float(np.median(decoy_shares))
    first = _prior_quality(snrs, decoy_shares, snr, decoy_share)
    rough = PresenceModel(np.empty(0), first, [], people, snr, decoy_share).with_sources(
        strengths, least_odds
    )
    quality = _posterior_quality(first, odds_of(strengths), rough.posteriors)
    return replace(rough, quality=quality).with_sources(strengths, least_odds)


def number_people(participants: np.ndarray) -> np.ndarray:
    """Numbers each dataset's person from 0. In a study of one person, the datasets vouch for each other."""
    people = np.unique(participants, return_inverse=True)[1]
    return people if people.any() else np.arange(len(people))


def odds_of(strengths: np.ndarray) -> np.ndarray:
    """What a dataset explains of a template, over what it does not."""
    return strengths**2 / (1 - strengths**2 + FAINT)


def strengths_from(odds: np.ndarray) -> np.ndarray:
    """The inverse of `odds_of`."""
    return np.sqrt(odds * (1 + FAINT) / (1 + odds))


def chance_share(decoy_share: float) -> float:
    """How much of a map a dataset may reproduce without holding it."""
    return min(FAINT + SMOOTHEST * decoy_share, MOST_CHANCE)


def _contaminated_normal_pdf(errors: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """Two Gaussians, and a trace of a tail that never rounds to zero. As float32."""
    squares = np.square(errors, dtype=np.float32)
    variance = np.asarray(variance, np.float32)
    total = 1e-5 / (1 + squares)
    for share, width in ((1 - OUTLIERS, 1), (OUTLIERS, WIDER)):
        precision = 1 / (width**2 * variance + LEAST_ERROR**2)
        total = total + np.exp(np.maximum(-0.5 * squares * precision, -50)) * np.sqrt(share**2 * precision)
    return total


def _densities(
    odds: np.ndarray, lower: np.ndarray, step: np.ndarray, scatter: np.ndarray, doubt: np.ndarray | float
) -> Likelihoods:
    """Of the odds if the source is held and if it is not, but for a constant. The arguments broadcast."""
    spread = np.asarray(scatter**2 + doubt, np.float32)
    observed = (odds + FAINT).astype(np.float32)

    def density(level: np.ndarray) -> np.ndarray:
        level = level.astype(np.float32)
        errors = np.log(observed / (level + FAINT))
        values = _contaminated_normal_pdf(errors, spread * (level / (level + FAINT)) ** 2)
        values[np.isnan(odds).ravel()] = 1
        return values

    return density(lower + np.maximum(step, 0)), density(lower)


def _likelihoods(odds: np.ndarray, quality: DatasetQuality, upper: np.ndarray) -> list[Likelihoods]:
    """Of each dataset's odds for one source, given its possible `upper` levels; by batch of datasets."""
    raised = np.triu(np.exp(-0.5 * ((LOWER - LOWER[:, None]) / FAINT) ** 2))
    lookalikes = (raised / raised.sum(axis=1, keepdims=True)).T.astype(np.float32)
    by_dataset = np.array([odds, np.exp(quality.log_quality), quality.doubt, quality.background])
    batches = []
    for start in range(0, len(odds), DATASETS_AT_ONCE):
        observed, gain, doubt, background = by_dataset[:, start : start + DATASETS_AT_ONCE, None, None, None]
        step = gain * (upper[:, None] - LOWER)
        held, lacked = _densities(observed, background * LOWER, step, SCATTERS[:, None, None], doubt)
        batches.append((held, (1 - LOOKALIKES) * lacked + LOOKALIKES * lacked @ lookalikes))
    return batches


def _prior(odds: np.ndarray, study: PresenceModel, people: float) -> SourcePosterior:
    """Beforehand, a source is as likely to be in everybody as not, and its lower level is within chance."""
    levels = np.log(np.nan_to_num(odds) + FAINT / 2)
    levels -= np.maximum(study.quality.log_quality, -1)  # poor datasets say little
    upper = np.exp(np.linspace(np.quantile(levels, 0.2) - 0.3, levels.max() + 0.1, UPPER_LEVELS))
    shares = np.append(expit(np.linspace(-1, 1, SHARES) * np.log(people)), 1)
    unlikely = 0.5 * (LOWER / chance_share(study.decoy_share)) ** 2
    lower = (upper[:, None] >= LEAST_CONTRAST * LOWER) * np.exp(-unlikely)
    lower = lower / lower.sum(axis=1, keepdims=True)
    weights = np.multiply.outer(np.append(np.ones(SHARES), SHARES), len(SCATTERS) * [lower])
    repeats = np.maximum((1 - shares[:, None, None, None]) * people / LACKERS - 1, 0)
    return SourcePosterior(upper, shares, np.log(weights + 1e-300) - repeats * unlikely)


def _updated(prior: SourcePosterior, batches: list[Likelihoods], votes: np.ndarray) -> SourcePosterior:
    """The posterior on the grid, by Bayes' rule. `votes` is how much each dataset counts."""
    log_weights = prior.log_weights.reshape(len(prior.shares), -1).copy()
    for number, (held, lacked) in enumerate(batches):
        counts = votes[number * DATASETS_AT_ONCE :][: len(held)].astype(np.float32)
        ratios = (lacked / held).reshape(len(held), -1)
        log_weights += counts @ np.log(held).reshape(ratios.shape)
        for row, share in enumerate(prior.shares[:-1].tolist()):  # the last share is 1, and adds nothing
            log_weights[row] += counts @ np.log(ratios + share / (1 - share))
            log_weights[row] += counts.sum() * np.log(1 - share)
    return replace(prior, log_weights=(log_weights - log_weights.max()).reshape(prior.log_weights.shape))


def _posterior_and_confidences(
    odds: np.ndarray, quality: DatasetQuality, prior: SourcePosterior, votes: np.ndarray, decoy_share: float
) -> tuple[SourcePosterior, np.ndarray]:
    """The posterior after these datasets' odds for a source, and the probability that each holds it.

    A sure answer needs evidence from the dataset itself, and odds that a decoy has too are none for holding.
    """
    batches = _likelihoods(odds, quality, prior.upper)
    posterior = _updated(prior, batches, votes)
    weights, (share, scatter, upper, lower) = posterior.likeliest(512)
    pairs = ((held[:, scatter, upper, lower], lacked[:, scatter, 0, lower]) for held, lacked in batches)
    overall, alone = np.hstack([_log_odds(*pair, prior.shares[share], weights) for pair in pairs])
    beyond_decoys = odds > quality.background * odds_of(np.sqrt(decoy_share))
    least = np.minimum(alone, 0)
    most = np.maximum(alone, 0) * beyond_decoys
    return posterior, expit(np.clip(overall, least - logit(SURE_FROM_OTHERS), most + logit(SURE_FROM_OTHERS)))


def _log_odds(held: np.ndarray, lacked: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The leave-one-out log odds of holding, 2 x datasets: with what the others hold, and alone.

    The likelihoods are datasets x hypotheses, and each hypothesis has a share of holders and a weight.
    """
    mixed = shares * held + (1 - shares) * lacked  # dividing by it is as if the dataset had not been seen
    held = held / mixed
    lacked = lacked / mixed
    overall = np.log(held @ (weights * shares) + 1e-300) - np.log(lacked @ (weights * (1 - shares)) + 1e-300)
    return np.array([overall, np.log((held @ weights) / (lacked @ weights))])


def _prior_quality(
    snrs: np.ndarray, decoy_shares: np.ndarray, snr: float, decoy_share: float
) -> DatasetQuality:
    """Relative to a study's median `snr` and `decoy_share`."""
    background = (decoy_shares + FAINT / 10) / (decoy_share + FAINT / 10)
    return DatasetQuality(np.log(snrs / snr), np.full(len(snrs), QUALITY_DOUBT**2), background)


def _posterior_quality(
    first: DatasetQuality, odds: np.ndarray, posteriors: list[SourcePosterior]
) -> DatasetQuality:
    """Each dataset's posterior quality, from its row of the datasets x sources `odds`.

    One that shows nothing is more likely poor than lacking in everything.
    """
    log_weights = np.log(
        _contaminated_normal_pdf(LOG_QUALITIES - first.log_quality[:, None], QUALITY_DOUBT**2)
    )
    for source, posterior in zip(odds.T, posteriors, strict=True):
        if not posterior.is_shown:  # a poor scan imitates noise well
            continue
        weights, (share, scatter, upper, lower) = posterior.likeliest(8)
        step = np.exp(LOG_QUALITIES)[:, None] * (posterior.upper[upper] - LOWER[lower])
        levels = first.background[:, None, None] * LOWER[lower]
        held, lacked = _densities(source[:, None, None], levels, step, SCATTERS[scatter], 0)
        shares = np.minimum(posterior.shares[share], posterior.shares[-2])
        log_weights += np.log((shares * held + (1 - shares) * lacked) @ weights)
    weights = softmax(log_weights, axis=1)
    mean = weights @ LOG_QUALITIES
    return DatasetQuality(mean, np.maximum(weights @ LOG_QUALITIES**2 - mean**2, 0), first.background)
