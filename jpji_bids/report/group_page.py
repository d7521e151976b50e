"""The group report."""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from jpji_bids.files.writing import transaction
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.records import CurveRecord
from jpji_bids.outputs.results import Results
from jpji_bids.quality.measures import FLAGS
from jpji_bids.report import charts, findings
from jpji_bids.report.analysis import Analysis, read_analysis
from jpji_bids.report.anonymous import anonymous_page
from jpji_bids.report.brain import Brain
from jpji_bids.report.cards import source_cards
from jpji_bids.report.connectivity import connectivity_of
from jpji_bids.report.dynamics import dynamics_section
from jpji_bids.report.files import file_index
from jpji_bids.report.membership import membership_picture
from jpji_bids.report.methods_text import methods_of
from jpji_bids.report.pages import render
from jpji_bids.report.personal import write_personal_pages
from jpji_bids.report.scans import measure_charts
from jpji_bids.report.tables import Tables, tables_of, write_tables
from jpji_bids.report.viewer import viewer_data

SCRIPTS = ("viewer", "matrices", "labels")


def write_report(
    cohort: Cohort,
    results: Results,
    warnings: Sequence[str],
    cores: int = 1,
    variables: pd.DataFrame | None = None,
    with_figures: bool = False,
) -> None:
    """The people's pages, the tables and figures, and last the group's two pages.

    `variables` describe the people, and have a row for each dataset.
    """
    analysis = read_analysis(cohort, results)
    brain = Brain(cohort.space, cohort.entities.get("space")) if cohort.space.located else None
    if results.record.format_version > 1:
        write_personal_pages(analysis, brain, cores)
    tables = tables_of(analysis, variables)
    with transaction() as files:
        write_tables(files, cohort.outputs, tables)
    figures: list[Path] = []
    try:
        if with_figures:
            figures = draw_figures(analysis, brain)
    finally:  # a figure that fails must not cost the report
        content = page_content(analysis, brain, tables, warnings, figures)
        with transaction() as files:
            files.text(cohort.outputs["anonymous"], anonymous_page(analysis, content))
            files.text(cohort.outputs["report"], render("group.html", SCRIPTS, **content))


def draw_figures(analysis: Analysis, brain: Brain | None) -> list[Path]:
    """matplotlib needs a cache when it is imported, and in a container only the output may be writable."""
    with (
        TemporaryDirectory(prefix=".scratch-", dir=analysis.cohort.output_dir) as cache,
        patch.dict(os.environ, MPLCONFIGDIR=cache),
    ):
        from jpji_bids.report.figures import write_figures

        return write_figures(analysis, brain)


def stamp_of(analysis: Analysis) -> str:
    """It changes with whatever the page's menus and marks refer to."""
    shown = analysis.decomposition + analysis.results.sources.to_csv() + repr(analysis.statistics)
    return f"{zlib.crc32(shown.encode(errors='replace')):08x}"


def page_content(
    analysis: Analysis, brain: Brain | None, tables: Tables, warnings: Sequence[str], figures: Sequence[Path]
) -> dict[str, Any]:
    cards = source_cards(analysis, brain)
    paragraphs, references = methods_of(analysis)
    return {
        "title": "Who shares which networks",
        "analysis": analysis,
        "counts": analysis.results.counts,
        "overview": findings.overview(analysis),
        "cautions": findings.cautions(analysis),
        "scan_charts": measure_charts(analysis.datasets, analysis.group_rows),
        "outlier_flags": FLAGS,
        "contrasts": [findings.contrast_findings(analysis, one) for one in analysis.statistics.contrasts],
        "warnings": list(dict.fromkeys(warnings)),
        "membership": membership_picture(analysis),
        "featured": [card for card in cards if card["row"].source in analysis.featured],
        "noise": [card for card in cards if card["row"].source not in analysis.featured],
        "viewer": viewer_data(analysis, brain) if brain and cards else None,
        "stamp": stamp_of(analysis),
        "tables": tables,
        "figures": sorted(figures),
        "connectivity": connectivity_of(analysis),
        "dynamics": dynamics_section(analysis),
        "files": file_index(analysis.cohort),
        "charts": diagnostic_charts(analysis),
        "paragraphs": paragraphs,
        "references": references,
    }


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
        "quality": dots("quality", "quality; higher is clearer"),
        "motion": dots("mean_fd", "mean framewise displacement, mm"),
        "coverage": dots("mask_coverage", "mask coverage, %", 100),
        "convergence": convergence,
    }
