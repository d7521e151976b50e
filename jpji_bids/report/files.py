"""The report's index of the output files."""

from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.paths import Outputs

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
