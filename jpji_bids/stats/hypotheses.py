"""From a formula and a tested term to a contrast."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, vstack

from jpji_bids.errors import BadData, Problems, counted, listed
from jpji_bids.files.tables import column_key
from jpji_bids.stats import wording
from jpji_bids.stats.design import (
    MOST_FOR_ALL_PAIRS,
    OCCASIONS,
    Contrast,
    GroupDesign,
    StatedModel,
    in_blocks,
)
from jpji_bids.stats.design_matrix import DesignMatrix, crossed_columns, design_matrix, without_margin
from jpji_bids.stats.formula import Formula, Term, Variable, columns_in, name_of
from jpji_bids.stats.linear import Model
from jpji_bids.stats.repeated import combined, person_means, person_rows, pooled_rows, share_between

MOSTLY_BETWEEN = 0.5  # of the variance of a column that changes; from here it is tested between people too
NEARLY_EXACT = 0.7  # a leverage; two people who share a pattern of visits have less
LITTLE_LEFT = 0.02  # of a tested term's variance, once the other terms have had theirs

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Visits:
    """The observations of a model. If none of its columns changes within people, a person is one."""

    table: pd.DataFrame  # participant_id and the model's columns
    averages: csr_array  # visits x datasets
    baseline: csr_array | None = None

    @cached_property
    def people(self) -> np.ndarray:
        return pd.factorize(self.table["participant_id"])[0]

    @cached_property
    def changing(self) -> set[str]:
        return set(self.table.columns[self.table.groupby(self.people).nunique().max() > 1])

    def changes(self, variable: Variable) -> bool:
        return bool(self.changing & set(variable.columns))

    def is_factor(self, variable: Variable) -> bool:
        return variable.is_factor(self.table)


def stated_contrasts(design: GroupDesign, stated: StatedModel) -> list[Contrast]:
    """The contrasts of --model and --test."""
    visits = _visits_of(design, stated)
    problems = Problems()
    contrasts = []
    matrix = design_matrix(stated.formula.terms, visits.table, design.references)
    for term in stated.tested:
        with problems.collect():
            contrasts += _term_contrasts(term, matrix, visits, design, stated)
    problems.raise_any()
    if once := sorted({person for contrast in contrasts for person in contrast.without_change}):
        log.warning(
            "These participants have no change to show, and inform only the terms between people: %s.",
            listed(once),
        )
    for term in _redundant_terms(matrix, stated.formula.terms):
        log.warning("The term %s says nothing that the model's earlier terms do not.", name_of(term))
    return contrasts


def _visits_of(design: GroupDesign, stated: StatedModel) -> Visits:
    """Averages the runs of each visit, and each person's visits if the model cannot tell them apart."""
    table = design.table[stated.formula.columns].assign(participant_id=design.datasets["participant_id"])
    people = table["participant_id"]
    used = table.notna().all(axis=1)
    at_baseline = stated.occasions["session"] == stated.baseline
    if stated.baseline:
        used &= ~at_baseline & people.isin(people[at_baseline])
    if not used.any():
        raise BadData(f"Nobody has a value in all of {listed(stated.formula.columns)}: leave a column out.")
    table = table[used]
    occasions = stated.occasions[used].fillna("").groupby([people[used], *OCCASIONS], sort=False).ngroup()
    numbers = occasions.to_numpy()
    weights = person_means(numbers)
    visits = _first_or_mean(table, numbers)
    if not (each := Visits(visits, weights)).changing:
        weights = person_means(each.people) @ weights
        visits = _first_or_mean(visits, each.people)
    baseline = None
    if stated.baseline:
        firsts, owners = pd.factorize(people[at_baseline])
        before = person_means(firsts)[owners.get_indexer(visits["participant_id"])]
        baseline = (before @ _places_of(at_baseline)).astype(np.float32)
    return Visits(visits, (weights @ _places_of(used)).astype(np.float32), baseline)


def _places_of(chosen: pd.Series) -> csr_array:
    """The chosen datasets x all."""
    return eye_array(len(chosen), format="csr")[np.flatnonzero(chosen)]


