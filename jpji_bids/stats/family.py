"""The family of a contrast's tests: their collection, the family-wise correction, and their table."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jpji_bids.stats import patterns, rearranging
from jpji_bids.stats.design import Contrast
from jpji_bids.stats.linear import Model, effect_estimates, effective_freedom, false_discoveries, t_or_f
from jpji_bids.stats.permutation import Enhancer, exceedance
from jpji_bids.stats.tester import Outcome, Test, Tester
from jpji_bids.stats.values import MeasureKind, Question

# By kind of contrast: the most that the shares who hold a source can differ by.
LARGEST_DIFFERENCE = {"groups": 1.0, "conditions": 1.0, "interaction": 2.0}
ESTIMATES = ("effect", "effect_low", "effect_high", "statistic")
LEAST_FREEDOM = 1.9  # a group of two has less


class Family:
    """Corrects over all of a contrast's tests, from each kind's `largest` score in each rearrangement.

    Across kinds the smallest p counts (Westfall and Young), since the largest of many voxels would
    otherwise drown the tests of single numbers.

    Any difference at all makes the whole brain's null hypothesis false. So once that `gate` is rejected, its
    share of the error rate can go to the sources' patterns (closed testing). These then need to be corrected
    only for the sources in which nothing differs, whose `null_share` is estimated.
    """

    def __init__(
        self, largest: Mapping[MeasureKind, np.ndarray], gate_score: float = 0, null_share: float = 1
    ) -> None:
        self.largest = largest
        self.gate_score = gate_score
        self.null_share = null_share
        self.shares = {kind: kind.share for kind in largest}
        self.gate = next((kind for kind in largest if kind.passes_share_to), None)
        self.later_shares = {
            kind: kind.share
            + (self.gate.share if self.gate and kind.name == self.gate.passes_share_to else 0)
            for kind in largest
            if kind != self.gate
        }
        self.smallest_p, self.later_smallest_p = map(self._smallest_p, (self.shares, self.later_shares))

    def _smallest_p(self, shares: Mapping[MeasureKind, float]) -> np.ndarray:
        """In each rearrangement, over the kinds."""
        each = [exceedance(self.largest[kind], self.largest[kind]) / share for kind, share in shares.items()]
        return np.min(each, axis=0)

    def corrected_p(self, kind: MeasureKind, observed: np.ndarray) -> np.ndarray:
        """The family-wise p of `observed` scores of one kind, by the minimum p over the kinds."""
        within_kind = exceedance(self.largest[kind], observed)

        def reached(smallest: np.ndarray, p: np.ndarray) -> np.ndarray:
            return np.searchsorted(np.sort(smallest), p * (1 + 1e-9), side="right") / len(smallest)

        first = reached(self.smallest_p, within_kind / kind.share)
        if self.gate is None or kind == self.gate:
            return np.maximum(first, within_kind)
        gate_p = self.corrected_p(self.gate, np.array(self.gate_score))
        if kind.name == self.gate.passes_share_to:
            later = reached(self.later_smallest_p, within_kind * self.null_share / self.later_shares[kind])
            return np.minimum(np.maximum(first, within_kind), np.maximum(gate_p, later))
        later = reached(self.later_smallest_p, within_kind / self.later_shares[kind])
        return np.maximum(np.maximum(np.minimum(first, gate_p), later), within_kind)


def _null_share_of(p: np.ndarray) -> float:
    """Storey's estimate of the share of true null hypotheses, from how many p are above a half."""
    return min(1.0, 2 * (1 + np.sum(p > 0.5)) / max(len(p), 1))


