"""The mean connectivity between the sources, ordered by network."""

from typing import Any

import numpy as np

from jpji_bids.outputs.results import read_matrix
from jpji_bids.report.analysis import Analysis

KINDS = {"correlation": "Correlation", "partial": "Partial correlation"}
MOST_SOURCES, MOST_GROUPS = 60, 4
WHITE, RED, BLUE = np.array([[255, 255, 255], [178, 24, 43], [33, 102, 172]])


def mean_matrices(analysis: Analysis, kind: str, sources: list[int], groups: np.ndarray) -> np.ndarray:
    """For each row of `groups`, through Fisher's z, over its datasets that lack neither source."""
    sums, counts = np.zeros((2, len(groups), len(sources), len(sources)))
    pairs = zip(analysis.cohort.datasets, ~analysis.results.lacks[:, sources], groups.T, strict=True)
    for stored, held, member in pairs:
        matrix = read_matrix(stored.outputs[kind])[np.ix_(sources, sources)]
        counted = np.outer(held, held) & np.isfinite(matrix) & ~np.eye(len(sources), dtype=bool)
        sums[member] += np.where(counted, np.arctanh(np.clip(matrix, -0.9999, 0.9999)), 0)
        counts[member] += counted
    return np.tanh(sums / np.where(counts, counts, np.nan))


def colours(matrix: np.ndarray, limit: float) -> list[list[str]]:
    shares = np.nan_to_num(matrix / limit)[..., None]
    mixed = WHITE + np.abs(shares) * (np.where(shares > 0, RED, BLUE) - WHITE)
    return [[f"#{bytes(cell).hex()}" for cell in row] for row in mixed.astype(np.uint8)]


def connectivity_panels(analysis: Analysis) -> dict[str, Any] | None:
    sources = analysis.shown.loc[analysis.shown["kind"] != "noise", "source"].head(MOST_SOURCES).tolist()
    if len(sources) < 2 or analysis.results.record.format_version == 1:
        return None
    groups = {"everybody": np.ones(len(analysis.datasets), bool)}
    if 0 < len(analysis.statistics["Levels"] or ()) <= MOST_GROUPS:
        groups |= {f"group {level}": analysis.group_rows[level][0] for level in analysis.statistics["Levels"]}
    panels, found = [], analysis.significant[analysis.significant["test"] == "connectivity"]
    pairs = set(zip(found["source"], found["other_source"], strict=True))
    for kind, words in KINDS.items():
        means = mean_matrices(analysis, kind, sources, np.array(list(groups.values())))
        limit = max(float(np.abs(np.nan_to_num(means)).max()), 0.1)
        marked = (
            pairs | {pair[::-1] for pair in pairs} if kind == analysis.statistics["Connectivity"] else set()
        )
        for name, matrix in zip(groups, means, strict=True):
            texts = [["" if np.isnan(value) else f"{value:z.2f}" for value in row] for row in matrix]
            panels.append(
                {"name": f"{words}, {name}", "limit": limit, "marked": marked}
                | {"values": texts, "colours": colours(matrix, limit)}
            )
    return {"sources": sources, "panels": panels}
