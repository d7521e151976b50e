"""All the tests of one contrast, for every source."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from jpji_bids.stats import rearranging
from jpji_bids.stats.design import Contrast
from jpji_bids.stats.linear import Model, false_discoveries
from jpji_bids.stats.maps import Maps
from jpji_bids.stats.permutation import Enhancer, Family
from jpji_bids.stats.robust import effective_freedom, estimates, reported
from jpji_bids.stats.tester import Outcome, Test, Tester
from jpji_bids.stats.values import Kind, Question, Values

# By kind of contrast: the most that the shares who hold a source can differ by.
LARGEST_DIFFERENCE = {"groups": 1.0, "conditions": 1.0, "interaction": 2.0}
LEAST_FREEDOM = 1.9  # a group of two has less


class ContrastTests:
    """It collects what its `tester` finds, here or on other machines, and corrects over all of it."""

    def __init__(
        self, contrast: Contrast, permutations: int, seed: int, enhance: Enhancer | None = None
    ) -> None:
        self.contrast, self.tester = contrast, Tester(contrast, permutations, seed, enhance)
        self.tests: list[Test] = []
        self.nulls: dict[Kind, list[np.ndarray]] = {}  # the largest scores, in each way
        self.maps: dict[Question, dict[str, np.ndarray]] = {}

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """A test that needs no shuffles counts in their null with its flips."""
        for one in outcomes:
            question, nulls = one.test.question, one.nulls
            self.tests.append(one.test)
            known = self.nulls.get(question.kind, [0, 0])
            self.nulls[question.kind] = [np.maximum(known[0], nulls[0]), np.maximum(known[1], nulls[-1])]
            if one.maps:
                self.maps[question] = one.maps

    def add_measures(self, measures: Iterable[Values], lengths: np.ndarray | None = None) -> None:
        for job in self.tester.measure_jobs(measures, lengths):
            self.add(job())

    def add_maps(self, question: Question, maps: Maps) -> None:
        self.add(self.tester.map_tests(question, maps))

    def family(self) -> Family:
        return Family({kind: rearranging.stricter(nulls) for kind, nulls in self.nulls.items()})

    def statistic_maps(self, alpha: float) -> dict[str, dict[int, np.ndarray]]:
        """By source: `effect`, `statistic`, the corrected `p` and `logp`, and what passes `fwe` and `fdr`."""
        maps: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
        family, model = self.family(), self.contrast.model
        for question, own in self.maps.items():
            (source,) = question.sources
            statistic = reported(model, own["t"])
            p = family.corrected_p(question.kind, own["score"]).astype(np.float32)
            maps["effect"][source], maps["statistic"][source], maps["p"][source] = own["effect"], statistic, p
            maps["logp"][source] = 0 - np.log10(p)
            maps["fwe"][source] = statistic * (p <= np.float32(alpha))
            maps["fdr"][source] = statistic * false_discoveries(model, statistic, alpha)
            if self.tester.enhance:
                maps["tfce"][source] = np.sign(statistic) * own["score"]
        return maps

    def smallest_p(self) -> float:
        """About the best that a corrected p can be: few participants allow few distinct flips."""
        same = np.ptp(self.tester.signs, axis=1) == 0
        return max(same.sum(), len(self.nulls)) / len(same)

    def corrected_p(self) -> np.ndarray:
        """In the order of `tests`."""
        family, p = self.family(), np.ones(len(self.tests))
        kinds, scores = map(
            np.array, zip(*((one.question.test, one.score) for one in self.tests), strict=True)
        )
        for kind in self.nulls:
            p[kinds == kind.name] = family.corrected_p(kind, scores[kinds == kind.name])
        return p

    @cached_property
    def unadjusted(self) -> Model:
        return self.contrast.model_without(self.contrast.covariates)

    def estimates_of(self, test: Test) -> dict[str, float]:
        if test.model is None:
            return {"statistic": np.nan}
        contrast, values = self.contrast, test.values[test.known]
        found = estimates(test.model, values, contrast.unit)
        if "effect_size" in found:
            plain = found
            if contrast.covariates or test.covariates.size:
                model = self.unadjusted if test.known.all() else self.unadjusted.of(test.known)
                plain = estimates(model, values, contrast.unit)
            found = found | {"effect_size_unadjusted": plain.get("effect_size", np.nan)}
        if not test.known.all() and effective_freedom(test.model) < LEAST_FREEDOM:
            # Nearly a whole group lacks the source, and an interval would be too wide to say anything.
            return {name: own for name, own in found.items() if not name.endswith(("_low", "_high"))}
        in_shares = test.question.kind.yes_or_no and not contrast.amounts and test.model.tested.shape[1] == 1
        if in_shares and "effect_low" in found:
            # An effect that is adjusted for covariates can itself go beyond the limit.
            limit = max(LARGEST_DIFFERENCE.get(self.contrast.kind, np.inf), abs(found["effect"]))
            found |= {end: float(np.clip(found[end], -limit, limit)) for end in ("effect_low", "effect_high")}
        return found

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The index is the row's place in `tests`.

        A broad network takes its source's row where it passes `alpha` and the source itself does not.
        """
        corrected = self.corrected_p()
        shown: dict[Question, int] = {}
        for place, one in sorted(
            enumerate(self.tests), key=lambda pair: bool(pair[1].question.broad_network)
        ):
            question = replace(one.question, broad_network=None)
            if question not in shown or corrected[place] <= alpha < corrected[shown[question]]:
                shown[question] = place
        places = list(shown.values())
        rows = [
            one.question.as_row()
            | self.estimates_of(one)
            | {"n_participants": self.contrast.count_people(one.observed, one.values), "p": one.p}
            for one in (self.tests[place] for place in places)
        ]
        table = (
            pd.DataFrame(rows, places)
            .astype({"source": "Int64", "other_source": "Int64"})
            .assign(p_corrected=corrected[places])
        )
        table["p_corrected"] = table["p_corrected"].where(table["p"].notna())  # it could not be tested
        return table.iloc[
            np.lexsort((table["test"] == "map", table["other_source"].notna(), table["source"].fillna(-1)))
        ]
