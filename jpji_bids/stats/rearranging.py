"""Ways to rearrange the residuals of the model without the tested regressor.

They change sign at random, a block at a time (a wild bootstrap), so everybody keeps their own variance.
A few people's signs have too few patterns for the far tail, which makes that too lenient. For a small group
the residuals are therefore also shuffled, at each person's own scale, and the stricter result counts.
Yes/no values are only shuffled: they are not symmetric, and groups with equal shares have equal variances.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from jpji_bids.stats.linear import Model

# Of the tested regressor. One of 16 people in two equal groups has more.
LARGE_SHARE = 0.06
ENOUGH_SIGNS = 25  # people of equal shares. Among so many, an outlying score does not make a small group.
LEAST_SCALE = 0.1


@dataclass(frozen=True)
class Rearrangements:
    """Both are rearrangements x participants: each gets the value from their place, times their factor."""

    factors: np.ndarray
    places: np.ndarray | None = None  # None if everybody stays

    def __len__(self) -> int:
        return len(self.factors)

    def __getitem__(self, chosen: Any) -> "Rearrangements":
        return Rearrangements(self.factors[chosen], None if self.places is None else self.places[chosen])

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        """Each rearrangement of its own row of values."""
        return self.factors * (rows if self.places is None else np.take_along_axis(rows, self.places, axis=1))

    def of_all(self, rows: np.ndarray) -> np.ndarray:
        """Rows x rearrangements x participants."""
        return np.multiply(
            self.factors, rows[:, None] if self.places is None else rows[:, self.places], order="C"
        )

    def undone(self, weights: np.ndarray) -> np.ndarray:
        """From ... x rearrangements x participants of weights on the rearranged values, to the real ones."""
        if self.places is None:
            return weights
        undone = np.empty_like(weights)
        undone[..., np.arange(len(self))[:, None], self.places] = weights
        return undone


def has_small_group(model: Model) -> bool:
    """Signs alone are exact for one sample, and for differences within blocks."""
    sums = model.block_sums(model.tested_basis.T)
    shares = np.sum(sums**2, axis=0) / np.bincount(model.block_numbers)
    effective_size = 1 / max(shares @ shares, 1e-12)
    return bool(shares.max() > LARGE_SHARE and effective_size < ENOUGH_SIGNS) and not model.is_one_sample


def row_squares(residuals: np.ndarray) -> np.ndarray:
    """Each participant's sum of squares, of participants x columns."""
    return np.einsum("pc,pc->p", residuals, residuals)


def scales_of(model: Model, squares: np.ndarray) -> np.ndarray:
    """Each participant's, from their `row_squares`. A block has one, which keeps its members alike."""
    blocks = model.block_numbers
    squares = (np.bincount(blocks, squares) / np.bincount(blocks))[blocks]
    return np.sqrt(np.maximum(squares, LEAST_SCALE**2 * squares.mean()) + 1e-20).astype(np.float32)


def scaled_shuffles(signs: np.ndarray, places: np.ndarray, scales: np.ndarray) -> Rearrangements:
    """Each person gets another's residual, at their own scale and with a random sign."""
    return Rearrangements(signs * scales / scales[places], places)


def stricter(nulls: list[np.ndarray]) -> np.ndarray:
    """The first null, with each of its quantiles raised to the highest of all."""
    raised = np.empty_like(nulls[0])
    raised[np.argsort(nulls[0])] = np.sort(nulls, axis=1).max(axis=0)
    return raised


def distinct_flips(model: Model, count: int) -> int | None:
    """How many sign patterns there are, if at most twice the `count` asked for. Opposite ones are one."""
    patterns = 2 ** int(model.block_numbers.max())
    return patterns if patterns <= 2 * count else None


def sign_flips(model: Model, count: int, rng: np.random.Generator) -> np.ndarray:
    """About (1 + count) x participants. The first changes nothing.

    Few people get every pattern equally often: once, or as often as the shuffles beside them need.
    """
    if patterns := distinct_flips(model, count):
        numbers = np.append(0, 1 + np.random.default_rng(0).permutation(patterns - 1))
        numbers = np.tile(numbers, 1 if model.is_one_sample else -(-(1 + count) // patterns))
        return (1 - 2 * (numbers[:, None] >> model.block_numbers & 1)).astype(np.int8)
    signs = np.empty((1 + count, model.block_numbers.max() + 1), np.int8)
    for batch in np.array_split(signs, 1 + signs.size // 2**20):  # a draw takes eight times its memory
        batch[:] = rng.choice(np.array([-1, 1], np.int8), batch.shape)
    signs[0] = 1
    return signs.take(model.block_numbers, axis=1)


def shuffles(model: Model, count: int, rng: np.random.Generator) -> np.ndarray:
    """(1 + count) x participants, of places; the first changes nothing.

    Blocks of equal size change places, and so do the members of each (Winkler et al., 2015).
    """
    blocks = model.block_numbers
    numbers = np.arange(len(blocks), dtype=np.min_scalar_type(len(blocks)))
    sizes = np.bincount(blocks)[blocks]
    orders = np.tile(numbers, (1 + count, 1))
    for size in np.unique(sizes):
        people = numbers[sizes == size]
        places = people[np.argsort(blocks[people], kind="stable")].reshape(-1, size)
        moved = places[rng.permuted(np.tile(numbers[: len(places)], (count, 1)), axis=1)]
        orders[1:, places] = rng.permuted(moved, axis=2) if size > 1 else moved
    return orders


FEWEST_COMPUTED = 500
COMPUTED_SHARE = 0.2
PARETO_TAIL = 0.2  # of the computed scores


def computed_count(permutations: int) -> int:
    """TFCE is slow, so only so many rearrangements are enhanced, and a fitted tail stands for the rest."""
    return min(permutations, max(FEWEST_COMPUTED, round(COMPUTED_SHARE * permutations)))


def with_pareto_tail(null: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """The `null`, whose first score is the observed one, filled up to `length` with quantiles of the others.

    Their tail is a generalised Pareto distribution (Winkler et al., 2016). They come in a random order, so
    they are independent of the other tests, which errs on the strict side. So does the tail's shape, which is
    by moments but never shorter than the exponential's.
    """
    if len(null) == length:
        return null
    scores = null[1:]
    shares = (rng.permutation(length - len(null)) + 0.5) / (length - len(null))
    drawn = np.quantile(scores, shares)
    start = np.quantile(scores, 1 - PARETO_TAIL)
    beyond = scores[scores > start] - start
    in_tail = shares > 1 - PARETO_TAIL
    if len(beyond) > 1 and beyond.var() > 0:
        shape = max(0, (1 - beyond.mean() ** 2 / beyond.var()) / 2)
        drawn[in_tail] = scipy.stats.genpareto.isf(
            (1 - shares[in_tail]) / PARETO_TAIL, shape, start, beyond.mean() * (1 - shape)
        )
    return np.concatenate([null, drawn.astype(null.dtype)])
