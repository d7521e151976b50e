"""The group level's statistics: from a decomposition's files to the tests, maps and clusters."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import UsageError, counted
from jpji_bids.inputs.participants import read_variables
from jpji_bids.levels.concluding import write_statistics
from jpji_bids.levels.streams import Streams
from jpji_bids.levels.task import task_effects
from jpji_bids.networks.lengths import matched_sizes, needs_matching
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.stored import read_mixing
from jpji_bids.parallel.resources import maps_mb, usable_cores
from jpji_bids.parallel.threads import with_progress
from jpji_bids.settings import Settings
from jpji_bids.stats.contrasts import Contrast, GroupDesign, task_contrast
from jpji_bids.stats.descriptive import Descriptions
from jpji_bids.stats.testing import ContrastTests, Measures

log = logging.getLogger(__name__)


def read_design(cohort: Cohort, folders: Sequence[Path], settings: Settings) -> GroupDesign:
    columns = [*filter(None, [settings.group_column]), *settings.covariates]
    if len({column.casefold() for column in columns}) < len(columns):
        raise UsageError("--covariates repeats a column, or the --group-column: name each once.")
    variables = pd.DataFrame(index=cohort.participants)
    if columns:
        variables = read_variables(folders, columns, cohort.participants)
    people = [dataset.participant for dataset in cohort.datasets]
    datasets = {"participant_id": people, "condition": [condition or "" for condition in cohort.conditions]}
    return GroupDesign(pd.DataFrame(datasets), variables, settings.group_column)


def run_statistics(
    cohort: Cohort,
    results: Results,
    design: GroupDesign,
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
    spare_mb -= maps_mb(kept_maps, results.maps.shape[1])
    streams = Streams(cohort, results, sources, usable_cores(settings.nprocs), spare_mb)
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
    for source, maps in with_progress("Tested source", streams.own_maps(), len(streams.sources)):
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


def read_measures(cohort: Cohort, results: Results, design: GroupDesign, folders: Sequence[Path]) -> Measures:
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
