"""How many people does it take to find a real difference? Ours beside group ICA with dual regression.

    python -m benchmarks.power CLONE [--sizes 82 164] [--baseline-sizes 328 492] [--studies 12]

CLONE is github.com/hanzh346/BrainGNN_Pytorch, which has ABIDE I. Each study is a random part of it, and asks
about diagnosis, age and sex, each adjusted for the others, site and motion. Ours is the app's
decomposition and tests with their defaults, without the files. Group ICA's amplitudes, partial correlations
and maps are each tested by their largest statistic, at a third of the error rate. Its better order counts,
chosen after the fact.
"""

import argparse
import logging
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.calibration.study import ALPHA, decomposed, stated
from benchmarks.group_ica import Scans, corrected_p, group_maps
from benchmarks.real.cohorts import normalised, read_abide
from jpji_bids.stats.values import Question

HYPOTHESES = ["diagnosis", "age", "sex"]
TERMS = [*HYPOTHESES, "site", "motion"]
ORDERS = (20, 50)
PERMUTATIONS = 999
FEWEST_AT_A_SITE = 3
ANY, NAMED, BASELINE = "jpji-bids: any finding", "jpji-bids: a named source", "group ICA, dual regression"
SHUFFLED = "false findings, with the diagnoses shuffled within sites"


def draw_studies(people: pd.DataFrame, size: int, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Without end. Studies overlap only once the cohort is used up."""
    while True:
        order = rng.permutation(len(people))
        for start in range(0, len(order) - size + 1, size):
            study = people.iloc[np.sort(order[start : start + size])]
            yield study[study["site"].map(study["site"].value_counts()) >= FEWEST_AT_A_SITE]


def ours(
    scans: Scans, people: pd.DataFrame, shuffles: int, rng: np.random.Generator
) -> dict[str, list[bool]]:
    """For each hypothesis, whether it has a finding, and whether one names a source."""
    study, table = decomposed(scans, None), people.reset_index(names="participant_id")

    def findings(table: pd.DataFrame, term: str) -> list[Question]:
        return study.findings(stated(table, " + ".join(TERMS), term), rng, permutations=PERMUTATIONS)

    found, by_site = [findings(table, term) for term in HYPOTHESES], table.groupby("site")["diagnosis"]
    made_up = (table.assign(diagnosis=by_site.transform(rng.permutation)) for _ in range(shuffles))
    return {
        ANY: [bool(questions) for questions in found],
        NAMED: [any(question.sources for question in questions) for questions in found],
        SHUFFLED: [bool(findings(shuffled, "diagnosis")) for shuffled in made_up],
    }


def baseline(scans: Scans, people: pd.DataFrame, order: int, rng: np.random.Generator) -> list[bool]:
    scans = [normalised(scan) for scan in scans]
    smallest = corrected_p(scans, group_maps(scans, order), people, HYPOTHESES, PERMUTATIONS, rng)
    return [p <= ALPHA for p in smallest]


def power_at(scans: Scans, people: pd.DataFrame, size: int, options: argparse.Namespace) -> dict[str, float]:
    """The share of the hypotheses with a finding. All methods get the same studies."""
    drawing, rng = np.random.default_rng([options.seed, size]).spawn(2)
    found: dict[str | int, list[bool]] = defaultdict(list)
    for study in islice(draw_studies(people, size, drawing), options.studies):
        chosen = [scans[number] for number in study.index]
        methods: dict = {order: baseline(chosen, study, order, rng) for order in ORDERS}
        if size in options.sizes:
            methods |= ours(chosen, study, options.shuffles, rng)
        for method, answers in methods.items():
            found[method] += answers
    shares = {method: float(np.mean(answers)) for method, answers in found.items() if answers}
    return {BASELINE: max(shares.pop(order) for order in ORDERS)} | shares


def plot(power: pd.DataFrame, path: Path) -> None:
    """`power` is sizes x methods."""
    from matplotlib.figure import Figure

    figure = Figure((6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for method, colour, line in (
        (ANY, "#0072b2", "o-"),
        (NAMED, "#0072b2", "o--"),
        (BASELINE, "#d55e00", "s-"),
    ):
        axes.plot(power.index, power[method], line, color=colour, label=method)
    axes.set(xlabel="people in the study", ylabel="hypotheses with a finding", xticks=power.index)
    axes.set(xlim=(0, None), ylim=(0, 1.03))
    axes.set_title("Diagnosis, age and sex in ABIDE I (Di Martino et al., 2014)", size="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clone", type=Path)
    parser.add_argument("--sizes", type=int, nargs="*", default=[82, 164])
    parser.add_argument(
        "--baseline-sizes", type=int, nargs="*", default=[328, 492], help="for group ICA alone"
    )
    parser.add_argument("--studies", type=int, default=12, help="of each size")
    parser.add_argument("--shuffles", type=int, default=0, help="of the diagnoses in each study")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    scans, people = read_abide(options.clone)
    power = {}
    for size in sorted({*options.sizes, *options.baseline_sizes}):
        power[size] = power_at(scans, people.dropna(), size, options)
        print(size, {method: round(share, 3) for method, share in power[size].items()}, flush=True)
    plot(pd.DataFrame(power).reindex([ANY, NAMED, BASELINE]).T, Path("build/people.png"))


if __name__ == "__main__":
    main()
