"""The group report."""

import os
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.results import Results, read_output_table
from jpji_bids.outputs.statistics import read_summary
from jpji_bids.outputs.stored import Cohort
from jpji_bids.quality.measures import DATASET_FLAGS, SCAN_MEASURES
from jpji_bids.report import charts
from jpji_bids.report.anonymous import anonymous_page
from jpji_bids.report.data import ReportData
from jpji_bids.report.findings import EXACT_FITS, Hypothesis, hypotheses_of
from jpji_bids.report.maps import pattern_maps, significant_maps, source_map
from jpji_bids.report.matrices import connectivity_of, states_of
from jpji_bids.report.membership import membership_of
from jpji_bids.report.methods import methods_of, overview_of
from jpji_bids.report.pages import render
from jpji_bids.report.participant_page import MOST_VOLUMES, add_networks
from jpji_bids.report.tables import write_tables
from jpji_bids.report.viewer import viewer_data


def write_report(
    cohort: Cohort,
    results: Results,
    courses: Sequence[np.ndarray],
    warnings: Sequence[str],
    cores: int = 1,
    variables: pd.DataFrame | None = None,
    with_figures: bool = False,
) -> None:
    """The people's pages, the tables and figures, and last the group's two pages.

    `variables` describe the people, and have a row for each dataset.
    """
    analysis = ReportData(cohort, results, courses, *read_summary(cohort.outputs))
    add_networks(analysis, cores)
    hypotheses = hypotheses_of(analysis)
    content = _page_content(analysis, hypotheses, write_tables(analysis, hypotheses, variables), warnings)
    try:
        if with_figures:
            content["figures"] = sorted(_draw_figures(analysis, content, cores))
    finally:  # a figure that fails must not cost the report
        with transaction() as files:
            files.text(cohort.outputs["anonymous"], anonymous_page(analysis, content))
            files.text(
                cohort.outputs["report"], render("group.html", ["viewer", "matrices", "labels"], **content)
            )


def _page_content(
    analysis: ReportData, hypotheses: Sequence[Hypothesis], tables: dict, warnings: Sequence[str]
) -> dict[str, Any]:
    """What group.html shows. The anonymous page and the figures take their parts from it."""
    cards = list(_source_cards(analysis))
    states = states_of(analysis)
    results = analysis.results
    # It changes with whatever the page's menus and marks refer to.
    stamp = f"{results.record.decomposition_id}{results.sources.to_csv()}{analysis.statistics}"
    return {
        "title": "Who shares which networks",
        "stamp": f"{zlib.crc32(stamp.encode(errors='replace')):08x}",
        "analysis": analysis,
        "noun": analysis.noun,
        "hypotheses": hypotheses,
        "overview": overview_of(analysis),
        "warnings": list(dict.fromkeys(warnings)),
        "membership": membership_of(analysis),
        "featured": [card for card in cards if card["row"].source in analysis.featured],
        "noise": [card for card in cards if card["row"].source not in analysis.featured],
        "exact_fits": EXACT_FITS,
        "viewer": viewer_data(analysis, analysis.brain) if analysis.brain and cards else None,
        "connectivity": connectivity_of(analysis),
        "states": states,
        "charts": _diagnostic_charts(analysis),
        "scan_charts": dict(_scan_charts(analysis)),
        "flag_meanings": DATASET_FLAGS,
        "tables": tables,
        "methods": methods_of(analysis, states),
        "figures": [],
        "describe_files": partial(_describe_files, analysis.cohort.output_dir),
    }


def _draw_figures(analysis: ReportData, content: dict[str, Any], cores: int) -> list[Path]:
    """matplotlib needs a cache when it is imported, and in a container only the output may be writable."""
    with (
        TemporaryDirectory(prefix=".scratch-", dir=analysis.cohort.output_dir) as cache,
        patch.dict(os.environ, MPLCONFIGDIR=cache),
    ):
        from jpji_bids.report.figures import write_figures

        return write_figures(
            analysis, content["hypotheses"], content["connectivity"], content["states"], cores
        )


def _source_cards(analysis: ReportData) -> Iterator[dict[str, Any]]:
    """For each source: its map, its figures, and where it differs."""
    names = {contrast.label: contrast.name for contrast in analysis.statistics.contrasts}
    differing = [*significant_maps(analysis), *pattern_maps(analysis)]
    strengths = analysis.results.matrix("strength")
    is_held = analysis.results.decided == 1
    types = read_output_table(analysis.cohort.outputs["types"]).set_index("source")["spatial_type"]
    features = read_output_table(analysis.cohort.outputs["features"])
    tests = analysis.tests[analysis.tests["other_source"].isna() | analysis.tests["finding"].notna()]
    axis = charts.Axis("strength (filled: holds the source)", 0, 1)
    for source in analysis.shown["source"].tolist():
        yield {
            "row": analysis.source_rows[source],
            "map": source_map(analysis, source),
            "differences": [(names[shown.contrast], shown) for shown in differing if shown.source == source],
            "spatial_type": types.get(source),
            "strength": charts.dot_chart(axis, strengths[:, source], analysis.group_rows, is_held[:, source]),
            "tests": [*tests[(tests["source"] == source) | (tests["other_source"] == source)].itertuples()],
            "features": [*features[features["source"] == source].itertuples()],
            **_activity_charts(analysis, source, strengths[:, source], is_held[:, source]),
        }


