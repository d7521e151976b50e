"""python -m jpji_bids.simulation.demo [folder]: simulate a study, analyse it, and check the result."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from jpji_bids import cli
from jpji_bids.errors import UsageError
from jpji_bids.parser import Parser
from jpji_bids.simulation import cli as simulator
from jpji_bids.simulation.layout import TRUTH

# Two sources split the groups, and one cuts across them.
STUDY = shlex.split(
    "--participants 20 --joint 3 --partial control patient control=0.4,patient=0.4 --individual 1 "
    "--voxel-size 6 --shift 1"
)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="python -m jpji_bids.simulation.demo", description="Analyse a small simulated study."
    )
    parser.add_argument("folder", type=Path, nargs="?", default="demo", help="default: %(default)s")
    try:
        folder = parser.parse(sys.argv[1:] if arguments is None else arguments)["folder"]
    except UsageError as error:
        print(error, file=sys.stderr)
        return error.exit_code
    study, output = folder / "study", folder / "output"
    steps = [
        ("jpji-simulate", simulator.main, [str(study), *STUDY]),
        ("jpji-bids", cli.main, [str(study), str(output), "participant"]),
        ("jpji-bids", cli.main, [str(study), str(output), "group", "--group-column", "group"]),
    ]
    if (study / TRUTH / "design.json").exists():
        print(f"{study} is already simulated.")
        del steps[0]
    for name, command, options in steps:
        print(f"\n$ {name} {shlex.join(options)}", flush=True)
        if code := command(options):
            return code
    print(f"\n$ jpji-simulate {shlex.join([str(study), '--compare', str(output)])}", flush=True)
    code = simulator.main([str(study), "--compare", str(output)])
    for report in (output / "group").glob("*_report.html"):
        print(f"\nOpen the report: {report}")
    return code


if __name__ == "__main__":
    sys.exit(main())
