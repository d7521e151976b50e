"""The tests' results as findings: their tables, clusters, connections and records."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import listed
from jpji_bids.inputs.atlases import Atlas
from jpji_bids.measures.connectivity import CONNECTIVITY, network_correlations
from jpji_bids.networks.naming import network_of
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.statistics import (
    QUESTION_COLUMNS,
    TEST_COLUMNS,
    ContrastRecord,
    StatisticsRecord,
    TestOptions,
    asked_before,
    labels_of,
    write_contrast,
    write_means,
    write_summary,
)
from jpji_bids.settings import Settings
from jpji_bids.stats.clusters import cluster_table, lies_on
from jpji_bids.stats.confounding import Confound, confounded_by
from jpji_bids.stats.descriptive import Descriptions, feature_table
from jpji_bids.stats.design import Contrast
from jpji_bids.stats.family import ContrastTests, refitted
from jpji_bids.stats.findings import group_into_findings
from jpji_bids.stats.formula import name_of
from jpji_bids.stats.rearranging import distinct_flips, has_small_group
from jpji_bids.stats.tester import Tester
from jpji_bids.stats.values import Question, Values
from jpji_bids.workflows.checks import Checks
from jpji_bids.workflows.labels import cluster_atlas, tested_sources
from jpji_bids.workflows.screening import LoadedStudy
from jpji_bids.workflows.task import Task

LEAST_Z = 1.0  # a voxel belongs to the source that is highest there, if that is so high
MOST_CONFOUNDS = 4  # that are named for a contrast; one fault moves many measures

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Connections:
    """Whether the plain correlations within and between networks rise or fall along a contrast.

    This describes a widespread difference in the terms that other studies use. It is no further test.
    """

    study: LoadedStudy
    results: Results
    sources: Sequence[int]  # those that were tested

    @cached_property
    def networks(self) -> tuple[np.ndarray, list[str]]:
        """Each voxel's network from 0, or -1; and their names. Sources of one name but for the side join."""
        table = self.results.sources.loc[list(self.sources)]
        table = table[table["kind"] != "noise"] if (table["kind"] != "noise").any() else table
        maps = self.results.maps[table["source"]]
        labels = table["label"].map(network_of).to_numpy(object)
        numbers, names = pd.factorize(np.where(maps.max(axis=0) > LEAST_Z, labels[maps.argmax(axis=0)], None))
        return numbers, list(names)

    @cached_property
    def correlations(self) -> np.ndarray:
        """Datasets x networks x networks."""
        return np.array(self.study.map("Correlated dataset", _correlate, networks=self.networks[0]))

    def table(self, tester: Tester) -> pd.DataFrame:
        """The means within and between all networks come first, and have no names."""
        names = np.array(self.networks[1], object)
        first, second = np.triu_indices(len(names))
        values = self.correlations[:, first, second]
        is_within = first == second
        means = [np.ma.masked_invalid(values[:, side]).mean(axis=1) for side in (is_within, ~is_within)]
        values = np.column_stack([*(np.ma.filled(mean, np.nan) for mean in means), values])
        tests = tester.untested(
            Values(CONNECTIVITY, [Question(CONNECTIVITY, None)] * values.shape[1], values)
        )
        contrast = tester.contrast
        estimates = refitted(contrast, tests, contrast.model, np.ones(len(contrast.model.tested), bool))
        about = {
            "connection": np.where([True, False, *is_within], "within", "between"),
            "network": [None, None, *names[first]],
            "other_network": [None, None, *names[second]],
        }
        return pd.DataFrame(about).join(pd.DataFrame(estimates))


def _correlate(dataset: PrincipalComponents, networks: np.ndarray) -> np.ndarray:
    """Without the global signal, which centring took off, the mean correlation would always be near zero."""
    mixing = np.column_stack([dataset.mixing, dataset.global_signal])
    return network_correlations(mixing, np.pad(dataset.maps, ((0, 1), (0, 0)), constant_values=1), networks)