def _activity_charts(analysis: ReportData, source: int, strengths: np.ndarray, held: np.ndarray) -> dict:
    """People's time courses cannot be averaged, so it is that of the holder with the median strength."""
    spectrum = analysis.results.spectra[analysis.results.spectra["source"] == source].dropna(subset="power")
    if spectrum.empty:
        return {"spectrum": None}
    ranked = [k for k in np.argsort(strengths) if held[k] or not held.any()]
    typical = ranked[len(ranked) // 2]
    course = standardise(analysis.courses[typical][:, source])[:MOST_VOLUMES]
    name = analysis.cohort.datasets[typical].name
    course_axis = charts.axis_for(f"In {name}, a typical holder, in standard deviations", course)
    power_axis = charts.axis_for("% of the variance in 0.01 Hz", 100 * spectrum["power"], from_zero=True)
    amplitudes = analysis.results.matrix("amplitude")[:, source]
    amplitude_axis = charts.axis_for("amplitude (filled: holds the source)", amplitudes, from_zero=True)
    return {
        "course": charts.line_chart("volume", np.arange(len(course)), course_axis, course),
        "spectrum": charts.line_chart("Hz", spectrum["frequency"], power_axis, 100 * spectrum["power"]),
        "amplitude": charts.dot_chart(amplitude_axis, amplitudes, analysis.group_rows, held),
    }


def _scan_charts(analysis: ReportData) -> Iterator[tuple[str, charts.Chart | None]]:
    """With their titles; None for a measure that no dataset has. Outliers are drawn hollow."""
    flags = analysis.datasets["flags"].fillna("").astype(str).str.split(", ")
    for name, measure in SCAN_MEASURES.items():
        if measure.title:
            is_sound = np.array([measure.flag not in raised for raised in flags])
            yield measure.title, _dots(analysis, analysis.datasets[name], measure.title, is_sound)


def _dots(analysis: ReportData, values: pd.Series, title: str, filled: Any = None, **axis: bool) -> Any:
    """A chart of a value for each dataset, or None if none is known."""
    numbers = values.to_numpy(float)
    if not len(known := numbers[np.isfinite(numbers)]):
        return None
    return charts.dot_chart(charts.axis_for(title, known, **axis), numbers, analysis.group_rows, filled)


def _diagnostic_charts(analysis: ReportData) -> dict[str, charts.Chart | None]:
    table = analysis.datasets
    dots = partial(_dots, analysis, from_zero=True)
    drawn = {
        "orders": dots(table["model_order"], "estimated order", whole=True),
        "quality": dots(table["quality"], "quality; higher is clearer"),
        "motion": dots(table["mean_fd"], "mean framewise displacement, mm"),
        "coverage": dots(100 * table["mask_coverage"], "mask coverage, %"),
        "curve": None,
        "convergence": None,
    }
    if curve := analysis.results.record.source_curve:
        repeating = [0, *curve.repeating]
        y = charts.axis_for("", repeating, from_zero=True, whole=True)
        drawn["curve"] = charts.line_chart("maps tried", [0, *curve.tried], y, repeating, curve.chosen)
    if changes := analysis.results.record.changes:
        logs = np.log10(np.maximum(changes, 1e-12))
        iterations = 1 + np.arange(len(logs))
        drawn["convergence"] = charts.line_chart("iteration", iterations, charts.axis_for("", logs), logs)
    return drawn


def _describe_files(top: Path, outputs: Outputs, meanings: dict[str, str]) -> list[dict[str, str]]:
    paths = sorted([*outputs.starting("desc-"), *outputs.starting("contrast-")])
    rows: dict[Path, dict[str, str]] = {}
    for (pattern, meaning), path in product(meanings.items(), paths):
        if path.match(pattern) and (path.suffix == ".json") == ("json" in pattern):
            name = path.name.replace(outputs.start, "", 1)
            rows.setdefault(path, {"name": name, "link": f"../{path.relative_to(top)}", "meaning": meaning})
    return sorted(rows.values(), key=lambda row: row["name"].partition("contrast-")[2].partition("_")[0])
