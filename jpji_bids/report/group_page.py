"""The group report.

The report's index of the output files.
"""

import os
import zlib
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from jpji_bids.files.writing import transaction
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.stored import Cohort, read_mixing
from jpji_bids.quality.measures import SCAN_MEASURES
from jpji_bids.report import charts
from jpji_bids.report.anonymous import anonymous_page
from jpji_bids.report.data import ReportData, read_report_data
from jpji_bids.report.findings import EXACT_FITS, Hypothesis, hypotheses_of
from jpji_bids.report.maps import differences, pattern_maps, source_map
from jpji_bids.report.matrices import connectivity_of, states_of
from jpji_bids.report.membership import membership_of
from jpji_bids.report.methods import methods_of, overview_of
from jpji_bids.report.pages import render
from jpji_bids.report.participant_page import FLAG_MEANINGS, MOST_VOLUMES, TITLES, add_networks
from jpji_bids.report.tables import Tables, tables_of, write_tables
from jpji_bids.report.viewer import viewer_data

# What most readers need, of the dozens that one contrast gives.
MAIN_FILES = ("findings.tsv", "tests.tsv", "measures.tsv", "sources.tsv", "components.")
# The first pattern that fits a name describes the file.
GROUP_FILES = {
    "*desc-jpji_sources.tsv": "A row for each shared source: its label, kind and type, and how many hold it",
    "*desc-jpji_components.*": "A map of each shared source; map 0 is source 0",
    "*desc-jpji_strength.tsv": "A row for each dataset and source: presence, strength and amplitude",
    "*desc-jpji_tests.tsv": "A row for each test, with its effect and corrected p",
    "*desc-jpji_findings.tsv": "For a paper: the significant tests, in words and rounded",
    "*desc-jpji_demographics.tsv": "For a paper: who took part, by group",
    "*desc-jpji_measures.tsv": "For R or SPSS: a row for each dataset, and a column for each measure",
    "*desc-jpji_datasets.tsv": "A row for each dataset: length, motion, the scan's measures and flags",
    "*desc-jpji_subgroups.tsv": "The subgroups that the partial sources suggest",
    "*desc-jpji_membership.tsv": "Which source each of a dataset's own components is",
    "*desc-jpji_spectra.tsv": "Each source's mean spectrum",
    "*desc-jpji_states.tsv": "Each state's correlations",
    "*desc-jpji_dynamics.json": "How the states were found",
    "*desc-jpji_matches.tsv": "The sources that --compare-with matched",
    "*desc-jpji_features.tsv": "The paper's JpJI-feature, by group",
    "*desc-jpji_types.tsv": "The paper's types by spatial tests",
    "*desc-jpji_mask.*": "What was analysed",
    "*desc-probes_components.*": "What --templates tests new participants against",
    "*desc-jpji_decomposition.json": "How the sources were found",
    "*desc-jpji_statistics.json": "How they were tested",
    "*desc-jpji_checksums.json": "What tells the app's files from edited ones",
    "*_summary.tsv": "The contrast's tests",
    "*_values.tsv": "Each participant's value in the contrast's significant tests",
    "*_connections.tsv": "How its correlations within and between networks differ",
    "*_checks.tsv": "Its findings within each site, adjusted for motion, and in other analyses",
    "*desc-fdr_clusters.tsv": "Clusters at an uncorrected false discovery rate",
    "*_clusters.tsv": "Significant clusters",
    "*desc-descriptive_statmap.*": "A group's mean maps",
    "*stat-logp_*": "Corrected p, as its negative logarithm",
    "*desc-fwe_statmap.*": "The statistic where it is significant",
    "*desc-fdr_statmap.*": "The statistic at an uncorrected false discovery rate",
    "*stat-effect_statmap.*": "The contrast's effect",
    "*_statmap.*": "The statistic, not thresholded",
}
OWN_FILES = {
    "*desc-networks_components.*": "Its own map of every shared source",
    "*desc-networks_mixing.tsv": "Their time courses",
    "*desc-networks_relmat.tsv": "Their correlations",
    "*desc-partial_relmat.tsv": "Their partial correlations",
    "*desc-jpji_components.*": "Its own ICA, with its individual sources",
    "*desc-jpji_mixing.tsv": "Their time courses",
    "*desc-quality_boldmap.*": "Its mean image and its noise image",
    "*desc-quality_timeseries.tsv": "Its global signal, DVARS and movement at each volume",
}


