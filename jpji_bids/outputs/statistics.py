"""The statistics' maps and cluster tables, under nilearn's names. Volume s of a map is source s."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.files.names import distinct_labels, sidecar_of
from jpji_bids.files.tables import read_json
from jpji_bids.files.writing import Transaction, transaction
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.columns import COLUMNS
from jpji_bids.outputs.description import spatial_reference
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.records import FORMAT_VERSION
from jpji_bids.outputs.results import read_own_table, source_names

LONGEST_LABEL = 100
TEST_COLUMNS = ["source", "contrast", "test", "term", "effect", "statistic", "p", "p_corrected", "p_study"]
TEST_COLUMNS += [
    "n_participants",
    "comparison",
    "other_source",
    "finding",
    "caution",
    "effect_low",
    "effect_high",
]
TEST_COLUMNS += ["effect_size", "effect_size_low", "effect_size_high", "broad_network"]
QUESTION_COLUMNS = ["source", "other_source", "test", "term"]

BySource = Mapping[int, np.ndarray]


def labels_of(names: Sequence[str]) -> list[str]:
    labels = distinct_labels(names, LONGEST_LABEL)
    return [labels[name] for name in names]


def write_statmap(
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
    outputs, stat = cohort.outputs.of_contrast(label), "t" if about["DegreesOfFreedom"][0] == 1 else "F"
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
        for kind, (name, meaning) in (pair for pair in kinds.items() if pair[0] in maps):
            path = outputs.named(f"stat-{name}_statmap")
            write_statmap(files, path, maps[kind], count, cohort, **about, Description=meaning)
        for kind, table in tables.items():
            files.table(outputs[kind], table, COLUMNS)


def write_summary(outputs: Outputs, tables: Mapping[str, pd.DataFrame], record: dict[str, Any]) -> None:
    with transaction() as files:
        files.obsolete.append(outputs["report"])
        for kind, table in tables.items():
            files.table(outputs[kind], table, COLUMNS)
        files.json(outputs["statistics"], {"FormatVersion": FORMAT_VERSION} | record)


def read_summary(outputs: Outputs) -> tuple[dict[str, Any], pd.DataFrame]:
    """The record and the tests. Format 1 had fewer options, and a finding was all the tests of a source."""
    record, tests = read_json(outputs["statistics"]), read_own_table(outputs["tests"])
    record.setdefault("Sources", ["all"])
    if record["FormatVersion"] == 1:
        record |= {"Columns": [], "Blocks": None, "Inference": "voxel", "Connectivity": None}
        found = (tests["source"] + 1).where(tests["p_corrected"] <= record["Alpha"])
        tests = tests.assign(finding=found)
    return record, tests.reindex(columns=TEST_COLUMNS)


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
            write_statmap(files, path, means[name], count, cohort, Group=name, Description=meaning)
            written[name] = path.name
    return written
