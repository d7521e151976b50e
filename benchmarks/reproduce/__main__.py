"""python -m benchmarks.reproduce [--quick]"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.reproduce.experiments import EXPERIMENTS
from benchmarks.reproduce.peers import PEERS
from benchmarks.reproduce.plots import save_plot
from benchmarks.reproduce.running import fingerprint, run_experiment
from benchmarks.reproduce.tables import markdown, summarise
from jpji_bids.parser import number

RUNS = 50
QUICK_RUNS = 2


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    methods = sorted({method for experiment in EXPERIMENTS.values() for method in experiment.methods})
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.reproduce", description="Run the paper's experiments."
    )
    add = parser.add_argument
    add(
        "--runs",
        type=number(int, 1),
        default=RUNS,
        metavar="N",
        help="of each setting (default: %(default)s)",
    )
    add(
        "--quick",
        dest="runs",
        action="store_const",
        const=QUICK_RUNS,
        help=f"the same as --runs {QUICK_RUNS}",
    )
    add("--experiments", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS), help="default: all")
    add("--methods", nargs="+", choices=methods, help="run only these; saved results of the others are shown")
    add("--redo", action="store_true", help="discard the saved results of the chosen experiments and methods")
    add("--output", type=Path, default=Path("build/reproduce"), help="default: %(default)s")
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    if "iva-g" not in PEERS:
        print("IVA is left out. To include it: pip install independent-vector-analysis")
    sections, stale = [], set()
    for name in options.experiments:
        experiment, folder = EXPERIMENTS[name], options.output / name
        if options.redo:
            for method in options.methods or experiment.methods:
                (folder / f"{method}.jsonl").unlink(missing_ok=True)
        results = run_experiment(experiment, folder, options.runs, options.methods)
        if len(results):
            save_plot(name, results, options.output)
            sections.append(f"## {name}\n\n{markdown(summarise(name, results))}\n![](reproduce-{name}.png)\n")
            stale |= set(results["method"][results["code"] != fingerprint()])
    if stale:
        names = " ".join(sorted(stale))
        sections.append(f"The code has changed since some results were saved: --redo --methods {names}\n")
    (options.output / "summary.md").write_text("\n".join(sections), encoding="utf-8")
    print("", *sections, f"These tables and their plots are in {options.output / 'summary.md'}.", sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
