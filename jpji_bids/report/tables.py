"""Tables for a paper: who took part, and what was found. Their cells are text, ready to paste."""

import tomllib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.files.writing import as_text, transaction
from jpji_bids.report.data import FEWEST_DESCRIBED, ReportData
from jpji_bids.report.findings import EXACT_FITS, Hypothesis, SignificantTest
from jpji_bids.report.pages import number_text, p_text, place_text, sentence_text

SCAN_ROWS = {"n_volumes": "Volumes analysed", "mean_fd": "Mean framewise displacement, mm"}
WITHHELD = "withheld"
FINDING_COLUMNS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def write_tables(
    analysis: ReportData, hypotheses: Sequence[Hypothesis], variables: pd.DataFrame | None
) -> dict[str, pd.DataFrame]:
    """`variables` has a row for each dataset, with amounts as numbers and levels as categories."""
    rows = [
        _finding_row(analysis, hypothesis, test)
        for hypothesis in hypotheses
        for finding in hypothesis.findings
        for test in (*finding.tests, *finding.rest)
    ]
    findings = pd.DataFrame(rows, columns=list(FINDING_COLUMNS))
    people = demographics(analysis, variables)
    guarded = people.rename(columns=as_text)
    meanings = dict.fromkeys(guarded, "Of these participants: a count, a count (%), or the mean (SD).")
    meanings[people.columns[0]] = "What is counted or averaged. A person's datasets are averaged first."
    with transaction() as files:
        files.table(analysis.cohort.outputs.named("desc-jpji_demographics.tsv"), guarded, meanings)
        files.table(analysis.cohort.outputs.named("desc-jpji_findings.tsv"), findings, FINDING_COLUMNS)
    return {"demographics": people, "findings": findings}


def demographics(analysis: ReportData, variables: pd.DataFrame | None) -> pd.DataFrame:
    """A column for everybody and for each group. Nothing is told of fewer than FEWEST_DESCRIBED people."""
    table = analysis.datasets
    people = table["participant_id"]
    column = analysis.statistics.group_column
    groups = {f"{column}: {level}": members for level, (members, _) in analysis.groups.items()}
    if groups:
        groups[f"No {column}"] = table["group"].isna().to_numpy()
    groups = {name: rows for name, rows in groups.items() if people[rows].nunique() >= FEWEST_DESCRIBED}
    columns = [np.ones(len(table), bool), *groups.values()]

    rows = [["Participants", *(str(people[members].nunique()) for members in columns)]]
    if analysis.noun == "dataset":
        rows.append(["Datasets", *(str(members.sum()) for members in columns)])
    tested = {person for contrast in analysis.statistics.contrasts for person in contrast.participants}
    if tested and tested < set(people):
        untested = (set(people[members]) - tested for members in columns)
        rows.append(["Left out of every test", *(str(len(names)) for names in untested)])
    described = [] if variables is None else [(str(name), values) for name, values in variables.items()]
    if analysis.statistics.levels:
        described = [(name, values) for name, values in described if name != column]
    described += [(title, table[name].astype(float)) for name, title in SCAN_ROWS.items()]
    for name, values in described:
        if values.notna().any():
            rows += _variable_rows(name, values, people, columns)
    return pd.DataFrame(rows, columns=["Characteristic", "Everybody", *groups])


def _variable_rows(
    name: str, values: pd.Series, people: pd.Series, columns: Sequence[np.ndarray]
) -> list[list[str]]:
    """Each row's title and cells. `columns` marks the datasets of everybody, and then of each group."""
    known = values.notna().to_numpy()
    shown = [people[members & known].nunique() >= FEWEST_DESCRIBED for members in columns]
    # Everybody minus the groups that are described would describe the rest.
    in_a_group = np.any([np.zeros_like(known), *compress(columns[1:], shown[1:])], axis=0)
    if 0 < people[known & ~in_a_group].nunique() < FEWEST_DESCRIBED:
        shown[0] = False
        known = known & in_a_group

    def row(title: str, cell: Callable[[np.ndarray], str]) -> list[str]:
        cells = (cell(members) if show else WITHHELD for members, show in zip(columns, shown, strict=True))
        return [title, *cells]

    if values.dtype == "category":
        # Somebody whose level changes between sessions counts under each.
        sizes = people[known].groupby(values[known], observed=True).nunique()
        common = sizes.index[sizes >= FEWEST_DESCRIBED]
        levels = {f"{name}: {level}": (values == level).to_numpy() for level in common}
        if len(common) < len(sizes):
            levels[f"{name}: rarer values"] = known & ~values.isin(common).to_numpy()
        rows = [row(title, partial(_count_and_share, people, chosen)) for title, chosen in levels.items()]
    else:
        means = values.groupby(people).mean()
        usual = means.abs().median()
        rows = [row(name, lambda members: _mean_and_sd(means[people[members].unique()].dropna(), usual))]
    if (missing := values.isna().groupby(people).all()).any():
        counts = (missing[people[members].unique()].sum() for members in columns)
        rows.append([f"{name}: not known", *map(str, counts)])
    return rows


def _count_and_share(people: pd.Series, chosen: np.ndarray, members: np.ndarray) -> str:
    count = people[members & chosen].nunique()
    if 0 < count < FEWEST_DESCRIBED:
        return f"fewer than {FEWEST_DESCRIBED}"
    return f"{count} ({count / people[members].nunique():.0%})"


def _mean_and_sd(values: pd.Series, usual: float) -> str:
    """With about three digits, for numbers of the `usual` size."""
    form = f".{int(np.clip(2 - np.floor(np.log10(usual or 1)), 1, 6))}f"
    return number_text(values.mean(), form) + f" ({number_text(values.std(), form)})"


def _finding_row(analysis: ReportData, hypothesis: Hypothesis, test: SignificantTest) -> list[str | None]:
    row = test.row
    is_exact = abs(row.statistic) in EXACT_FITS
    return [
        test.contrast.name + (" (an earlier command)" if hypothesis.is_earlier else ""),
        f"{row.finding:.0f}",
        " with ".join(analysis.titles[source.source] for source in test.sources) or None,
        f"{row.test} ({row.term})" if pd.notna(row.term) else row.test,
        "differs, in no one direction" if test.measure.is_sum else test.direction,
        f"{row.n_participants:.0f}",
        "exact fit" if is_exact else f"{test.unit}\xa0=\xa0{number_text(row.statistic)}",
        sentence_text("effect_size", test) if test.has_d else None,
        number_text(row.effect_size_unadjusted) if test.has_unadjusted_d else None,
        p_text(row.p_corrected),
        _peak_of(analysis, row) if row.test == "map" else None,
        sentence_text("cautions", [test]) or None,
    ]


def _peak_of(analysis: ReportData, row: Any) -> str | None:
    if (clusters := analysis.clusters_of(row.contrast, row.source)).empty:
        return None
    cluster = clusters.loc[clusters["peak_statistic"].abs().idxmax()]
    place = place_text([cluster["peak_x"], cluster["peak_y"], cluster["peak_z"]]) + " mm"
    return f"{place} ({cluster['peak_region']})" if pd.notna(cluster["peak_region"]) else place
