"""What else could explain a result, and whether it holds elsewhere.

Who lacks a source is held against the confounds. A finding is fitted again in each site and with motion
adjusted, and is looked for in the analyses of --compare-with.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.decomposition.subgroups import find_subgroups
from jpji_bids.errors import MissingInput, UsageError
from jpji_bids.files.tables import column_key
from jpji_bids.inputs.column_types import AMOUNT
from jpji_bids.measures import all_measures
from jpji_bids.measures.amplitude import logarithm
from jpji_bids.networks.noise import NON_ANATOMICAL_LABELS
from jpji_bids.outputs.paths import Outputs, analyses_in
from jpji_bids.outputs.results import Results, as_stored, results_in
from jpji_bids.outputs.statistics import CHECK_COLUMNS, ESTIMATE_COLUMNS, ContrastRecord, read_summary
from jpji_bids.outputs.stored import Cohort
from jpji_bids.quality.measures import MIN_LOG_RATIO, SCAN_MEASURES, scan_confounds
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space
from jpji_bids.stats.confounding import (
    RARE_P,
    Confound,
    absence_confounds,
    caution_of,
    confounds_of_split,
    covariate_confound,
    name_confounds,
)
from jpji_bids.stats.design import Contrast, GroupDesign
from jpji_bids.stats.family import refitted
from jpji_bids.stats.tester import Test
from jpji_bids.workflows.design import Variables
from jpji_bids.workflows.screening import ScanMeasures
from jpji_bids.workflows.templates import shared_space

LEAST_MATCH = 0.5  # the correlation of two maps that are taken for one source
# Where each estimate comes from if the contrast is turned round.
REVERSED_ESTIMATES = {name: name for name in ("effect", "statistic")}
REVERSED_ESTIMATES |= {"effect_low": "effect_high", "effect_high": "effect_low"}
MOTION_MEASURES = ("mean_fd", "image_motion")  # the first that is known

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OtherAnalysis:
    """A finished analysis."""

    name: str
    outputs: Outputs
    shared: np.ndarray  # for each of our voxels, whether it has it too
    maps: np.ndarray  # its sources x those voxels
    contrasts: Sequence[ContrastRecord]
    tests: pd.DataFrame


def open_others(folders: Sequence[Path], cohort: Cohort) -> list[OtherAnalysis]:
    """A folder may hold several analyses, such as one for each task."""
    others = []
    are_distinct = len({folder.name for folder in folders}) == len(folders)
    for folder in folders:
        if not (analyses := analyses_in(folder, "statistics")):
            raise MissingInput(
                f"--compare-with {folder} holds no finished group level: give such an output folder."
            )
        itself = cohort.outputs["statistics"].resolve()
        if not (analyses := [outputs for outputs in analyses if outputs["statistics"].resolve() != itself]):
            raise UsageError(f"--compare-with {folder} is this analysis itself: give another output folder.")
        ours = cohort.entities.get("space")
        analyses = [outputs for outputs in analyses if outputs.entities.get("space") == ours] or analyses
        for analysis in analyses:
            name = folder.name if are_distinct else f"{folder.parent.name}/{folder.name}"
            if len(analyses) > 1:
                name += f" ({analysis.prefix})"
            outputs = replace(analysis, extension=cohort.space.extension)
            space = shared_space(outputs, cohort, "--compare-with", MissingInput)
            record, tests = read_summary(outputs)
            maps = results_in(outputs, space).maps
            others.append(
                OtherAnalysis(name, outputs, space.mask[cohort.space.mask], maps, record.contrasts, tests)
            )
    return others


@dataclass(frozen=True)
class AnalysisComparison:
    other: OtherAnalysis
    maps: np.ndarray  # ours
    space: Space

    @cached_property
    def matches(self) -> pd.DataFrame:
        """For each of our sources, the other's most like it. Two parts of one network may share theirs."""
        ours = self.maps[:, self.other.shared]
        theirs = self.other.maps
        similarity = np.zeros((len(ours), 1))
        if len(ours) and len(theirs):
            similarity = standardise(ours) @ standardise(theirs).T / ours.shape[1]
        best = np.abs(similarity).argmax(axis=1)
        sources = np.arange(len(ours))
        correlations = similarity[np.arange(len(ours)), best]
        matched = pd.Series(best, dtype="Int64").where(np.abs(correlations) >= LEAST_MATCH)
        columns = {"against": self.other.name, "matched_source": matched, "map_correlation": correlations}
        return pd.DataFrame({"source": sources} | columns)

    def same_contrast(self, ours: ContrastRecord) -> tuple[ContrastRecord | None, int]:
        """Theirs of the same name, else with other covariates or the other way round; and its sign."""

        def form(contrast: ContrastRecord) -> tuple:
            return contrast.kind, contrast.within, set(contrast.directions), set(contrast.conditions)

        contrasts = self.other.contrasts
        if same := [theirs for theirs in contrasts if theirs.question == ours.question]:
            return max(same, key=lambda theirs: theirs.name == ours.name), 1
        alike = next((theirs for theirs in contrasts if form(theirs) == form(ours)), None)
        return alike, -1 if alike and alike.directions[0] != ours.directions[0] else 1

    def looked_up(
        self, ours: ContrastRecord, tests: Sequence[Test], effects: Sequence[float]
    ) -> Iterator[dict]:
        """For each test, the other analysis's estimates with our signs, and a verdict."""
        theirs, direction = self.same_contrast(ours)
        if theirs is None:
            log.warning(
                "%s did not test %r: run it with the same model to compare.", self.other.name, ours.question
            )
            yield from ({"verdict": "not tested"} for _ in tests)
            return
        table = self.other.tests[self.other.tests["contrast"] == theirs.label]
        measures = all_measures()
        rows = {}
        for row in table.itertuples():
            sources = frozenset(filter(pd.notna, (row.source, row.other_source)))
            rows[row.test, sources, row.term if pd.notna(row.term) else None] = row

        @cache
        def image(name: str) -> np.ndarray:
            return self.space.read(open_image(self.other.outputs.of_contrast(theirs.label).named(name)))

        for test, effect in zip(tests, effects, strict=True):
            question = test.question
            measure = measures[test.question.test]
            matches = self.matches.iloc[sorted(question.sources)]
            if (matches.empty and not measure.is_sum) or matches["matched_source"].isna().any():
                yield {"verdict": "no matching source"}
                continue
            found = dict(
                zip(("matched_source", "matched_other_source"), matches["matched_source"], strict=False)
            )
            found |= {"map_correlation": matches["map_correlation"].abs().min(), "level": theirs.name}
            row = rows.get((question.test, frozenset(matches["matched_source"]), question.term))
            if row is None or pd.isna(row.effect) or not (test.peak is None or self.other.shared[test.peak]):
                yield found | {"verdict": "not tested"}
                continue
            estimates = {name: getattr(row, name) for name in ESTIMATE_COLUMNS}
            if measure.is_sum:  # each analysis learns its own pattern, so there is no sign to compare
                yield (
                    found
                    | estimates
                    | {"verdict": verdict(estimates | {"effect": 1}, 1, theirs.options.alpha)}
                )
                continue
            if test.peak is not None:
                estimates |= _at_voxel(image, theirs, (int(row.source), test.peak))
            # Time courses and maps change sign with their source; how much they vary does not.
            is_signed = not measure.dynamic and (measure.of_task or measure.of in ("pairs", "voxels"))
            sign = direction * np.prod(matches["map_correlation"]) if is_signed else direction
            if theirs.degrees_of_freedom[0] == 1 and sign < 0:
                estimates |= {name: -estimates[mirror] for name, mirror in REVERSED_ESTIMATES.items()}
            yield found | estimates | {"verdict": verdict(estimates, effect, theirs.options.alpha)}


