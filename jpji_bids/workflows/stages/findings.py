"""The statistics' results, put together as tables, clusters and records, and written."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import listed
from jpji_bids.inputs.atlases import Atlas
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.statistics import (
    QUESTION_COLUMNS,
    TEST_COLUMNS,
    labels_of,
    write_contrast,
    write_means,
    write_summary,
)
from jpji_bids.settings import Settings
from jpji_bids.stats.clusters import cluster_table, lies_on
from jpji_bids.stats.confounding import Rival, confounded_by, matching_window
from jpji_bids.stats.contrasts import TASK, GroupDesign
from jpji_bids.stats.descriptive import Descriptions, feature_table
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.findings import stories
from jpji_bids.workflows.stages.label import cluster_atlas

MOST_CONFOUNDS = 4  # that are named for a contrast; one fault moves many measures

log = logging.getLogger(__name__)


def write_statistics(
    cohort: Cohort,
    results: Results,
    design: GroupDesign,
    tests: Sequence[ContrastTests],
    descriptions: Descriptions,
    rivals: Sequence[Rival],
    root: Path,
    settings: Settings,
) -> None:
    atlas = cluster_atlas(cohort, root, settings.atlas) if any(one.maps for one in tests) else None
    adjusted = f", adjusted for {', '.join(settings.covariates)}" if settings.covariates else ""
    names = [one.contrast.name + adjusted * (one.contrast.kind != TASK) for one in tests]
    tables, described = [], []
    for one, name, label in zip(tests, names, labels_of(names), strict=True):
        confounds = confounded_by(one.contrast, rivals)
        table = tests_table(one, results.maps, confounds, settings).assign(contrast=label, comparison=name)
        table["p_study"] = np.minimum(1, len(tests) * table["p_corrected"])
        tables.append(table.reindex(columns=TEST_COLUMNS))
        finish_contrast(one, tables[-1], cohort, results.maps, atlas, settings.alpha)
        about = contrast_record(one, results, confounds, settings.alpha)
        described.append({"Label": label, "Name": name} | about)
    mean_files = write_means(descriptions.means, len(results.maps), cohort, settings.alpha)
    groups = design.variables[design.group_column] if design.group_column else pd.Series(dtype=object)
    record = {
        "DecompositionID": results.record.decomposition_id,
        "GroupColumn": settings.group_column,
        "Levels": None if design.groups is None else list(design.groups.cat.categories),
        "Groups": groups.dropna().to_dict(),
        "Covariates": settings.covariates,
        "Columns": design.accounts,
        "Sources": settings.sources,
        "Blocks": settings.blocks,
        "Inference": settings.inference,
        "Connectivity": settings.connectivity,
        "BroadNetworks": broad_networks_of(tests),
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


def broad_networks_of(tests: Sequence[ContrastTests]) -> list[str]:
    """Those that were tested, each by its parts."""
    questions = (test.question for one in tests for test in one.tests if test.question.test == "amplitude")
    return list(dict.fromkeys(question.broad_network for question in questions if question.broad_network))


def tests_table(
    tests: ContrastTests, shared: np.ndarray, confounds: Sequence[Rival], settings: Settings
) -> pd.DataFrame:
    table = tests.table(settings.alpha)
    significant = {row: tests.tests[row] for row in table.index[table["p_corrected"] <= settings.alpha]}
    tested = None if settings.sources == ("all",) else table["source"].nunique()
    return table.join(stories(significant, shared, confounds, tested))


def values_table(tests: ContrastTests, table: pd.DataFrame) -> pd.DataFrame:
    """Each participant's value in each significant test."""
    contrast, found = tests.contrast, table.loc[table["finding"].notna(), QUESTION_COLUMNS]
    groups = None if contrast.groups is None else contrast.groups.to_numpy()
    people = pd.DataFrame({"participant_id": contrast.participants, "group": groups})
    values = np.ravel([tests.tests[row].values for row in found.index])
    return found.merge(people, how="cross").assign(value=values)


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
    for kind, threshold in (
        (("clusters", "fwe"), ("fdr_clusters", "fdr")) if maps and cohort.space.located else ()
    ):
        found = cluster_table(maps[threshold], maps["p"], cohort.space, labels, names)
        tables[kind] = found.assign(lies_on=lies_on(found, shared, uneven).array)
    about = {"Contrast": contrast.name, "DegreesOfFreedom": contrast.model.degrees_of_freedom}
    label = table["contrast"].iloc[0]
    write_contrast(
        cohort,
        label,
        maps,
        tables | {"values": values_table(tests, table), "summary": table},
        len(shared),
        alpha,
        **about,
    )


def contrast_record(tests: ContrastTests, results: Results, rivals: Sequence[Rival], alpha: float) -> dict:
    contrast, causes = tests.contrast, (rival.cause for rival in rivals if rival.source is None)
    confounds = list(dict.fromkeys(causes))[:MOST_CONFOUNDS]
    window = matching_window(contrast, results.datasets["n_volumes"].to_numpy())
    if confounds:
        log.warning("%s: these differ too, and may explain a finding: %s.", contrast.name, listed(confounds))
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
        "LengthsMatched": window is not None,
        "Window": window,
        "AlsoDiffering": confounds,
    }
