"""Tables for a paper: who took part, and what was found. Their cells are text, ready to paste."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jpji_bids.files.writing import Transaction, as_text
from jpji_bids.measures import all_measures
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.statistics import ContrastRecord
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.pages import number_text, p_text, place_text

SCANS = {"n_volumes": "Volumes analysed", "mean_fd": "Mean framewise displacement, mm"}
FEWEST_DESCRIBED = 3  # people
WITHHELD = "withheld"
EXACT_FITS = (1000, 1000000)  # where t and F are capped
FINDING_COLUMNS = {
    "Contrast": "The contrast in words.",
    "Finding": "Tests of a contrast that tell one story have one number.",
    "Source": "The source's number and name; for connectivity, both.",
    "Measure": "What was tested.",
    "Direction": "What the sign of the statistic means.",
    "n": "The participants in the test.",
    "Statistic": "t or F; at the peak for a map. For a pattern, z.",
    "Effect size (95% interval)": "Cohen's d, for a pattern out of sample. Its interval is not "
    "corrected for the number of tests.",
    "Unadjusted d": "Cohen's d without the covariates, which is the one to compare between studies.",
    "Corrected p": "Over all the sources, voxels and tests of the contrast.",
    "Peak": "For a map, the peak of its strongest cluster in mm, and the region there.",
    "Caution": "What else than the brain could explain it.",
}


class Tables(NamedTuple):
    demographics: pd.DataFrame
    findings: pd.DataFrame


def tables_of(analysis: Analysis, variables: pd.DataFrame | None) -> Tables:
    """`variables` has a row for each dataset, with amounts as numbers and levels as categories."""
    found = analysis.significant
    rows = [
        finding_row(analysis, contrast, row)
        for contrast in analysis.statistics.contrasts
        for row in found[found["contrast"] == contrast.label].itertuples()
    ]
    return Tables(demographics(analysis, variables), pd.DataFrame(rows, columns=list(FINDING_COLUMNS)))


def write_tables(files: Transaction, outputs: Outputs, tables: Tables) -> None:
    people = tables.demographics.rename(columns=as_text)
    meanings = dict.fromkeys(people, "Of these participants: a count, a count (%), or the mean (SD).")
    meanings[people.columns[0]] = "What is counted or averaged. A person's datasets are averaged first."
    files.table(outputs.named("desc-jpji_demographics.tsv"), people, meanings)
    files.table(outputs.named("desc-jpji_findings.tsv"), tables.findings, FINDING_COLUMNS)


def demographics(analysis: Analysis, variables: pd.DataFrame | None) -> pd.DataFrame:
    """A column for everybody and for each group. Nothing is told of fewer than FEWEST_DESCRIBED people."""
    table, column = analysis.datasets, analysis.statistics.group_column
    people = table["participant_id"]
    groups = {f"{column}: {level}": members for level, (members, _) in analysis.groups.items()}
    if groups:
        groups[f"No {column}"] = table["group"].isna().to_numpy()
    groups = {
        name: members for name, members in groups.items() if people[members].nunique() >= FEWEST_DESCRIBED
    }
    columns = [np.ones(len(table), bool), *groups.values()]

    rows = [["Participants", *(str(people[members].nunique()) for members in columns)]]
    if analysis.noun == "dataset":
        rows.append(["Datasets", *(str(members.sum()) for members in columns)])
    tested = {person for contrast in analysis.statistics.contrasts for person in contrast.participants}
    if tested and tested < set(people):
        rows.append(
            ["Left out of every test", *(str(len(set(people[members]) - tested)) for members in columns)]
        )
    described = [] if variables is None else [(str(name), values) for name, values in variables.items()]
    if analysis.statistics.levels:
        described = [(name, values) for name, values in described if name != column]
    described += [(words, table[name].astype(float)) for name, words in SCANS.items()]
    for name, values in described:
        if values.notna().any():
            rows += variable_rows(name, values, people, columns)
    return pd.DataFrame(rows, columns=["Characteristic", "Everybody", *groups])


def variable_rows(
    name: str, values: pd.Series, people: pd.Series, columns: Sequence[np.ndarray]
) -> list[list[str]]:
    """Each row's title and cells. `columns` marks the datasets of everybody, and then of each group."""
    known = values.notna().to_numpy()
    shown = [people[members & known].nunique() >= FEWEST_DESCRIBED for members in columns]
    # Everybody minus the groups that are described would describe the rest.
    in_a_group = np.any([np.zeros_like(known), *compress(columns[1:], shown[1:])], axis=0)
    if 0 < people[known & ~in_a_group].nunique() < FEWEST_DESCRIBED:
        shown[0], known = False, known & in_a_group

    def row(title: str, cell: Callable[[np.ndarray], str]) -> list[str]:
        return [
            title,
            *(cell(members) if show else WITHHELD for members, show in zip(columns, shown, strict=True)),
        ]

    if values.dtype == "category":
        # Somebody whose level changes between sessions counts under each.
        sizes = people[known].groupby(values[known], observed=True).nunique()
        common = sizes.index[sizes >= FEWEST_DESCRIBED]
        levels = {f"{name}: {level}": (values == level).to_numpy() for level in common}
        if len(common) < len(sizes):
            levels[f"{name}: rarer values"] = known & ~values.isin(common).to_numpy()
        rows = [row(title, partial(count_and_share, people, chosen)) for title, chosen in levels.items()]
    else:
        means = values.groupby(people).mean()
        usual = means.abs().median()
        rows = [row(name, lambda members: mean_and_sd(means[people[members].unique()].dropna(), usual))]
    if (missing := values.isna().groupby(people).all()).any():
        rows.append(
            [f"{name}: not known", *(str(missing[people[members].unique()].sum()) for members in columns)]
        )
    return rows


