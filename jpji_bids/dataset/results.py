"""The decomposition's files: each dataset's maps and time courses, and the group's maps and tables."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids._version import __version__
from jpji_bids.dataset.cohort import Cohort
from jpji_bids.dataset.columns import COLUMNS
from jpji_bids.dataset.description import FORMAT_VERSION, check_format
from jpji_bids.dataset.images import Grid, open_image, read_maps
from jpji_bids.dataset.names import Outputs
from jpji_bids.dataset.replacing import OWN_FILES, record_if_any, remove_replaced
from jpji_bids.dataset.store import Stored, fingerprint, write_mixing
from jpji_bids.dataset.tables import read_json
from jpji_bids.dataset.writing import FORMULA, transaction
from jpji_bids.decomposition.decompose import Decomposition
from jpji_bids.decomposition.jpji.templates import contribution
from jpji_bids.decomposition.measures import courses_of, share_left_out
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.pool import Pool
from jpji_bids.decomposition.presence import HOLDS, LACKS, as_numbers
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.settings import Settings
from jpji_bids.stats.courses import motion_correlations
from jpji_bids.stats.summaries import summarise

METHOD = "Joint, partially joint and individual independent component analysis"
TABLES = ("sources", "membership", "strength", "datasets", "subgroups")
TEXT_COLUMNS = ["dataset", "participant_id", "condition", "group", "flags", "contrast", "comparison", "term"]
TEXT_COLUMNS += ["peak_region", "regions"]


@dataclass(frozen=True)
class Results:
    """A decomposition, as read back from its files."""

    record: dict[str, Any]
    maps: np.ndarray  # shared sources x voxels
    sources: pd.DataFrame
    membership: pd.DataFrame
    strength: pd.DataFrame
    datasets: pd.DataFrame
    subgroups: pd.DataFrame

    def matrix(self, column: str) -> np.ndarray:
        """A column of the strength table, as datasets x sources."""
        return self.strength[column].to_numpy(float).reshape(len(self.datasets), len(self.sources))

    @property
    def counts(self) -> dict[str, int]:
        """Of the sources, by type."""
        types = pd.concat(
            [self.sources["type"], self.membership["type"].loc[lambda kind: kind == "individual"]]
        )
        return {kind: int((types == kind).sum()) for kind in ("joint", "partial", "individual")}

    @property
    def decided(self) -> np.ndarray:
        """Datasets x sources: 1 for holds, 0 for lacks and NaN for undecided."""
        return as_numbers(self.strength["presence"].to_numpy()).reshape(len(self.datasets), len(self.sources))

    @property
    def likely(self) -> np.ndarray:
        """Datasets x sources: holding is more likely than not."""
        return (self.decided == 1) | (self.matrix("confidence") > 0.5)

    def source_ids(self) -> list[np.ndarray]:
        return [own.to_numpy() for _, own in self.membership.groupby("dataset", sort=False)["source"]]


def decomposition_id(cohort: Cohort, settings: Settings) -> str:
    """Equal for two decompositions of the same stored datasets with the same options."""
    digest = hashlib.sha256(np.packbits(cohort.mask).tobytes())
    options = [settings.algorithm, settings.random_seed, settings.n_splits, settings.n_components == "auto"]
    digest.update(json.dumps([__version__, *options, cohort.orders]).encode())
    for dataset in cohort.datasets:
        digest.update(json.dumps([dataset.name, dataset.record]).encode())
    return digest.hexdigest()[:16]


def is_written(cohort: Cohort, identifier: str) -> bool:
    """Are this decomposition's files all there, and as they were written?"""
    record = record_if_any(cohort.outputs["record"])
    if record:
        check_format(record, cohort.outputs["record"])
    if record.get("DecompositionID") != identifier or record["Files"] != checksums(cohort.outputs):
        return False
    owns = ((dataset.outputs, record_if_any(dataset.outputs["record"])) for dataset in cohort.datasets)
    return all(own.get("DecompositionID") == identifier and own["FileSizes"] == sizes(at) for at, own in owns)


def checksums(outputs: Outputs) -> dict[str, str]:
    return {
        kind: fingerprint(outputs[kind])
        for kind in (*TABLES, "components", "mask")
        if outputs[kind].is_file()
    }


def sizes(outputs: Outputs) -> dict[str, int]:
    return {kind: outputs[kind].stat().st_size for kind in OWN_FILES if outputs[kind].is_file()}


