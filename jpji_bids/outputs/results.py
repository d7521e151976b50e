"""The decomposition's files: each dataset's maps and time courses, and the group's maps and tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.files.content import file_signature
from jpji_bids.files.writing import FORMULA_GUARD, table_text, transaction
from jpji_bids.outputs.columns import COLUMNS, SCAN_COLUMNS
from jpji_bids.outputs.paths import Outputs, write_dictionaries
from jpji_bids.outputs.records import DatasetRecord, GroupRecord, check_format
from jpji_bids.outputs.replacing import GROUP_LEVEL_FILES, record_if_any
from jpji_bids.outputs.stored import Cohort, file_sizes, rounded, write_mask, write_matrix
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space

TABLES = ("sources", "membership", "strength", "datasets", "subgroups", "spectra")
CORRELATION_DECIMALS = 4
TEXT_COLUMNS = ["dataset", "participant_id", "condition", "group", "flags", "contrast", "comparison", "term"]
TEXT_COLUMNS += ["label", "kind", "location", "evidence", "overruled", "caution", "network", "other_network"]
TEXT_COLUMNS += ["broad_network", "peak_region", "regions", "check", "against", "level", "verdict"]

UNLABELLED = {
    "label": "unnamed",
    "kind": "unclear",
    "location": None,
    "noise_score": np.nan,
    "evidence": None,
}

Mixture = tuple[np.ndarray, np.ndarray]  # maps, and their time courses


@dataclass(frozen=True)
class Results:
    """A decomposition, as its files hold it."""

    record: GroupRecord
    maps: np.ndarray  # shared sources x voxels
    sources: pd.DataFrame
    membership: pd.DataFrame
    strength: pd.DataFrame
    datasets: pd.DataFrame
    subgroups: pd.DataFrame
    spectra: pd.DataFrame

    def matrix(self, column: str, dtype: type = float) -> np.ndarray:
        """A column of the strength table, as datasets x sources."""
        return self.strength[column].to_numpy(dtype).reshape(len(self.datasets), len(self.sources))

    @property
    def counts(self) -> dict[str, int]:
        """Of the sources, by type."""
        types = [*self.sources["type"], *(kind for kind in self.membership["type"] if kind == "individual")]
        return {kind: types.count(kind) for kind in ("joint", "partial", "individual")}

    @property
    def unsettled(self) -> pd.Series:
        """For each source: is it joint only in that most datasets are undecided, and none lacks it?"""
        return (self.sources["type"] == "joint") & (self.sources["n_undecided"] > len(self.datasets) / 2)

    @property
    def decided(self) -> np.ndarray:
        """Datasets x sources: 1 for holds, 0 for lacks and NaN for undecided."""
        return np.where(self.matrix("presence", object) == "undecided", np.nan, self.matrix("member"))

    @property
    def lacks(self) -> np.ndarray:
        return self.decided == 0

    @property
    def likely(self) -> np.ndarray:
        """Datasets x sources: holding is more likely than not."""
        return (self.decided == 1) | (self.matrix("confidence") > 0.5)


def is_written(cohort: Cohort, identifier: str) -> bool:
    """Are this decomposition's files all there, and as they were written?"""
    record = record_if_any(cohort.outputs["record"])
    if record:
        check_format(record, cohort.outputs["record"])
    if record.get("DecompositionID") != identifier or record["Files"] != _signatures(cohort.outputs):
        return False
    records = {dataset.outputs: record_if_any(dataset.outputs["record"]) for dataset in cohort.datasets}
    return all(
        record.get("DecompositionID") == identifier
        and record["FileSizes"] == file_sizes(outputs, GROUP_LEVEL_FILES)
        for outputs, record in records.items()
    )


def _signatures(outputs: Outputs) -> dict[str, str]:
    kinds = (*TABLES, "components", "mask", "probes")
    return {kind: file_signature(outputs[kind]) for kind in kinds if outputs[kind].is_file()}


def source_names(numbers: Iterable[int]) -> list[str]:
    return [f"source {number}" for number in numbers]


