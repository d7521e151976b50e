"""What was found, in plain words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.errors import counted
from jpji_bids.measures import all_measures
from jpji_bids.outputs.results import read_own_table
from jpji_bids.outputs.statistics import TEST_COLUMNS, ContrastRecord
from jpji_bids.report.analysis import NEARLY_ALL, Analysis
from jpji_bids.report.checks import checks_of, read_checks
from jpji_bids.report.differences import carriers
from jpji_bids.report.pages import number_text, p_text
from jpji_bids.report.values import read_values, value_chart, values_of
from jpji_bids.stats.wording import level_words

MOST_SENTENCES = 4  # of one finding
MOST_FOLDED = 30  # that follow those
MOST_CONNECTIONS = 6
CLEAR_P = 0.05  # below it, a 95% interval excludes zero
MOST_CHARTS = 40  # of one contrast
SPACE = "\N{NO-BREAK SPACE}"


def overview(analysis: Analysis) -> list[str]:
    sources, total, noun = analysis.sources, len(analysis.datasets), analysis.noun
    if total == 1 and analysis.results.record.templates:
        held, undecided, lacked = (
            sources[f"n_{word}"].sum() for word in ("datasets", "undecided", "lacking")
        )
        return [
            f"Of {counted(len(sources), 'template')}, this {noun} holds {held} and lacks {lacked}.",
            f"For {undecided} the data cannot tell.",
        ][: 1 + bool(undecided)]
    if total == 1:
        return ["There is one dataset, so all its sources are individual."]
    if analysis.results.sources.empty:
        return [f"No source is shared: every component belongs to one {noun} alone."]
    partial = sources[(sources["type"] == "partial") & (sources["n_undecided"] < total)]
    undecided = int(sources["n_undecided"].sum())
    nearly = int((partial["n_datasets"] >= NEARLY_ALL * (total - partial["n_undecided"])).sum())
    unshown = int((sources["n_undecided"] == total).sum())
    unsettled = analysis.results.unsettled[sources.index]
    parts = [
        (
            int(((sources["type"] == "joint") & ~unsettled).sum()),
            f"in every {noun} for whom the data can tell" if undecided else f"in all {total} {noun}s",
        ),
        (nearly, f"in nearly all ({NEARLY_ALL:.0%} or more)"),
        (len(partial) - nearly, "in only some"),
        (int((unsettled & (sources["n_undecided"] < total)).sum()), "in some, while most scans cannot tell"),
        (unshown, f"not clearly shown by any {noun}"),
    ]
    listing = joined([f"{count} {'is' if count == 1 else 'are'} {where}" for count, where in parts if count])
    sentences = [f"Of {counted(len(sources), 'shared source')}, {listing}."] if len(sources) else []
    if noise := int((partial["kind"] == "noise").sum()):
        sentences.append(
            f"Of the partial ones, {noise} look{'s' * (noise == 1)} like noise, which forms no subgroups."
        )
    if undecided:
        sentences.append(
            f"In {undecided:,} of {total * len(sources):,} cases the data cannot tell: these are undecided."
        )
    if own := analysis.personal_sources:
        sentences.append(f"Not shown or tested: {counted(own, 'source')} found within one person only.")
    return [*sentences, subgroup_sentence(analysis)] if len(analysis.cohort.participants) > 1 else sentences


def subgroup_sentence(analysis: Analysis) -> str:
    people = analysis.datasets.drop_duplicates("participant_id")
    if people["subgroup"].isna().all():
        return "The participants fall into no clear subgroups."
    parts = []
    for _, own in people.groupby("subgroup"):
        counts = own["group"].value_counts() if analysis.statistics.levels else pd.Series()
        names = [level_words(str(analysis.statistics.group_column), level) for level in counts.index]
        makeup = ", ".join(
            f"{count} {'in ' * (name != level)}{name}"
            for (level, count), name in zip(counts.items(), names, strict=True)
        )
        makeup = (
            f"all {makeup.partition(' ')[2]}" if len(counts) == 1 and counts.iloc[0] == len(own) else makeup
        )
        parts.append(f"{len(own)} ({makeup})" if makeup else str(len(own)))
    text = f"Without any label, the partial sources divide the participants into subgroups of {joined(parts)}"
    if unplaced := people["subgroup"].isna().sum():
        text += f", with {unplaced} undecided"
    return text + "."


def cautions(analysis: Analysis) -> list[str]:
    """On the overview's claims: the subgroups, and who lacks the sources that are no noise."""
    sentences = [f"The subgroups {own}." for own in analysis.results.subgroups["caution"].dropna().unique()]
    networks = analysis.sources[analysis.sources["kind"] != "noise"]
    for caution, own in networks.groupby("caution", sort=False)["source"]:
        sentences.append(f"Who lacks source{'s' * (len(own) > 1)} {joined(list(map(str, own)))} {caution}.")
    return sentences


def joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def contrast_findings(analysis: Analysis, contrast: ContrastRecord) -> dict[str, Any]:
    """What findings.html shows of one contrast."""
    rows = analysis.significant[analysis.significant["contrast"] == contrast.label]
    record = analysis.statistics
    findings: list[dict[str, Any]] = []
    values, checks = (read(analysis, contrast) if len(rows) else None for read in (read_values, read_checks))
    latest_dynamics = next((one.options.dynamics for one in record.contrasts if one.options.dynamics), None)
    asked = len(record.contrasts) + len(record.replaced)
    for number, (_, own) in enumerate(rows.groupby("finding")):
        lead = next(own.itertuples())
        is_direct = own["source"].isin([lead.source]) | own["other_source"].isin([lead.source]) & pd.notna(
            lead.source
        )
        shown = own[is_direct].head(MOST_SENTENCES)
        rest, source = own.drop(shown.index), None if pd.isna(lead.source) else int(lead.source)
        sentences = [sentence(analysis, contrast, row, lead.source) for row in shown.itertuples()]
        is_sum, is_whole = all_measures()[str(lead.test)].is_sum, lead.test == "whole_brain"
        findings.insert(
            0 if is_whole else len(findings),
            {
                "source": source,
                "about": None if source is None else analysis.results.sources.loc[source],
                "sentences": sentences + (widespread_sentences(analysis, contrast, lead) if is_sum else []),
                "carriers": carriers(analysis, contrast)["source"].astype(int).tolist() if is_whole else [],
                "connections": strongest_connections(analysis, contrast, lead) if is_sum else [],
                "rest": [with_source(analysis, contrast, row) for row in rest.head(MOST_FOLDED).itertuples()],
                "more": len(rest),
                "others": sorted(set(own.loc[~is_direct, "source"].dropna().astype(int))),
                "cautions": shown["caution"].dropna().unique().tolist(),
                "doubtful": asked * own["p_corrected"].min() > contrast.options.alpha,
                "checks": checks_of(checks, lead, contrast),
                "chart": value_chart(analysis, contrast, values, lead)
                if number < MOST_CHARTS or is_whole
                else None,
            },
        )
    return {
        "record": contrast,
        "findings": findings,
        "other_states": contrast.options.dynamics not in (None, latest_dynamics),
        "is_earlier": any(one.label == contrast.label for one in record.earlier),
        "replaced": [
            replaced(analysis, one, contrast) for one in record.replaced if one.label == contrast.label
        ],
    }


