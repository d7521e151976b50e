"""The tests' record, tables and maps, the measures and the states. Volume s of a map is source s."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.errors import AppError
from jpji_bids.files.names import distinct_labels, sidecar_of
from jpji_bids.files.writing import Transaction, transaction
from jpji_bids.outputs.columns import COLUMNS
from jpji_bids.outputs.paths import Outputs, spatial_reference
from jpji_bids.outputs.records import FORMAT_VERSION, Record
from jpji_bids.outputs.results import read_output_table, source_names
from jpji_bids.outputs.stored import Cohort

LONGEST_LABEL = 100
TEST_COLUMNS = ["source", "contrast", "test", "term", "effect", "statistic", "p", "p_corrected", "p_study"]
TEST_COLUMNS += ["n_participants", "comparison", "other_source", "finding", "caution"]
TEST_COLUMNS += ["effect_low", "effect_high"]
TEST_COLUMNS += ["effect_size", "effect_size_low", "effect_size_high", "effect_size_unadjusted"]
QUESTION_COLUMNS = ["source", "other_source", "test", "term"]
ESTIMATE_COLUMNS = ["effect", "effect_low", "effect_high", "statistic", "p", "p_corrected", "n_participants"]
CHECK_COLUMNS = [*QUESTION_COLUMNS, "check", "against", "level", *ESTIMATE_COLUMNS]
CHECK_COLUMNS += ["matched_source", "matched_other_source", "map_correlation", "verdict"]

BySource = Mapping[int, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class TestOptions(Record):
    """What a command chose for all its contrasts. The defaults are what format 1 did."""

    sources: list[str] = field(default_factory=lambda: ["all"])
    blocks: str | None = None
    inference: str = "voxel"
    connectivity: str | None = None
    task_contrasts: dict[str, dict[str, float]] = field(default_factory=dict)  # the trial types' weights
    dynamics: str | None = None  # all that the windows and the states depend on, in words
    permutations: int
    alpha: float


@dataclass(frozen=True, kw_only=True)
class ContrastRecord(Record):
    label: str
    name: str
    kind: str
    directions: list[str]
    conditions: list[str]
    participants: list[str]
    degrees_of_freedom: list[int]
    smallest_p: float
    lengths_matched: bool = False
    window: int | None = None
    also_differing: list[str] = field(default_factory=list)
    # The rest came with format 3.
    group_column: str | None = None  # what `group` is in its values table
    group_sizes: dict[str, int] = field(default_factory=dict)  # in people, if that has levels
    score: str | None = None  # the amount whose slope is tested
    adjusted_for: list[str] = field(default_factory=list)
    within: bool = False  # it is about changes within people
    visits: int | None = None  # in a model of repeated measures
    without_change: list[str] = field(default_factory=list)  # who is in that, but adds nothing here
    small_group: bool = False
    length_adjusted: bool = False  # from format 4, like the next two
    sign_patterns: int | None = None  # if all of them were tried
    two_scores: bool = False  # the score has two values, and d is for the step between them
    tests: list[str] = field(default_factory=list)
    options: TestOptions = None  # type: ignore[assignment]  # `read_record` gives earlier formats theirs
    findings: list[dict[str, Any]] = field(default_factory=list)  # its rows, once its files are replaced

    @property
    def question(self) -> str:
        return self.name.partition(", adjusted for ")[0]

    @property
    def identity(self) -> str:
        """Equal if the same hypothesis is merely tested again."""
        options = replace(self.options, permutations=0, alpha=0)
        return json.dumps([self.name, self.tests, options.as_json()])


@dataclass(frozen=True, kw_only=True)
class StatisticsRecord(TestOptions):
    """Of the latest command, with the contrasts that earlier ones asked of the same decomposition."""

    format_version: int = FORMAT_VERSION
    decomposition_id: str
    group_column: str | None
    levels: list[str] | None
    groups: dict[str, Any]  # by participant
    covariates: list[str]
    model: str | None = None  # with every term written out
    baseline: str | None = None
    columns: list[str] = field(default_factory=list)  # how each was read
    trial_types: list[str] = field(default_factory=list)  # of the task's model
    compared_with: list[str] = field(default_factory=list)
    atlas: str | None
    mean_maps: dict[str, str]
    contrasts: list[ContrastRecord]
    earlier: list[ContrastRecord] = field(default_factory=list)  # whose files are still there
    replaced: list[ContrastRecord] = field(default_factory=list)  # that were asked again with other options


@dataclass(frozen=True, kw_only=True)
class DynamicsRecord(Record):
    format_version: int = FORMAT_VERSION
    window_seconds: float
    is_number_given: bool
    shares: list[float]  # of the windows, in each state
    tried: list[int]  # numbers of states
    explained: list[float]  # by each of those: the share of the windows' variance
    separation: float  # the variance between the states
    stationary: list[float]  # the same in each stationary cohort
    p: float


def labels_of(names: Sequence[str]) -> list[str]:
    labels = distinct_labels(names, LONGEST_LABEL)
    return [labels[name] for name in names]


def _write_statmap(
    files: Transaction, path: Path, maps: BySource, count: int, cohort: Cohort, **about: Any
) -> None:
    stack = np.zeros((count, cohort.space.size), np.float32)
    for source, values in maps.items():
        stack[source] = values
    cohort.space.write(files, path, stack, source_names(range(count)))
    files.json(sidecar_of(path), about | spatial_reference(cohort.datasets[0].record))


def write_contrast(
    cohort: Cohort,
    label: str,
    maps: Mapping[str, BySource],
    tables: Mapping[str, pd.DataFrame],
    count: int,
    alpha: float,
    **about: Any,
) -> None:
    """The last of the `tables` vouches for the contrast's files. `about` goes into the maps' sidecars."""
    outputs = cohort.outputs.of_contrast(label)
    stat = "t" if about["DegreesOfFreedom"][0] == 1 else "F"
    kinds = {
        "effect": ("effect", COLUMNS["effect"]),
        "statistic": (stat, "Not thresholded."),
        "logp": ("logp_desc-fwe", "-log10 of p_corrected."),
        "fwe": (f"{stat}_desc-fwe", f"Where p_corrected is at most {alpha}."),
        "fdr": (f"{stat}_desc-fdr", f"Parametric, at FDR {alpha} within each source, as in the paper."),
        "tfce": ("tfce", "The statistic after threshold-free cluster enhancement; not thresholded."),
    }
    with transaction() as files:
        files.obsolete += outputs.starting()
        for kind, (name, meaning) in kinds.items():
            if kind in maps:
                path = outputs.named(f"stat-{name}_statmap")
                _write_statmap(files, path, maps[kind], count, cohort, **about, Description=meaning)
        for kind, table in tables.items():
            files.table(outputs[kind], table, COLUMNS)


def write_summary(outputs: Outputs, tables: Mapping[str, pd.DataFrame], record: StatisticsRecord) -> None:
    with transaction() as files:
        files.obsolete += [outputs[kind] for kind in ("report", "anonymous", "matches")]
        files.obsolete.append(sidecar_of(outputs["matches"]))
        for kind, table in tables.items():
            files.table(outputs[kind], table, COLUMNS)
        files.json(outputs["statistics"], record.as_json())


def read_record(outputs: Outputs) -> StatisticsRecord:
    record = StatisticsRecord.read(outputs["statistics"], "run the group level again")
    options = TestOptions.from_json(record.as_json())
    earlier = [
        contrast for contrast in record.earlier if outputs.of_contrast(contrast.label)["summary"].is_file()
    ]
    contrasts = [
        contrast if contrast.options else replace(contrast, options=options, group_column=record.group_column)
        for contrast in record.contrasts
    ]
    return replace(record, contrasts=contrasts, earlier=earlier)


def read_summary(outputs: Outputs) -> tuple[StatisticsRecord, pd.DataFrame]:
    """The record and the tests. The earlier commands' contrasts follow the latest's in both."""
    record = read_record(outputs)
    tests = read_output_table(outputs["tests"])
    if record.format_version == 1:  # a finding was all the tests of a source
        tests = tests.assign(finding=(tests["source"] + 1).where(tests["p_corrected"] <= record.alpha))
    earlier = [
        read_output_table(outputs.of_contrast(contrast.label)["summary"]) for contrast in record.earlier
    ]
    tests = pd.concat([table for table in (tests, *earlier) if len(table)] or [tests], ignore_index=True)
    columns = list(dict.fromkeys([*TEST_COLUMNS, *tests]))  # earlier formats have others
    return replace(record, contrasts=record.contrasts + record.earlier), tests.reindex(columns=columns)


def asked_before(
    outputs: Outputs, decomposition_id: str
) -> tuple[list[ContrastRecord], list[ContrastRecord]]:
    """The contrasts that have files, each with its findings; and those whose files were replaced."""
    with suppress(AppError):  # there is nothing to keep of a first command, or of a damaged record
        record = read_record(outputs)
        if (record.decomposition_id, record.format_version) == (decomposition_id, FORMAT_VERSION):
            kept = []
            for contrast in record.contrasts + record.earlier:
                with suppress(OSError, ValueError, KeyError):
                    table = read_output_table(outputs.of_contrast(contrast.label)["summary"])
                    rows = table.dropna(subset="finding").to_json(orient="records")
                    kept.append(replace(contrast, findings=json.loads(rows)))
            return kept, record.replaced
    return [], []


def write_means(means: Mapping[str, BySource], count: int, cohort: Cohort, alpha: float) -> dict[str, str]:
    """`means` goes by the name of the group, then by source. Returns each group's file name."""
    written = {}
    meaning = (
        f"Descriptive only: the participants' mean map, where a one-sample t test passes at FDR {alpha}. "
        "The maps were aligned to resemble each other, so this is no evidence for the source."
    )
    with transaction() as files:
        for name, label in zip(means, labels_of([f"mean of {name}" for name in means]), strict=True):
            path = cohort.outputs.of_contrast(label).named("stat-effect_desc-descriptive_statmap")
            _write_statmap(files, path, means[name], count, cohort, Group=name, Description=meaning)
            written[name] = path.name
    return written


def write_measures(
    outputs: Outputs, datasets: pd.DataFrame, columns: Mapping[str, np.ndarray], meanings: Mapping[str, str]
) -> None:
    """`columns` have a value for each row of `datasets`."""
    table = datasets[["dataset", "participant_id", "condition"]].join(pd.DataFrame(columns))
    with transaction() as files:
        files.table(outputs["measures"], table, COLUMNS | dict(meanings))


def write_states(outputs: Outputs, found: tuple[pd.DataFrame, DynamicsRecord] | None) -> None:
    table = outputs["states"]
    record = outputs["dynamics"]
    with transaction() as files:
        files.obsolete += [table, sidecar_of(table), record]
        if found:
            files.table(table, found[0], COLUMNS)
            files.json(record, found[1].as_json())


def read_states(outputs: Outputs) -> tuple[pd.DataFrame, DynamicsRecord] | None:
    if not outputs["dynamics"].exists():
        return None
    record = DynamicsRecord.read(outputs["dynamics"], "run the group level again with --dynamics")
    return read_output_table(outputs["states"]), record
