"""One record of each finding, which the pages, the table and the figures all show.

The words are in templates/sentences.html.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.measures import all_measures
from jpji_bids.measures.definition import Measure
from jpji_bids.outputs.statistics import QUESTION_COLUMNS, TEST_COLUMNS, ContrastRecord
from jpji_bids.report import charts, maps
from jpji_bids.report.data import ReportData
from jpji_bids.report.maps import Map
from jpji_bids.report.matrices import Matrix, network_difference
from jpji_bids.stats.wording import level_words

MOST_SENTENCES = 4  # of one finding; its other tests are folded away
MOST_ANSWERS = 5  # distinct values of a yes-or-no measure that are counted; a person's means may have more
EXACT_FITS = (1000, 1000000)  # where t and F are capped
OPTIONS = {
    "Sources": "--sources",
    "Blocks": "--blocks",
    "Inference": "--inference",
    "Connectivity": "--connectivity",
    "TaskContrasts": "--task-contrast",
    "Dynamics": "--dynamics",
}

Differences = Mapping[tuple[str, str], Map]  # by "map" or "pattern", and by their keys


@dataclass(frozen=True)
class SignificantTest:
    """A significant row of the tests table. Its numbers are shown as they are there, with their signs."""

    row: Any
    contrast: ContrastRecord  # without the participants' labels
    sources: list[Any]  # their rows of the sources table; the finding's own comes first
    holders: list[tuple[str, int, int]]  # if who holds it differs: each group, its holders and its size
    n_undecided: int = 0
    by_majority: bool = False  # a holder has it in most of their datasets

    @property
    def measure(self) -> Measure:
        return all_measures()[self.row.test]

    @property
    def unit(self) -> str:
        return "z" if self.measure.is_sum else maps.unit_of(self.contrast)

    @property
    def direction(self) -> str:
        return self.contrast.directions[int(self.unit == "t" and self.row.effect < 0)]

    @property
    def has_d(self) -> bool:
        """A map's peak is chosen for its size, and d does not suit a yes or no."""
        return pd.notna(self.row.effect_size) and not self.measure.yes_or_no and self.measure.of != "voxels"

    @property
    def has_unadjusted_d(self) -> bool:
        return self.has_d and bool(self.contrast.adjusted_for) and pd.notna(self.row.effect_size_unadjusted)

    @property
    def ratio(self) -> float:
        """By how much the larger size exceeds the smaller, for a measure that is a logarithm."""
        return float(np.expm1(abs(self.row.effect)))

    @property
    def trial_types(self) -> list[list[str]] | None:
        """The higher and the lower, if a task's contrast weighs the mean of some against that of others."""
        weights = self.contrast.options.task_contrasts.get(self.row.term, {})
        sides = [
            {name: weight for name, weight in weights.items() if sign * weight * self.row.effect > 0}
            for sign in (1, -1)
        ]
        is_even = all(len(set(side.values())) == 1 for side in sides)
        return [list(side) for side in sides] if is_even and np.isclose(sum(weights.values()), 0) else None


@dataclass(frozen=True)
class ReportedFinding:
    """Significant tests that tell one story. The pictures and the checks are of the first."""

    number: int
    tests: list[SignificantTest]  # a few, of the finding's own source
    rest: list[SignificantTest]
    others: list[int]  # further sources that may be part of it
    n_contrasts: int  # that were tested, if the finding does not survive a correction for them; else 0
    maps: list[Map]
    checks: pd.DataFrame
    chart: charts.Chart | None  # of the participants' values
    # What a difference in a pattern consists of.
    carriers: list[Any]  # rows of the sources table
    mean_connections: list[Any]  # within and between all networks
    connections: charts.Chart | None
    matrix: Matrix | None = None

    @property
    def lead(self) -> SignificantTest:
        return self.tests[0]

    def without_people(self) -> "ReportedFinding":
        """A level of a covariate may be one family's, so the checks lose their levels' names."""
        return replace(self, chart=None, checks=self.checks.assign(level=None))


@dataclass(frozen=True)
class Hypothesis:
    contrast: ContrastRecord  # without the participants' labels
    n_participants: int
    n_without_change: int
    findings: list[ReportedFinding]  # the whole brain's comes first
    least_p: float  # of its tests, corrected
    is_earlier: bool
    has_other_states: bool  # than those in the report's files
    replaced: list[
        tuple[dict[str, Any], list[SignificantTest]]
    ]  # the options that it had before, and what they gave


def hypotheses_of(analysis: ReportData) -> list[Hypothesis]:
    differences = {("map", shown.key): shown for shown in maps.significant_maps(analysis, None)}
    differences |= {("pattern", shown.key): shown for shown in maps.pattern_maps(analysis, None)}
    return [_hypothesis(analysis, contrast, differences) for contrast in analysis.statistics.contrasts]


