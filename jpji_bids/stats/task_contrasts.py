"""--task-contrast: from an expression such as `faces - houses` to a weight for each trial type."""

import ast
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jpji_bids.errors import UsageError, listed
from jpji_bids.stats.formula import evaluate, is_allowed


def contrast_weights(expression: str, trial_types: Sequence[str]) -> np.ndarray:
    """The longest name that fits is taken first, so names may hold spaces and signs, as `CS+` does."""
    numbers = {name.casefold(): number for number, name in enumerate(trial_types)}
    names = "|".join(map(re.escape, sorted(numbers, key=len, reverse=True)))
    pattern = re.compile(rf"""([`'"]?)(?<![\w.])({names})(?![\w.])\1""")
    text = expression.casefold().replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-").strip()
    if unknown := re.search(r"[^\W\d][\w.]*", pattern.sub(" ", text)):
        raise UsageError(
            f"--task-contrast {expression!r}: there is no trial type {unknown[0]!r}. Choose among "
            f"{listed(trial_types)}, and join them with + and -."
        )
    unreadable = UsageError(
        f"--task-contrast {expression!r}: write a weighted sum of trial types in quotes, such as "
        "'faces - houses' or 'faces - (houses + chairs) / 2'."
    )
    try:
        tree = ast.parse(pattern.sub(lambda found: f"v{numbers[found[2]]}", text), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise unreadable from error
    if not is_allowed(tree):
        raise unreadable
    # Each trial type alone gives its weight. One more row shows whether the expression is a weighted sum.
    probe = np.sqrt(2 + np.arange(len(trial_types)))
    table = pd.DataFrame(np.vstack([np.eye(len(probe)), probe])).add_prefix("v")
    with np.errstate(all="ignore"):
        values = evaluate(tree, table)
    weights = values[:-1]
    if not (np.isfinite(values).all() and weights.any() and np.isclose(weights @ probe, values[-1])):
        raise unreadable
    return weights
