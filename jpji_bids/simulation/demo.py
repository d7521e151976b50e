"""python -m jpji_bids.simulation.demo [folder]: simulate a study, analyse it, and check the result."""

import shlex
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path

from jpji_bids import cli
from jpji_bids.simulation import cli as simulator
from jpji_bids.simulation.layout import TRUTH

# Two sources split the groups, and one cuts across them.
STUDY = shlex.split(
    "--participants 20 --joint 3 --partial control patient control=0.4,patient=0.4 --individual 1 "
    "--voxel-size 6 --shift 1"
)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = ArgumentParser("python -m jpji_bids.simulation.demo", description="Analyse a simulated study.")
    parser.add_argument("folder", type=Path, nargs="?", default="demo", help="default: %(default)s")
    folder = parser.parse_args(arguments).folder
    study, output = (str(folder / name) for name in ("study", "output"))
    commands = [
        ["jpji-simulate", study, *STUDY],
        ["jpji-bids", study, output, "participant"],
        ["jpji-bids", study, output, "group", "--group-column", "group"],
        ["jpji-simulate", study, "--compare", output],
    ]
    if Path(study, TRUTH, "design.json").exists():
        print(f"{study} is already simulated.")
        del commands[0]
    for command in commands:
        print(f"\n$ {shlex.join(command)}", flush=True)
        program = cli if command[0] == "jpji-bids" else simulator
        if code := program.main(command[1:]):
            return code
    print(f"\nOpen the report: {next(Path(output).glob('group/*_report.html'))}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