class ContrastTests:
    """It collects what its `tester` finds, here or on other machines, and corrects over all of it."""

    def __init__(
        self, contrast: Contrast, permutations: int, seed: int, enhance: Enhancer | None = None
    ) -> None:
        self.contrast = contrast
        self.tester = Tester(contrast, permutations, seed, enhance)
        self.tests: list[Test] = []
        self.nulls: dict[MeasureKind, list[np.ndarray]] = {}  # the largest scores, in each way
        self.maps: dict[Question, dict[str, np.ndarray]] = {}
        self.patterns: list[patterns.Pattern] = []

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """A test that needs no shuffles counts in their null with its flips."""
        for outcome in outcomes:
            question = outcome.test.question
            nulls = outcome.nulls
            self.tests.append(outcome.test)
            known = self.nulls.get(question.kind, [nulls[0], nulls[-1]])
            self.nulls[question.kind] = [np.maximum(known[0], nulls[0]), np.maximum(known[1], nulls[-1])]
            if outcome.maps:
                self.maps[question] = outcome.maps
            if outcome.pattern:
                self.patterns.append(outcome.pattern)

    def add_whole_brain(self, kind: MeasureKind) -> None:
        """Once the sources' patterns are there. A single source is no more than its own pattern."""
        if len(self.patterns) > 1:
            self.add([self.tester.pattern_outcome(Question(kind, None), patterns.whole_brain(self.patterns))])
        self.patterns = []

    def family(self) -> Family:
        p = np.array([test.p for test in self.tests if test.question.kind.is_sum and test.question.sources])
        largest = {kind: rearranging.stricter(nulls) for kind, nulls in self.nulls.items()}
        gate_score = next((test.score for test in self.tests if test.question.kind.passes_share_to), 0)
        return Family(largest, gate_score, _null_share_of(p[np.isfinite(p)]))

    def statistic_maps(self, alpha: float) -> dict[str, dict[int, np.ndarray]]:
        """By source: `effect`, `statistic`, the corrected `p` and `logp`, and what passes `fwe` and `fdr`."""
        maps: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
        family = self.family()
        model = self.contrast.model
        for question, found in self.maps.items():
            (source,) = question.sources
            statistic = t_or_f(model, found["t"])
            p = family.corrected_p(question.kind, found["score"]).astype(np.float32)
            maps["effect"][source] = found["effect"]
            maps["statistic"][source] = statistic
            maps["p"][source] = p
            maps["logp"][source] = 0 - np.log10(p)
            maps["fwe"][source] = statistic * (p <= np.float32(alpha))
            maps["fdr"][source] = statistic * false_discoveries(model, statistic, alpha)
            if self.tester.enhance:
                maps["tfce"][source] = np.sign(statistic) * found["score"]
        return maps

    def smallest_p(self) -> float:
        """The corrected p of the most extreme rearrangement. Few participants allow few distinct ones."""
        family = self.family()
        return min(float(family.corrected_p(kind, null.max())) for kind, null in family.largest.items())

    def corrected_p(self) -> np.ndarray:
        """In the order of `tests`."""
        family = self.family()
        p = np.ones(len(self.tests))
        kinds = np.array([test.question.test for test in self.tests])
        scores = np.array([test.score for test in self.tests])
        for kind in self.nulls:
            p[kinds == kind.name] = family.corrected_p(kind, scores[kinds == kind.name])
        return np.fmax(p, [test.p for test in self.tests])

    @cached_property
    def unadjusted(self) -> Model:
        """The model without its covariates."""
        return self.contrast.model_without(self.contrast.covariates)

    def estimates_of(self, tests: Sequence[Test]) -> pd.DataFrame:
        """The effects, effect sizes and intervals of tests that share their model, kind and people."""
        contrast = self.contrast
        first = tests[0]
        kind = first.question.kind
        model = first.model
        if model is None:
            return pd.DataFrame({"statistic": np.full(len(tests), np.nan)})
        values = np.transpose([test.values[first.known] for test in tests])
        found = effect_estimates(model, values, contrast.unit, out_of_sample=kind.is_sum)
        if kind.is_sum:
            return found.assign(statistic=[test.score for test in tests])
        plain = found
        if (contrast.covariates or first.covariates.size) and found["effect_size"].notna().any():
            plain = effect_estimates(self.unadjusted.of(first.known), values, contrast.unit)
        found["effect_size_unadjusted"] = plain["effect_size"].where(found["effect_size"].notna())
        if not first.known.all() and effective_freedom(model) < LEAST_FREEDOM:
            # Nearly a whole group lacks the source, and an interval would be too wide to say anything.
            return found.drop(columns=found.filter(regex="_(low|high)$").columns)
        if kind.yes_or_no and not contrast.amounts and model.tested.shape[1] == 1:
            # An effect that is adjusted for covariates can itself go beyond the limit.
            limit = np.maximum(LARGEST_DIFFERENCE.get(contrast.kind, np.inf), found["effect"].abs())
            for end in ("effect_low", "effect_high"):
                found[end] = found[end].clip(-limit, limit)
        return found

    def count_people(self, test: Test) -> int:
        if test.question.kind.is_sum:  # its values are the rows'
            return self.contrast.count_people(np.zeros(len(self.contrast.observations)), test.values)
        return self.contrast.count_people(test.observed, test.values)

    def table(self) -> pd.DataFrame:
        """The index is the row's place in `tests`."""
        rows = [
            test.question.as_row() | {"n_participants": self.count_people(test), "p": test.p}
            for test in self.tests
        ]
        table = pd.DataFrame(rows).astype({"source": "Int64", "other_source": "Int64"})
        table = table.join(_by_model(self.tests, self.estimates_of))
        table["p_corrected"] = self.corrected_p()
        table["p_corrected"] = table["p_corrected"].where(table["p"].notna())  # it could not be tested
        keys = table["test"] == "map", table["other_source"].notna(), table["source"].fillna(-1)
        return table.iloc[np.lexsort(keys)]


def refitted(contrast: Contrast, tests: Sequence[Test], model: Model, rows: np.ndarray) -> list[dict]:
    """Each test's estimates in another `model` of the contrast's rows, of which only these `rows` are used.

    The p is that of the t or F distribution, as the interval is, and is not corrected.
    """

    def estimates_of(alike: Sequence[Test]) -> pd.DataFrame:
        first = alike[0]
        used = rows & first.known
        refit = model.of(used).adjusting_for(first.covariates[used])
        found = pd.DataFrame(index=range(len(alike)))
        if refit.can_be_tested:
            values = np.transpose([test.values[used] for test in alike])
            found = effect_estimates(refit, values, out_of_sample=first.question.kind.is_sum)
        return found.assign(n_participants=len(set(contrast.row_people[used]) - {None}))

    table = _by_model(tests, estimates_of).rename(columns={"parametric_p": "p"})
    return table.reindex(columns=[*ESTIMATES, "p", "n_participants"]).to_dict("records")


def _by_model(tests: Sequence[Test], estimate: Callable[[Sequence[Test]], pd.DataFrame]) -> pd.DataFrame:
    """A row for each test. Those of one kind, with the same people and covariates, are estimated together."""
    alike = defaultdict(list)
    for place, test in enumerate(tests):
        key = test.question.kind, test.model is None, test.known.tobytes(), test.covariates.tobytes()
        alike[key].append(place)
    tables = (estimate([tests[place] for place in places]).set_axis(places) for places in alike.values())
    return pd.concat(tables).sort_index()
