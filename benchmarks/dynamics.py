"""False findings and power of --dynamics, on simulated time courses of 6 sources in groups of 14 and 26.

    python -m benchmarks.dynamics [--studies 250] [--stationary-studies 40]

Only `states` and `variability` are tested, so they have the whole error rate to themselves.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from benchmarks.calibration.study import ALPHA, PERMUTATIONS, design_of, first_contrast, groups
from jpji_bids.measures import all_measures, dynamics
from jpji_bids.measures.definition import Activity, Choices
from jpji_bids.measures.measuring import measure_cohort, with_learnt
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.findings import group_into_findings
from jpji_bids.stats.values import Values

SOURCES, SIZES = 6, (14, 26)
DRAWS = 5  # of the labels for each simulated cohort, where the groups do not differ
MEASURES = [measure for measure in all_measures().values() if measure.dynamic]


@dataclass(frozen=True)
class Group:
    """In state 0 the first two sources are coupled, and in state 1 the next two."""

    share: float = 0.5  # of the time in state 0
    visit: float | None = 50  # its mean length in volumes; None for the states' mean coupling throughout
    coupling: float = 0.7
    memory: float = 0.5  # the autocorrelation of the time courses
    censored: float = 0.0

    def scan(self, rng: np.random.Generator, volumes: int = 200) -> Activity:
        in_first = np.full(volumes, self.share)
        if self.visit:
            visits = np.cumsum(rng.random(volumes) < 1 / self.visit)
            in_first = 1.0 * (rng.random(volumes + 1) < self.share)[visits]
        courses = lfilter([1], [1, -self.memory], rng.standard_normal((volumes + 20, SOURCES)), axis=0)[20:]
        for first, amount in ((0, in_first), (2, 1 - in_first)):
            r = self.coupling * amount
            courses[:, first + 1] = r * courses[:, first] + np.sqrt(1 - r**2) * courses[:, first + 1]
        courses = courses @ (np.eye(SOURCES) + 0.05 * rng.standard_normal((SOURCES, SOURCES)))
        kept, ones = np.flatnonzero(rng.random(volumes) >= self.censored), np.ones(SOURCES)
        known = dict.fromkeys(("presence", "confidence", "strength", "log_amplitude"), ones)
        choices = Choices(state_sources=range(SOURCES))
        return Activity(courses=courses[kept], runs=[(kept, 2.0)], choices=choices, **known)


NULLS = {"no dynamics": Group(visit=None), "the same states in both groups": Group(censored=0.1)}
DIFFERENCES = {
    "static connectivity alone": (Group(0.8, None), Group(0.2, None)),
    "spectra alone": (Group(visit=None, memory=0.75), Group(visit=None)),
    "75% against 25% of the time in a state": (Group(0.75), Group(0.25)),
    "states in one group, their mean in the other": (Group(visit=35), Group(visit=None)),
}


def measured(pair: tuple[Group, Group], rng: np.random.Generator) -> list[Values]:
    cohort = [group.scan(rng) for group, size in zip(pair, SIZES, strict=True) for _ in range(size)]
    with patch.object(dynamics, "STATIONARY_COHORTS", 0):  # no test needs them
        return measure_cohort(with_learnt(cohort, MEASURES), range(SOURCES), MEASURES)


def outcome(values: list[Values], order: np.ndarray, rng: np.random.Generator) -> tuple[bool, bool]:
    """Is there a finding, and is there one without a caution?"""
    contrast = first_contrast(design_of(groups(*SIZES)[order]))
    tests = ContrastTests(contrast, PERMUTATIONS, int(rng.integers(2**31)))
    for job in tests.tester.measure_jobs(values):
        tests.add(job())
    found = {row: tests.tests[row] for row in np.flatnonzero(tests.corrected_p() <= ALPHA)}
    cautions = group_into_findings(contrast, found, np.eye(SOURCES), [])["caution"]
    return bool(found), bool(cautions.isna().any())


def print_row(name: str, count: int, draw: Callable[[], list[tuple[bool, bool]]]) -> None:
    rows = np.vstack([draw() for _ in range(count)])
    print(f"| {name} | {len(rows)} | {rows[:, 0].mean():.1%} | {rows[:, 1].mean():.1%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", type=int, default=250, help="for each null; a tenth for each difference")
    parser.add_argument("--stationary-studies", type=int, default=40)
    options, rng, people = parser.parse_args(), np.random.default_rng(0), np.arange(sum(SIZES))

    def shuffled(group: Group) -> list[tuple[bool, bool]]:
        values = measured((group, group), rng)
        return [outcome(values, rng.permutation(people), rng) for _ in range(DRAWS)]

    print("| The groups differ in | studies | any finding | one without a caution |")
    for name, group in NULLS.items():
        print_row(f"nothing: {name}", options.studies // DRAWS, lambda group=group: shuffled(group))
    for name, pair in DIFFERENCES.items():
        print_row(name, options.studies // 10, lambda pair=pair: [outcome(measured(pair, rng), people, rng)])
    for name, visit in (("stationary", None), ("switching", 50)):
        count = options.stationary_studies // (4 if visit else 1)
        cohorts = ([Group(rng.random(), visit).scan(rng, 150) for _ in range(16)] for _ in range(count))
        said = sum(dynamics.learn_states(cohort).p <= ALPHA for cohort in cohorts)
        print(f"The states of {name} people exceed stationary data in {said} of {count} studies.", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
