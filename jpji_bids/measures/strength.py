"""How closely a dataset can reproduce the others' map of each source, as the decomposition measured it."""

from operator import attrgetter

from jpji_bids.measures.definition import Measure

MEASURE = Measure(
    name="strength",
    compute=attrgetter("strength"),
    subject="Its strength",
    meaning="its strength",
    rank=90,
    needs_source=False,
    tested=False,
)
