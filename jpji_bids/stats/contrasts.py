"""The contrasts of a study, and the short ways of asking: --group-column, --covariates and --contrast.

These average or subtract each participant's datasets, and then fit the model `group + covariates`.
"""

import logging
from collections.abc import Collection, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.errors import BadData, UsageError, listed
from jpji_bids.stats import wording
from jpji_bids.stats.design import (
    MOST_FOR_ALL_PAIRS,
    TASK,
    Conditions,
    Contrast,
    GroupDesign,
    in_blocks,
    split,
)
from jpji_bids.stats.formula import Variable
from jpji_bids.stats.hypotheses import stated_contrasts
from jpji_bids.stats.linear import FEWEST_PARTICIPANTS, Model, one_sample
from jpji_bids.stats.matrix import DesignMatrix, References, design_matrix

MOST_LEVELS = 12

log = logging.getLogger(__name__)


def plan_contrasts(design: GroupDesign, asked: Sequence[Sequence[str]]) -> list[Contrast]:
    """`asked` has the words of each --contrast."""
    if design.stated:
        return stated_contrasts(design, design.stated)
    conditions = design.conditions
    choices = list(dict.fromkeys(parse_conditions(words, conditions) for words in asked))
    if not asked and 1 < len(conditions) <= MOST_FOR_ALL_PAIRS:
        pairs = pairs_of(conditions, design.references.values())
        choices = [((a,), (b,)) for a, b in pairs] + [((a,), ()) for a in conditions]
    elif not asked and len(conditions) > 1 and len(design.variables) >= FEWEST_PARTICIPANTS:
        log.warning("There are %d conditions: name those to compare with --contrast.", len(conditions))
    contrasts = group_contrasts(design, ((), ()), required=True) if design.group_column else []
    for choice in choices:
        if choice[1]:
            contrasts += usable(within_contrast(design, choice), design, required=bool(asked))
        elif asked and not design.group_column:
            raise UsageError(
                f"--contrast {' '.join(choice[0])} needs a `vs`, or a --group-column to compare."
            )
        if design.group_column and (asked or not choice[1] or len(conditions) == 2):
            contrasts += group_contrasts(design, choice, required=bool(asked))
    return contrasts


def pairs_of(levels: Sequence[str], references: Collection) -> list[tuple[str, str]]:
    """In alphabetical order, except that a reference level comes second."""
    return [(b, a) if a in references else (a, b) for a, b in combinations(levels, 2)]


def parse_conditions(words: Sequence[str], known: Sequence[str]) -> Conditions:
    names = {name.casefold(): name for name in known}
    sides: list[list[str]] = [[]]
    if len(known) < 2:
        raise UsageError("--contrast compares conditions: run both levels with --unit condition.")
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


def participant_weights(design: GroupDesign, choice: Conditions) -> tuple[list[str], csr_array]:
    """The participants who have all the named conditions, and the weights of their datasets.

    A person's datasets are averaged within a condition, then over the conditions of each side.
    """
    table = design.datasets.reset_index(drop=True).dropna()
    table = table[~table.index.isin(np.flatnonzero(design.changing.isna().any(axis=1)))]
    table = table[table["participant_id"].isin(design.variables.dropna().index)]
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


def variables_of(design: GroupDesign, participants: list[str], weights: csr_array) -> pd.DataFrame:
    """A variable that changes between sessions is averaged or subtracted as the data are.

    Where that leaves nothing of it, as between the conditions of one session, it is averaged.
    """
    variables = design.variables.loc[participants].copy()
    for column, values in design.changing.fillna(0).items():
        own = np.round(weights @ values.to_numpy(float), 6)
        variables[column] = (
            own if own.any() else abs(weights) @ values.to_numpy(float) / abs(weights).sum(axis=1)
        )
    return variables


def additive(variables: pd.DataFrame, references: References) -> DesignMatrix:
    """Of the model in which each column is a term."""
    return design_matrix([(Variable.of_column(str(name)),) for name in variables], variables, references)


def observations_of(participants: Sequence[str], groups: pd.Series | None = None) -> pd.DataFrame:
    return pd.DataFrame({"participant_id": participants, "group": None if groups is None else groups.array})


def in_words(choice: Conditions) -> str:
    return " vs ".join(" + ".join(side) for side in choice if side)


def change_in(choice: Conditions) -> wording.Part:
    return "condition", (" + ".join(choice[0]), " + ".join(choice[1]))