def _hypothesis(analysis: ReportData, contrast: ContrastRecord, differences: Differences) -> Hypothesis:
    record = analysis.statistics
    stories = analysis.significant.query("contrast == @contrast.label").groupby("finding")
    read_table = cache(partial(analysis.contrast_table, contrast.label))
    findings = [_finding(analysis, contrast, rows, read_table, differences) for _, rows in stories]
    findings.sort(key=lambda finding: finding.lead.row.test != "whole_brain")
    patterns = [number for number, finding in enumerate(findings) if finding.lead.measure.is_sum]
    if patterns:  # the matrix is the same for all of them
        matrix = network_difference(analysis, contrast, read_table("connections"))
        findings[patterns[0]] = replace(findings[patterns[0]], matrix=matrix)
    dynamics = next(filter(None, (other.options.dynamics for other in record.contrasts)), None)
    return Hypothesis(
        contrast=_unlabelled(contrast),
        n_participants=len(contrast.participants),
        n_without_change=len(contrast.without_change),
        findings=findings,
        least_p=analysis.tests.loc[analysis.tests["contrast"] == contrast.label, "p_corrected"].min(),
        is_earlier=any(earlier.label == contrast.label for earlier in record.earlier),
        has_other_states=contrast.options.dynamics not in (None, dynamics),
        replaced=[
            _replaced(analysis, old, contrast) for old in record.replaced if old.label == contrast.label
        ],
    )


def _replaced(analysis: ReportData, old: ContrastRecord, new: ContrastRecord) -> tuple[dict, list]:
    """A contrast as it was asked before. Only its significant rows are left of it."""
    before, after = (contrast.options.as_json() for contrast in (old, new))
    rows = pd.DataFrame(old.findings, columns=TEST_COLUMNS).fillna(np.nan)
    changed = {option: before[key] for key, option in OPTIONS.items() if before[key] != after[key]}
    return changed, [_test(analysis, old, row, None) for row in rows.itertuples()]


def _finding(
    analysis: ReportData,
    contrast: ContrastRecord,
    rows: pd.DataFrame,
    read_table: Callable[[str], pd.DataFrame],
    differences: Differences,
) -> ReportedFinding:
    lead: Any = next(rows.itertuples())
    values = read_table("values")
    is_direct = rows["source"].isin([lead.source]) | (rows["other_source"] == lead.source)
    first = rows[is_direct].head(MOST_SENTENCES)
    tests = [_test(analysis, contrast, row, values, lead.source) for row in first.itertuples()]
    sources = [source.source for source in tests[0].sources]
    carriers = maps.carriers(analysis, contrast) if lead.test == "whole_brain" else []
    is_pattern = tests[0].measure.is_sum
    kind = "pattern" if is_pattern else "map" if (first["test"] == "map").any() else ""
    keys = [(kind, f"{contrast.label}-{source}") for source in sources[:1] + carriers]
    differing = [differences[key] for key in keys if key in differences]
    shown = [maps.source_map(analysis, source) for source in sources]
    if shown and differing:
        shown = [*shown[1:], *maps.in_the_same_slices(shown[0], *differing)]
    means = []
    if is_pattern and not sources:
        connections = read_table("connections")
        means = list(connections[connections["network"].isna()].dropna(subset="effect").itertuples())
    n_contrasts = len(analysis.statistics.contrasts) + len(analysis.statistics.replaced)
    return ReportedFinding(
        number=int(lead.finding),
        tests=tests,
        rest=[_test(analysis, contrast, row, values) for row in rows.drop(first.index).itertuples()],
        others=sorted(set(rows.loc[~is_direct, "source"].dropna().astype(int))),
        n_contrasts=n_contrasts if n_contrasts * rows["p_corrected"].min() > contrast.options.alpha else 0,
        maps=shown or differing,
        checks=_rows_of(read_table("checks"), lead),
        chart=_value_chart(analysis, contrast, tests[0], _rows_of(values, lead).dropna(subset="value")),
        carriers=[analysis.source_rows[source] for source in carriers],
        mean_connections=means,
        connections=_connections(analysis, contrast, sources[0]) if is_pattern and sources else None,
    )


def _test(
    analysis: ReportData,
    contrast: ContrastRecord,
    row: Any,
    values: pd.DataFrame | None,
    first: float = np.nan,
) -> SignificantTest:
    """`values` are the contrast's, if its files are still there. The source `first` is named first."""
    numbers = [int(n) for n in (row.source, row.other_source) if pd.notna(n)]
    numbers.sort(key=lambda n: n != first)
    test = SignificantTest(row, _unlabelled(contrast), [analysis.source_rows[n] for n in numbers], [])
    between_groups = contrast.kind in ("groups", "levels") and not contrast.within and not contrast.score
    if values is None or not test.measure.yes_or_no or not between_groups:
        return test
    shares = _rows_of(values, row).groupby(["group", "participant_id"])["value"].mean()
    holders = [
        (level_words(str(contrast.group_column), str(level)), int((held > 0.5).sum()), int(held.count()))
        for level, held in shares.groupby("group")
    ]
    undecided = int(shares.isna().sum())
    return replace(test, holders=holders, n_undecided=undecided, by_majority=analysis.noun == "dataset")


