"""The group level's statistics: from a decomposition's files to the tests, maps and clusters."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids import resources
from jpji_bids.dataset import statmaps
from jpji_bids.dataset.atlases import find_atlas
from jpji_bids.dataset.cohort import Cohort
from jpji_bids.dataset.columns import COLUMNS
from jpji_bids.dataset.description import FORMAT_VERSION
from jpji_bids.dataset.participants import read_variables
from jpji_bids.dataset.results import Results, conditions_of
from jpji_bids.dataset.store import read_mixing
from jpji_bids.dataset.streams import Streams
from jpji_bids.dataset.task import task_effects
from jpji_bids.dataset.writing import transaction
from jpji_bids.errors import UsageError, counted
from jpji_bids.settings import Settings
from jpji_bids.stats import quality
from jpji_bids.stats.contrasts import TASK, Contrast, Design, task_contrast
from jpji_bids.stats.descriptive import Descriptions, feature_table
from jpji_bids.stats.matching import matched_sizes, needs_matching
from jpji_bids.stats.testing import ContrastTests, Measures

TEST_COLUMNS = ["source", "contrast", "test", "term", "effect", "statistic", "p", "p_corrected", "p_study"]
TEST_COLUMNS += ["n_participants", "comparison"]

log = logging.getLogger(__name__)


def read_design(cohort: Cohort, folders: Sequence[Path], settings: Settings) -> Design:
    columns = [*filter(None, [settings.group_column]), *settings.covariates]
    if len({column.casefold() for column in columns}) < len(columns):
        raise UsageError("--covariates repeats a column, or the --group-column: name each once.")
    variables = pd.DataFrame(index=cohort.participants)
    if columns:
        variables = read_variables(folders, columns, cohort.participants)
    datasets = {
        "participant_id": [dataset.participant for dataset in cohort.datasets],
        "condition": [condition or "" for condition in conditions_of(cohort.datasets)],
    }
    return Design(pd.DataFrame(datasets), variables, settings.group_column)


def run_statistics(
    cohort: Cohort,
    results: Results,
    design: Design,
    contrasts: Sequence[Contrast],
    folders: Sequence[Path],
    settings: Settings,
    spare_mb: float,
) -> None:
    """`folders` are the derivatives and then the raw folders; `spare_mb` may be filled with maps."""
    # What one person's datasets share among themselves says nothing of a population.
    sources = results.sources.loc[results.sources["n_participants"] > 1, "source"].tolist()
    measures = read_measures(cohort, results, design, [*folders[1:], folders[0]])
    contrasts = [*contrasts, *(task_contrast(design) if measures.task else ())] if sources else []
    tests = [ContrastTests(one, settings.n_permutations, settings.random_seed) for one in contrasts]
    if tests:
        log.info("Testing %s in %s.", counted(len(sources), "source"), counted(len(tests), "contrast"))
    descriptions = Descriptions(design, results.subgroups, settings.alpha)
    kept_maps = len(sources) * (3 * len(tests) + len(descriptions.groups) + 6)
    spare_mb -= resources.maps_mb(kept_maps, results.maps.shape[1])
    streams = Streams(cohort, results, sources, resources.cores(settings), spare_mb)
    volumes = results.datasets["n_volumes"].to_numpy()
    plain = [one for one in tests if not needs_matching(one.contrast, volumes)]
    compare_plainly(plain, descriptions, streams, measures)
    for one in tests:
        if one not in plain:
            compare_matched(one, streams, measures)
    write_statistics(cohort, results, design, tests, descriptions, folders[0], settings)


def compare_plainly(
    tests: Sequence[ContrastTests], descriptions: Descriptions, streams: Streams, measures: Measures
) -> None:
    for source, maps in resources.with_progress("Tested source", streams.own_maps(), len(streams.sources)):
        descriptions.add_maps(source, maps)
        for one in tests:
            one.add_maps(source, maps, streams.cores)
    for one in tests:
        one.add_measures(measures, streams.sources)


def compare_matched(tests: ContrastTests, streams: Streams, measures: Measures) -> None:
    log.info("%s: each person's datasets are cut to equal length.", tests.contrast.name)
    volumes, orders = streams.results.datasets[["n_volumes", "n_components"]].to_numpy().T
    measures = replace(measures, strength=measures.strength.copy())
    for source, maps in streams.matched_maps(
        matched_sizes(tests.contrast.weights, volumes, orders), measures
    ):
        tests.add_maps(source, maps, streams.cores)
    tests.add_measures(measures, streams.sources)


def read_measures(cohort: Cohort, results: Results, design: Design, folders: Sequence[Path]) -> Measures:
    courses = []
    for dataset, ids, likely in zip(cohort.datasets, results.source_ids(), results.likely, strict=True):
        mixing = read_mixing(dataset.outputs["mixing"], (dataset.volumes, len(ids)))
        listed = ids[:, None] == np.arange(len(likely))
        courses.append(mixing @ listed)  # zero in non-members
        if (unlisted := likely & ~listed.any(axis=0)).any():
            courses[-1] += unlisted * read_mixing(dataset.outputs["networks_mixing"], courses[-1].shape)
    task = task_effects(cohort.datasets, list(design.datasets["condition"]), courses, folders)
    cut = cohort.datasets[0].condition is not None
    return Measures(results.decided, results.matrix("strength"), task, cut)


def write_statistics(
    cohort: Cohort,
    results: Results,
    design: Design,
    tests: Sequence[ContrastTests],
    descriptions: Descriptions,
    root: Path,
    settings: Settings,
) -> None:
    outputs, count = cohort.outputs, len(results.sources)
    atlas = find_atlas(settings.atlas, root, cohort) if any(one.maps for one in tests) else None
    adjusted = f", adjusted for {', '.join(settings.covariates)}" if settings.covariates else ""
    names = [one.contrast.name + adjusted * (one.contrast.kind != TASK) for one in tests]
    tables, described = [], []
    for one, name, label in zip(tests, names, statmaps.labels_of(names), strict=True):
        table = one.table().assign(contrast=label, comparison=name)
        tables.append(table.assign(p_study=np.minimum(1, len(tests) * table["p_corrected"]))[TEST_COLUMNS])
        statmaps.write_contrast(one, tables[-1], results.maps, cohort, atlas, settings.alpha)
        described.append({"Label": label, "Name": name} | describe(one, results, settings.alpha))
    mean_files = statmaps.write_means(descriptions.means, count, cohort, settings.alpha)
    groups = design.variables[design.group_column] if design.group_column else pd.Series(dtype=object)
    record = {
        "FormatVersion": FORMAT_VERSION,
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
    with transaction() as files:
        files.obsolete.append(outputs["report"])
        files.table(
            outputs["tests"], pd.concat(tables) if tables else pd.DataFrame(columns=TEST_COLUMNS), COLUMNS
        )
        files.table(outputs["types"], descriptions.types(results.sources), COLUMNS)
        files.table(
            outputs["features"], feature_table(results.membership, results.datasets, design.groups), COLUMNS
        )
        files.json(outputs["statistics"], record)


def describe(tests: ContrastTests, results: Results, alpha: float) -> dict[str, object]:
    contrast = tests.contrast
    matched = needs_matching(contrast, results.datasets["n_volumes"].to_numpy())
    datasets = results.datasets.assign(n_volumes=0, quality=1) if matched else results.datasets
    confounds = [] if contrast.kind == TASK else quality.confounded_by(contrast, datasets)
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