def count_and_share(people: pd.Series, chosen: np.ndarray, members: np.ndarray) -> str:
    count = people[members & chosen].nunique()
    if 0 < count < FEWEST_DESCRIBED:
        return f"fewer than {FEWEST_DESCRIBED}"
    return f"{count} ({count / people[members].nunique():.0%})"


def mean_and_sd(values: pd.Series, usual: float) -> str:
    """With about three digits, for numbers of the `usual` size."""
    form = f".{int(np.clip(2 - np.floor(np.log10(usual or 1)), 1, 6))}f"
    return number_text(values.mean(), form) + f" ({number_text(values.std(), form)})"


def finding_row(analysis: Analysis, contrast: ContrastRecord, row: Any) -> list[str | None]:
    stat = "t" if contrast.degrees_of_freedom[0] == 1 else "F"
    sources = [analysis.titles[int(one)] for one in (row.source, row.other_source) if pd.notna(one)]
    measure = row.test + f" ({row.term})" * pd.notna(row.term)
    direction = contrast.directions[int(stat == "t" and row.statistic < 0)]
    if all_measures()[row.test].is_sum:
        stat, direction = "z", "differs, in no one direction"
    size = None
    if pd.notna(row.effect_size) and row.test != "map" and not all_measures()[row.test].yes_or_no:
        ends = f" ({number_text(row.effect_size_low)} to {number_text(row.effect_size_high)})"
        size = number_text(row.effect_size) + ends * pd.notna(row.effect_size_low)
    return [
        contrast.name
        + " (an earlier command)" * any(one.label == row.contrast for one in analysis.statistics.earlier),
        f"{row.finding:.0f}",
        " with ".join(sources) or None,
        measure,
        direction,
        f"{row.n_participants:.0f}",
        "exact fit" if abs(row.statistic) in EXACT_FITS else f"{stat}\xa0=\xa0{number_text(row.statistic)}",
        size,
        number_text(row.effect_size_unadjusted) if size and contrast.adjusted_for else None,
        p_text(row.p_corrected),
        peak_of(analysis, row) if row.test == "map" else None,
        row.caution if pd.notna(row.caution) else None,
    ]


def peak_of(analysis: Analysis, row: Any) -> str | None:
    if (clusters := analysis.clusters_of(row.contrast, row.source)).empty:
        return None
    one = clusters.loc[clusters["peak_statistic"].abs().idxmax()]
    where = f" ({one['peak_region']})" * pd.notna(one["peak_region"])
    return place_text([one["peak_x"], one["peak_y"], one["peak_z"]]) + " mm" + where
