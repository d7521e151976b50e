"""The painter of matrices, and those of connectivity: the means, the contrasts' differences and the states.

A matrix is rows of colours, which the page and the figures only copy out.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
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
from jpji_bids.report.maps import unit_of
from jpji_bids.report.pages import data_uri

KINDS = {"correlation": "Correlation", "partial": "Partial correlation"}
MOST_SOURCES = 60
LEAST_R, LEAST_T = 0.1, 4.0  # at the ends of the colours, so that a matrix of noise stays pale
WHITE, RED, BLUE = np.array([[255, 255, 255], [178, 24, 43], [33, 102, 172]])
PIXELS = 1400  # across a row, about. A browser smooths what it stretches, so a cell is many pixels wide.
MOST_WITH_GAPS = 100


@dataclass(frozen=True, eq=False)
class Row:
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


class Column(NamedTuple):
    label: str
    span: int = 1
    person: str | None = None


@dataclass(frozen=True)
class Matrix:
    name: str  # in a menu
    title: str
    rows: list[Row]
    columns: list[Column]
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
class States:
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
    found, shown = analysis.significant.query("test == 'connectivity'"), analysis.shown["source"]
    networks = shown[analysis.shown["kind"] != "noise"]
    paired = np.ravel(_pairs(found)).tolist()
    wanted = list(
        dict.fromkeys([*paired, *networks[networks.isin(analysis.found_sources)], *sorted(networks)])
    )
    sources = shown[shown.isin(wanted[:MOST_SOURCES])].tolist()
    if len(sources) < 2:
        return None
    kinds = sorted(KINDS, key=lambda kind: kind != analysis.statistics.connectivity)
    differences, starred = {}, set()
    for contrast in analysis.statistics.contrasts:
        rows = analysis.tests.query("test == 'connectivity' and contrast == @contrast.label")
        values = _symmetric(rows, "source", "other_source", "statistic", sources)
        kind, stars = KINDS[str(contrast.options.connectivity)].lower(), _pairs(rows.dropna(subset="finding"))
        starred |= {kind} if stars else set()
        if np.isfinite(values).any():
            name = f"Difference in {kind}: {contrast.name}"
            rows_of = _source_rows(analysis, sources, values, limit := _limit(values, LEAST_T), stars)
            columns, directions = _numbers(sources), _directions(contrast)
            differences[contrast.label] = Matrix(
                name, name, rows_of, columns, (), limit, unit_of(contrast), directions
            )
    means = {kind: _means(analysis, kind, sources, _pairs(found)) for kind in kinds}
    return Connectivity(means, differences, sorted(starred), len(networks) < len(shown), len(wanted))


def network_difference(analysis: ReportData, contrast: ContrastRecord, table: pd.DataFrame) -> Matrix | None:
    """From the contrast's table of connections: how the correlations within and between networks differ."""
    table = table.dropna(subset=["network", "statistic"])
    sizes = pd.concat([table.set_index(side)["statistic"].abs() for side in ("network", "other_network")])
    most = sizes.groupby(level=0).mean().nlargest(MOST_SOURCES).index
    names = [
        name for name in dict.fromkeys([*map(network_of, analysis.shown["label"]), *most]) if name in most
    ]
    if not names:
        return None
    values = _symmetric(table, "network", "other_network", "statistic", names)
    limit = _limit(values, LEAST_T)
    # Letters, since numbers would pass for the sources'.
    letters = [chr(ord("a") + n % 26) * (1 + n // 26) for n in range(len(names))]
    rows = [
        Row(f"{letter} · {name}", diverging(row / limit), values=row.tolist())
        for name, letter, row in zip(names, letters, values, strict=True)
    ]
    title = f"Difference in the correlations within and between {len(names)} networks, not corrected"
    return Matrix(title, title, rows, _numbers(letters), (), limit, unit_of(contrast), _directions(contrast))


def states_of(analysis: ReportData) -> States | None:
    if not (found := read_states(analysis.cohort.outputs)):
        return None
    table, record = found
    used = {*table["source"], *table["other_source"]}
    sources = [
        source for source in dict.fromkeys([*analysis.shown["source"], *sorted(used)]) if source in used
    ]
    limit, matrices, curve = _limit(table["correlation"].to_numpy(), LEAST_R), [], None
    for number, (_, pairs) in enumerate(table.groupby("state")):
        values = _symmetric(pairs, "source", "other_source", "correlation", sources)
        name, rows = f"State {number + 1}", _source_rows(analysis, sources, values, limit)
        title = f"{name}: {record.shares[number]:.0%} of the windows"
        matrices.append(Matrix(name, title, rows, _numbers(sources), (), limit, "mean r"))
    if len(record.tried) > 1:
        percent = 100 * np.array(record.explained)
        x = charts.axis_for("states", record.tried, from_zero=True, whole=True)
        y = charts.axis_for("Variance of the windows that the states explain, %", percent, from_zero=True)
        curve = charts.line_chart(x, y, record.tried, percent, len(record.shares))
    return States(record, matrices, curve)


def _means(analysis: ReportData, kind: str, sources: list[int], stars: list[list[int]]) -> dict[str, Matrix]:
    """For everybody and each group, through Fisher's z, over the datasets that lack neither source."""
    groups = {"everybody": np.ones(len(analysis.datasets), bool)}
    for level, (members, _) in analysis.groups.items():
        if analysis.datasets["participant_id"][members].nunique() >= FEWEST_DESCRIBED:
            groups[f"group {level}"] = members
    sums, counts = np.zeros((2, len(groups), len(sources), len(sources)))
    is_member, is_held = np.transpose(list(groups.values())), ~analysis.results.lacks[:, sources]
    for stored, held, member in zip(analysis.cohort.datasets, is_held, is_member, strict=True):
        matrix = read_matrix(stored.outputs[kind])[np.ix_(sources, sources)]
        known = np.outer(held, held) & np.isfinite(matrix) & ~np.eye(len(sources), dtype=bool)
        sums[member] += np.where(known, fisher_z(matrix), 0)
        counts[member] += known
    means, matrices = np.tanh(sums / np.where(counts, counts, np.nan)), {}
    limit = _limit(means, LEAST_R)
    for (who, members), values in zip(groups.items(), means, strict=True):
        name, rows = f"{KINDS[kind]}, {who}", _source_rows(analysis, sources, values, limit, stars)
        title = f"{name} ({counted(int(members.sum()), analysis.noun)})"
        matrices[who] = Matrix(name, title, rows, _numbers(sources), (), limit, "mean r")
    return matrices


def _source_rows(
    analysis: ReportData,
    sources: list[int],
    values: np.ndarray,
    limit: float,
    stars: Sequence[list[int]] = (),
) -> list[Row]:
    rows, width, pairs = [], 100 / len(sources), set(map(frozenset, stars))
    for source, row in zip(sources, values, strict=True):
        texts = [("★", n * width, width) for n, other in enumerate(sources) if {source, other} in pairs]
        rows.append(Row(analysis.titles[source], diverging(row / limit), source, texts, row.tolist()))
    return rows


def _symmetric(table: pd.DataFrame, first: str, second: str, column: str, order: Sequence) -> np.ndarray:
    """From a row for each pair."""
    half = table.pivot(index=first, columns=second, values=column).reindex(index=order, columns=order)
    values = half.to_numpy(float)
    return np.where(np.isnan(values), values.T, values)


def _pairs(tests: pd.DataFrame) -> list[list[int]]:
    return tests[["source", "other_source"]].to_numpy(int).tolist()


def _numbers(labels: Iterable[object]) -> list[Column]:
    return [Column(str(label)) for label in labels]


def _limit(values: np.ndarray, least: float) -> float:
    return max(float(np.abs(np.nan_to_num(values)).max()), least)


def _directions(contrast: ContrastRecord) -> list[str]:
    return contrast.directions[: 1 if unit_of(contrast) == "F" else 2]
