"""Whether a finding is there in every site, with motion adjusted, and in other analyses, in words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jpji_bids.measures import all_measures
from jpji_bids.outputs.results import read_own_table
from jpji_bids.outputs.statistics import ContrastRecord
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.pages import number_text, p_text
from jpji_bids.report.values import values_of

SMALLEST_P = 0.0001  # the t distribution is not to be trusted further out
VERDICTS = {
    "holds": "it holds",
    "holds uncorrected": "it holds, but only before correction",
    "not found": "it is not found",
    "opposite": "it goes the other way",
    "no matching source": "there is no matching source",
    "not tested": "it was not tested",
}


class Checked(NamedTuple):
    sentences: list[str]
    rows: list[Any]  # of checks.tsv


def read_checks(analysis: Analysis, contrast: ContrastRecord) -> pd.DataFrame | None:
    """None for earlier formats."""
    path = analysis.cohort.outputs.of_contrast(contrast.label)["checks"]
    return read_own_table(path) if path.is_file() else None


def checks_of(table: pd.DataFrame | None, test: Any, contrast: ContrastRecord) -> Checked:
    """Of one row of the tests table."""
    if table is None or (table := values_of(table, test)).empty:
        return Checked([], [])
    sentences, is_signed = [], contrast.degrees_of_freedom[0] == 1
    for column, own in table[table["check"] == "within"].groupby("against", sort=False):
        if len(effects := own["effect"].dropna()):
            agreeing = f"the same direction in {np.sum(effects * test.effect > 0)} of {len(effects)}, with "
            unknown = f"; {len(own) - len(effects)} cannot tell" * (len(own) > len(effects))
            span = f"effects from {size(effects.min())} to {size(effects.max())}"
            sentences.append(f"Within each {column}: {agreeing * is_signed}{span}{unknown}.")
    for row in table[table["check"] == "adjusted"].dropna(subset="effect").itertuples():
        sentences.append(
            f"Adjusted for {motion_words(row.against)} too, the effect goes from {size(test.effect)} to "
            f"{size(row.effect)} (uncorrected p {'= ' * (row.p >= SMALLEST_P)}{refit_p(row.p)})."
        )
    for row in table[table["check"] == "compared"].itertuples():
        sources = [f"{one:.0f}" for one in (row.matched_source, row.matched_other_source) if pd.notna(one)]
        match = f" (its source {' with '.join(sources)}, r = {number_text(row.map_correlation)})" * bool(
            sources
        )
        sentences.append(f"In the analysis {row.against} {VERDICTS[str(row.verdict)]}{match}.")
        if all_measures()[test.test].is_sum and str(row.verdict).startswith("holds"):
            sentences.append("Its pattern there need not be the same.")
    return Checked(sentences, list(table.assign(p_words=table["p"].map(refit_p)).itertuples()))


def motion_words(column: Any) -> str:
    return "the movement left in the images" if column == "image_motion" else "head motion"


def refit_p(p: Any) -> str:
    return f"< {SMALLEST_P:g}" if p < SMALLEST_P else p_text(p)


def size(effect: Any) -> str:
    return number_text(effect, ".3g")
