"""All the tests of one contrast: membership, strength, task and map, for every source."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.stats.contrasts import FEWEST_PARTICIPANTS, TASK, Contrast
from jpji_bids.stats.linear import Model, false_discoveries, fit
from jpji_bids.stats.permutation import (
    TIE,
    Family,
    exceedance,
    largest_correlations,
    partial_correlations,
    rearranged_designs,
)


@dataclass(frozen=True)
class Measures:
    """What is known of each dataset and shared source, as datasets x sources."""

    held: np.ndarray  # 1, 0, or NaN if undecided
    strength: np.ndarray
    task: dict[str, np.ndarray]  # by trial type; NaN in the datasets that lack it
    cut_by_condition: bool = False  # then each dataset has one trial type, its own


class ContrastTests:
    """Maps are added source by source, since they need not fit in memory together."""

    def __init__(self, contrast: Contrast, permutations: int, seed: int) -> None:
        self.contrast, self.seed = contrast, seed
        self.designs = rearranged_designs(contrast.model, permutations, np.random.default_rng(seed))
        self.rows: list[dict] = []
        self.nulls: list[np.ndarray] = []  # for each row, its correlation under each design
        self.maps: dict[int, dict[str, np.ndarray]] = {}

    def add_measures(self, measures: Measures, sources: Sequence[int]) -> None:
        for (test, term), values in participant_values(self.contrast, measures).items():
            for source in sources:
                result, null = self.tested(values[:, source].astype(float))
                self.rows.append({"source": source, "test": test, "term": term} | result)
                self.nulls.append(null)

    def tested(self, values: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
        """Those whose value is NaN are left out, of the rearrangements too."""
        known, whole = np.isfinite(values), self.contrast.model
        model = Model(whole.tested[known], whole.nuisance[known])
        result = {"effect": np.nan, "statistic": np.nan, "n_participants": known.sum()}
        if not known.all() and (known.sum() < FEWEST_PARTICIPANTS or not model.is_estimable):
            return result, np.zeros(len(self.designs), np.float32)
        fitted, designs = fit(model, values[known, None]), self.designs
        if not known.all() and fitted.residuals.any():
            designs = rearranged_designs(model, len(designs) - 1, np.random.default_rng(self.seed))
        null = np.zeros(len(designs), np.float32)
        if fitted.residuals.any():
            # Fewer participants give larger correlations by chance, which would drown the other sources'.
            null = partial_correlations(designs, fitted.residuals)[:, 0] * np.sqrt(
                known.mean(), dtype=np.float32
            )
        return result | {"effect": fitted.effect[0], "statistic": fitted.statistic[0]}, null

    def add_maps(self, source: int, maps: np.ndarray, cores: int = 1) -> None:
        """`maps` is datasets x voxels. The row of the table is the peak's."""
        if self.contrast.kind == TASK:
            return
        fitted = fit(self.contrast.model, self.contrast.weights @ maps)
        peak = np.argmax(fitted.correlation)
        self.nulls.append(largest_correlations(self.designs, fitted.residuals, cores))
        self.rows.append(
            {"source": source, "test": "map", "term": None, "n_participants": len(fitted.residuals)}
            | {"effect": fitted.effect[peak], "statistic": fitted.statistic[peak]}
        )
        names = ("effect", "statistic", "correlation")
        self.maps[source] = {name: getattr(fitted, name).astype(np.float32) for name in names}

    def family(self) -> Family:
        tests, nulls = np.array([row["test"] for row in self.rows]), np.array(self.nulls).T
        return Family({test: nulls[:, tests == test] for test in set(tests)})

    def statistic_maps(self, alpha: float) -> dict[str, dict[int, np.ndarray]]:
        """By source: `effect`, `statistic`, the corrected `p` and `logp`, and what passes `fwe` and `fdr`."""
        maps: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
        family, model = self.family(), self.contrast.model
        for source, own in self.maps.items():
            statistic, p = own["statistic"], family.corrected_p("map", own["correlation"])
            maps["effect"][source], maps["statistic"][source], maps["p"][source] = own["effect"], statistic, p
            maps["logp"][source] = 0 - np.log10(p)
            maps["fwe"][source] = statistic * (p <= alpha)
            maps["fdr"][source] = statistic * false_discoveries(model, statistic, alpha)
        return maps

    def smallest_p(self) -> float:
        """About the best that a corrected p can be: few participants allow few distinct rearrangements."""
        designs = self.designs.reshape(-1, self.designs.shape[-1])
        same = np.abs(designs @ self.designs[0, 0]) > 1 - TIE
        kinds = len({row["test"] for row in self.rows})
        return max(same.sum(), kinds) / len(self.designs)

    def table(self) -> pd.DataFrame:
        family = self.family()
        table = pd.DataFrame(self.rows)
        table["p"] = [exceedance(null, null[0]) for null in self.nulls]
        table["p_corrected"] = [
            family.corrected_p(test, null[0]) for test, null in zip(table["test"], self.nulls, strict=True)
        ]
        return table.iloc[np.lexsort((table["test"] == "map", table["source"]))]


def participant_values(contrast: Contrast, measures: Measures) -> dict[tuple[str, str | None], np.ndarray]:
    """participants x sources, by test and trial type."""
    weights = contrast.weights
    values: dict[tuple[str, str | None], np.ndarray] = {}
    means = {term: known_mean(weights, own) for term, own in measures.task.items()}
    if contrast.kind == TASK:  # a zero changes no sum under a change of sign
        return {(TASK, term): np.nan_to_num(own) for term, own in means.items()}
    values["membership", None] = differences(weights, measures.held)
    values["strength", None] = differences(weights, measures.strength)
    if measures.cut_by_condition and measures.task:
        values[TASK, None] = weights @ np.nansum(list(measures.task.values()), axis=0)
    elif weights.min() >= 0:
        values |= {(TASK, term): own for term, own in means.items() if np.isfinite(own).all()}
    return values


def differences(weights: csr_array, values: np.ndarray) -> np.ndarray:
    """The mean of a participant's known values on the first side, less that on the second if there is one.

    Weights such as thirds leave rounding error where the result is zero, and a test would find it.
    """
    first, second = (known_mean(side.maximum(0), values.astype(float)) for side in (weights, -weights))
    return np.round(first - second if weights.min() < 0 else first, 6)


def known_mean(weights: csr_array, values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return (weights @ np.nan_to_num(values)) / (weights @ np.isfinite(values))
