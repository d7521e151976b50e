"""All the tests of one contrast, for every source."""

from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np
import pandas as pd

from jpji_bids.parallel.threads import in_threads
from jpji_bids.stats import permutation, rearranging
from jpji_bids.stats.contrasts import TASK, Contrast
from jpji_bids.stats.linear import Model, column_lengths, false_discoveries, fit
from jpji_bids.stats.measures import Measures, Question, participant_values
from jpji_bids.stats.permutation import Enhancer, Family, exceedance
from jpji_bids.stats.rearranging import Rearrangements
from jpji_bids.stats.robust import as_z, estimates, reported, trust_in

MODERATED = ("amplitude", "connectivity")  # and maps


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


def p_of(nulls: list[np.ndarray]) -> float:
    return max(float(exceedance(null, null[0])) for null in nulls)


class ContrastTests:
    """Maps are added source by source, since they need not fit in memory together."""

    def __init__(
        self, contrast: Contrast, permutations: int, seed: int, enhance: Enhancer | None = None
    ) -> None:
        self.contrast, self.seed, self.enhance = contrast, seed, enhance
        self.signs = rearranging.sign_flips(contrast.model, permutations, np.random.default_rng(seed))
        self.tests: list[Test] = []
        self.nulls: dict[str, list[np.ndarray]] = {}  # by kind of test: the largest scores, in each way
        self.maps: dict[int, dict[str, np.ndarray]] = {}

    def add(self, test: Test, nulls: list[np.ndarray]) -> None:
        """A test that needs no shuffles counts in their null with its flips."""
        self.tests.append(test)
        known = self.nulls.get(test.question.test, [0, 0])
        self.nulls[test.question.test] = [np.maximum(known[0], nulls[0]), np.maximum(known[1], nulls[-1])]

    def shuffles(self, model: Model) -> np.ndarray:
        return rearranging.shuffles(model, len(self.signs) - 1, np.random.default_rng([self.seed, 1]))

    @cached_property
    def everybodys_shuffles(self) -> np.ndarray:
        return self.shuffles(self.contrast.model)

    def ways(self, model: Model, known: np.ndarray, scales: np.ndarray | None) -> list[Rearrangements]:
        """`model` is that of the `known` participants. Yes/no values have no `scales`."""
        signs = self.signs[:, known]
        if model.is_one_sample or (scales is not None and not rearranging.has_small_group(model)):
            return [Rearrangements(signs)]
        places = self.everybodys_shuffles if known.all() else self.shuffles(model)
        if scales is None:
            return [Rearrangements(np.ones_like(signs), places)]
        return [Rearrangements(signs), rearranging.scaled_shuffles(signs, places, scales[known])]

    def add_measures(self, measures: Measures, lengths: np.ndarray | None = None, cores: int = 1) -> None:
        """Strength grows with a scan's length, so it is adjusted for the participants' `lengths`."""
        plain = self.contrast.model
        for kind, group in groupby(participant_values(self.contrast, measures), lambda pair: pair[0].test):
            pairs = list(group)
            model = plain.adjusting_for(lengths) if kind == "strength" and lengths is not None else plain
            table = pd.DataFrame([values for _, values in pairs]).T
            filled = table.fillna(table.mean()).fillna(0).to_numpy()
            scales = rearranging.scales_of(plain, fit(plain, filled).residuals)
            trust = self.trust(filled, table.count().to_numpy()) if kind in MODERATED else np.ones(len(pairs))
            tested = partial(self.tested, whole=model, scales=None if kind == "membership" else scales)
            for (test, nulls), own in zip(in_threads(tested, pairs, cores), trust, strict=True):
                self.add(replace(test, score=own * test.score), [own * null for null in nulls])

    def trust(self, values: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
        """Shuffling at each person's scale would change the spreads, so small groups do without."""
        if rearranging.has_small_group(self.contrast.model):
            return np.ones(values.shape[1], np.float32)
        return trust_in(column_lengths(self.contrast.model.adjusted(values)) / np.sqrt(np.maximum(counts, 1)))

    def tested(
        self, pair: tuple[Question, np.ndarray], whole: Model, scales: np.ndarray | None
    ) -> tuple[Test, list[np.ndarray]]:
        question, values = pair
        known, nulls = np.isfinite(values), [np.zeros(len(self.signs))]
        model = whole if known.all() else whole.of(known)
        if model is not self.contrast.model and not model.can_be_tested:
            return Test(question, values, None, 0, 1), nulls
        if (residuals := fit(model, values[known, None]).residuals).any():
            ways = self.ways(model, known, scales)
            nulls = [as_z(model, permutation.t_maps(model, own, residuals)[:, 0]) for own in ways]
        return Test(question, values, model, nulls[0][0], p_of(nulls)), nulls

    def add_maps(self, source: int, maps: np.ndarray, cores: int = 1) -> None:
        """`maps` is datasets x voxels. The row of the table is the peak's."""
        if self.contrast.kind == TASK:
            return
        model, weights, enhance = self.contrast.model, self.contrast.weights, self.enhance
        trust, fitted = self.trust(weights @ maps, 1), fit(model, weights @ maps)
        ways = self.ways(
            model, np.ones(len(model.tested), bool), rearranging.scales_of(model, fitted.residuals)
        )
        t = permutation.t_maps(model, ways[0][:1], fitted.residuals)[0]
        if enhance:
            scores = enhance(t[None])[0]
            nulls = [
                permutation.largest_enhanced(model, own, fitted.residuals, enhance, cores) for own in ways
            ]
        else:
            scores = trust * as_z(model, t)
            nulls = [permutation.largest_score(model, own, fitted.residuals, trust, cores) for own in ways]
        peak = int(scores.argmax())
        for null in nulls:
            null[0] = scores[peak]
        values = weights @ maps[:, peak].astype(float)
        self.add(Test(Question("map", source), values, model, scores[peak], p_of(nulls), peak), nulls)
        self.maps[source] = {"effect": fitted.effect.astype(np.float32), "t": t, "score": scores}

    def family(self) -> Family:
        return Family({kind: rearranging.stricter(nulls) for kind, nulls in self.nulls.items()})

    def statistic_maps(self, alpha: float) -> dict[str, dict[int, np.ndarray]]:
        """By source: `effect`, `statistic`, the corrected `p` and `logp`, and what passes `fwe` and `fdr`."""
        maps: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
        family, model = self.family(), self.contrast.model
        for source, own in self.maps.items():
            statistic = reported(model, own["t"])
            p = family.corrected_p("map", own["score"]).astype(np.float32)
            maps["effect"][source], maps["statistic"][source], maps["p"][source] = own["effect"], statistic, p
            maps["logp"][source] = 0 - np.log10(p)
            maps["fwe"][source] = statistic * (p <= np.float32(alpha))
            maps["fdr"][source] = statistic * false_discoveries(model, statistic, alpha)
            if self.enhance:
                maps["tfce"][source] = np.sign(statistic) * own["score"]
        return maps

    def smallest_p(self) -> float:
        """About the best that a corrected p can be: few participants allow few distinct flips."""
        same = np.all(self.signs == self.signs[:, :1], axis=1)
        return max(same.sum(), len(self.nulls)) / len(self.signs)

    def corrected_p(self) -> np.ndarray:
        """In the order of `tests`."""
        family, p = self.family(), np.ones(len(self.tests))
        kinds, scores = map(
            np.array, zip(*((one.question.test, one.score) for one in self.tests), strict=True)
        )
        for kind in self.nulls:
            p[kinds == kind] = family.corrected_p(kind, scores[kinds == kind])
        return p

    def table(self) -> pd.DataFrame:
        """The index is the row's place in `tests`."""
        rows = [
            asdict(one.question)
            | (estimates(one.model, one.values[one.known]) if one.model else {"statistic": np.nan})
            | {"n_participants": one.known.sum(), "p": one.p}
            for one in self.tests
        ]
        table = pd.DataFrame(rows).astype({"other_source": "Int64"}).assign(p_corrected=self.corrected_p())
        return table.iloc[
            np.lexsort((table["test"] == "map", table["other_source"].notna(), table["source"]))
        ]
