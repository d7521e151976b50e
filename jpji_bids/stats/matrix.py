"""From a model's terms to its design matrix.

Amounts are centred, and a factor's columns sum to zero over its levels. A coefficient is then a difference
from the reference level, or a slope, on average over the levels of the factors that it interacts with (type
III).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from jpji_bids.stats.formula import Term, Variable

References = Mapping[
    str, str | float
]  # by column: the level that the others are compared with, or the centre
Step = tuple[str, str] | None  # a level and its reference; None for an amount


@dataclass(frozen=True)
class DesignMatrix:
    values: np.ndarray  # rows x columns, of which the first is the intercept
    terms: Sequence[Term]  # each column's
    steps: Sequence[tuple[Step, ...]]  # each column's, for each variable of its term

    def of(self, term: Term) -> np.ndarray:
        """Which columns are the term's."""
        return np.array([own == term for own in self.terms])


def coded(variable: Variable, table: pd.DataFrame, references: References) -> list[tuple[np.ndarray, Step]]:
    values = variable.values(table)
    given = references.get(variable.name) if variable.call is None else None
    if isinstance(values, np.ndarray):
        return [(own - (own.mean() if given is None else float(given)), None) for own in values.T]
    levels = list(values.cat.categories)
    reference = str(given) if given in levels else levels[0]
    others = (level for level in levels if level != reference)
    return [((values == level).to_numpy() - 1 / len(levels), (level, reference)) for level in others]


def design_matrix(terms: Sequence[Term], table: pd.DataFrame, references: References) -> DesignMatrix:
    """`table` has a row for each observation, and no missing value. A factor of one level has no column."""
    codes = {variable: coded(variable, table, references) for term in terms for variable in term}
    columns: list[tuple[np.ndarray, Term, tuple[Step, ...]]] = [(np.ones(len(table)), (), ())]
    for term in terms:
        for parts in product(*(codes[variable] for variable in term)):
            columns.append(
                (np.prod([own for own, _ in parts], axis=0), term, tuple(step for _, step in parts))
            )
    values, owners, steps = zip(*columns, strict=True)
    return DesignMatrix(np.column_stack(values), owners, steps)
