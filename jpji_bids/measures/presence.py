"""Whether a dataset holds each source, and how strongly. Both come from decomposition/presence."""

from operator import attrgetter

from jpji_bids.measures.definition import Measure

MEMBERSHIP = Measure(
    name="membership",
    compute=attrgetter("presence"),
    subject="The chance of holding it",
    meaning="whether it was held (1) or lacking (0), leaving out those for whom this was undecided",
    column="presence",
    axis="holds it (1) or lacks it (0)",
    rank=10,
    yes_or_no=True,
    moderated=False,
    needs_source=False,
)


STRENGTH = Measure(
    name="strength",
    compute=attrgetter("strength"),
    subject="Its strength",
    meaning="its strength",
    rank=90,
    needs_source=False,
    tested=False,
)
