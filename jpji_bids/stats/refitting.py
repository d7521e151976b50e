"""A finding's test again: in some of the people, or with another covariate."""

from collections.abc import Iterator, Sequence

import numpy as np

from jpji_bids.stats.design import Contrast
from jpji_bids.stats.linear import Model
from jpji_bids.stats.robust import estimates
from jpji_bids.stats.tester import Test

ESTIMATES = ("effect", "effect_low", "effect_high", "statistic")


def refitted(contrast: Contrast, tests: Sequence[Test], model: Model, rows: np.ndarray) -> Iterator[dict]:
    """Each test's estimates in another `model` of the contrast's rows, of which only these `rows` are used.

    The p is that of the t or F distribution, as the interval is, and is not corrected.
    """
    models: dict[bytes, tuple[Model, int]] = {}
    for test in tests:
        used = rows & test.known
        if (key := used.tobytes()) not in models:
            models[key] = model.of(used), len(set(contrast.row_people[used]) - {None})
        own, people = models[key]
        own = own.adjusting_for(test.covariates[used]) if test.covariates.size else own
        found = {}
        if own.can_be_tested:
            found = estimates(own, test.values[used], out_of_sample=test.question.kind.is_sum)
        yield {name: found.get(name, np.nan) for name in ESTIMATES} | {
            "p": found.get("parametric_p", np.nan),
            "n_participants": people,
        }
