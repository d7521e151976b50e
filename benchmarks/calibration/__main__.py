"""The family-wise error and the power of the group statistics.

    python -m benchmarks.calibration [--studies 250] [--nulls NAME ...] [--power-studies 40]
    python -m benchmarks.calibration --shuffle COLUMN [--within COLUMN] -- BIDS_DIR OUTPUT_DIR group ...

nulls.py describes the simulated studies. With --shuffle, the app's command line names a finished analysis
and its model. The group level runs on a copy, with that column shuffled within the levels of another.
"""

import argparse
import logging
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from benchmarks.calibration import commands, nulls
from benchmarks.calibration.nulls import Found
from benchmarks.calibration.power import plot, power_curves, power_with_dropout

NULLS = nulls.NULLS | {"conditions": commands.unequal_conditions}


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
            commands.shuffled_column(options.command, options.shuffle, options.within, generator("real")),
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
