"""A study's contrasts. --group-column, --covariates and --contrast are translated into models here.

Each of their questions becomes a choice of datasets, which are averaged or subtracted into one row for each
person, the formula `group + covariates`, and a reference level. hypotheses.py does the rest.
"""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.errors import BadData, UsageError, listed
from jpji_bids.stats import wording
from jpji_bids.stats.design import MOST_FOR_ALL_PAIRS, TASK, Conditions, Contrast, GroupDesign
from jpji_bids.stats.design_matrix import design_matrix
from jpji_bids.stats.formula import Formula
from jpji_bids.stats.hypotheses import Visits, checked_contrast, contrast_of, stated_contrasts
from jpji_bids.stats.linear import FEWEST_PARTICIPANTS

MOST_LEVELS = 12
EVERY_CONDITION: Conditions = ((), ())

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Translation:
    conditions: Conditions = EVERY_CONDITION
    tested: str | None = None  # a column; else the intercept, which is the mean change
    levels: tuple[str, str] | None = None  # only these groups, the second as the reference
    covariates: bool = True


def plan_contrasts(design: GroupDesign, asked: Sequence[Sequence[str]]) -> list[Contrast]:
    """`asked` has the words of each --contrast. Contrasts that nobody asked for are made if they can be."""
    if design.stated:
        return stated_contrasts(design, design.stated)
    conditions = design.conditions
    choices = list(dict.fromkeys(_parse_conditions(words, conditions) for words in asked))
    if not asked and 1 < len(conditions) <= MOST_FOR_ALL_PAIRS:
        pairs = _pairs_of(conditions, design.references.values())
        choices = [((a,), (b,)) for a, b in pairs] + [((a,), ()) for a in conditions]
    elif not asked and len(conditions) > 1 and design.people.nunique() >= FEWEST_PARTICIPANTS:
        log.warning("There are %d conditions: name those to compare with --contrast.", len(conditions))
    questions = list(_of_groups(design, EVERY_CONDITION, required=True))
    for choice in choices:
        if choice[1]:
            questions.append(_Translation(choice))
        elif asked and not design.group_column:
            raise UsageError(
                f"--contrast {' '.join(choice[0])} needs a `vs`, or a --group-column to compare."
            )
        if asked or not choice[1] or len(conditions) == 2:
            questions += _of_groups(design, choice, required=bool(asked))
    contrasts = []
    for question in questions:
        try:
            contrasts.append(checked_contrast(_translated(question, design), design))
        except BadData as error:
            if asked or question.conditions == EVERY_CONDITION:
                raise
            log.warning("%s", error)
    return contrasts


def task_contrast(design: GroupDesign) -> list[Contrast]:
    """Is the mean response zero? None if the people are too few."""
    if len(person_weights(design)[0]) < FEWEST_PARTICIPANTS:
        return []
    made = _translated(_Translation(covariates=False), design)
    try:
        return [checked_contrast(replace(made, name=TASK, kind=TASK, directions=("rises", "falls")), design)]
    except BadData as error:
        log.warning("%s", error)
        return []


def person_weights(design: GroupDesign, choice: Conditions = EVERY_CONDITION) -> tuple[list[str], csr_array]:
    """The participants who have all the named conditions, and those x datasets of weights.

    A person's datasets are averaged within a condition, then over the conditions of each side.
    """
    needed = design.table.filter(items=[design.group_column]) if design.stated else design.table
    table = design.datasets.reset_index(drop=True)[needed.notna().all(axis=1).to_numpy()].dropna()
    if named := [*choice[0], *choice[1]]:
        table = table[table["condition"].isin(named)]
        table = table[table.groupby("participant_id")["condition"].transform("nunique") == len(named)]
    table = table.assign(sign=np.where(table["condition"].isin(choice[1]), -1.0, 1.0))
    repeats = table.groupby(["participant_id", "condition"])["sign"].transform("size")
    on_side = table.groupby(["participant_id", "sign"])["condition"].transform("nunique")
    rows, participants = pd.factorize(table["participant_id"])
    weights = (table["sign"] / repeats / on_side).to_numpy(np.float32)
    shape = len(participants), len(design.datasets)
    return list(participants), csr_array((weights, (rows, table.index)), shape)


def _pairs_of(levels: Sequence[str], references: Collection) -> list[tuple[str, str]]:
    """In alphabetical order, except that a reference level comes second."""
    return [(b, a) if a in references else (a, b) for a, b in combinations(levels, 2)]


def _parse_conditions(words: Sequence[str], known: Sequence[str]) -> Conditions:
    names = {name.casefold(): name for name in known}
    sides: list[list[str]] = [[]]
    if len(known) < 2:
        raise UsageError(
            "--contrast compares conditions: run both levels with --unit condition, or for sessions and "
            "tasks with --unit run."
        )
    for word in words:
        if word.casefold() == "vs":
            sides.append([])
        elif word.casefold() in names:
            sides[-1].append(names[word.casefold()])
        else:
            raise UsageError(f"--contrast: there is no condition {word!r}. Choose among {listed(known)}.")
    named = [name for side in sides for name in side]
    if len(sides) > 2 or not all(sides) or len(set(named)) < len(named):
        raise UsageError(f"--contrast {' '.join(words)}: write it like `A B vs C D`, each condition once.")
    return tuple(sides[0]), tuple(sides[1] if len(sides) == 2 else ())


