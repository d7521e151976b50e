"""The painter of matrices, and those of connectivity: the means, the contrasts' differences and the states.

A matrix is rows of colours, which the page and the figures only copy out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from PIL import Image

from jpji_bids.errors import counted
from jpji_bids.networks.naming import network_of
from jpji_bids.networks.time_courses import fisher_z
from jpji_bids.outputs.results import read_matrix
from jpji_bids.outputs.statistics import ContrastRecord, DynamicsRecord, read_states
from jpji_bids.report import charts
from jpji_bids.report.data import FEWEST_DESCRIBED, ReportData
from jpji_bids.report.maps import directions_of, unit_of
from jpji_bids.report.pages import data_uri

CONNECTIVITY_TITLES = {"correlation": "Correlation", "partial": "Partial correlation"}
MOST_MATRIX_ROWS = 60
LEAST_R, LEAST_T = 0.1, 4.0  # at the ends of the colours, so that a matrix of noise stays pale
WHITE, RED, BLUE = np.array([[255, 255, 255], [178, 24, 43], [33, 102, 172]])
PIXELS = 1400  # across a row, about. A browser smooths what it stretches, so a cell is many pixels wide.
MOST_WITH_GAPS = 100

Pairs = Sequence[Sequence[int]]  # of sources


@dataclass(frozen=True, eq=False)
class MatrixRow:
    name: str
    colours: np.ndarray  # cells x red, green, blue and opacity. A cell without a value is transparent.
    source: int | None = None
    texts: Sequence[tuple[str, float, float]] = ()  # over the cells, with their left and width in %
    values: Sequence[float] = ()  # for the page to read out
    note: str = ""  # at the right
    is_strip: bool = False  # it says something of the columns, and is no part of the matrix

    @cached_property
    def picture(self) -> str:
        cells = np.repeat(self.colours.astype(np.uint8)[:, None], max(1, PIXELS // len(self.colours)), axis=1)
        if len(self.colours) <= MOST_WITH_GAPS and not self.is_strip:
            cells[:, -2:] = 255
        return data_uri(Image.fromarray(cells.reshape(1, -1, 4)), "png")


class MatrixColumn(NamedTuple):
    label: str
    span: int = 1
    person: str | None = None


@dataclass(frozen=True)
class Matrix:
    name: str  # in a menu
    title: str
    rows: list[MatrixRow]
    columns: list[MatrixColumn]
    keys: Sequence[tuple[str, str]] = ()  # words, and their colour
    # A matrix of numbers has a scale of colours instead, and square cells.
    limit: float | None = None
    unit: str = ""
    directions: Sequence[str] = ()  # what red and blue mean

    @property
    def width(self) -> int:
        return len(self.rows[0].colours)


@dataclass(frozen=True)
class Connectivity:
    means: dict[str, dict[str, Matrix]]  # by kind, the tested one first, and then by who
    differences: dict[str, Matrix]  # by the contrasts' labels
    starred: list[str]  # the kinds that have a finding
    without_noise: bool
    n_wanted: int  # sources, of which only some may fit

    @property
    def matrices(self) -> list[Matrix]:
        return [*(mean for kind in self.means.values() for mean in kind.values()), *self.differences.values()]


@dataclass(frozen=True)
class StateMatrices:
    record: DynamicsRecord
    matrices: list[Matrix]
    curve: charts.Chart | None

    @property
    def ratio(self) -> float:
        """Of the variance between the states, to that in stationary data."""
        return self.record.separation / max(float(np.mean(self.record.stationary)), 1e-30)


def diverging(shares: np.ndarray) -> np.ndarray:
    """From -1, blue, to 1, red, in a further axis of four channels."""
    known = np.nan_to_num(shares).clip(-1, 1)[..., None]
    colours = WHITE + np.abs(known) * (np.where(known > 0, RED, BLUE) - WHITE)
    return np.concatenate([colours, 255 * np.isfinite(shares)[..., None]], axis=-1)


def connectivity_of(analysis: ReportData) -> Connectivity | None:
    """Between the sources, ordered by network. Noise is left out, unless it is in a pair with a finding."""
    shown = analysis.shown["source"]
    networks = shown[analysis.shown["kind"] != "noise"]
    pairs = _pairs(analysis.significant.query("test == 'connectivity'"))
    wanted = dict.fromkeys(chain(*pairs, networks[networks.isin(analysis.found_sources)], sorted(networks)))
    sources = shown[shown.isin(list(wanted)[:MOST_MATRIX_ROWS])].tolist()
    if len(sources) < 2:
        return None
    differences = {}
    starred = set()
    for contrast in analysis.statistics.contrasts:
        rows = analysis.tests.query("test == 'connectivity' and contrast == @contrast.label")
        values = _symmetric(rows, "source", "statistic", sources)
        kind = CONNECTIVITY_TITLES[str(contrast.options.connectivity)].lower()
        if stars := _pairs(rows.dropna(subset="finding")):
            starred.add(kind)
        if np.isfinite(values).any():
            name = f"Difference in {kind}: {contrast.name}"
            matrix = _source_matrix(analysis, name, sources, values, _limit(values, LEAST_T), stars)
            matrix = replace(matrix, unit=unit_of(contrast), directions=directions_of(contrast))
            differences[contrast.label] = matrix
    kinds = sorted(CONNECTIVITY_TITLES, key=lambda kind: kind != analysis.statistics.connectivity)
    means = {kind: _mean_connectivity(analysis, kind, sources, pairs) for kind in kinds}
    return Connectivity(means, differences, sorted(starred), len(networks) < len(shown), len(wanted))


def network_difference(analysis: ReportData, contrast: ContrastRecord, table: pd.DataFrame) -> Matrix | None:
    """From the contrast's table of connections: how the correlations within and between networks differ."""
    table = table.dropna(subset=["network", "statistic"])
    sizes = pd.concat([table.set_index(side)["statistic"].abs() for side in ("network", "other_network")])
    most = sizes.groupby(level=0).mean().nlargest(MOST_MATRIX_ROWS).index
    ordered = dict.fromkeys([*map(network_of, analysis.shown["label"]), *most])
    if not (names := [name for name in ordered if name in most]):
        return None
    values = _symmetric(table, "network", "statistic", names)
    limit = _limit(values, LEAST_T)
    # Letters, since numbers would pass for the sources'.
    columns = [MatrixColumn(chr(ord("a") + n % 26) * (1 + n // 26)) for n in range(len(names))]
    rows = [
        MatrixRow(f"{column.label} · {name}", diverging(row / limit), values=row.tolist())
        for name, column, row in zip(names, columns, values, strict=True)
    ]
    title = f"Difference in the correlations within and between {len(names)} networks, not corrected"
    return Matrix(title, title, rows, columns, (), limit, unit_of(contrast), directions_of(contrast))


def states_of(analysis: ReportData) -> StateMatrices | None:
    if not (found := read_states(analysis.cohort.outputs)):
        return None
    table, record = found
    used = {*table["source"], *table["other_source"]}
    sources = [n for n in dict.fromkeys([*analysis.shown["source"], *sorted(used)]) if n in used]
    limit = _limit(table["correlation"].to_numpy(), LEAST_R)
    matrices = []
    for number, (_, pairs) in enumerate(table.groupby("state")):
        values = _symmetric(pairs, "source", "correlation", sources)
        matrix = _source_matrix(analysis, f"State {number + 1}", sources, values, limit)
        matrices.append(replace(matrix, title=f"{matrix.name}: {record.shares[number]:.0%} of the windows"))
    percent = 100 * np.array(record.explained)
    y = charts.axis_for("Variance of the windows that the states explain, %", percent, from_zero=True)
    curve = charts.line_chart("states", record.tried, y, percent, len(record.shares))
    return StateMatrices(record, matrices, curve if len(record.tried) > 1 else None)


def _mean_connectivity(
    analysis: ReportData, kind: str, sources: list[int], stars: Pairs
) -> dict[str, Matrix]:
    """For everybody and each group, through Fisher's z, over the datasets that lack neither source."""
    groups = {"everybody": np.ones(len(analysis.datasets), bool)}
    for level, (members, _) in analysis.groups.items():
        if analysis.datasets["participant_id"][members].nunique() >= FEWEST_DESCRIBED:
            groups[f"group {level}"] = members
    sums, counts = np.zeros((2, len(groups), len(sources), len(sources)))
    is_member = np.transpose(list(groups.values()))
    is_held = ~analysis.results.lacks[:, sources]
    for stored, held, member in zip(analysis.cohort.datasets, is_held, is_member, strict=True):
        values = read_matrix(stored.outputs[kind])[np.ix_(sources, sources)]
        known = np.outer(held, held) & np.isfinite(values) & ~np.eye(len(sources), dtype=bool)
        sums[member] += np.where(known, fisher_z(values), 0)
        counts[member] += known
    means = np.tanh(sums / np.where(counts, counts, np.nan))
    matrices = {}
    for (who, members), values in zip(groups.items(), means, strict=True):
        name = f"{CONNECTIVITY_TITLES[kind]}, {who}"
        matrix = _source_matrix(analysis, name, sources, values, _limit(means, LEAST_R), stars)
        matrices[who] = replace(matrix, title=f"{name} ({counted(int(members.sum()), analysis.noun)})")
    return matrices


def _source_matrix(
    analysis: ReportData, name: str, sources: list[int], values: np.ndarray, limit: float, stars: Pairs = ()
) -> Matrix:
    width = 100 / len(sources)
    starred = set(map(frozenset, stars))
    rows = []
    for source, row in zip(sources, values, strict=True):
        texts = [("★", n * width, width) for n, other in enumerate(sources) if {source, other} in starred]
        rows.append(MatrixRow(analysis.titles[source], diverging(row / limit), source, texts, row.tolist()))
    return Matrix(name, name, rows, [MatrixColumn(str(source)) for source in sources], (), limit, "mean r")


def _symmetric(table: pd.DataFrame, side: str, column: str, order: Sequence) -> np.ndarray:
    """From a row for each pair, such as a `source` and an `other_source`."""
    half = table.pivot(index=side, columns=f"other_{side}", values=column)
    values = half.reindex(index=order, columns=order).to_numpy(float)
    return np.where(np.isnan(values), values.T, values)


def _pairs(tests: pd.DataFrame) -> Pairs:
    return tests[["source", "other_source"]].to_numpy(int).tolist()


def _limit(values: np.ndarray, least: float) -> float:
    return max(float(np.abs(np.nan_to_num(values)).max()), least)