def _at_voxel(image: Callable[[str], np.ndarray], contrast: ContrastRecord, place: tuple[int, int]) -> dict:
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


def verdict(estimates: dict, our_effect: float, alpha: float) -> str:
    if estimates["effect"] * our_effect <= 0:
        return "opposite" if estimates["p"] <= alpha else "not found"
    if estimates["p_corrected"] <= alpha * 1.0001:  # a map's is stored in single precision
        return "holds"
    return "holds uncorrected" if estimates["p"] <= alpha else "not found"


@dataclass(frozen=True)
class Checks:
    """All that the findings are held against."""

    design: GroupDesign
    variables: Variables
    maps: np.ndarray  # of the shared sources
    confounds: Sequence[Confound]
    others: Sequence[OtherAnalysis]

    @cached_property
    def factors(self) -> pd.DataFrame:
        """A row for each participant: the site, and the named columns with levels that do not change."""
        table = self.design.table.assign(**self.variables.sites(self.design.columns))
        return self.variables.constant_in_people(table.select_dtypes("category"))

    @cached_property
    def motion(self) -> pd.Series | None:
        """Each dataset's; None if it is unknown, or in the model already."""
        if any(column_key(name).endswith(MOTION_MEASURES) for name in self.design.columns):
            return None
        found = (self.variables.if_there(name, AMOUNT) for name in MOTION_MEASURES)
        return next((motion for motion in found if motion is not None), None)

    @cached_property
    def comparisons(self) -> list[AnalysisComparison]:
        return [AnalysisComparison(other, self.maps, self.variables.cohort.space) for other in self.others]

    def table(
        self, contrast: Contrast, record: ContrastRecord, tests: Sequence[Test], effects: pd.Series
    ) -> pd.DataFrame:
        """A row for each of the significant `tests` and each check. `effects` are theirs."""
        if not tests:
            return pd.DataFrame(columns=CHECK_COLUMNS)
        rows = []
        for about, found in self.each(contrast, record, tests, effects):
            rows += [
                test.question.as_row() | about | estimates
                for test, estimates in zip(tests, found, strict=True)
            ]
        table = pd.DataFrame(rows, columns=CHECK_COLUMNS)
        table = table.astype({name: "Int64" for name in table if name.endswith(("source", "participants"))})
        return table.iloc[np.argsort(np.arange(len(table)) % len(tests), kind="stable")]

    def each(
        self, contrast: Contrast, record: ContrastRecord, tests: Sequence[Test], effects: pd.Series
    ) -> Iterator[tuple[dict[str, str], Iterable[dict]]]:
        for column in self.factors:
            levels = self.factors[column].reindex(contrast.row_people)
            if column in contrast.about or levels.nunique() < 2:
                continue
            model = contrast.model_without([column])
            for level in levels.cat.remove_unused_categories().cat.categories:
                about = {"check": "within", "against": column, "level": level}
                yield about, refitted(contrast, tests, model, (levels == level).to_numpy())
        if self.motion is not None:
            moved = contrast.weights @ (self.motion - self.motion.mean()).to_numpy(float)
            model = contrast.model.adjusting_for(np.nan_to_num(moved))
            about = {"check": "adjusted", "against": str(self.motion.name)}
            yield about, refitted(contrast, tests, model, np.isfinite(moved))
        for comparison in self.comparisons:
            about = {"check": "compared", "against": comparison.other.name}
            yield about, comparison.looked_up(record, tests, effects)