def write_statistics(
    study: LoadedStudy,
    results: Results,
    tests: Sequence[ContrastTests],
    checks: Checks,
    descriptions: Descriptions,
    task: Task,
) -> None:
    cohort = study.cohort
    settings = study.settings
    design = checks.design
    root = checks.variables.folders[0]
    atlas = cluster_atlas(cohort, root, settings.atlas) if any(family.maps for family in tests) else None
    options = TestOptions(
        sources=list(settings.sources),
        blocks=settings.blocks,
        inference=settings.inference,
        connectivity=settings.connectivity,
        task_contrasts=task.contrasts,
        dynamics=_dynamics_in_words(results, settings) if settings.dynamics else None,
        permutations=settings.n_permutations,
        alpha=settings.alpha,
    )
    before, replaced = asked_before(cohort.outputs, results.record.decomposition_id)
    names = [_full_name(family.contrast) for family in tests]
    connections = Connections(study, results, tested_sources(results, settings.sources))
    tables = []
    records = []
    for family, name, label in zip(tests, names, _labels_beside(names, before), strict=True):
        confounds = confounded_by(family.contrast, checks.confounds)
        table = _tests_table(family, results.maps, confounds, settings).assign(
            contrast=label, comparison=name
        )
        table["p_study"] = np.minimum(1, len(tests) * table["p_corrected"])
        tables.append(table.reindex(columns=TEST_COLUMNS))
        records.append(_contrast_record(family, name, label, confounds, options))
        _finish_contrast(family, tables[-1], records[-1], checks, connections, atlas)
    labels = {made.label for made in records}
    identities = {made.identity for made in records}
    replaced = [asked for asked in before if asked.label in labels] + replaced
    record = StatisticsRecord(
        **vars(options),
        decomposition_id=results.record.decomposition_id,
        group_column=design.group_column if design.stated else settings.group_column,
        levels=None if design.groups is None else list(design.groups.cat.categories),
        groups=design.group_values.dropna().to_dict(),
        covariates=design.covariates,
        model=" + ".join(map(name_of, design.stated.formula.terms)) if design.stated else None,
        baseline=design.stated.baseline if design.stated else None,
        columns=list(design.accounts),
        trial_types=list(task.trial_types),
        compared_with=[other.name for other in checks.others],
        atlas=atlas.description if atlas else None,
        mean_maps=write_means(descriptions.means, len(results.maps), cohort, settings.alpha),
        contrasts=records,
        earlier=[replace(asked, findings=[]) for asked in before if asked.label not in labels],
        replaced=[asked for asked in replaced if asked.identity not in identities],
    )
    summary = {
        "tests": pd.concat(tables) if tables else pd.DataFrame(columns=TEST_COLUMNS),
        "types": descriptions.types(results.sources),
        "features": feature_table(results.membership, results.datasets, design.groups),
    }
    if checks.others:
        summary["matches"] = pd.concat(comparison.matches for comparison in checks.comparisons)
    write_summary(cohort.outputs, summary, record)


def _dynamics_in_words(results: Results, settings: Settings) -> str:
    noise = ", ".join(map(str, results.sources["source"][results.sources["kind"] == "noise"]))
    states = f"{settings.n_states or 'the best number of'} states"
    if noise:
        states += f" without sources {noise}"
    return f"in windows of {settings.window_seconds:g} s, with {states} and the seed {settings.random_seed}"


def _full_name(contrast: Contrast) -> str:
    if not contrast.adjusted_for:
        return contrast.name
    return f"{contrast.name}, adjusted for {', '.join(contrast.adjusted_for)}"


def _labels_beside(names: Sequence[str], before: Sequence[ContrastRecord]) -> list[str]:
    """A contrast that was asked before keeps its label, and no other takes that."""
    known = {asked.name: asked.label for asked in before}
    labels = labels_of(list(dict.fromkeys([*names, *known])))
    return [known.get(name, label) for name, label in zip(names, labels, strict=False)]


def _tests_table(
    tests: ContrastTests, shared: np.ndarray, confounds: Sequence[Confound], settings: Settings
) -> pd.DataFrame:
    table = tests.table()
    significant = {row: tests.tests[row] for row in table.index[table["p_corrected"] <= settings.alpha]}
    tested = None if settings.sources == ("all",) else table["source"].nunique()
    return table.join(group_into_findings(tests.contrast, significant, shared, confounds, tested))