def replaced(analysis: Analysis, old: ContrastRecord, new: ContrastRecord) -> dict[str, Any]:
    """A contrast as it was asked before, with other options. Only its significant rows are left of it."""
    before, after = old.options.as_json(), new.options.as_json()
    options = {"Sources": "--sources", "Blocks": "--blocks", "Inference": "--inference"}
    options |= {
        "Connectivity": "--connectivity",
        "TaskContrasts": "--task-contrast",
        "Dynamics": "--dynamics",
    }
    changed = [
        f"{flag} {own if isinstance(own, str) else ', '.join(own)}" if (own := before[key]) else f"no {flag}"
        for key, flag in options.items()
        if before[key] != after[key]
    ]
    rows = pd.DataFrame(old.findings, columns=TEST_COLUMNS).fillna(np.nan)
    sentences = [with_source(analysis, old, row) for row in rows.head(MOST_FOLDED).itertuples()]
    return {
        "options": joined(changed) or "another set of measures",
        "sentences": sentences,
        "count": len(rows),
    }


def with_source(analysis: Analysis, contrast: ContrastRecord, row: Any) -> str:
    text = sentence(analysis, contrast, row, row.source)
    if pd.isna(row.source):
        return text
    return f"Source {row.source:.0f}, {analysis.results.sources['label'][int(row.source)]}. {text}"


def sentence(analysis: Analysis, contrast: ContrastRecord, row: Any, lead: int) -> str:
    """`lead` is the source that the finding is listed under."""
    measure = all_measures()[row.test]
    if pd.notna(row.other_source) and row.other_source == lead:
        row = row._replace(source=lead, other_source=row.source)
    figures = f"p{SPACE}={SPACE}{p_text(row.p_corrected)}"
    if measure.is_sum:
        if pd.notna(row.effect_size):
            figures += f"; out-of-sample d{SPACE}={SPACE}{number_text(row.effect_size)}"
            figures += interval(row.effect_size_low, row.effect_size_high)
        elif contrast.degrees_of_freedom[0] > 1:
            figures += f"; {row.effect:.0%} of the out-of-sample scores' variance"
        verb = "differs" if contrast.within or not contrast.score else f"changes with {contrast.score}"
        return f"{measure.subject} {verb} ({figures})."
    if pd.notna(row.effect_size) and not measure.yes_or_no and measure.of != "voxels":
        sign = np.sign(row.effect)  # the sentence gives the direction
        figures += f"; d{SPACE}={SPACE}{number_text(sign * row.effect_size)}"
        figures += interval(sign * row.effect_size_low, sign * row.effect_size_high)
        if contrast.adjusted_for and pd.notna(row.effect_size_unadjusted):
            figures += f"; unadjusted d{SPACE}={SPACE}{number_text(sign * row.effect_size_unadjusted)}"
    return f"{claim(analysis, contrast, row)} ({figures})."


def interval(*ends: float, form: str = ".2f") -> str:
    if np.isnan(ends).any():
        return ""
    return f", 95% interval {number_text(min(ends), form)} to {number_text(max(ends), form)}"


def widespread_sentences(analysis: Analysis, contrast: ContrastRecord, lead: Any) -> list[str]:
    """What a finding of a pattern consists of."""
    sentences = ["This test sums many faint differences, and does not say where they lie."]
    if pd.notna(lead.source):
        return ["That is its map, connectivity and amplitude, taken together.", *sentences]
    if names := [analysis.titles[int(source)] for source in carriers(analysis, contrast)["source"]]:
        sentences.append(f"The sources that carry most of it are {joined(names)}.")
    means = read_connections(analysis, contrast).dropna(subset="effect")
    for row in means[means["network"].isna()].itertuples():
        what = f"The mean correlation {row.connection} networks"
        direction = contrast.directions[int(row.effect < 0)]
        if direction.startswith("higher"):
            direction = f"is {direction}"
        if contrast.degrees_of_freedom[0] > 1:
            claimed = direction if row.p <= CLEAR_P else "shows no clear change"
            sentences.append(f"{what} {claimed} (uncorrected).")
            continue
        ends = np.sign(row.effect) * np.array([row.effect_low, row.effect_high])
        figures = f"by {number_text(abs(row.effect), '.2g')}{interval(*ends, form='.2g')}"
        sentences.append(f"{what} {direction}{'' if row.p <= CLEAR_P else ', but not clearly'} ({figures}).")
    return sentences


