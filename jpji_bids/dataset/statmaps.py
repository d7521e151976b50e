"""The statistics' maps and cluster tables, under nilearn's names. Volume s of a map is source s."""

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.dataset.atlases import Atlas
from jpji_bids.dataset.cohort import Cohort
from jpji_bids.dataset.columns import COLUMNS
from jpji_bids.dataset.names import Outputs, label_of, sidecar_of
from jpji_bids.dataset.writing import Transaction, transaction
from jpji_bids.stats import clusters
from jpji_bids.stats.linear import false_discoveries
from jpji_bids.stats.testing import ContrastTests

LONGEST_LABEL = 100


def labels_of(names: Sequence[str]) -> list[str]:
    """File labels for users' text, which differ even on a file system that ignores case."""
    plain = [label_of(name, LONGEST_LABEL).casefold() for name in names]
    return [
        label_of(name, LONGEST_LABEL, tagged=plain.count(label) > 1)
        for name, label in zip(names, plain, strict=True)
    ]


def contrast_files(outputs: Outputs, label: str) -> Outputs:
    return Outputs(outputs.folder, outputs.named(f"contrast-{label}").name)


def write_statmap(
    files: Transaction,
    path: Path,
    maps: Mapping[int, np.ndarray],
    count: int,
    cohort: Cohort,
    **sidecar: object,
) -> None:
    stack = np.zeros((count, int(cohort.mask.sum())), np.float32)
    for source, values in maps.items():
        stack[source] = values
    files.maps(path, stack, cohort.mask, cohort.grid)
    files.json(sidecar_of(path), sidecar)


def write_contrast(
    tests: ContrastTests,
    table: pd.DataFrame,
    shared_maps: np.ndarray,
    cohort: Cohort,
    atlas: Atlas | None,
    alpha: float,
) -> None:
    """`table` has the contrast's rows of the tests table."""
    outputs, model = contrast_files(cohort.outputs, table["contrast"].iloc[0]), tests.contrast.model
    with transaction() as files:
        files.obsolete += outputs.folder.glob(glob.escape(outputs.prefix) + "_*")
        if tests.maps:
            family, stat = tests.family(), "stat-t" if model.tested.shape[1] == 1 else "stat-F"
            statistic = {source: own["statistic"] for source, own in tests.maps.items()}
            p = {source: family.corrected_p("map", own["correlation"]) for source, own in tests.maps.items()}
            fwe = {source: own * (p[source] <= alpha) for source, own in statistic.items()}
            fdr = {source: own * false_discoveries(model, own, alpha) for source, own in statistic.items()}
            for name, maps, meaning in (
                (
                    "stat-effect",
                    {source: own["effect"] for source, own in tests.maps.items()},
                    COLUMNS["effect"],
                ),
                (stat, statistic, "Not thresholded."),
                (
                    "stat-logp_desc-fwe",
                    {s: 0 - np.log10(own) for s, own in p.items()},
                    "-log10 of p_corrected.",
                ),
                (f"{stat}_desc-fwe", fwe, f"Where p_corrected is at most {alpha}."),
                (f"{stat}_desc-fdr", fdr, f"The paper's test: parametric, FDR {alpha} within each source."),
            ):
                write_statmap(
                    files,
                    outputs.named(f"{name}_statmap.nii.gz"),
                    maps,
                    len(shared_maps),
                    cohort,
                    Contrast=tests.contrast.name,
                    Description=meaning,
                    DegreesOfFreedom=model.degrees_of_freedom,
                )
            uneven = table.loc[(table["test"] == "membership") & (table["p"] <= alpha), "source"].tolist()
            for kind, thresholded in (("clusters", fwe), ("fdr_clusters", fdr)):
                found = clusters_of(thresholded, p, cohort, atlas)
                found["lies_on"] = clusters.lies_on(found, shared_maps, uneven).array
                files.table(outputs[kind], found, COLUMNS)
        files.table(outputs["summary"], table, COLUMNS)


def clusters_of(
    thresholded: Mapping[int, np.ndarray], p: Mapping[int, np.ndarray], cohort: Cohort, atlas: Atlas | None
) -> pd.DataFrame:
    labels, names = (atlas.labels, atlas.names) if atlas else (np.zeros(cohort.mask.sum(), int), {})
    columns = ["source", *clusters.COLUMNS]
    tables = [
        clusters.cluster_table(own, p[source], cohort.mask, cohort.grid.affine, labels, names).assign(
            source=source
        )
        for source, own in thresholded.items()
        if own.any()
    ]
    return pd.concat(tables)[columns] if tables else pd.DataFrame(columns=columns)


def write_means(
    means: Mapping[str, Mapping[int, np.ndarray]], count: int, cohort: Cohort, alpha: float
) -> dict[str, str]:
    """`means` goes by the name of the group, then by source. Returns each group's file name."""
    written = {}
    meaning = (
        f"Descriptive only: the participants' mean map, where a one-sample t test passes at FDR {alpha}. "
        "The maps were aligned to resemble each other, so this is no evidence for the source."
    )
    with transaction() as files:
        for name, label in zip(means, labels_of([f"mean of {name}" for name in means]), strict=True):
            path = contrast_files(cohort.outputs, label).named("stat-effect_desc-descriptive_statmap.nii.gz")
            write_statmap(files, path, means[name], count, cohort, Group=name, Description=meaning)
            written[name] = path.name
    return written
