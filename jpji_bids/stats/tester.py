"""A contrast's tests, with their permutations. The work comes as jobs, which may run on other machines."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import special

from jpji_bids.parallel.threads import Job, slices
from jpji_bids.stats import patterns, permutation, rearranging
from jpji_bids.stats.design import TASK, Contrast
from jpji_bids.stats.linear import Fit, Model, as_z, fit, robust_t, variance_moderation
from jpji_bids.stats.patterns import Pattern, PatternModel
from jpji_bids.stats.permutation import Enhancer, exceedance
from jpji_bids.stats.rearranging import Rearrangements, row_squares
from jpji_bids.stats.repeated import for_own_baseline
from jpji_bids.stats.values import (
    Maps,
    MeasureKind,
    Question,
    Values,
    differences,
    testable_values,
    voxel_pieces,
)

TESTS_IN_A_JOB = 512
# A test whose own p is so large after so many rearrangements needs no more (Besag and Clifford, 1991).
FIRST_ROUND, LARGE_P = 500, 0.1


@dataclass(frozen=True)
class Test:
    """One test's values and its result."""

    question: Question
    observed: np.ndarray  # for each observation; for a map, at its peak; for a pattern, for each row
    values: np.ndarray  # for each of its model's rows, NaN if left out
    covariates: np.ndarray  # rows x what this test alone is adjusted for: the baseline, the scans' lengths
    model: Model | None = None  # of the rows that are not left out; None if they cannot be compared
    score: float = 0  # what is ranked among the tests of its kind
    p: float = np.nan
    peak: int | None = None

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.values)


@dataclass(frozen=True)
class Outcome:
    test: Test
    nulls: list[np.ndarray]  # for each way of rearranging: the largest scores of it and its like
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    pattern: Pattern | None = None


