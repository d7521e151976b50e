"""What was found, in plain words."""

from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.errors import counted
from jpji_bids.measures import all_measures
from jpji_bids.report.analysis import NEARLY_ALL, Analysis
from jpji_bids.report.pages import number_text, p_text
from jpji_bids.report.values import read_values, value_chart

MOST_SENTENCES = 4  # of one finding
MOST_CHARTS = 40  # of one contrast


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
        counts = own["group"].value_counts() if analysis.statistics["Levels"] else pd.Series()
        makeup = ", ".join(f"{count} {level}" for level, count in counts.items())
        makeup = f"all {counts.index[0]}" if len(counts) == 1 and counts.iloc[0] == len(own) else makeup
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


def contrast_findings(analysis: Analysis, contrast: dict[str, Any]) -> dict[str, Any]:
    rows = analysis.significant[analysis.significant["contrast"] == contrast["Label"]]
    values, findings = read_values(analysis, contrast) if len(rows) else None, []
    for number, (_, own) in enumerate(rows.groupby("finding")):
        lead = next(own.itertuples())
        direct = own[(own["source"] == lead.source) | (own["other_source"] == lead.source)]
        shown = direct.head(MOST_SENTENCES).itertuples()
        findings.append(
            {
                "source": lead.source,
                "sentences": [sentence(analysis, contrast, row, lead.source) for row in shown],
                "more": max(0, len(direct) - MOST_SENTENCES),
                "others": sorted(set(own.drop(direct.index)["source"])),
                "cautions": direct["caution"].head(MOST_SENTENCES).dropna().unique().tolist(),
                **analysis.results.sources.loc[lead.source, ["label", "kind", "flags"]],
                "doubtful": own["p_study"].min() > analysis.statistics["Alpha"],
                "chart": value_chart(analysis, contrast, values, lead) if number < MOST_CHARTS else None,
            }
        )
    return contrast | {"findings": findings}


def sentence(analysis: Analysis, contrast: dict[str, Any], row: Any, lead: int) -> str:
    """`lead` is the source that the finding is listed under."""
    if row.other_source == lead:
        row = row._replace(source=lead, other_source=row.source)
    figures = f"p\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{p_text(row.p_corrected)}"
    if pd.notna(row.effect_size) and row.test not in ("membership", "map"):
        sizes = np.sign(row.effect) * np.array([row.effect_size_low, row.effect_size, row.effect_size_high])
        low, size, high = map(number_text, sorted(sizes))  # the sentence gives the direction
        figures += f"; d\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{size}, 95% interval {low} to {high}"
    text = f"{claim(analysis, contrast, row)} ({figures})."
    if pd.notna(row.broad_network):
        text += f" This was found at a coarser scale, for the broad network of sources {row.broad_network}."
    return text


def claim(analysis: Analysis, contrast: dict[str, Any], row: Any) -> str:
    direction, measure = contrast["Directions"][int(row.effect < 0)], all_measures()[row.test]
    if contrast["Kind"] == "task":
        return f"Its time course {direction} with {row.term}"
    if row.test == "map":
        return f"Its map {'changes' if contrast['Kind'] == 'slope' else 'differs'}"
    if measure.yes_or_no and contrast["Kind"] in ("groups", "levels"):
        return f"It is held by {holders(analysis, contrast, row.source)}"
    what = measure.subject
    if pd.notna(row.other_source):
        what += f" with source {row.other_source:.0f} ({analysis.results.sources['label'][row.other_source]})"
    what += f" during {row.term}" if pd.notna(row.term) else ""
    if contrast["Kind"] == "interaction":
        what += ", as a difference between the conditions,"
    elif measure.is_log_size and direction.startswith("higher"):
        return f"{what} is {np.expm1(abs(row.effect)):.0%} {direction}"
    return f"{what} {'is ' * direction.startswith('higher')}{direction}"


def holders(analysis: Analysis, contrast: dict[str, Any], source: int) -> str:
    table = analysis.datasets.assign(held=analysis.results.decided[:, source])
    table = table[table["participant_id"].isin(contrast["Participants"])]
    if contrast["Conditions"]:
        table = table[table["condition"].isin(contrast["Conditions"])]
    unit = "" if analysis.noun == "participant" else " datasets"
    by_group = table.groupby("group")["held"]
    counts = [f"{own.sum():.0f} of {own.count()}{unit} in {level}" for level, own in by_group]
    undecided = table["held"].isna().sum()
    return joined(counts) + (f", leaving out {undecided} undecided" if undecided else "")