def _of_groups(design: GroupDesign, choice: Conditions, required: bool) -> Iterator[_Translation]:
    """A slope; or an F test over three or more levels; and each pair of levels, unless they are many."""
    if (column := design.group_column) is None:
        return
    values = _person_values(design.table[column], design, *person_weights(design, choice))[0][column]
    counts = values.value_counts(sort=False).loc[lambda sizes: sizes > 0]
    found = listed(f"{level} ({count})" for level, count in counts.items()) or "none"
    problem = None
    if len(counts) < 2:
        problem = f"The column {column!r} has nothing to compare: {found}. Choose another --group-column."
    elif design.groups is not None and (counts.min() < 2 or len(counts) > MOST_LEVELS):
        problem = (
            f"The column {column!r} has the levels {found}; up to {MOST_LEVELS} levels of two or "
            "more participants can be compared. Correct their spelling, merge them, or write n/a."
        )
    if problem and required:
        raise BadData(problem)
    if problem:
        log.warning("The groups are not compared%s. %s", _ending(choice), problem)
        return
    if design.groups is None or len(counts) > 2:
        yield _Translation(choice, column)
    if design.groups is not None and len(counts) <= MOST_FOR_ALL_PAIRS:
        for pair in _pairs_of(list(counts.index), [design.references.get(column)]):
            yield _Translation(choice, column, pair)


def _person_values(
    values: pd.Series, design: GroupDesign, people: list[str], weights: csr_array
) -> tuple[pd.DataFrame, bool]:
    """A row for each person, and whether it holds changes. A covariate's levels become indicators.

    What changes between sessions is averaged or subtracted as the data are. Where that leaves nothing of
    it, as between the conditions of one session, it is averaged.
    """
    numbers = values.to_frame()
    if values.dtype == "category" and values.name != design.group_column:
        numbers = pd.get_dummies(numbers, prefix_sep=" = ", drop_first=True, dtype=float)
    if values.groupby(design.people).nunique().max() < 2:
        return numbers.iloc[weights.indices[weights.indptr[:-1]]].set_axis(people), False
    combined = np.round(weights @ numbers.fillna(0).to_numpy(float), 6)
    is_change = bool(combined.any() and weights.min() < 0)
    if not combined.any():
        combined = abs(weights) @ numbers.fillna(0).to_numpy(float) / abs(weights).sum(axis=1)[:, None]
    return pd.DataFrame(combined, people, numbers.columns), is_change


def _translated(question: _Translation, design: GroupDesign) -> Contrast:
    """Fits `tested + covariates` to each person's mean or difference, under the short options' names."""
    choice = question.conditions
    tested = question.tested
    people, weights = person_weights(design, choice)
    covariates = design.covariates if question.covariates else []
    if len(people) < FEWEST_PARTICIPANTS:
        raise BadData(
            f"{tested or _choice_name(choice)!r} cannot be tested: {len(people)} participants are too few."
        )
    table = pd.DataFrame({"participant_id": people}, people)
    references = dict(design.references)
    origins: dict[str, str] = {}  # the user's column behind each of the table's
    for column in [*filter(None, [tested]), *covariates]:
        values, is_change = _person_values(design.table[column], design, people, weights)
        table = table.join(values)
        origins = origins | dict.fromkeys(values, column)
        if is_change:  # the mean change is that at no change of these
            references |= dict.fromkeys(values, 0.0)
    rows = np.ones(len(table), bool)
    if tested and question.levels:
        rows = table[tested].isin(question.levels).to_numpy()
        references[tested] = question.levels[1]
    visits = Visits(table[rows].reset_index(drop=True), weights[rows])
    formula = Formula.additive(origins)
    matrix = design_matrix(formula.terms, visits.table, references)
    term = formula.terms[0] if tested else ()
    made = contrast_of(term, matrix.of(term), False, matrix, visits, formula)
    name = made.name + _ending(choice)
    kind = made.kind
    directions = made.directions
    if choice[1]:
        change: wording.Part = "condition", (" + ".join(choice[0]), " + ".join(choice[1]))
        if not tested:
            name = _choice_name(choice)
            kind = "conditions"
            directions = wording.directions([change])
        elif kind != "levels":
            directions = wording.directions([change, (tested, question.levels)])
    return replace(
        made,
        name=name,
        kind="interaction" if tested and choice[1] else kind,
        directions=directions,
        conditions=choice,
        nuisance_columns=[[origins[name] for name in names] for names in made.nuisance_columns],
        adjusted_for=covariates,
        within=bool(choice[1]),
    )


def _choice_name(choice: Conditions) -> str:
    return " vs ".join(" + ".join(side) for side in choice if side)


def _ending(choice: Conditions) -> str:
    return f", {'difference of' if choice[1] else 'in'} {_choice_name(choice)}" if choice[0] else ""