def _p_of(nulls: list[np.ndarray]) -> float:
    """The stricter permutation p. Each null begins with the observed score."""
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
        """Flips x rows of the wild bootstrap. The first changes nothing."""
        return rearranging.sign_flips(
            self.contrast.model, self.permutations, np.random.default_rng(self.seed)
        )

    def shuffles(self, model: Model) -> np.ndarray:
        return rearranging.shuffles(model, len(self.signs) - 1, np.random.default_rng([self.seed, 1]))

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

    def largest_score(
        self, model: Model, ways: Rearrangements, pieces: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """The few sign patterns of a small study recur beside the shuffles, and each is computed once."""
        count = rearranging.distinct_flips(self.contrast.model, self.permutations)
        distinct = ways[:count] if ways.places is None else ways
        return np.resize(permutation.largest_score(model, distinct, pieces), len(ways))

    def moderation(self, spreads: np.ndarray) -> np.ndarray:
        """Shuffling at each person's scale would change the spreads, so small groups do without."""
        if rearranging.has_small_group(self.contrast.model):
            return np.ones(len(spreads), np.float32)
        return variance_moderation(spreads)

    def untested(self, values: Values) -> list[Test]:
        """From the datasets' values to those of the model's rows."""
        contrast = self.contrast
        observed = differences(contrast.averages, values.table)
        rows = contrast.rows(observed)
        extra = [] if values.covariates is None else (contrast.weights @ values.covariates).T
        covariates = [np.broadcast_to(column[:, None], rows.shape) for column in extra]
        if contrast.baseline is not None:
            covariates.append(contrast.rows(differences(contrast.baseline, values.table)))
            rows = np.where(np.isnan(covariates[-1]), np.nan, rows)
        by_test = np.reshape(covariates, (len(covariates), *rows.shape)).T
        return [Test(*fields) for fields in zip(values.questions, observed.T, rows.T, by_test, strict=True)]

    def measure_jobs(self, measures: Iterable[Values]) -> Iterator[Job[list[Outcome]]]:
        """Batches of the tests of single values: everything but maps and patterns."""
        plain = self.contrast.model
        for measure in measures:
            if not (measure.kind.tested and measure.questions):
                continue
            values = testable_values(self.contrast, measure)
            if not values.questions:
                continue
            kind = values.kind
            model = plain
            tests = self.untested(values)
            if values.covariates is not None:
                model = plain.adjusting_for(self.contrast.weights @ values.covariates)
            table = np.ma.masked_invalid(np.transpose([test.values for test in tests]))
            fitted = fit(plain, np.where(table.mask, table.mean(axis=0).filled(0), table.data))
            scales = None if kind.yes_or_no else rearranging.scales_of(plain, row_squares(fitted.residuals))
            spreads = fitted.lengths / np.sqrt(np.maximum(table.count(axis=0), 1))
            moderation = self.moderation(spreads) if kind.moderated else np.ones(len(tests))
            for batch in slices(len(tests), TESTS_IN_A_JOB):
                yield partial(self.measure_tests, tests[batch], moderation[batch], model, scales)

    def measure_tests(
        self, tests: Sequence[Test], moderation: np.ndarray, whole: Model, scales: np.ndarray | None
    ) -> list[Outcome]:
        """Those that leave out the same people share their model and their rearrangements."""
        alike = defaultdict(list)
        outcomes: dict[int, Outcome] = {}
        for place, test in enumerate(tests):
            alike[test.known.tobytes()].append(place)
        for places in alike.values():
            found = self.of_same_people([tests[n] for n in places], moderation[places], whole, scales)
            outcomes.update(zip(places, found, strict=True))
        return [outcomes[place] for place in range(len(tests))]

    def of_same_people(
        self, tests: Sequence[Test], moderation: np.ndarray, whole: Model, scales: np.ndarray | None
    ) -> Iterator[Outcome]:
        """Fits the tests' values together, and ranks each robust z among its rearrangements."""
        known = tests[0].known
        nulls = [np.zeros(len(self.signs))]
        model = whole if known.all() else whole.of(known)
        if model is not self.contrast.model and not model.can_be_tested:
            yield from (Outcome(test, nulls) for test in tests)
            return
        values = np.transpose([test.values[known] for test in tests])
        if self.contrast.baseline is not None:
            baselines = np.transpose([test.covariates[known, -1] for test in tests])
            values = for_own_baseline(model, values, baselines)
        adjusted = [self.model_with_baseline(model, test) for test in tests]
        residuals = fit(model, values).residuals.astype(np.float32)
        residuals[:, [each is None for each in adjusted]] = 0
        scores = moderation * as_z(model, robust_t(model, residuals.T))
        p = np.ones(len(tests))
        if residuals.any():
            ways = self.ways(model, known, scales)
            nulls = [self.largest_score(model, way, [(residuals, moderation)]) for way in ways]
            for null in nulls:
                null[0] = scores.max()
            p = np.max([self.uncorrected_p(model, way, residuals) for way in ways], axis=0)
        for test, final, score, uncorrected in zip(tests, adjusted, scores, p, strict=True):
            yield Outcome(replace(test, model=final, score=score, p=uncorrected) if final else test, nulls)

    def uncorrected_p(self, model: Model, ways: Rearrangements, residuals: np.ndarray) -> np.ndarray:
        """The permutation p of each of participants x columns. It is exact if all sign patterns are tried."""

        def p_among(chosen: Rearrangements, columns: np.ndarray) -> np.ndarray:
            nulls = as_z(model, permutation.t_maps(model, chosen, columns))
            return np.array([_p_of([null]) for null in nulls.T])

        if len(ways) <= 2 * FIRST_ROUND or rearranging.distinct_flips(self.contrast.model, self.permutations):
            return p_among(ways, residuals)
        p = p_among(ways[:FIRST_ROUND], residuals)
        if (is_small := p < LARGE_P).any():
            p[is_small] = p_among(ways, residuals[:, is_small])
        return p

    def model_with_baseline(self, model: Model, test: Test) -> Model | None:
        """With the test's baseline values, unless those alone tell the groups apart."""
        if self.contrast.baseline is None:
            return model
        adjusted = model.adjusting_for(test.covariates[test.known, -1])
        return adjusted if adjusted.is_estimable else None

    @cached_property
    def pattern_model(self) -> PatternModel:
        return PatternModel(patterns.in_common_units(self.contrast.model))

    def pattern_tests(
        self, question: Question, maps: Mapping[MeasureKind, Maps], parts: Sequence[Values]
    ) -> list[Outcome]:
        """The test of a source's `maps` and its other `parts` together, in those who do not lack it."""
        contrast = self.contrast
        model = self.pattern_model
        if contrast.kind == TASK:
            return []
        sides = [contrast.weights.astype(np.float32)]
        if contrast.baseline is not None:
            before = contrast.baseline if contrast.combine is None else contrast.combine @ contrast.baseline
            sides.append(before.astype(np.float32))
        lacking = np.isnan(np.hstack([np.empty((sides[0].shape[1], 0)), *(part.table for part in parts)]))
        known = sum(map(abs, sides)) @ (lacking.all(axis=1) & lacking.any(axis=1)) == 0
        if not known.all():
            model = PatternModel(model.model.of(known))

        def products(tables: Iterable[np.ndarray]) -> np.ndarray:
            return patterns.gram_matrix(
                model.model, ([side[known] @ table for side in sides] for table in tables)
            )

        pattern = None
        if model.model.can_be_tested:
            weighted = [(products([part.table]), part.kind.pattern_weight) for part in parts]
            for kind, table in maps.items():
                pieces = (table[:, piece] for piece in voxel_pieces(table))
                weighted.append((products(pieces), kind.pattern_weight))
            pattern = model.test(weighted, self.signs if known.all() else self.signs[:, known])
        if pattern is None:
            unknown = np.full(len(known), np.nan)
            test = Test(question, unknown, unknown, np.empty((len(known), 0)))
            return [Outcome(test, [np.zeros(len(self.signs))])]
        projections = np.full((len(known), pattern.projections.shape[1]), np.nan)
        projections[known] = pattern.projections
        return [self.pattern_outcome(question, Pattern(pattern.null, projections))]

    def pattern_outcome(self, question: Question, pattern: Pattern) -> Outcome:
        """A small group's flips have too short a tail, so its z must also pass the normal distribution."""
        scores = patterns.scores_of(self.contrast.model, pattern.projections)
        known = np.isfinite(scores)
        nulls = [pattern.null]
        model = self.contrast.model if known.all() else self.contrast.model.of(known)
        if rearranging.has_small_group(model):
            normal = special.ndtri(np.arange(0.5, len(pattern.null) - 1) / (len(pattern.null) - 1))
            rng = np.random.default_rng([self.seed, 3, *question.sources])
            nulls.append(np.append(pattern.null[0], rng.permutation(normal)))
        test = Test(
            question, scores, scores, np.empty((len(scores), 0)), model, pattern.null[0], _p_of(nulls)
        )
        return Outcome(test, nulls, pattern=pattern)

    def map_tests(self, question: Question, maps: Maps, cores: int = 1) -> list[Outcome]:
        """The test of a source's map, whose values are the peak's; none for the task. `cores` serve TFCE."""
        if self.contrast.kind == TASK:
            return []
        model = self.contrast.model
        pieces = voxel_pieces(maps)

        @lru_cache(1)  # most studies are one piece
        def fitted(start: int, stop: int) -> Fit:
            piece = maps[:, start:stop]
            values = self.contrast.weights @ piece
            if self.contrast.baseline is not None:
                baselines = self.contrast.rows(self.contrast.baseline @ piece).astype(np.float32)
                values = for_own_baseline(model, values, baselines)
            return fit(model, values)

        def residuals() -> Iterator[np.ndarray]:
            return (fitted(piece.start, piece.stop).residuals for piece in pieces)

        parts = []
        squares = np.zeros(len(model.tested))
        for part in (fitted(piece.start, piece.stop) for piece in pieces):
            parts.append((part.effect, part.lengths, robust_t(model, part.residuals.T)))
            squares += row_squares(part.residuals)
        effect, spreads, t = map(np.concatenate, zip(*parts, strict=True))
        ways = self.ways(model, np.ones(len(squares), bool), rearranging.scales_of(model, squares))
        if self.enhance:
            scores = self.enhance(t[None])[0]
            computed = slice(1 + rearranging.computed_count(len(self.signs) - 1))
            nulls = []
            for way in ways:
                null = permutation.largest_enhanced(model, way[computed], residuals, self.enhance, cores)
                rng = np.random.default_rng([self.seed, 2, *question.sources])
                nulls.append(rearranging.with_pareto_tail(null, len(self.signs), rng))
        else:
            moderation = self.moderation(spreads)
            scores = moderation * as_z(model, t)
            by_piece = [moderation[piece] for piece in pieces]
            nulls = [self.largest_score(model, way, zip(residuals(), by_piece, strict=True)) for way in ways]
        peak = int(scores.argmax())
        for null in nulls:
            null[0] = scores[peak]
        (test,) = self.untested(Values(question.kind, [question], maps[:, peak : peak + 1]))
        test = replace(
            test, model=self.model_with_baseline(model, test), score=scores[peak], p=_p_of(nulls), peak=peak
        )
        return [Outcome(test, nulls, {"effect": effect.astype(np.float32), "t": t, "score": scores})]