def _value_chart(
    analysis: ReportData, contrast: ContrastRecord, test: SignificantTest, table: pd.DataFrame
) -> charts.Chart | None:
    """Dots for each group or cell, counts for a yes or no, and a scatter plot for a slope."""
    if table.empty:
        return None
    values = table["value"].to_numpy()
    measure = test.measure
    term = test.row.term
    title = measure.axis or measure.name
    title = title.replace("{term}", str(term)) if "{term}" in title or pd.isna(term) else f"{title} ({term})"
    is_paired = contrast.kind in ("conditions", "interaction") and contrast.conditions and not measure.is_sum
    if is_paired:
        title += ", as a difference"
    everybody = {"participants": (np.ones(len(values), bool), charts.INK)}
    groups = _groups(analysis, contrast, test, table["group"])
    if "score" in table and table["score"].notna().all():
        scores = table["score"].to_numpy(float)
        return charts.scatter_chart(str(contrast.score), title, scores, values, groups or everybody)
    answers = np.unique(values)
    is_yes_or_no = measure.yes_or_no and not is_paired and set(answers) <= {0, 1}
    if not groups and table["group"].notna().any():
        column = str(contrast.group_column)
        scores = table["group"].to_numpy(float)
        if is_yes_or_no:
            rows = {"holds": (values == 1, charts.INK), "lacks": (values == 0, charts.INK)}
            return charts.dot_chart(charts.axis_for(column, scores), scores, rows)
        return charts.scatter_chart(column, title, scores, values, everybody)
    if measure.yes_or_no and len(answers) <= MOST_ANSWERS:
        bars = []
        for name, (members, colour) in (groups or everybody).items():
            for answer in [1] if is_yes_or_no else answers:
                count = np.sum(values[members] == answer)
                words = name if is_yes_or_no else f"{name}: {answer:.2g}"
                bars.append((words, count / max(members.sum(), 1), f"{count} of {members.sum()}", colour))
        return charts.bar_chart("how many hold the source" if is_yes_or_no else title, bars)
    axis = charts.axis_for(title, values if groups else np.append(values, 0))
    return charts.dot_chart(axis, values, groups or everybody)


def _groups(
    analysis: ReportData, contrast: ContrastRecord, test: SignificantTest, cells: pd.Series
) -> charts.Groups:
    """Of the values table's column `group`. There are none if that is empty, or an amount."""
    # A pattern's score is a person's, so its cells have no sessions, whatever the contrast's have.
    has_levels = contrast.group_sizes and not (test.measure.is_sum and contrast.visits)
    is_amount = contrast.score and not has_levels and pd.to_numeric(cells, errors="coerce").notna().all()
    if cells.isna().all() or is_amount:
        return {}
    present = set(cells.dropna())
    levels = [level for level in dict.fromkeys([*contrast.group_sizes, *sorted(present)]) if level in present]
    # A group has the colour that it has elsewhere in the report.
    order = list(analysis.groups) if present <= set(analysis.groups) else levels
    colours = dict(zip(order, cycle(charts.PALETTE)))
    column = str(contrast.group_column)
    return {level_words(column, level): ((cells == level).to_numpy(), colours[level]) for level in levels}


def _connections(analysis: ReportData, contrast: ContrastRecord, source: int) -> charts.Chart | None:
    """The source's connections that differ most."""
    rows = analysis.tests[analysis.tests[["source", "other_source"]].eq(source).any(axis=1)]
    rows = rows.query("test == 'connectivity' and contrast == @contrast.label and abs(statistic) > 0")
    others = (rows["source"] + rows["other_source"] - source).astype(int)
    named = [(analysis.titles[other], t) for other, t in zip(others, rows["statistic"], strict=True)]
    strongest = sorted(named, key=lambda pair: -abs(pair[1]))[: maps.MOST_BARS]
    unit = maps.unit_of(contrast)
    title = f"{unit} of the {len(strongest)} of its {len(named)} connections that differ most, not corrected"
    if unit == "t":
        title += f". Positive: {contrast.directions[0]}"
    return charts.signed_bars(title, strongest) if named else None


def _rows_of(table: pd.DataFrame, test: Any) -> pd.DataFrame:
    """Those that belong to one row of the tests table."""
    for column in QUESTION_COLUMNS:
        wanted = getattr(test, column)
        table = table[table[column].isna() if pd.isna(wanted) else table[column] == wanted]
    return table


def _unlabelled(contrast: ContrastRecord) -> ContrastRecord:
    return replace(contrast, participants=[], without_change=[])