def within_contrast(design: GroupDesign, choice: Conditions) -> Contrast:
    participants, weights = participant_weights(design, choice)
    model = Model(np.ones((0, 1)), np.ones((0, 0)))
    made_of: list[list[str]] = []
    if participants:
        left_out = [design.group_column, *design.changing]
        matrix = additive(design.variables.loc[participants].drop(columns=left_out, errors="ignore"), {})
        model, made_of = split(matrix, matrix.of(()))
        model = one_sample(model.nuisance)
        # The effect is that at no change of these, so they are not centred.
        changing = design.changing.drop(columns=[design.group_column], errors="ignore").fillna(0)
        model = model.adjusting_for(weights @ changing.to_numpy(float)) if changing.size else model
        made_of += [[str(name)] for name in changing]
    return Contrast(
        in_words(choice),
        "conditions",
        observations_of(participants),
        weights,
        model,
        wording.directions([change_in(choice)]),
        choice,
        nuisance_columns=made_of,
        adjusted_for=design.covariates,
        within=True,
    )


def task_contrast(design: GroupDesign) -> list[Contrast]:
    participants, weights = participant_weights(design, ((), ()))
    if len(participants) < FEWEST_PARTICIPANTS:
        return []
    model, people = one_sample(np.empty((len(participants), 0))), observations_of(participants)
    return usable(Contrast(TASK, TASK, people, weights, model, ("rises", "falls")), design, False)


def group_contrasts(design: GroupDesign, choice: Conditions, required: bool) -> list[Contrast]:
    """A slope; or an F test over three or more levels; and each pair of levels, unless they are many."""
    participants, weights = participant_weights(design, choice)
    column = str(design.group_column)
    variables = variables_of(design, participants, weights)
    values, everyone = variables[column], np.ones(len(participants), bool)
    ending = f", {'difference of' if choice[1] else 'in'} {in_words(choice)}" if choice[0] else ""

    def contrast(kind: str, rows: np.ndarray, step: tuple[str, str] | None = None) -> list[Contrast]:
        matrix = additive(variables[rows], {column: step[1]} if step else {})
        model, made_of = split(matrix, matrix.of((Variable.of_column(column),)))
        name = wording.coefficient_name([(column, step)])
        directions = wording.directions([change_in(choice)] * bool(choice[1]) + [(column, step)])
        if kind == "levels":
            name, directions = f"{column}: any difference", (f"differs by {column}",) * 2
        made = Contrast(
            name + ending,
            "interaction" if choice[1] else kind,
            observations_of(list(variables.index[rows]), values[rows]),
            weights[rows],
            model,
            directions,
            choice,
            group_name=column,
            about=[column],
            nuisance_columns=made_of,
            adjusted_for=design.covariates,
            amounts=[column] * (kind == "slope"),
            within=bool(choice[1]),
        )
        return usable(made, design, required)

    if problem := unfit_groups(values, column):
        if required:
            raise BadData(problem)
        log.warning("The groups are not compared%s. %s", ending, problem)
        return []
    if design.groups is None:
        return contrast("slope", everyone)
    levels = list(values.cat.remove_unused_categories().cat.categories)
    contrasts = contrast("levels", everyone) if len(levels) > 2 else []
    for pair in (
        pairs_of(levels, [design.references.get(column)]) if len(levels) <= MOST_FOR_ALL_PAIRS else ()
    ):
        contrasts += contrast("groups", values.isin(pair).to_numpy(), pair)
    return contrasts


def unfit_groups(values: pd.Series, column: str) -> str | None:
    counts = values.value_counts(sort=False).loc[lambda own: own > 0]
    found = listed(f"{level} ({count})" for level, count in counts.items()) or "none"
    if len(counts) < 2:
        return f"The column {column!r} has nothing to compare: {found}. Choose another --group-column."
    if values.dtype == "category" and (counts.min() < 2 or len(counts) > MOST_LEVELS):
        return (
            f"The column {column!r} has the levels {found}; up to {MOST_LEVELS} levels of two or "
            "more participants can be compared. Correct their spelling, merge them, or write n/a."
        )
    return None


def usable(contrast: Contrast, design: GroupDesign, required: bool) -> list[Contrast]:
    """The contrast with its blocks, if it can be tested."""
    problem: str | None = (
        f"{contrast.name!r} cannot be tested: its {len(contrast.participants)} participants are too few, "
        f"or the covariates ({listed(design.covariates) or 'none'}) already tell the groups apart. Add "
        "people, or drop --covariates."
    )
    if contrast.model.is_estimable:
        contrast, problem = in_blocks(contrast, design.blocks)
    if not problem:
        return [contrast]
    if required:
        raise BadData(problem)
    log.warning("%s", problem)
    return []