def _described(outputs: Outputs, meanings: dict[str, str], top: Path) -> list[dict[str, Any]]:
    paths = sorted(path for start in ("desc-", "contrast-") for path in outputs.starting(start))
    rows = {}
    for pattern, meaning in meanings.items():
        for path in paths:
            if (
                path not in rows
                and fnmatch(path.name, pattern)
                and (path.suffix == ".json") == ("json" in pattern)
            ):
                link = f"../{path.relative_to(top).as_posix()}"
                rows[path] = {
                    "name": path.name.replace(outputs.start, "", 1),
                    "link": link,
                    "meaning": meaning,
                }
    return sorted(rows.values(), key=lambda row: row["name"].partition("contrast-")[2].partition("_")[0])


def file_index(cohort: Cohort) -> dict[str, list[dict[str, Any]]]:
    group = _described(cohort.outputs, GROUP_FILES, cohort.output_dir)
    main = [row for ending in MAIN_FILES for row in group if f"desc-jpji_{ending}" in row["name"]]
    return {
        "main": main,
        "other": [row for row in group if row not in main],
        "own": _described(cohort.datasets[0].outputs, OWN_FILES, cohort.output_dir),
    }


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
    analysis = read_report_data(cohort, results)
    add_networks(analysis, cores)
    hypotheses = hypotheses_of(analysis)
    tables = tables_of(analysis, hypotheses, variables)
    with transaction() as files:
        write_tables(files, cohort.outputs, tables)
    content = page_content(analysis, hypotheses, tables, warnings)
    try:
        if with_figures:
            content["figures"] = sorted(_draw_figures(analysis, content))
    finally:  # a figure that fails must not cost the report
        with transaction() as files:
            files.text(cohort.outputs["anonymous"], anonymous_page(analysis, content))
            files.text(cohort.outputs["report"], render("group.html", SCRIPTS, **content))


def page_content(
    analysis: ReportData, hypotheses: Sequence[Hypothesis], tables: Tables, warnings: Sequence[str]
) -> dict[str, Any]:
    """What group.html shows. The anonymous page and the figures take their parts from it."""
    cards, states = _source_cards(analysis), states_of(analysis)
    # It changes with whatever the page's menus and marks refer to.
    stamp = analysis.decomposition + analysis.results.sources.to_csv() + repr(analysis.statistics)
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
        "scan_charts": _scan_charts(analysis),
        "flag_meanings": FLAG_MEANINGS,
        "tables": tables,
        "methods": methods_of(analysis, states),
        "figures": [],
        "files": file_index(analysis.cohort),
    }


def _draw_figures(analysis: ReportData, content: dict[str, Any]) -> list[Path]:
    """matplotlib needs a cache when it is imported, and in a container only the output may be writable."""
    with (
        TemporaryDirectory(prefix=".scratch-", dir=analysis.cohort.output_dir) as cache,
        patch.dict(os.environ, MPLCONFIGDIR=cache),
    ):
        from jpji_bids.report.figures import write_figures

        return write_figures(analysis, content["hypotheses"], content["connectivity"], content["states"])


def _source_cards(analysis: ReportData) -> list[dict[str, Any]]:
    """For each source: its map, its figures, and where it differs."""
    names = {contrast.label: contrast.name for contrast in analysis.statistics.contrasts}
    differing = [*differences(analysis), *pattern_maps(analysis)]
    strengths, types = analysis.results.matrix("strength"), analysis.types.set_index("source")["spatial_type"]
    tests = analysis.tests[analysis.tests["other_source"].isna() | analysis.tests["finding"].notna()]
    axis, cards = charts.Axis("strength (filled: holds the source)", 0, 1), []
    for row in analysis.shown.itertuples():
        source, held = row.source, analysis.held[:, row.source]
        card = {
            "row": row,
            "map": source_map(analysis, source),
            "differences": [(names[shown.contrast], shown) for shown in differing if shown.source == source],
            "spatial_type": types.get(source),
            "strength": charts.dot_chart(axis, strengths[:, source], analysis.group_rows, held),
            "tests": list(
                tests[(tests["source"] == source) | (tests["other_source"] == source)].itertuples()
            ),
            "features": list(analysis.features[analysis.features["source"] == source].itertuples()),
        }
        cards.append(card | _activity_charts(analysis, source, strengths[:, source]))
    return cards


