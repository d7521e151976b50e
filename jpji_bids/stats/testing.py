"""All the tests of one contrast, for every source."""

from collections import defaultdict
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from jpji_bids.parallel.threads import in_threads
from jpji_bids.stats import permutation
from jpji_bids.stats.contrasts import TASK, Contrast
from jpji_bids.stats.linear import Model, false_discoveries, fit
from jpji_bids.stats.measures import Measures, Question, participant_values
from jpji_bids.stats.permutation import Enhancer, Family, exceedance
from jpji_bids.stats.robust import as_z, estimates, reported, robust_t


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


class ContrastTests:
    """Maps are added source by source, since they need not fit in memory together."""

    def __init__(
        self, contrast: Contrast, permutations: int, seed: int, enhance: Enhancer | None = None
    ) -> None:
        self.contrast, self.seed, self.enhance = contrast, seed, enhance
        self.flips = permutation.sign_flips(contrast.model, permutations, np.random.default_rng(seed))
        self.tests: list[Test] = []
        self.largest: dict[str, np.ndarray] = {}  # by kind of test, the largest score of each rearrangement
        self.maps: dict[int, dict[str, np.ndarray]] = {}

    def add(self, test: Test, null: np.ndarray) -> None:
        self.tests.append(test)
        self.largest[test.question.test] = np.maximum(self.largest.get(test.question.test, 0), null)

    def add_measures(self, measures: Measures, lengths: np.ndarray | None = None, cores: int = 1) -> None:
        """Strength grows with a scan's length, so it is adjusted for the participants' `lengths`."""
        plain = self.contrast.model
        models = {} if lengths is None else {"strength": plain.adjusting_for(lengths)}

        def tested(pair: tuple[Question, np.ndarray]) -> tuple[Test, np.ndarray]:
            return self.tested(*pair, models.get(pair[0].test, plain))

        for test, null in in_threads(tested, list(participant_values(self.contrast, measures)), cores):
            self.add(test, null)

    def tested(self, question: Question, values: np.ndarray, whole: Model) -> tuple[Test, np.ndarray]:
        known, null = np.isfinite(values), np.zeros(len(self.flips))
        model = whole if known.all() else whole.of(known)
        if model is not self.contrast.model and not model.can_be_tested:
            return Test(question, values, None, 0, 1), null
        residuals = fit(model, values[known, None]).residuals
        if residuals.any() and question.test == "membership" and not model.is_one_sample:
            orders = permutation.shuffles(model, len(null) - 1, np.random.default_rng([self.seed, 1]))
            null = as_z(model, robust_t(model, residuals[orders, 0]))
        elif residuals.any():
            null = as_z(model, permutation.t_maps(model, self.flips[:, known], residuals)[:, 0])
        return Test(question, values, model, null[0], float(exceedance(null, null[0]))), null

    def add_maps(self, source: int, maps: np.ndarray, cores: int = 1) -> None:
        """`maps` is datasets x voxels. The row of the table is the peak's."""
        if self.contrast.kind == TASK:
            return
        model, weights = self.contrast.model, self.contrast.weights
        fitted = fit(model, weights @ maps)
        t = permutation.t_maps(model, self.flips[:1], fitted.residuals)[0]
        if self.enhance:
            scores = self.enhance(t[None])[0]
            null = permutation.largest_enhanced(model, self.flips, fitted.residuals, self.enhance, cores)
        else:
            scores, null = np.abs(t), permutation.largest_t(model, self.flips, fitted.residuals, cores)
        peak = int(scores.argmax())
        null[0], values = scores[peak], weights @ maps[:, peak].astype(float)
        p = float(exceedance(null, null[0]))
        self.add(Test(Question("map", source), values, model, null[0], p, peak), null)
        self.maps[source] = {"effect": fitted.effect.astype(np.float32), "t": t, "score": scores}

    def family(self) -> Family:
        return Family(self.largest)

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
        same = np.all(self.flips == self.flips[:, :1], axis=1)
        return max(same.sum(), len(self.largest)) / len(self.flips)

    def corrected_p(self) -> np.ndarray:
        """In the order of `tests`."""
        family, p = self.family(), np.ones(len(self.tests))
        kinds, scores = map(
            np.array, zip(*((one.question.test, one.score) for one in self.tests), strict=True)
        )
        for kind in self.largest:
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