def write_results(
    cohort: Cohort, pool: Pool, found: Decomposition, identifier: str, settings: Settings
) -> None:
    remove_replaced(cohort)
    common = {
        "Method": METHOD,
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "DecompositionID": identifier,
        "Algorithm": settings.algorithm,
        "RandomSeed": settings.random_seed,
    }
    records = [
        common
        | {"Group": cohort.outputs["record"].name, "Sources": ids, "Types": types, "Features": features}
        for ids, types, features in zip(found.source_ids, found.source_types, found.features, strict=True)
    ]
    motion = pool.map(
        write_dataset,
        cohort.datasets,
        found.unmixing,
        records,
        shared_maps=found.shared_maps,
        mask=cohort.mask,
        grid=cohort.grid,
    )
    left_out = pool.map(share_left_out, cohort.orders, shared_maps=found.shared_maps)
    tables = summarise(
        found, datasets_table(cohort, found), motion, np.array(left_out), cohort.mask, cohort.grid.voxel_sizes
    )
    with transaction() as files:
        files.mask(cohort.outputs["mask"], cohort.mask, cohort.grid)
        if len(found.shared_maps):
            files.maps(cohort.outputs["components"], found.shared_maps, cohort.mask, cohort.grid)
        for kind in TABLES:
            files.table(cohort.outputs[kind], tables[kind], COLUMNS)
    record = common | {
        "NComponents": settings.n_components,
        "Splits": settings.n_splits,
        "SharedSources": len(found.shared_maps),
        "Converged": bool(found.converged),
        "Changes": [float(change) for change in found.changes],
        "Unit": cohort.datasets[0].record["Unit"],
        "Settings": cohort.datasets[0].record["Settings"],
        "Datasets": [dataset.name for dataset in cohort.datasets],
        "Files": checksums(cohort.outputs),
    }
    with transaction() as files:
        files.json(cohort.outputs["record"], record)


def write_dataset(
    dataset: PrincipalComponents,
    stored: Stored,
    unmixing: np.ndarray,
    record: dict,
    shared_maps: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
) -> np.ndarray:
    """Runs where the dataset is. Returns how each component goes with motion."""
    mixing, outputs = courses_of(dataset, unmixing), stored.outputs
    with transaction() as files:
        files.maps(outputs["components"], contribution(dataset, unmixing), mask, grid)
        write_mixing(files, outputs["mixing"], mixing, "jpji")
        if len(shared_maps):
            individual = unmixing[record["Sources"] >= len(shared_maps)]
            files.maps(outputs["networks"], personal_maps(dataset, shared_maps), mask, grid)
            write_mixing(
                files,
                outputs["networks_mixing"],
                personal_courses(dataset, shared_maps, individual),
                "source",
            )
        written = {
            kind: files.staged[outputs[kind]].stat().st_size
            for kind in OWN_FILES
            if outputs[kind] in files.staged
        }
        files.json(outputs["record"], record | {"Runs": stored.record["Runs"], "FileSizes": written})
    displacement = stored.displacement()
    return (
        np.full((2, len(unmixing)), np.nan)
        if displacement is None
        else motion_correlations(mixing, displacement)
    )


def conditions_of(datasets: Sequence[Stored]) -> list[str | None]:
    """What tells one person's datasets apart, and can be compared within people."""
    if datasets[0].condition is not None:
        spellings = {str(one.condition).casefold(): one.condition for one in reversed(datasets)}
        return [spellings[str(one.condition).casefold()] for one in datasets]
    for key in ("ses", "task"):
        values = [one.entities.get(key) for one in datasets]
        pairs = {(one.participant, value) for one, value in zip(datasets, values, strict=True)}
        if None not in values and len(pairs) > len({participant for participant, _ in pairs}):
            return [f"{key}-{value}" for value in values]
    return [None] * len(datasets)


def datasets_table(cohort: Cohort, found: Decomposition) -> pd.DataFrame:
    rows = []
    for one, condition, ids, coverage in zip(
        cohort.datasets, conditions_of(cohort.datasets), found.source_ids, cohort.coverage, strict=True
    ):
        displacement, acquired = one.displacement(), sum(run["NumberOfVolumes"] for run in one.record["Runs"])
        rows.append(
            {
                "dataset": one.name,
                "participant_id": one.participant,
                "condition": condition,
                "n_volumes": one.volumes,
                "volumes_kept": np.nan if one.condition else one.volumes / acquired,
                "rank": one.record["Rank"],
                "model_order": one.record["ModelOrder"],
                "n_components": len(ids),
                "mean_fd": np.nan if displacement is None else displacement.mean(),
                "mask_coverage": coverage,
            }
        )
    return pd.DataFrame(rows).assign(quality=found.quality)


def read_own_table(path: Path) -> pd.DataFrame:
    text = dict.fromkeys(TEXT_COLUMNS, str)
    table = pd.read_csv(path, sep="\t", dtype=text, na_values=["n/a"], keep_default_na=False)
    for column in table.columns.intersection(TEXT_COLUMNS):  # without the guard against formulas
        table[column] = table[column].str.replace(f"^'(?={FORMULA.pattern})", "", regex=True)
    return table


def read_results(cohort: Cohort) -> Results:
    outputs, record = cohort.outputs, read_json(cohort.outputs["record"])
    maps = np.empty((0, int(cohort.mask.sum())), np.float32)
    if record["SharedSources"]:
        maps = read_maps(open_image(outputs["components"]), cohort.mask)
    check_format(record, outputs["record"])
    results = Results(record, maps, *(read_own_table(outputs[kind]) for kind in TABLES))
    return from_format_1(results) if record["FormatVersion"] == 1 else results


def from_format_1(old: Results) -> Results:
    """It had no undecided answer, and no measure of quality."""
    strength = old.strength.assign(presence=np.where(old.strength["member"] > 0, HOLDS, LACKS))
    return replace(
        old,
        record=old.record | {"Splits": 0},
        sources=old.sources.assign(n_lacking=len(old.datasets) - old.sources["n_datasets"], n_undecided=0),
        membership=old.membership.merge(strength[["dataset", "source", "presence"]], how="left"),
        strength=strength,
        datasets=old.datasets.assign(quality=np.nan),
    )
