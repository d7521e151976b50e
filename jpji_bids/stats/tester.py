"""One test at a time, with its permutations. The work comes as jobs, which may run on other machines."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import pandas as pd

from jpji_bids.parallel.threads import Job
from jpji_bids.stats import permutation, rearranging
from jpji_bids.stats.contrasts import TASK, Contrast
from jpji_bids.stats.linear import Fit, Model, fit
from jpji_bids.stats.maps import Maps, pieces_of, slices
from jpji_bids.stats.permutation import Enhancer, exceedance
from jpji_bids.stats.rearranging import Rearrangements, row_squares
from jpji_bids.stats.robust import as_z, robust_t, trust_in
from jpji_bids.stats.values import Question, Values, participant_values

TESTS_IN_A_JOB = 16


@dataclass(frozen=True)
class Test:
    question: Question
    values: np.ndarray  # the participants', NaN if left out; for a map, at its peak
    model: Model | None  # of those who are not left out; None if they cannot be compared
    score: float  # what is ranked among the tests of its kind
    p: float
    peak: int | None = None

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.values)


@dataclass(frozen=True)
class Outcome:
    test: Test
    nulls: list[np.ndarray]  # for each way of rearranging, the scores
    maps: dict[str, np.ndarray] = field(default_factory=dict)


def p_of(nulls: list[np.ndarray]) -> float:
    return max(float(exceedance(null, null[0])) for null in nulls)


@dataclass(frozen=True)
class Tester:
    """Every copy draws the same rearrangements from the seed, so those need not travel."""

    contrast: Contrast
    permutations: int
    seed: int
    enhance: Enhancer | None

    @cached_property
    def signs(self) -> np.ndarray:
        return rearranging.sign_flips(
            self.contrast.model, self.permutations, np.random.default_rng(self.seed)
        )

    def shuffles(self, model: Model) -> np.ndarray:
        return rearranging.shuffles(model, self.permutations, np.random.default_rng([self.seed, 1]))

    @cached_property
    def everybodys_shuffles(self) -> np.ndarray:
        return self.shuffles(self.contrast.model)

    def ways(self, model: Model, known: np.ndarray, scales: np.ndarray | None) -> list[Rearrangements]:
        """`model` is that of the `known` participants. Yes/no values have no `scales`."""
        signs = self.signs if known.all() else self.signs.compress(known, axis=1)
        if model.is_one_sample or (scales is not None and not rearranging.has_small_group(model)):
            return [Rearrangements(signs)]
        places = self.everybodys_shuffles if known.all() else self.shuffles(model)
        if scales is None:
            return [Rearrangements(np.ones_like(signs), places)]
        return [Rearrangements(signs), rearranging.scaled_shuffles(signs, places, scales[known])]

    def trust(self, spreads: np.ndarray) -> np.ndarray:
        """Shuffling at each person's scale would change the spreads, so small groups do without."""
        if rearranging.has_small_group(self.contrast.model):
            return np.ones(len(spreads), np.float32)
        return trust_in(spreads)

    def measure_jobs(
        self, measures: Iterable[Values], lengths: np.ndarray | None
    ) -> Iterator[Job[list[Outcome]]]:
        """What grows with a scan's length is adjusted for the participants' `lengths`."""
        plain = self.contrast.model
        for values in (participant_values(self.contrast, own) for own in measures if own.questions):
            if not values.questions:
                continue
            kind, pairs = values.kind, list(zip(values.questions, values.table.T, strict=True))
            model = plain.adjusting_for(lengths) if kind.grows_with_length and lengths is not None else plain
            table = pd.DataFrame(values.table)
            fitted = fit(plain, table.fillna(table.mean()).fillna(0).to_numpy())
            scales = None if kind.yes_or_no else rearranging.scales_of(plain, row_squares(fitted.residuals))
            spreads = fitted.lengths / np.sqrt(np.maximum(table.count().to_numpy(), 1))
            trust = self.trust(spreads) if kind.moderated else np.ones(len(pairs))
            for some in slices(len(pairs), TESTS_IN_A_JOB):
                yield partial(self.measure_tests, pairs[some], trust[some], model, scales)

    def measure_tests(
        self,
        pairs: Sequence[tuple[Question, np.ndarray]],
        trust: np.ndarray,
        whole: Model,
        scales: np.ndarray | None,
    ) -> list[Outcome]:
        plain = (self.measure_test(*pair, whole, scales) for pair in pairs)
        return [
            Outcome(replace(one.test, score=own * one.test.score), [own * null for null in one.nulls])
            for one, own in zip(plain, trust, strict=True)
        ]

    def measure_test(
        self, question: Question, values: np.ndarray, whole: Model, scales: np.ndarray | None
    ) -> Outcome:
        known, nulls = np.isfinite(values), [np.zeros(1 + self.permutations)]
        model = whole if known.all() else whole.of(known)
        if model is not self.contrast.model and not model.can_be_tested:
            return Outcome(Test(question, values, None, 0, 1), nulls)
        if (residuals := fit(model, values[known, None]).residuals).any():
            ways = self.ways(model, known, scales)
            nulls = [as_z(model, permutation.t_maps(model, own, residuals)[:, 0]) for own in ways]
        return Outcome(Test(question, values, model, nulls[0][0], p_of(nulls)), nulls)

    def map_tests(self, question: Question, maps: Maps, cores: int = 1) -> list[Outcome]:
        """The test of a source's map, whose values are the peak's; none for the task. `cores` serve TFCE."""
        if self.contrast.kind == TASK:
            return []
        model, weights, enhance, pieces = (
            self.contrast.model,
            self.contrast.weights,
            self.enhance,
            pieces_of(maps),
        )

        blank = np.ones(len(model.tested), bool)

        @lru_cache(1)  # most studies are one piece
        def fitted(start: int, stop: int) -> Fit:
            values = weights @ maps[:, start:stop]
            blank[values.any(axis=1)] = False
            return fit(model, values)

        def residuals() -> Iterator[np.ndarray]:
            return (fitted(piece.start, piece.stop).residuals for piece in pieces)

        parts, squares = [], np.zeros(len(model.tested))
        for own in (fitted(piece.start, piece.stop) for piece in pieces):
            parts.append((own.effect, own.lengths, robust_t(model, own.residuals.T)))
            squares += row_squares(own.residuals)
        effect, spreads, t = map(np.concatenate, zip(*parts, strict=True))
        ways = self.ways(model, np.ones(len(squares), bool), rearranging.scales_of(model, squares))
        if enhance:
            scores = enhance(t[None])[0]
            nulls = [permutation.largest_enhanced(model, way, residuals, enhance, cores) for way in ways]
        else:
            trust = self.trust(spreads)
            scores, trusts = trust * as_z(model, t), [trust[piece] for piece in pieces]
            nulls = [
                permutation.largest_score(model, way, zip(residuals(), trusts, strict=True), blank)
                for way in ways
            ]
        peak = int(scores.argmax())
        for null in nulls:
            null[0] = scores[peak]
        values = weights @ maps[:, peak : peak + 1][:, 0].astype(float)
        test = Test(question, values, model, scores[peak], p_of(nulls), peak)
        return [Outcome(test, nulls, {"effect": effect.astype(np.float32), "t": t, "score": scores})]
