"""The family-wise error and the power of the group statistics.

    python -m benchmarks.calibration [--studies 250] [--nulls NAME ...] [--power-studies 40]
    python -m benchmarks.calibration --shuffle COLUMN [--within COLUMN] -- BIDS_DIR OUTPUT_DIR group OPTION
    ...

calibration_nulls.py describes the simulated studies. With --shuffle, the app's command line names a finished
analysis and its model, and that column is drawn at random instead, within the levels of another.
"""

import argparse
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from benchmarks.calibration_nulls import NULLS, Found
from benchmarks.calibration_power import plot, power_curves, power_with_dropout
from benchmarks.calibration_study import Measured
from jpji_bids.measures.maps import maps_to_test
from jpji_bids.outputs.records import GroupRecord
from jpji_bids.outputs.results import read_results
from jpji_bids.parser import parse_settings
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.maps import WithoutGaps
from jpji_bids.workflows.group import final_design, prepare
from jpji_bids.workflows.labels import tested_sources
from jpji_bids.workflows.measure import measure_datasets
from jpji_bids.workflows.permute import tested_values
from jpji_bids.workflows.variables import Variables


def shuffled_nulls(
    command: Sequence[str], column: str, within: str | None, rng: np.random.Generator
) -> Iterator[Found]:
    """Without end. The analysis must have a --model, and one dataset for each person."""
    plan = prepare(parse_settings(command))
    kept = set(
        GroupRecord.read(plan.cohort.outputs["record"], "run the group level").datasets
    )  # without copies
    cohort = plan.cohort.of([k for k, one in enumerate(plan.cohort.datasets) if one.name in kept])
    results = read_results(cohort)
    design = final_design(plan, Variables(cohort, plan.folders, results.datasets))
    chosen = tested_sources(results, plan.settings.sources)
    measured = measure_datasets(cohort, results, chosen, [], (), plan.settings)
    maps = np.stack([maps_to_test(one.activity(space=cohort.space)) for one in measured.entries], axis=1)
    by_source = {source: WithoutGaps(maps[measured.sources.index(source)])[:, :] for source in chosen}
    study = Measured(tested_values(measured.values[None], chosen, None, np.ones(1)), by_source, cohort.space)
    strata = design.table.groupby(design.table[within] if within else np.zeros(len(design.table))).indices
    while True:
        places = np.arange(len(design.table))
        for own in strata.values():
            places[own] = rng.permutation(own)
        table = design.table.assign(**{column: design.table[column].array[places]})
        yield (
            (one.name, study.findings(one, rng, permutations=plan.settings.n_permutations))
            for one in plan_contrasts(replace(design, table=table), [])
        )


def print_rate(name: str, errors: int, studies: int) -> None:
    low, high = binomtest(errors, studies).proportion_ci()
    print(
        f"| {name} | {errors} of {studies} | {errors / studies:.1%} ({low:.1%} to {high:.1%}) |", flush=True
    )


def print_rates(draws: Iterator[Found], studies: int) -> None:
    errors: Counter = Counter()
    for designs in islice(draws, studies):
        errors.update({name: int(bool(found)) for name, found in designs})
    for name, count in errors.items():
        print_rate(name, count, studies)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", type=int, default=250)
    parser.add_argument("--nulls", nargs="*", choices=NULLS, default=list(NULLS), help="default: all")
    parser.add_argument("--power-studies", type=int, default=40, help="for the curves, which decompose each")
    parser.add_argument("--dropout-studies", type=int, default=250, help="for the power with dropout")
    parser.add_argument("--shuffle", metavar="COLUMN")
    parser.add_argument("--within", metavar="COLUMN")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("command", nargs="*", help="the app's arguments, for --shuffle")
    options = parser.parse_args()
    logging.disable(logging.WARNING)

    def generator(name: str) -> np.random.Generator:
        """Each part has its own, so that it gives the same when it is run alone."""
        return np.random.default_rng([options.seed, *name.encode()])

    print("| null design | studies with any finding | rate (95% interval) |\n| --- | --- | --- |")
    if options.shuffle:
        return print_rates(
            shuffled_nulls(options.command, options.shuffle, options.within, generator("real")),
            options.studies,
        )
    for name in options.nulls:
        print_rates(NULLS[name](generator(name)), options.studies)
    for (name, who), count in power_with_dropout(options.dropout_studies, generator("completers")).items():
        print_rate(f"power with dropout: {name}, {who}", count, options.dropout_studies)
    if options.power_studies:
        curves = power_curves(options.power_studies, generator("power"))
        for title, curve in curves.items():
            print(title, curve)
        plot(curves, Path("build/power.png"))


if __name__ == "__main__":
    with threadpool_limits(1):  # the arrays are small
        main()
