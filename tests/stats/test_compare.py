"""--compare-with: sources are matched whatever their numbers and signs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jpji_bids.measures import all_measures
from jpji_bids.outputs import statistics
from jpji_bids.stats import tester
from jpji_bids.stats.values import Question
from jpji_bids.workflows.checks import AnalysisComparison, OtherAnalysis

OURS = statistics.ContrastRecord(
    label="ours",
    name="dx: a vs b",
    kind="groups",
    directions=["higher in a", "higher in b"],
    conditions=[],
    participants=[],
    degrees_of_freedom=[1, 20],
    smallest_p=0,
    options=statistics.TestOptions(permutations=9, alpha=0.05),
)


@pytest.mark.parametrize(
    ("question", "verdict", "effect"),
    [
        (("amplitude", 0), "holds", 1),
        (("amplitude", 1), "holds uncorrected", 2),
        (("connectivity", 0, 1), "opposite", -3),
        (("strength", 0), "not found", 4),
        (("strength", 1), "not tested", None),
        (("amplitude", 2), "no matching source", None),
    ],
)
def test_a_finding_is_looked_up_under_the_other_numbers_and_signs(question, verdict, effect):
    """Their source 1 is our 0, and their 0 is minus our 1. They have 90% of the voxels."""
    rng, shared = np.random.default_rng(0), np.arange(1000) >= 100
    maps = rng.normal(size=(3, 1000))
    theirs = np.array([-maps[1], maps[0]])[:, shared] + 0.5 * rng.normal(size=(2, 900))
    rows = [
        ("amplitude", 1, None, 1, 0.001, 0.01),
        ("amplitude", 0, None, 2, 0.01, 0.3),
        ("connectivity", 0, 1, 3, 0.01, 0.3),
        ("strength", 1, None, 4, 0.4, 1),
    ]
    table = pd.DataFrame(rows, columns=["test", "source", "other_source", "effect", "p", "p_corrected"])
    table = table.assign(contrast="theirs").reindex(columns=statistics.TEST_COLUMNS)
    contrast = replace(OURS, label="theirs", name="dx: a vs b, adjusted for age")
    comparison = AnalysisComparison(
        OtherAnalysis("other", None, shared, theirs, [contrast], table), maps, None
    )
    test = tester.Test(Question(all_measures()[question[0]], *question[1:]), None, None, None)
    (found,) = comparison.looked_up(OURS, [test], [0.5])
    assert (found["verdict"], found.get("effect")) == (verdict, effect)
