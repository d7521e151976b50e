"""--compare-with: which of another analysis's sources are ours, and what it found of them."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.errors import MissingInput, UsageError
from jpji_bids.files.names import parse_name
from jpji_bids.measures import all_measures
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.paths import OUTPUT_NAMES, Outputs
from jpji_bids.outputs.results import results_in
from jpji_bids.outputs.statistics import ContrastRecord, read_summary
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space
from jpji_bids.stats.tester import Test
from jpji_bids.workflows.stages.templates import require_space, shared_space

LEAST_MATCH = 0.5  # the correlation of two maps that are taken for one source
FIGURES = ["effect", "effect_low", "effect_high", "statistic", "p", "p_corrected", "n_participants"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Other:
    """A finished analysis."""

    name: str
    outputs: Outputs
    shared: np.ndarray  # for each of our voxels, whether it has it too
    maps: np.ndarray  # its sources x those voxels
    contrasts: Sequence[ContrastRecord]
    tests: pd.DataFrame


def open_others(folders: Sequence[Path], cohort: Cohort) -> list[Other]:
    """A folder may hold several analyses, such as one for each task."""
    found, ending = [], OUTPUT_NAMES["statistics"]
    are_distinct = len({folder.name for folder in folders}) == len(folders)
    for folder in folders:
        paths = sorted([*folder.glob(f"group/*{ending}"), *folder.glob(f"*{ending}")])
        if not paths:
            raise MissingInput(
                f"--compare-with {folder} holds no finished group level: give such an output folder."
            )
        paths = [path for path in paths if path.resolve() != cohort.outputs["statistics"].resolve()]
        if not paths:
            raise UsageError(f"--compare-with {folder} is this analysis itself: give another output folder.")
        alike = [
            path for path in paths if parse_name(path).entities.get("space") == cohort.entities.get("space")
        ]
        for path in alike or paths:
            prefix = path.name.removesuffix(ending).removesuffix("_")
            name = folder.name if are_distinct else f"{folder.parent.name}/{folder.name}"
            name += f" ({prefix})" * (len(alike or paths) > 1)
            found.append(open_other(name, Outputs(path.parent, prefix, cohort.space.extension), cohort))
    return found


def open_other(name: str, outputs: Outputs, cohort: Cohort) -> Other:
    require_space(outputs["record"], cohort, "--compare-with")
    if not outputs["mask"].is_file():
        raise MissingInput(
            f"{outputs['mask']} is missing: --compare-with needs the analysis's whole group folder, made "
            "from runs of the same file format as these."
        )
    space = shared_space(open_image(outputs["mask"]), cohort.space)
    record, tests = read_summary(outputs)
    maps = results_in(outputs, space).maps
    return Other(name, outputs, space.mask[cohort.space.mask], maps, record.contrasts, tests)


@dataclass(frozen=True)
class Comparison:
    other: Other
    maps: np.ndarray  # ours
    space: Space

    @cached_property
    def matches(self) -> pd.DataFrame:
        """For each of our sources, the other's most like it. Two parts of one network may share theirs."""
        ours, theirs = self.maps[:, self.other.shared], self.other.maps
        likeness = np.zeros((len(ours), 1))
        if len(ours) and len(theirs):
            likeness = standardise(ours) @ standardise(theirs).T / ours.shape[1]
        best = np.abs(likeness).argmax(axis=1)
        sources, correlations = np.arange(len(ours)), likeness[np.arange(len(ours)), best]
        matched = pd.Series(best, dtype="Int64").where(np.abs(correlations) >= LEAST_MATCH)
        columns = {"against": self.other.name, "matched_source": matched, "map_correlation": correlations}
        return pd.DataFrame({"source": sources} | columns)

    def same_contrast(self, ours: ContrastRecord) -> tuple[ContrastRecord | None, int]:
        """Theirs of the same name, else with other covariates or the other way round; and its sign."""

        def asks_the_same(theirs: ContrastRecord) -> bool:
            pairs = [
                (one.kind, one.within, set(one.directions), set(one.conditions)) for one in (ours, theirs)
            ]
            return theirs.question == ours.question or pairs[0] == pairs[1]

        candidates = filter(asks_the_same, self.other.contrasts)
        best = max(
            candidates, key=lambda one: (one.name == ours.name, one.question == ours.question), default=None
        )
        is_reversed = best and best.question != ours.question and best.directions[0] != ours.directions[0]
        return best, -1 if is_reversed else 1

    def looked_up(
        self, ours: ContrastRecord, tests: Sequence[Test], effects: Sequence[float]
    ) -> Iterator[dict]:
        """For each test, the other analysis's figures with our signs, and a verdict."""
        theirs, direction = self.same_contrast(ours)
        if theirs is None:
            log.warning(
                "%s did not test %r: run it with the same model to compare.", self.other.name, ours.question
            )
            yield from ({"verdict": "not tested"} for _ in tests)
            return
        table, measures = self.other.tests[self.other.tests["contrast"] == theirs.label], all_measures()
        rows = {
            (
                row.test,
                frozenset(filter(pd.notna, (row.source, row.other_source))),
                row.term if pd.notna(row.term) else None,
            ): row
            for row in table.itertuples()
        }
        image = cache(
            lambda name: self.space.read(open_image(self.other.outputs.of_contrast(theirs.label).named(name)))
        )
        for test, effect in zip(tests, effects, strict=True):
            question, measure = test.question, measures[test.question.test]
            own = self.matches.iloc[sorted(question.sources)]
            if (own.empty and not measure.is_sum) or own["matched_source"].isna().any():
                yield {"verdict": "no matching source"}
                continue
            found = dict(zip(("matched_source", "matched_other_source"), own["matched_source"], strict=False))
            found |= {"map_correlation": own["map_correlation"].abs().min(), "level": theirs.name}
            row = rows.get((question.test, frozenset(own["matched_source"]), question.term))
            if row is None or pd.isna(row.effect) or not (test.peak is None or self.other.shared[test.peak]):
                yield found | {"verdict": "not tested"}
                continue
            figures = {name: getattr(row, name) for name in FIGURES}
            if measure.is_sum:  # each analysis learns its own pattern, so there is no sign to compare
                yield found | figures | {"verdict": verdict(figures | {"effect": 1}, 1, theirs.options.alpha)}
                continue
            if test.peak is not None:
                figures |= at_voxel(image, theirs, (int(row.source), test.peak))
            # Time courses and maps change sign with their source; how much they vary does not.
            is_signed = not measure.dynamic and (measure.of_task or measure.of in ("pairs", "voxels"))
            if (
                theirs.degrees_of_freedom[0] == 1
                and direction * (np.prod(own["map_correlation"]) if is_signed else 1) < 0
            ):
                figures = turned(figures)
            yield found | figures | {"verdict": verdict(figures, effect, theirs.options.alpha)}


