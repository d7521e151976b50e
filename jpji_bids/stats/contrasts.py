"""The questions put to a study. Each reduces the datasets to one value for each participant."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.errors import BadData, UsageError, counted, listed
from jpji_bids.stats.linear import FEWEST_PARTICIPANTS, Model, between_participants, one_sample

MOST_FOR_ALL_PAIRS = 4
MOST_LEVELS = 12
FEWEST_BLOCKS = 6  # whose signs can be flipped in over 20 ways
TASK = "task"

log = logging.getLogger(__name__)

Conditions = tuple[tuple[str, ...], tuple[str, ...]]  # the first minus the second; none at all means all


@dataclass(frozen=True, eq=False)
class Contrast:
    name: str
    kind: str  # groups, levels (an F test), slope, conditions, interaction or task
    participants: list[str]
    weights: csr_array  # participants x datasets
    model: Model
    directions: tuple[str, str]  # what a positive and a negative effect mean
    conditions: Conditions = ((), ())
    groups: pd.Series | None = None  # the participants' values in the group column


@dataclass(frozen=True)
class GroupDesign:
    datasets: pd.DataFrame  # a row for each: participant_id, and condition, which may be the same in all
    variables: pd.DataFrame  # a row for each participant: the group column, if any, and the covariates
    group_column: str | None = None
    blocks: pd.Series | None = None  # by participant, and named after its column
    # A row for each dataset: those of the variables that change between a person's sessions, as numbers.
    changing: pd.DataFrame = field(default_factory=pd.DataFrame)
    accounts: Sequence[str] = ()  # how each column was read

    @property
    def conditions(self) -> list[str]:
        return sorted(self.datasets["condition"].dropna().unique())

    @property
    def groups(self) -> pd.Series | None:
        """The group column, if it has levels."""
        column = self.variables[self.group_column] if self.group_column else None
        return column if column is not None and column.dtype == "category" else None


def plan_contrasts(design: GroupDesign, asked: Sequence[Sequence[str]]) -> list[Contrast]:
    """`asked` has the words of each --contrast."""
    conditions = design.conditions
    choices = list(dict.fromkeys(parse_conditions(words, conditions) for words in asked))
    if not asked and 1 < len(conditions) <= MOST_FOR_ALL_PAIRS:
        choices = [((a,), (b,)) for a, b in combinations(conditions, 2)] + [((a,), ()) for a in conditions]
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


def columns_of(variables: pd.DataFrame) -> np.ndarray:
    """Amounts as they are, and an indicator for each level present but the first."""
    columns = [np.empty((len(variables), 0))]
    for _, values in variables.items():
        levels = values.dtype == "category"
        own = pd.get_dummies(values.cat.remove_unused_categories(), drop_first=True) if levels else values
        columns.append(own.to_numpy(float))
    return np.column_stack(columns)


def in_words(choice: Conditions) -> str:
    return " vs ".join(" + ".join(side) for side in choice if side)


def within_contrast(design: GroupDesign, choice: Conditions) -> Contrast:
    participants, weights = participant_weights(design, choice)
    model = Model(np.ones((0, 1)), np.ones((0, 0)))
    if participants:
        covariates = design.variables.loc[participants, design.variables.columns != design.group_column]
        model = one_sample(columns_of(covariates.drop(columns=design.changing.columns, errors="ignore")))
        # The effect is that at no change of these, so they are not centred.
        changing = design.changing.drop(columns=[design.group_column], errors="ignore").fillna(0)
        model = model.adjusting_for(weights @ changing.to_numpy(float)) if changing.size else model
    first, second = (f"higher in {' + '.join(side)}" for side in choice)
    return Contrast(in_words(choice), "conditions", participants, weights, model, (first, second), choice)


def task_contrast(design: GroupDesign) -> list[Contrast]:
    participants, weights = participant_weights(design, ((), ()))
    if len(participants) < FEWEST_PARTICIPANTS:
        return []
    model = one_sample(np.empty((len(participants), 0)))
    return usable(Contrast(TASK, TASK, participants, weights, model, ("rises", "falls")), design, False)


def group_contrasts(design: GroupDesign, choice: Conditions, required: bool) -> list[Contrast]:
    """A slope; or an F test over three or more levels; and each pair of levels, unless they are many."""
    participants, weights = participant_weights(design, choice)
    column = str(design.group_column)
    variables = variables_of(design, participants, weights)
    ending = f", {'difference of' if choice[1] else 'in'} {in_words(choice)}" if choice[0] else ""

    def contrast(
        name: str, kind: str, rows: np.ndarray, tested: np.ndarray, up: str, down: str
    ) -> list[Contrast]:
        covariates = columns_of(variables[rows].drop(columns=column))
        model = between_participants(tested[rows].reshape(rows.sum(), -1), covariates)
        people = list(variables.index[rows])
        made = Contrast(name + ending, kind, people, weights[rows], model, (up, down), choice, values[rows])
        return usable(replace(made, kind="interaction") if choice[1] else made, design, required)

    values, everyone = variables[column], np.ones(len(participants), bool)
    if problem := unfit_groups(values, column):
        if required:
            raise BadData(problem)
        log.warning("The groups are not compared%s. %s", ending, problem)
        return []
    if design.groups is None:
        return contrast(
            column, "slope", everyone, values.to_numpy(), f"rises with {column}", f"falls with {column}"
        )
    levels, contrasts = list(values.cat.remove_unused_categories().cat.categories), []
    if len(levels) > 2:
        differs = f"differs by {column}"
        contrasts += contrast(
            f"{column}: any difference", "levels", everyone, columns_of(values.to_frame()), *[differs] * 2
        )
    for a, b in combinations(levels, 2) if len(levels) <= MOST_FOR_ALL_PAIRS else ():
        rows, first = values.isin([a, b]).to_numpy(), (values == a).to_numpy(float)
        contrasts += contrast(
            f"{column}: {a} vs {b}", "groups", rows, first, f"higher in {a}", f"higher in {b}"
        )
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
    if not contrast.model.is_estimable:
        covariates = listed(column for column in design.variables if column != design.group_column)
        problem = (
            f"{contrast.name!r} cannot be tested: its {len(contrast.participants)} participants are too few, "
            f"or the covariates ({covariates or 'none'}) already tell the groups apart. Add people, or drop "
            "--covariates."
        )
    elif design.blocks is None:
        return [contrast]
    else:
        model = replace(contrast.model, blocks=design.blocks[contrast.participants].to_numpy())
        count = model.block_numbers.max() + 1
        if count >= FEWEST_BLOCKS and model.can_be_tested:
            return [replace(contrast, model=model)]
        problem = (
            f"{contrast.name!r} cannot be permuted with --blocks {design.blocks.name}, which makes "
            f"{counted(count, 'block')}: it takes {FEWEST_BLOCKS}, and two in each group. Blocks are for "
            "families and the like; give a site or a scanner as --covariates."
        )
    if required:
        raise BadData(problem)
    log.warning("%s", problem)
    return []