def _activity_charts(analysis: ReportData, source: int, strengths: np.ndarray) -> dict[str, Any]:
    """People's time courses cannot be averaged, so it is that of the holder with the median strength."""
    spectrum = analysis.results.spectra[analysis.results.spectra["source"] == source].dropna(subset="power")
    if spectrum.empty:
        return {"spectrum": None}
    held, amplitudes = analysis.held[:, source], analysis.results.matrix("amplitude")[:, source]
    ranked = [k for k in np.argsort(strengths) if held[k] or not held.any()]
    typical = analysis.cohort.datasets[ranked[len(ranked) // 2]]
    courses = read_mixing(typical.outputs["networks_mixing"], (typical.volumes, len(analysis.results.maps)))
    course = courses[:MOST_VOLUMES, source] / (courses[:, source].std() or 1)
    volumes, hertz, shares = np.arange(len(course)), spectrum["frequency"], 100 * spectrum["power"]
    time = charts.axis_for("volume", volumes, from_zero=True, whole=True)
    size = charts.axis_for(f"In {typical.name}, a typical holder, in standard deviations", course)
    x, y = charts.axis_for("Hz", hertz, True), charts.axis_for("% of the variance in 0.01 Hz", shares, True)
    axis = charts.axis_for("amplitude (filled: holds the source)", amplitudes, from_zero=True)
    return {
        "course": charts.line_chart(time, size, volumes, course),
        "spectrum": charts.line_chart(x, y, hertz, shares),
        "amplitude": charts.dot_chart(axis, amplitudes, analysis.group_rows, held),
    }


def _scan_charts(analysis: ReportData) -> dict[str, charts.Chart | None]:
    """By title; None for a measure that no dataset has. Outliers are drawn hollow."""
    table, drawn = analysis.datasets, dict[str, charts.Chart | None]()
    for name, title in TITLES.items():
        values, drawn[title] = table[name].to_numpy(float), None
        if np.isfinite(values).any():
            flagged = table["flags"].fillna("").astype(str).str.contains(rf"\b{SCAN_MEASURES[name].flag}\b")
            axis = charts.axis_for(title, values[np.isfinite(values)])
            drawn[title] = charts.dot_chart(axis, values, analysis.group_rows, ~flagged.to_numpy(bool))
    return drawn


def _diagnostic_charts(analysis: ReportData) -> dict[str, charts.Chart | None]:
    table, record = analysis.datasets, analysis.results.record

    def dots(column: str, title: str, factor: float = 1) -> charts.Chart | None:
        values = factor * table[column].to_numpy(float)
        if np.isnan(values).all():
            return None
        axis = charts.axis_for(title, values, from_zero=True, whole=column not in ("mean_fd", "quality"))
        return charts.dot_chart(axis, values, analysis.group_rows)

    repeating = convergence = None
    if curve := record.source_curve:
        x = charts.axis_for("maps tried", [0, *curve.tried], from_zero=True, whole=True)
        y = charts.axis_for("", [0, *curve.repeating], from_zero=True, whole=True)
        repeating = charts.line_chart(x, y, [0, *curve.tried], [0, *curve.repeating], curve.chosen)
    if record.changes:
        iterations, logs = 1 + np.arange(len(record.changes)), np.log10(np.maximum(record.changes, 1e-12))
        x = charts.axis_for("iteration", iterations, from_zero=True, whole=True)
        convergence = charts.line_chart(x, charts.axis_for("", logs), iterations, logs)
    return {
        "curve": repeating,
        "orders": dots("model_order", "estimated order"),
        "quality": dots("quality", "quality; higher is clearer"),
        "motion": dots("mean_fd", "mean framewise displacement, mm"),
        "coverage": dots("mask_coverage", "mask coverage, %", 100),
        "convergence": convergence,
    }