def at_voxel(image: Callable[[str], np.ndarray], contrast: ContrastRecord, place: tuple[int, int]) -> dict:
    """A map's difference holds only if it is in the same place. `image` reads the contrast's files."""
    tested, free = contrast.degrees_of_freedom
    statistic = image(f"stat-{'t' if tested == 1 else 'F'}_statmap")[place]
    return {
        "effect": image("stat-effect_statmap")[place],
        "effect_low": np.nan,
        "effect_high": np.nan,
        "statistic": statistic,
        "p": stats.f.sf(statistic**2 if tested == 1 else statistic, tested, free),
        "p_corrected": 10 ** -image("stat-logp_desc-fwe_statmap")[place],
    }


def turned(figures: dict) -> dict:
    sources = {
        "effect": "effect",
        "statistic": "statistic",
        "effect_low": "effect_high",
        "effect_high": "effect_low",
    }
    return figures | {name: -figures[source] for name, source in sources.items()}


def verdict(figures: dict, our_effect: float, alpha: float) -> str:
    if figures["effect"] * our_effect <= 0:
        return "opposite" if figures["p"] <= alpha else "not found"
    if figures["p_corrected"] <= alpha * 1.0001:  # a map's is stored in single precision
        return "holds"
    return "holds uncorrected" if figures["p"] <= alpha else "not found"