def write_dataset(
    outputs: Outputs,
    space: Space,
    components: Mixture,
    networks: Mixture | None,
    matrices: Mapping[str, np.ndarray],
    record: DatasetRecord,
) -> None:
    with transaction() as files:
        maps, courses = components
        space.write(files, outputs["components"], rounded(maps, space), source_names(record.sources))
        write_matrix(files, outputs["mixing"], rounded(courses.T, space).T, "jpji")
        if networks:
            maps, courses = networks
            space.write(files, outputs["networks"], rounded(maps, space), source_names(range(len(maps))))
            write_matrix(files, outputs["networks_mixing"], rounded(courses.T, space).T, "source")
        for kind, matrix in matrices.items():
            write_matrix(files, outputs[kind], matrix.round(CORRELATION_DECIMALS), "source")
        sizes = files.sizes({kind: outputs[kind] for kind in GROUP_LEVEL_FILES})
        files.json(outputs["record"], replace(record, file_sizes=sizes).as_json())


def write_group_maps(cohort: Cohort, maps: np.ndarray, probes: np.ndarray | None) -> None:
    write_dictionaries(cohort.output_dir)  # an earlier release may have run the participant level
    names = source_names(range(len(maps)))
    with transaction() as files:
        write_mask(files, cohort.outputs["mask"], cohort.space, cohort.datasets[0].record)
        if len(maps):
            cohort.space.write(files, cohort.outputs["components"], maps, names)
        if len(maps) and probes is not None:
            decoys = [f"decoy {number}" for number in range(len(probes) - len(maps))]
            cohort.space.write(files, cohort.outputs["probes"], probes, names + decoys)


def write_results(outputs: Outputs, results: Results) -> None:
    """The tables, and the record that vouches for them and the maps.

    Of a decomposition that is already stored, only the labels and cautions can have changed.
    """
    changed = ("sources", "subgroups") if results.record.files else TABLES
    with transaction() as files:
        for kind in changed:
            files.table(outputs[kind], getattr(results, kind), COLUMNS)
    with transaction() as files:
        files.json(outputs["record"], replace(results.record, files=_signatures(outputs)).as_json())


def as_stored(table: pd.DataFrame) -> pd.DataFrame:
    """With the digits and types of its file, so that a first run and a resumed one give the same results."""
    return read_output_table(StringIO(table_text(table)))


def read_output_table(path: Path | StringIO) -> pd.DataFrame:
    text = dict.fromkeys(TEXT_COLUMNS, str)
    table = pd.read_csv(path, sep="\t", dtype=text, na_values=["n/a"], keep_default_na=False)
    for column in table.columns.intersection(TEXT_COLUMNS):  # without the guard against formulas
        table[column] = table[column].str.replace(FORMULA_GUARD, "", regex=True)
    return table


def read_matrix(path: Path) -> np.ndarray:
    lines = path.read_text().replace("n/a", "nan").splitlines()
    return np.loadtxt(lines, delimiter="\t", skiprows=1, ndmin=2)


def results_in(outputs: Outputs, space: Space) -> Results:
    record = GroupRecord.read(outputs["record"], "run the group level again")
    maps = np.empty((0, space.size), np.float32)
    if record.shared_sources:
        maps = space.read(open_image(outputs["components"]))
    old = record.format_version == 1
    no_spectra = pd.DataFrame(columns=["source", "frequency", "power"])
    tables = (
        no_spectra if old and kind == "spectra" else read_output_table(outputs[kind]) for kind in TABLES
    )
    results = Results(record, maps, *tables)
    if "label" not in results.sources:  # as in format 1
        results = replace(results, sources=results.sources.assign(**UNLABELLED))
    return _with_caution_columns(_from_format_1(results) if old else results)


def _with_caution_columns(results: Results) -> Results:
    """Before format 3 there were none, and the scans were not measured."""

    def widened(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
        return table.assign(**{column: np.nan for column in columns if column not in table})

    return replace(
        results,
        sources=widened(results.sources, ["overruled", "caution"]),
        subgroups=widened(results.subgroups, ["caution"]),
        datasets=widened(results.datasets, list(SCAN_COLUMNS)),
    )


def _from_format_1(old: Results) -> Results:
    """It had no undecided answer, and no quality, amplitudes or spectra."""
    strength = old.strength.assign(presence=np.where(old.strength["member"] > 0, "holds", "lacks"))
    return replace(
        old,
        sources=old.sources.assign(
            n_lacking=len(old.datasets) - old.sources["n_datasets"], n_undecided=0, low_frequency_share=np.nan
        ),
        membership=old.membership.merge(strength[["dataset", "source", "presence"]], how="left"),
        strength=strength.assign(amplitude=np.nan),
        datasets=old.datasets.assign(quality=np.nan),
    )
