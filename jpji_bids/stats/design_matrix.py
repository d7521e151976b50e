"""From a model's terms to its design matrix, which spans what R's does.

Amounts are centred, and a factor's columns sum to zero over its levels. A coefficient is then a difference
from the reference level, or a slope, on average over the levels of the factors that it interacts with (type
III). That only recodes the model if it also has the term without that variable. If not, as for `dx` in
`dx + dx:age`, an amount keeps its zero, and each level of a factor gets the rest of the term for itself.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
import pandas as pd

from jpji_bids.errors import BadData
from jpji_bids.stats.formula import Term, Variable, name_of

MOST_COLUMNS = 2000

# By column: the level that the others are compared with, or the centre.
References = Mapping[str, str | float]
# A level and its reference; one level, within which the rest of the term is estimated; None for an amount.
Step = tuple[str, ...] | None
Column = tuple[np.ndarray, tuple[Step, ...]]  # with a step for each variable of its term


@dataclass(frozen=True)
class DesignMatrix:
    values: np.ndarray  # rows x columns, of which the first is the intercept
    terms: Sequence[Term]  # each column's
    steps: Sequence[tuple[Step, ...]]  # each column's, for each variable of its term

    def of(self, term: Term) -> np.ndarray:
        """Which columns are the term's."""
        return np.array([owner == term for owner in self.terms])


def design_matrix(terms: Sequence[Term], table: pd.DataFrame, references: References) -> DesignMatrix:
    """`table` has a row for each observation, and no missing value. A factor of one level has no column."""
    columns: list[tuple[np.ndarray, Term, tuple[Step, ...]]] = [(np.ones(len(table)), (), ())]
    for term in terms:
        made = list(islice(_columns_of(term, terms, table, references), MOST_COLUMNS))
        if len(columns) + len(made) > MOST_COLUMNS:
            raise BadData(
                f"With {name_of(term)}, the model has over {MOST_COLUMNS} columns. Cross fewer factors, or "
                "merge their levels."
            )
        if len(without_margin(term, terms)) == len(term):
            made = _independent(made)
        columns += [(values, term, steps) for values, steps in made]
    values, owners, steps = zip(*columns, strict=True)
    return DesignMatrix(np.column_stack(values), owners, steps)


def crossed_columns(term: Term, table: pd.DataFrame, references: References) -> np.ndarray:
    """Rows x the term's columns, as they are in a model that has all its parts."""
    parts = [tuple(other for other in term if other != variable) for variable in term]
    return np.column_stack([values for values, _ in _columns_of(term, parts, table, references)])


def without_margin(term: Term, terms: Sequence[Term]) -> list[Variable]:
    """The variables of an interaction for which the model lacks the rest of that interaction."""
    known = {frozenset(), *map(frozenset, terms)}
    return [variable for variable in term if frozenset(term) - {variable} not in known]


def _columns_of(
    term: Term, terms: Sequence[Term], table: pd.DataFrame, references: References
) -> Iterator[Column]:
    """The term's columns: the products of its variables' codes, in each cell that it is nested in."""
    marginless = without_margin(term, terms)
    outer = [variable for variable in marginless if variable.is_factor(table)]
    amounts = {
        variable: _coded_amount(variable, term, terms, table, references, variable not in marginless)
        for variable in term
        if not variable.is_factor(table)
    }
    cells = table.groupby([variable.name for variable in outer] or np.zeros(len(table)), observed=True)
    for rows in cells.indices.values():
        inside = np.isin(np.arange(len(table)), rows)
        codes = []
        for variable in term:
            if variable in amounts:
                codes.append([(values, None) for values in amounts[variable].T])
            elif variable in outer:
                codes.append([(inside, (table[variable.name].iloc[rows[0]],))])  # type: ignore[list-item]
            else:
                codes.append(_coded_factor(table[variable.name], rows, references.get(variable.name)))  # type: ignore[arg-type]
        for parts in product(*codes):
            values, steps = zip(*parts, strict=True)
            yield np.prod(values, axis=0, dtype=float), steps


def _coded_factor(values: pd.Series, rows: np.ndarray, given: object) -> list[tuple[np.ndarray, Step]]:
    """Only the levels of these `rows` count, so that sites can be nested in groups."""
    levels = list(values.iloc[rows].cat.remove_unused_categories().cat.categories)
    reference = str(given) if given in levels else levels[0]
    others = (level for level in levels if level != reference)
    return [((values == level).to_numpy() - 1 / len(levels), (level, reference)) for level in others]


def _coded_amount(
    variable: Variable,
    term: Term,
    terms: Sequence[Term],
    table: pd.DataFrame,
    references: References,
    has_margin: bool,
) -> np.ndarray:
    """Rows x columns, which are zero where the amount has its reference value, or else on average.

    Beside `age`, a transform such as I(age**2) also loses its slope there. The coefficient of `age` is then
    the slope at the reference age, or at the mean age, and not at birth.
    """
    given = {name: float(references[name]) for name in variable.columns if name in references}
    values = variable.amounts(table)
    centre = table.assign(**given)
    if variable.call is not None:
        known = set(map(frozenset, terms))
        rest = frozenset(term) - {variable}
        for name in variable.columns:
            if has_margin and rest | {Variable.of_column(name)} in known and table[name].std() > 0:
                middle = centre[name].mean()
                step = 1e-5 * table[name].std()
                above, below = (
                    variable.amounts(table, centre.assign(**{name: middle + side})) for side in (step, -step)
                )
                slope = (above - below).mean(axis=0) / (2 * step)
                values = values - np.outer(table[name] - middle, slope)
    if given:
        return values - variable.amounts(table, centre).mean(axis=0)
    return values - values.mean(axis=0) if has_margin else values


def _independent(columns: list[Column]) -> list[Column]:
    """The cells of `dx:site` alone add up to the intercept, so the last is dropped."""
    is_whole = columns and np.allclose(np.sum([values for values, _ in columns], axis=0), 1)
    return columns[:-1] if is_whole else columns