def _first_or_mean(table: pd.DataFrame, numbers: np.ndarray) -> pd.DataFrame:
    """A row for each number. An amount that is the same throughout stays exactly as it is."""
    rows = table.groupby(numbers)
    amounts = list(table.select_dtypes("number"))
    merged = rows.first()
    merged[amounts] = rows[amounts].mean().where(rows[amounts].nunique() > 1, merged[amounts])
    return merged


def _term_contrasts(
    term: Term, matrix: DesignMatrix, visits: Visits, design: GroupDesign, stated: StatedModel
) -> list[Contrast]:
    """A t test of one column. Else an F test, and if the levels are few, each against the reference."""
    _require_cells(term, visits, stated)
    whole = matrix.of(term)
    choices = [whole]
    is_curve = any(
        not visits.is_factor(variable) and variable.amounts(visits.table).shape[1] > 1 for variable in term
    )
    are_cells = all(step and len(step) == 1 for step in matrix.steps[int(whole.argmax())])
    if 1 < whole.sum() < MOST_FOR_ALL_PAIRS and not is_curve and not are_cells:
        choices += [np.arange(len(whole)) == column for column in np.flatnonzero(whole)]
    contrasts = []
    problems = []
    ways = _ways_to_compare(term, visits)
    for within in ways:
        try:
            for tested in choices:
                made = contrast_of(term, tested, within, matrix, visits, stated.formula)
                if stated.baseline:
                    made = replace(made, adjusted_for=[*made.adjusted_for, f"baseline {stated.baseline}"])
                if len(ways) > 1:
                    made = replace(made, name=f"{made.name}, {'within' if within else 'between'} people")
                contrasts.append(checked_contrast(made, design))
        except BadData as error:
            problems.append(error)
    if not contrasts:
        raise problems[0]
    for problem in problems:
        log.warning("%s", problem)
    return contrasts


def _ways_to_compare(term: Term, visits: Visits) -> list[bool]:
    """Within people (True) or between them. The two are different questions, and are never mixed."""
    changing = [variable for variable in term if visits.changes(variable)]
    if not changing:
        return [False]
    if any(column_key(name) in OCCASIONS for variable in changing for name in variable.columns):
        return [True]
    columns = crossed_columns(tuple(changing), visits.table, {})
    return [True, False] if share_between(columns, visits.people) > MOSTLY_BETWEEN else [True]


def _by_person(
    term: Term, tested: np.ndarray, within: bool, matrix: DesignMatrix, visits: Visits, formula: Formula
) -> tuple[Model, csr_array]:
    """The model of repeated measures, and the weights that make its rows of the visits."""
    changing = tuple(filter(visits.changes, term))
    means = person_means(visits.people)
    values = matrix.values.copy()
    if not within:
        # A covariate such as motion may act otherwise between people than within them, so its mean counts.
        for other in (other for other in formula.terms if other not in _terms_with(term, formula)):
            if any(visits.changes(variable) and not visits.is_factor(variable) for variable in other):
                values[:, matrix.of(other)] = (means @ values[:, matrix.of(other)])[visits.people]
    model = Model(values[:, tested], values[:, ~tested])
    if within:
        change = model.tested[:, 0] if term == changing else crossed_columns(changing, visits.table, {})[:, 0]
        combine = person_rows(model, visits.people, change)
    else:
        combine = means if changing else person_rows(model, visits.people, None)

    def of(rows: csr_array) -> Model:
        return Model(
            combined(rows, model.tested),
            combined(rows, model.nuisance),
            signs_only=within and term == changing,
        )

    if not changing and of(combine).is_estimable and of(combine).leverages.max() > NEARLY_EXACT:
        combine = vstack([combine, pooled_rows(model, visits.people, combine)], format="csr")
    return of(combine), combine


def _terms_with(term: Term, formula: Formula) -> list[Term]:
    """The term's parts and interactions, and the parts of those."""
    touching = [set(other) for other in formula.terms if set(other) & set(term)]
    return [other for other in formula.terms if any(set(other) <= whole for whole in touching)]


