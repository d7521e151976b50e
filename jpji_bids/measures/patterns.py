"""The tests that take other measures together. stats/patterns.py computes them."""

from jpji_bids.measures.definition import Measure

PATTERN = Measure(
    name="pattern",
    of="patterns",
    subject="Its pattern",
    meaning="its map, tangent connectivity and amplitude, taken together",
    axis="out-of-sample score on the pattern",
    rank=96,
    is_sum=True,
)
WHOLE_BRAIN = Measure(
    name="whole_brain",
    of="patterns",
    subject="The pattern of all networks together",
    meaning="all sources' patterns, taken together",
    axis="out-of-sample score on the pattern",
    rank=95,
    share=2,
    is_sum=True,
    passes_share_to=PATTERN.name,
)
