"""The statistics' results, put together as tables, clusters and records, and written."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.inputs.atlases import Atlas, find_atlas
from jpji_bids.networks.lengths import needs_matching
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.statistics import TEST_COLUMNS, labels_of, write_contrast, write_means, write_summary
from jpji_bids.settings import Settings
from jpji_bids.stats.clusters import cluster_table, lies_on
from jpji_bids.stats.confounding import confounded_by
from jpji_bids.stats.contrasts import TASK, GroupDesign
from jpji_bids.stats.descriptive import Descriptions, feature_table
from jpji_bids.stats.testing import ContrastTests

log = logging.getLogger(__name__)


def write_statistics(
    cohort: Cohort,
    results: Results,
    design: GroupDesign,
    tests: Sequence[ContrastTests],
    descriptions: Descriptions,
    root: Path,
    settings: Settings,
) -> None:
    runs, atlas = [dataset.run_entities[0] for dataset in cohort.datasets], None
    if any(one.maps for one in tests):
        atlas = find_atlas(settings.atlas, root, runs, cohort.space)
    adjusted = f", adjusted for {', '.join(settings.covariates)}" if settings.covariates else ""
    names = [one.contrast.name + adjusted * (one.contrast.kind != TASK) for one in tests]
    tables, described = [], []
    for one, name, label in zip(tests, names, labels_of(names), strict=True):
        table = one.table().assign(contrast=label, comparison=name)
        tables.append(table.assign(p_study=np.minimum(1, len(tests) * table["p_corrected"]))[TEST_COLUMNS])
        finish_contrast(one, tables[-1], cohort, results.maps, atlas, settings.alpha)
        described.append({"Label": label, "Name": name} | contrast_record(one, results, settings.alpha))
    mean_files = write_means(descriptions.means, len(results.maps), cohort, settings.alpha)
    groups = design.variables[design.group_column] if design.group_column else pd.Series(dtype=object)
    record = {
        "DecompositionID": results.record["DecompositionID"],
        "GroupColumn": settings.group_column,
        "Levels": None if design.groups is None else list(design.groups.cat.categories),
        "Groups": groups.dropna().to_dict(),
        "Covariates": settings.covariates,
        "Permutations": settings.n_permutations,
        "Alpha": settings.alpha,
        "Atlas": atlas and atlas.description,
        "MeanMaps": mean_files,
        "Contrasts": described,
    }
    summary = {
        "tests": pd.concat(tables) if tables else pd.DataFrame(columns=TEST_COLUMNS),
        "types": descriptions.types(results.sources),
        "features": feature_table(results.membership, results.datasets, design.groups),
    }
    write_summary(cohort.outputs, summary, record)


def finish_contrast(
    tests: ContrastTests,
    table: pd.DataFrame,
    cohort: Cohort,
    shared: np.ndarray,
    atlas: Atlas | None,
    alpha: float,
) -> None:
    """`table` has the contrast's rows of the tests table."""
    maps, tables, contrast = tests.statistic_maps(alpha), {}, tests.contrast
    labels, names = (atlas.labels, atlas.names) if atlas else (np.zeros(cohort.space.size, int), {})
    uneven = table.loc[(table["test"] == "membership") & (table["p"] <= alpha), "source"].tolist()
    for kind, threshold in (("clusters", "fwe"), ("fdr_clusters", "fdr")) if maps else ():
        found = cluster_table(maps[threshold], maps["p"], cohort.space, labels, names)
        tables[kind] = found.assign(lies_on=lies_on(found, shared, uneven).array)
    about = {"Contrast": contrast.name, "DegreesOfFreedom": contrast.model.degrees_of_freedom}
    label = table["contrast"].iloc[0]
    write_contrast(cohort, label, maps, tables | {"summary": table}, len(shared), alpha, **about)


def contrast_record(tests: ContrastTests, results: Results, alpha: float) -> dict[str, object]:
    contrast = tests.contrast
    matched = needs_matching(contrast, results.datasets["n_volumes"].to_numpy())
    datasets = results.datasets.assign(n_volumes=0, quality=1) if matched else results.datasets
    confounds = [] if contrast.kind == TASK else confounded_by(contrast, datasets)
    if confounds:
        log.warning(
            "%s: these differ too, and may explain a finding: %s.", contrast.name, ", ".join(confounds)
        )
    smallest = float(tests.smallest_p())
    if smallest > alpha:
        log.warning(
            "%s: no corrected p can fall below %.2g, with so few participants or --n-permutations.",
            contrast.name,
            smallest,
        )
    return {
        "Kind": contrast.kind,
        "Directions": contrast.directions,
        "Conditions": [*contrast.conditions[0], *contrast.conditions[1]],
        "Participants": contrast.participants,
        "DegreesOfFreedom": contrast.model.degrees_of_freedom,
        "SmallestP": smallest,
        "LengthsMatched": bool(matched),
        "AlsoDiffering": confounds,
    }
