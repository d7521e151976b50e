"""The mean connectivity between the sources, ordered by network."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jpji_bids.errors import counted
from jpji_bids.networks.courses import fisher_z
from jpji_bids.outputs.results import read_matrix
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.rows import row_picture
from jpji_bids.report.tables import FEWEST_DESCRIBED

KINDS = {"correlation": "Correlation", "partial": "Partial correlation"}
MOST_SOURCES = 60
WHITE, RED, BLUE = np.array([[255, 255, 255], [178, 24, 43], [33, 102, 172]])


@dataclass(frozen=True)
class Panel:
    kind: str
    who: str
    size: str  # in words
    matrix: np.ndarray  # NaN where there is no value
    limit: float  # of the colours, which is the same for all panels of the kind

    @property
    def name(self) -> str:
        return f"{KINDS[self.kind]}, {self.who}"

    @property
    def title(self) -> str:
        return f"{self.name} ({self.size})"

    def images(self) -> list[str]:
        """Of the rows. A cell without a value is transparent, and the page's hatching shows through."""
        shares = np.nan_to_num(self.matrix / self.limit)[..., None]
        colours = WHITE + np.abs(shares) * (np.where(shares > 0, RED, BLUE) - WHITE)
        return [row_picture(row) for row in np.dstack([colours, 255 * np.isfinite(self.matrix)])]


@dataclass(frozen=True)
class Connectivity:
    sources: list[int]
    panels: list[Panel]  # the kind that was tested comes first
    marked: list[tuple[int, int]]  # the rows and columns of the pairs with a finding
    caption: str
    data: dict[str, Any]  # for the page's script


def mean_matrices(analysis: Analysis, kind: str, sources: list[int], groups: np.ndarray) -> np.ndarray:
    """For each row of `groups`, through Fisher's z, over its datasets that lack neither source."""
    sums, counts = np.zeros((2, len(groups), len(sources), len(sources)))
    pairs = zip(analysis.cohort.datasets, ~analysis.results.lacks[:, sources], groups.T, strict=True)
    for stored, held, member in pairs:
        matrix = read_matrix(stored.outputs[kind])[np.ix_(sources, sources)]
        known = np.outer(held, held) & np.isfinite(matrix) & ~np.eye(len(sources), dtype=bool)
        sums[member] += np.where(known, fisher_z(matrix), 0)
        counts[member] += known
    return np.tanh(sums / np.where(counts, counts, np.nan))


def panels_of(analysis: Analysis, kind: str, sources: list[int]) -> list[Panel]:
    groups = {"everybody": np.ones(len(analysis.datasets), bool)}
    for level, (members, _) in analysis.groups.items():
        if analysis.datasets["participant_id"][members].nunique() >= FEWEST_DESCRIBED:
            groups[f"group {level}"] = members
    means = mean_matrices(analysis, kind, sources, np.array(list(groups.values())))
    limit = max(float(np.abs(np.nan_to_num(means)).max()), 0.1)
    return [
        Panel(kind, who, counted(int(members.sum()), analysis.noun), matrix, limit)
        for (who, members), matrix in zip(groups.items(), means, strict=True)
    ]


def connectivity_of(analysis: Analysis) -> Connectivity | None:
    """Noise is left out, unless it is in a pair with a finding."""
    found = analysis.significant.query("test == 'connectivity'")
    pairs = [(int(first), int(second)) for first, second in found[["source", "other_source"]].to_numpy()]
    paired, shown = list(dict.fromkeys(np.ravel(pairs).tolist())), analysis.shown["source"]
    networks = shown[analysis.shown["kind"] != "noise"]
    wanted = list(
        dict.fromkeys([*paired, *networks[networks.isin(analysis.found_sources)], *sorted(networks)])
    )
    sources = shown[shown.isin(wanted[:MOST_SOURCES])].tolist()
    if len(sources) < 2 or analysis.results.record.format_version == 1:
        return None
    tested = analysis.statistics.connectivity
    kinds = sorted(KINDS, key=lambda kind: kind != tested)
    panels = [panel for kind in kinds for panel in panels_of(analysis, kind, sources)]
    cells = [(sources.index(a), sources.index(b)) for a, b in pairs if a in sources and b in sources]
    contrasts = (one for one in analysis.statistics.contrasts if one.label in set(found["contrast"]))
    starred = " or ".join(sorted({KINDS[one.options.connectivity or "partial"].lower() for one in contrasts}))
    sentences = [
        "Between the sources' time courses. A cell is the mean, taken through Fisher's z, over the "
        f"{analysis.noun}s that lack neither source. It is hatched if there is none, and on the diagonal.",
        f"A star marks a pair with a finding in its {starred}." * bool(cells),
        "Noise is left out unless its connectivity has a finding."
        * bool((analysis.shown["kind"] == "noise").any()),
        f"Only {MOST_SOURCES} of {len(wanted)} sources are shown." * (len(wanted) > MOST_SOURCES),
    ]
    data = {
        "titles": [analysis.titles[source] for source in sources],
        "values": [np.where(np.isnan(one.matrix), None, one.matrix.round(2)).tolist() for one in panels],  # type: ignore[call-overload]
    }
    marked = sorted({*cells, *(cell[::-1] for cell in cells)})
    return Connectivity(sources, panels, marked, " ".join(filter(None, sentences)), data)
