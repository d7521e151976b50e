"""python -m benchmarks.real PART CLONE: the figures of docs/accuracy.md on real cohorts.

abide, timing               need a clone of github.com/hanzh346/BrainGNN_Pytorch
hcp                         needs one of github.com/ColeLab/ActflowToolbox
forty, absences, changes    need one of github.com/trendscenter/coinstac-mancova
disconnected-abide, disconnected-hcp and disconnected-forty need that cohort's
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.real import absences, changes, cohorts, people
from benchmarks.real.methods import Method, fit, group_ica, jpji

METHODS = {"jpji": jpji} | {f"group ICA, {order}": partial(group_ica, order=order) for order in (20, 40, 60)}
DISCONNECTED = ("disconnected-abide", "disconnected-hcp", "disconnected-forty")


def compared(figures: Callable[[Method], people.Figures]) -> pd.DataFrame:
    return pd.DataFrame({name: figures(method) for name, method in METHODS.items()})


def growth(cohort: cohorts.Cohort, steps: tuple[int, ...]) -> dict[int, int]:
    parts = (cohort.part(slice(None, None, step)) for step in steps)
    return {len(part.scans): len(fit(part).shared_maps_) for part in parts}


def seconds(method: Method, cohort: cohorts.Cohort) -> people.Figures:
    start = time.perf_counter()
    method(cohort)
    return {"seconds": time.perf_counter() - start}


def table_of(part: str, clone: Path, seeds: range) -> pd.DataFrame:
    readers = {"abide": cohorts.abide, "timing": cohorts.abide, "hcp": cohorts.hcp}
    cohort = readers.get(part.removeprefix("disconnected-"), cohorts.forty)(clone)
    if part == "timing":
        return compared(partial(seconds, cohort=cohort))
    if part in ("abide", "forty"):
        print("Sources, by the number of people:", growth(cohort, (24, 8) if part == "abide" else (4, 2, 1)))
    if part == "abide":
        return compared(
            lambda method: people.predictions(method, cohort) | people.between_halves(method, cohort)
        )
    if part.startswith("disconnected"):
        sample = cohort.part(slice(40), slice(400))
        return pd.DataFrame([absences.of_disconnected_networks(sample, np.random.default_rng(0))]).T
    if part == "hcp":
        return compared(lambda method: people.between_ends(method, cohort, 300))
    if part == "forty":
        return compared(
            lambda method: people.between_halves(method, cohort) | people.between_ends(method, cohort, 74)
        )
    steady, generators = absences.steady_networks(cohort), map(np.random.default_rng, seeds)
    if part == "changes":
        rows = [changes.of_changes(cohort, steady, rng) for rng in generators]
    else:
        print(absences.contradictions(cohort))
        rows = [
            absences.of_poorer_scans(cohort, rng)
            | absences.of_changed_networks(cohort, steady, rng)
            | absences.of_new_people(cohort, rng)
            for rng in generators
        ]
    return pd.DataFrame(rows).astype(float).agg(["mean", "min", "max"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "part", choices=("abide", "timing", "hcp", "forty", "absences", "changes", *DISCONNECTED)
    )
    parser.add_argument("clone", type=Path)
    parser.add_argument("--studies", type=int, default=5, help="for absences and changes")
    options = parser.parse_args()
    print(table_of(options.part, options.clone, range(options.studies)).round(3).to_string())


if __name__ == "__main__":
    main()