def known_confounds(
    results: Results, scans: ScanMeasures, design: GroupDesign, variables: Variables
) -> list[Confound]:
    """All that could pass for a difference between brains: the scans' measures, noise, and covariates."""
    stored = {name: values.to_numpy() for name, values in results.datasets.items() if name in SCAN_MEASURES}
    measures = scan_confounds(stored | scans)
    return [*measures, *_noise_confounds(results), *_column_confounds(design, variables)]


def _noise_confounds(results: Results) -> Iterator[Confound]:
    """An artefact that became a source of its own is measured best by that source's amplitude.

    That speaks against the source itself only if some scans lack it, and it is unlike any network.
    """
    noise = results.sources.query("kind == 'noise' and n_participants > 1")
    sizes = logarithm(results.matrix("amplitude"))
    for row in noise.itertuples():
        exempt = None if row.n_lacking and row.label in NON_ANATOMICAL_LABELS else row.source
        cause = f"the noise in source {row.source}"
        p = RARE_P / len(noise)
        yield Confound(cause, sizes[:, row.source], MIN_LOG_RATIO, row.label, p, vague=True, source=exempt)


def _column_confounds(design: GroupDesign, variables: Variables) -> list[Confound]:
    """The user's covariates, and the site. The app's own columns are among them already."""
    columns = {name: design.table[name] for name in design.covariates if not variables.builtin_key(name)}
    return [covariate_confound(*pair) for pair in (columns | variables.sites(design.columns)).items()]


def _subgroups_table(decided: np.ndarray, datasets: pd.DataFrame, sources: pd.DataFrame) -> pd.DataFrame:
    """From the partial sources that are no noise, and that more than one person holds.

    `decided` is datasets x sources, with 1, 0 or NaN. A person's decided datasets vote.
    """
    used = (sources["type"] == "partial") & (sources["n_participants"] > 1) & (sources["kind"] != "noise")
    held = pd.DataFrame(decided[:, used.to_numpy()]).groupby(datasets["participant_id"], sort=False).mean()
    labels = pd.Series(find_subgroups(held.to_numpy()), dtype="Int64")
    return pd.DataFrame({"participant_id": held.index, "subgroup": labels.mask(labels == 0)})


def add_cautions(results: Results, confounds: Sequence[Confound]) -> Results:
    """Who lacks each source, held against the confounds; and the subgroups, which noise must not form."""
    people = results.datasets["participant_id"]
    decided = results.decided
    strengths = results.matrix("strength")
    cautions = []
    for source in results.sources["source"]:
        others = [confound for confound in confounds if confound.source != source]
        found = absence_confounds(decided[:, source], strengths[:, source], people, others)
        cautions.append(caution_of(name_confounds(found)))
    subgroups = _subgroups_table(decided, results.datasets, results.sources)
    labels = people.map(subgroups.set_index("participant_id")["subgroup"])
    caution = caution_of(name_confounds(confounds_of_split(labels, people, confounds)))
    subgroups["caution"] = [caution if placed else None for placed in subgroups["subgroup"].notna()]
    sources = results.sources.assign(caution=pd.Series(cautions, dtype=object))
    return replace(results, sources=sources, subgroups=as_stored(subgroups))