def _values_table(tests: ContrastTests, table: pd.DataFrame) -> pd.DataFrame:
    """Each participant's value in each significant test; with repeated measures, each visit's.

    In a test of a pattern it is their out-of-sample score, which is always the person's.
    """
    found = table.loc[table["finding"].notna(), QUESTION_COLUMNS]
    contrast = tests.contrast
    parts = [found[:0].merge(contrast.observations.assign(value=0.0), how="cross")]
    for row in found.index:
        test = tests.tests[row]
        if test.question.kind.is_sum:
            values = contrast.by_person(test.values)
        else:
            values = contrast.observations.assign(value=test.observed)
        parts.append(found.loc[[row]].merge(values, how="cross"))
    return pd.concat([part.astype({"group": object}) for part in parts[1:]] or parts).reindex(
        columns=parts[0].columns
    )


def _finish_contrast(
    tests: ContrastTests,
    table: pd.DataFrame,
    record: ContrastRecord,
    checks: Checks,
    connections: Connections,
    atlas: Atlas | None,
) -> None:
    """`table` has the contrast's rows of the tests table."""
    cohort = checks.variables.cohort
    alpha = record.options.alpha
    contrast = tests.contrast
    maps = tests.statistic_maps(alpha)
    tables = {}
    if maps and cohort.space.located:
        atlas = atlas or Atlas("none", np.zeros(cohort.space.size, int), {})
        uneven = table.loc[(table["test"] == "membership") & (table["p"] <= alpha), "source"].tolist()
        for kind, threshold in {"clusters": "fwe", "fdr_clusters": "fdr"}.items():
            found = cluster_table(maps[threshold], maps["p"], cohort.space, atlas.labels, atlas.names)
            tables[kind] = found.assign(lies_on=lies_on(found, checks.maps, uneven).array)
    about = {"Contrast": contrast.name, "DegreesOfFreedom": contrast.model.degrees_of_freedom}
    effects = table.loc[table["finding"].notna(), "effect"]
    tables["checks"] = checks.table(contrast, record, [tests.tests[row] for row in effects.index], effects)
    if any(tests.tests[row].question.kind.is_sum for row in effects.index):
        tables["connections"] = connections.table(tests.tester)
    tables |= {"values": _values_table(tests, table), "summary": table}
    write_contrast(cohort, record.label, maps, tables, len(checks.maps), alpha, **about)


def _contrast_record(
    tests: ContrastTests, name: str, label: str, confounds: Sequence[Confound], options: TestOptions
) -> ContrastRecord:
    contrast = tests.contrast
    causes = [confound.cause for confound in confounds if confound.source is None]
    causes = list(dict.fromkeys(causes))[:MOST_CONFOUNDS]
    if causes:
        log.warning("%s: these differ too, and may explain a finding: %s.", contrast.name, listed(causes))
    smallest = float(tests.smallest_p())
    if smallest > options.alpha:
        log.warning(
            "%s: no corrected p can fall below %.2g, with so few participants or --n-permutations.",
            contrast.name,
            smallest,
        )
    observed = contrast.observations
    sizes = {}
    if observed["group"].dtype == "category":
        sizes = observed.groupby("group", observed=True)["participant_id"].nunique().to_dict()
    return ContrastRecord(
        label=label,
        name=name,
        kind=contrast.kind,
        directions=list(contrast.directions),
        conditions=[*contrast.conditions[0], *contrast.conditions[1]],
        participants=contrast.participants,
        degrees_of_freedom=list(contrast.model.degrees_of_freedom),
        smallest_p=smallest,
        lengths_matched=contrast.window is not None,
        window=contrast.window,
        length_adjusted=contrast.length_adjusted,
        sign_patterns=distinct_flips(contrast.model, options.permutations),
        also_differing=causes,
        group_column=contrast.group_name,
        group_sizes=sizes,
        score=contrast.amounts[0] if contrast.amounts else None,
        two_scores=bool(contrast.amounts)
        and observed["score" if "score" in observed else "group"].nunique() == 2,
        adjusted_for=list(contrast.adjusted_for),
        within=contrast.within,
        visits=None if contrast.combine is None else len(observed),
        without_change=contrast.without_change,
        small_group=has_small_group(contrast.model),
        tests=[kind.name for kind in sorted(tests.nulls, key=lambda kind: kind.rank)],
        options=options,
    )