def contrast_of(
    term: Term, tested: np.ndarray, within: bool, matrix: DesignMatrix, visits: Visits, formula: Formula
) -> Contrast:
    """The test of some of the term's columns, which `tested` marks in the matrix."""
    model = Model(matrix.values[:, tested], matrix.values[:, ~tested])
    combine = None
    if visits.changing:
        model, combine = _by_person(term, tested, within, matrix, visits, formula)
    # Time is part of the question, even where a contrast averages over it.
    times = [
        variable for other in _terms_with(term, formula) for variable in other if visits.changes(variable)
    ]
    occasions = [name for name in formula.columns if column_key(name) in OCCASIONS]
    name, kind, directions = _words_for(term, matrix, tested, within, visits)
    others = [other for other in formula.terms if not set(other) <= set(term) and matrix.of(other).any()]
    amounts = [variable for variable in term if not visits.is_factor(variable)]
    factors = [variable for variable in term if visits.is_factor(variable)]
    steady = tuple(variable for variable in term if not visits.changes(variable))
    return Contrast(
        name,
        kind,
        _observations_for(term, visits),
        visits.averages,
        model,
        directions,
        group_name=", ".join(variable.name for variable in factors or amounts[:1]) or None,
        about=[*columns_in([term, tuple(times)]), *occasions],
        nuisance_columns=[columns_in([other]) for other in compress(matrix.terms, ~tested)],
        adjusted_for=list(map(name_of, others)),
        amounts=[variable.name for variable in amounts],
        unit=float(np.prod([_step_of(variable.amounts(visits.table)) for variable in amounts])),
        combine=combine,
        people=None
        if combine is None
        else _observations_for(steady, visits).drop_duplicates("participant_id"),
        within=within,
        baseline=visits.baseline,
    )


def _step_of(amounts: np.ndarray) -> float:
    """For which an effect size is given: a standard deviation, or from one to the other of two values."""
    return float(np.std(amounts, ddof=1) if len(np.unique(amounts)) > 2 else np.ptp(amounts))


def _words_for(
    term: Term, matrix: DesignMatrix, tested: np.ndarray, within: bool, visits: Visits
) -> tuple[str, str, tuple[str, str]]:
    """The contrast's name, kind and directions."""
    if not term:
        return "mean", "conditions", ("is above zero", "is below zero")
    parts = list(zip((variable.name for variable in term), matrix.steps[int(tested.argmax())], strict=True))
    outer = [part for part in parts if part[1] and len(part[1]) == 1]
    compared = [n for n, part in enumerate(parts) if part not in outer]
    if tested.sum() > 1 or not compared:
        inner = [term[n] for n in compared] or list(term)
        names = " and ".join(variable.name for variable in inner)
        words = f"depends on {'the interaction of ' if compared[1:] else ''}{names}"
        if not compared[1:] and visits.is_factor(inner[0]):
            words = f"differs by {names}"
        if outer and compared:
            words += f" within some level of {' and '.join(name for name, _ in outer)}"
        return f"{name_of(term)}: any difference", "levels", (words, words)
    if len(term) > 1:
        kind = "interaction"
    elif parts[0][1]:
        kind = "conditions" if within else "groups"
    else:
        kind = "slope"
    # A change or a slope is compared between groups, and not the other way round.
    compared.sort(key=lambda n: (not visits.changes(term[n]), visits.is_factor(term[n])))
    up, down = wording.directions([parts[n] for n in compared])
    where = "".join(f", in {wording.sides(part)[0]}" for part in outer)
    return wording.coefficient_name(parts) + where, kind, (up + where, down + where)


def _observations_for(term: Term, visits: Visits) -> pd.DataFrame:
    """For charts: the visit's cell among the term's factors, and its value in the first amount."""
    table = visits.table
    shown = table[["participant_id"]].assign(group=None)
    factors = [table[variable.name] for variable in term if visits.is_factor(variable)]
    amounts = [variable for variable in term if not visits.is_factor(variable)]
    if factors:
        cells = table.groupby(factors, observed=True)
        found = cells.size().index.to_frame()
        if len(factors) > 1:  # a lone factor keeps its levels as they are written
            for column in found:
                found[column] = [wording.level_words(column, level) for level in found[column]]
        names = [", ".join(cell) for cell in found.itertuples(index=False)]
        shown["group"] = pd.Categorical.from_codes(cells.ngroup(), names)
    if amounts:
        values = amounts[0].amounts(table)
        scores = values[:, 0] if values.shape[1] == 1 else table[amounts[0].columns[0]].to_numpy()
        shown["score" if factors else "group"] = scores
    return shown