def read_connections(analysis: Analysis, contrast: ContrastRecord) -> pd.DataFrame:
    return read_own_table(analysis.cohort.outputs.of_contrast(contrast.label)["connections"])


def strongest_connections(analysis: Analysis, contrast: ContrastRecord, lead: Any) -> list[tuple[str, float]]:
    """Of the networks, for the whole brain; of the source with the other sources, for its pattern."""
    if pd.isna(lead.source):
        rows = read_connections(analysis, contrast).dropna(subset=["network", "statistic"])
        names = [
            f"within {row.network}"
            if row.connection == "within"
            else f"{row.network} with {row.other_network}"
            for row in rows.itertuples()
        ]
    else:
        rows = analysis.tests.query("test == 'connectivity' and contrast == @contrast.label").dropna(
            subset="statistic"
        )
        rows = rows[(rows["source"] == lead.source) | (rows["other_source"] == lead.source)]
        names = [
            f"with {analysis.titles[int(other)]}"
            for other in rows["source"] + rows["other_source"] - lead.source
        ]
    pairs = [(name, value) for name, value in zip(names, rows["statistic"], strict=True) if value]
    return sorted(pairs, key=lambda pair: -abs(pair[1]))[:MOST_CONNECTIONS]


def claim(analysis: Analysis, contrast: ContrastRecord, row: Any) -> str:
    direction, measure = contrast.directions[int(row.effect < 0)], all_measures()[row.test]
    what = measure.subject.replace("{term}", str(row.term))
    if pd.notna(row.other_source):
        other = int(row.other_source)
        what += f" with source {other} ({analysis.results.sources['label'][other]})"
    if contrast.kind == "task":
        weights = contrast.options.task_contrasts.get(row.term, {})
        return f"{what} {task_direction(weights, row.effect) or f'{direction} with {row.term}'}"
    between_groups = contrast.kind in ("groups", "levels") and not contrast.within and not contrast.score
    if measure.yes_or_no and between_groups and (counts := holders(analysis, contrast, row)):
        return f"It is held by {counts}"
    if pd.notna(row.term) and "{term}" not in measure.subject:
        what += f", in response to {row.term}," if measure.of_task else f" ({row.term})"
    if measure.of == "voxels":
        what += ", where it differs most,"
    if not direction.startswith("higher"):
        return f"{what} {direction}"
    if measure.is_log_size:
        return f"{what} is {np.expm1(abs(row.effect)):.0%} {direction}"
    return f"{what} is {direction}"


def task_direction(weights: Mapping[str, float], effect: float) -> str | None:
    """For a contrast of trial types that weighs the mean of some against the mean of others."""
    sides = [{name: own for name, own in weights.items() if sign * own * effect > 0} for sign in (1, -1)]
    if not np.isclose(sum(weights.values()), 0) or any(len(set(side.values())) != 1 for side in sides):
        return None
    return f"is higher during {joined(list(sides[0]))} than during {joined(list(sides[1]))}"


def holders(analysis: Analysis, contrast: ContrastRecord, row: Any) -> str | None:
    """In people. None if the contrast's files have been replaced."""
    if contrast.findings:
        return None
    if (table := read_values(analysis, contrast)) is None:
        table = analysis.datasets.assign(value=analysis.results.decided[:, int(row.source)])
        table = table[table["participant_id"].isin(contrast.participants)]
        table = table[table["condition"].isin(contrast.conditions)] if contrast.conditions else table
    else:
        table = values_of(table, row)
    shares = table.groupby(["group", "participant_id"])["value"].mean()
    counts = [
        f"{(own > 0.5).sum()} of {own.count()} in {level_words(str(contrast.group_column), str(level))}"
        for level, own in shares.groupby("group")
    ]
    text = joined(counts) + ", in most of their datasets" * (analysis.noun == "dataset")
    return text + (f", leaving out {shares.isna().sum()} undecided" if shares.isna().any() else "")
