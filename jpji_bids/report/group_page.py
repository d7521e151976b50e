"""The group report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jpji_bids.files.writing import transaction
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.records import CurveRecord
from jpji_bids.outputs.results import Results
from jpji_bids.quality.measures import FLAGS
from jpji_bids.report import charts, findings
from jpji_bids.report.analysis import Analysis, read_analysis
from jpji_bids.report.brain import Brain
from jpji_bids.report.cards import source_cards
from jpji_bids.report.connectivity import connectivity_panels
from jpji_bids.report.files import file_index
from jpji_bids.report.membership import membership_picture
from jpji_bids.report.methods_text import methods_of
from jpji_bids.report.pages import render, script
from jpji_bids.report.personal import write_personal_pages
from jpji_bids.report.scans import measure_charts
from jpji_bids.report.viewer import brainsprite, viewer_data


def write_report(cohort: Cohort, results: Results, warnings: Sequence[str], cores: int = 1) -> None:
    analysis = read_analysis(cohort, results)
    brain = Brain(cohort.space, cohort.entities.get("space")) if cohort.space.located else None
    if results.record.format_version > 1:
        write_personal_pages(analysis, brain, cores)
    cards = source_cards(analysis, brain)
    paragraphs, references = methods_of(analysis)
    page = render(
        "group.html",
        title="Who shares which networks",
        analysis=analysis,
        counts=results.counts,
        overview=findings.overview(analysis),
        cautions=findings.cautions(analysis),
        scan_charts=measure_charts(analysis.datasets, analysis.group_rows),
        outlier_flags=FLAGS,
        contrasts=[findings.contrast_findings(analysis, one) for one in analysis.statistics["Contrasts"]],
        warnings=list(dict.fromkeys(warnings)),
        membership=membership_picture(analysis),
        networks=[card for card in cards if card["row"].kind != "noise"],
        noise=[card for card in cards if card["row"].kind == "noise"],
        viewer=viewer_data(analysis, brain) if brain and cards else None,
        scripts=[brainsprite(), script("viewer.js")],
        connectivity=connectivity_panels(analysis),
        files=file_index(cohort),
        charts=diagnostic_charts(analysis),
        paragraphs=paragraphs,
        references=references,
    )
    with transaction() as files:
        files.text(cohort.outputs["report"], page)


def source_curve(curve: CurveRecord | None) -> charts.Line | None:
    if not curve:
        return None
    x = charts.axis_for("maps tried", curve.tried, from_zero=True, whole=True)
    y = charts.axis_for("maps that repeat", curve.repeating, from_zero=True, whole=True)
    return charts.line_chart(x, y, [0, *curve.tried], [0, *curve.repeating], curve.chosen)


def diagnostic_charts(analysis: Analysis) -> dict[str, Any]:
    table, changes = analysis.datasets, analysis.results.record.changes

    def dots(column: str, title: str, factor: float = 1) -> charts.Dots | None:
        values = factor * table[column].to_numpy(float)
        if np.isnan(values).all():
            return None
        whole = column not in ("mean_fd", "quality")
        axis = charts.axis_for(title, values[~np.isnan(values)], from_zero=True, whole=whole)
        return charts.dot_chart(axis, values, np.ones(len(table), bool), analysis.group_rows)

    convergence = None
    if changes:
        iterations, logs = list(range(1, len(changes) + 1)), np.log10(np.maximum(changes, 1e-12))
        x = charts.axis_for("iteration", iterations, from_zero=True, whole=True)
        y = charts.axis_for("log10 of the change", logs)
        convergence = charts.line_chart(x, y, iterations, list(logs))
    return {
        "curve": source_curve(analysis.results.record.source_curve),
        "orders": dots("model_order", "estimated order"),
        "quality": dots("quality", "quality; 1 is the median"),
        "motion": dots("mean_fd", "mean framewise displacement, mm"),
        "coverage": dots("mask_coverage", "mask coverage, %", 100),
        "convergence": convergence,
    }