def _require_cells(term: Term, visits: Visits, stated: StatedModel) -> None:
    """An effect is averaged over the factors that it interacts with, so it needs all their cells."""
    for variable in term:
        if all(visits.table[name].nunique() < 2 for name in variable.columns):
            after = f" after the baseline {stated.baseline}" if stated.baseline else ""
            raise BadData(
                f"{name_of(term)} cannot be tested: {variable.name} is "
                f"{visits.table[variable.columns[0]].iloc[0]} in all datasets{after}. Test another term."
            )
    for whole in (other for other in stated.formula.terms if set(term) <= set(other)):
        names = [variable.name for variable in whole if visits.is_factor(variable)]
        factors = {name: visits.table[name].cat.remove_unused_categories() for name in names}
        if not factors or without_margin(whole, stated.formula.terms):  # nested levels need not all occur
            continue
        sizes = visits.table.groupby(list(factors.values()), observed=False)["participant_id"].nunique()
        if len(small := sizes[sizes < 2]):
            cells = small.index.to_frame().itertuples(index=False)
            named = (" and ".join(map("=".join, zip(factors, cell, strict=True))) for cell in cells)
            found = (f"{cell} ({size or 'empty'})" for cell, size in zip(named, small, strict=True))
            raise BadData(
                f"{name_of(term)} cannot be tested: each cell of {name_of(whole)} needs two participants, "
                f"and these have fewer: {listed(found)}. Merge levels, write n/a for them, or drop "
                f"{name_of(whole)}."
            )


def checked_contrast(contrast: Contrast, design: GroupDesign) -> Contrast:
    """With its blocks. It is refused if it cannot be estimated."""
    model = contrast.model
    people = len(set(contrast.row_people) - {None})
    if not model.is_estimable or model.degrees_of_freedom[1] <= (contrast.baseline is not None):
        cure = ", or give it one value for each person" if contrast.within else ""
        who = " with two visits or more" if contrast.within else ""
        if people and (collinear := list(_collinear_columns(contrast, 1e-12))):
            raise BadData(
                f"{contrast.name!r} cannot be estimated: it cannot be told apart from {listed(collinear)}. "
                f"Drop that from the model{cure}."
            )
        raise BadData(
            f"{contrast.name!r} cannot be estimated from {counted(people, 'participant')}{who}: they are too "
            f"few for the model, or its other terms ({listed(contrast.adjusted_for) or 'none'}) together "
            "already tell it. Drop some terms."
        )
    if collinear := list(_collinear_columns(contrast, LITTLE_LEFT)):
        log.warning(
            "%s is nearly the same as %s, which leaves little to test.", contrast.name, listed(collinear)
        )
    contrast, problem = in_blocks(contrast, design.blocks)
    if problem:
        raise BadData(problem)
    return contrast


def _collinear_columns(contrast: Contrast, least: float) -> Iterator[str]:
    """The columns that on their own leave less than this share of the tested regressors' variance."""
    names = list(dict.fromkeys(name for columns in contrast.nuisance_columns for name in columns))
    tested_columns = [name for name in names if name in contrast.about and column_key(name) not in OCCASIONS]
    others = [name for name in names if name not in tested_columns]
    alone = contrast.model_without(others)
    if not alone.is_estimable:
        return
    for name in others:
        model = contrast.model_without([other for other in others if other != name])
        left = np.linalg.svd(model.adjusted(alone.tested_basis), compute_uv=False)
        if left.min() ** 2 < least and model.nuisance_basis.shape[1] < len(model.tested):
            yield name


def _redundant_terms(matrix: DesignMatrix, terms: Sequence[Term]) -> Iterator[Term]:
    """Those that add no dimension to the terms before them."""
    ranks = [1]
    terms = sorted(terms, key=len)
    for count in range(1, len(terms) + 1):
        used = [owner in ((), *terms[:count]) for owner in matrix.terms]
        ranks.append(Model(matrix.values[:, :1], matrix.values[:, used]).nuisance_basis.shape[1])
        if ranks[-1] == ranks[-2]:
            yield terms[count - 1]
