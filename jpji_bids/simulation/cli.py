"""`jpji-simulate`: write a simulated study, or set a result beside what was planted in one."""

import logging
import re
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import numpy as np

from jpji_bids._version import __version__
from jpji_bids.cli import exit_code_of
from jpji_bids.errors import UsageError, listed
from jpji_bids.parser import Parser, number
from jpji_bids.simulation.layout import TRUTH, write_study
from jpji_bids.simulation.scores import compare_with_truth
from jpji_bids.simulation.study import FEWEST_VOLUMES, VOXEL_SIZES, Design

PARTIAL_HELP = """one partial source for each WHO: a group (patient), shares of groups
(patient=0.8,control=0.2), a share of everyone (all=0.3) or participants' numbers (1-5,9).
Default: one for each group. Give no WHO for no partial source"""
FORMATS = {"nifti": "brain", "cifti": "cifti", "gifti": "gifti"}  # and their designs' spaces

log = logging.getLogger("jpji_bids.simulation")


def main(arguments: Sequence[str] | None = None) -> int:
    return exit_code_of(run, arguments)


def _simulation_parser() -> Parser:
    parser = Parser(
        prog="jpji-simulate",
        description="Simulate a preprocessed fMRI study with known joint, partial and individual sources.",
        allow_abbrev=False,
    )
    shown = " (default: %(default)s)"
    add = parser.add_argument
    add("study_dir", type=Path, help="a new or empty folder; with --compare, a simulated study")
    add("--compare", type=Path, metavar="OUTPUT_DIR", help="write nothing; score what jpji-bids found in it")
    add("--random-seed", type=number(int, 0), default=0, metavar="N", help="default: %(default)s")
    add("--version", action="version", version=f"jpji-simulate {__version__}")

    add = parser.add_argument_group("who holds what").add_argument
    add("--participants", dest="datasets", type=number(int, 1), metavar="N", help="in all" + shown)
    add("--groups", nargs="+", default=["control", "patient"], metavar="NAME", help="of equal size" + shown)
    add("--joint", type=number(int, 0), metavar="N", help="sources that everyone holds" + shown)
    add("--partial", dest="who", nargs="*", metavar="WHO", help=PARTIAL_HELP)
    add("--individual", type=number(int, 0), metavar="N", help="sources of each participant's own" + shown)

    add = parser.add_argument_group("scans").add_argument
    add("--format", choices=FORMATS, default="nifti", help="the last two are on fsaverage5" + shown)
    add("--surfaces", type=Path, nargs=2, default=(), metavar=("LEFT", "RIGHT"), help="other meshes for them")
    add("--runs", type=number(int, 1), default=1, metavar="N", help="for each participant" + shown)
    add("--volumes", type=number(int, FEWEST_VOLUMES), metavar="N", help="in a run" + shown)
    add("--repetition-time", type=float, metavar="S", help="default: %(default)s")
    add(
        "--voxel-size", type=float, metavar="MM", help="default: {brain}; CIFTI {cifti}".format(**VOXEL_SIZES)
    )
    add("--task", action="store_true", help="write block events, and let source 0 follow them")
    add("--snr-db", type=number(float, -100, 100, "none"), metavar="DB", help="or none for no noise" + shown)
    add("--noise-fwhm", type=float, metavar="MM", help="the noise's smoothness" + shown)

    add = parser.add_argument_group("s.d. of a source between participants").add_argument
    add("--shift", type=float, metavar="MM", help="of its place" + shown)
    add("--rotation", type=float, metavar="DEGREES", help="of its blobs' angles" + shown)
    add("--spread", type=float, metavar="SD", help="of the logarithm of its width" + shown)
    parser.set_defaults(**{field.name: field.default for field in fields(Design)})
    return parser


def run(arguments: Sequence[str]) -> None:
    options = _simulation_parser().parse(arguments)
    folder = options["study_dir"].expanduser()
    if options["compare"]:
        print(compare_with_truth(folder, options["compare"].expanduser()))
        return
    options["space"] = FORMATS[options["format"]]
    meshes = [path.expanduser() for path in options["surfaces"]]
    if meshes and options["format"] == "nifti":
        raise UsageError("--surfaces needs --format cifti or --format gifti.")
    groups = _assign_groups(options["groups"], options["datasets"])
    rng = np.random.default_rng(options["random_seed"])
    who = options["who"]
    if who is None:
        who = [name for name in options["groups"] if 2 <= groups.count(name) < len(groups)]
    options["partial"] = [members_of(text, groups, rng) for text in who]
    try:
        design = Design(**{field.name: options[field.name] for field in fields(Design)})
        write_study(folder, design, groups, options["runs"], options["random_seed"], meshes)
    except ValueError as error:
        raise UsageError(str(error)) from error
    log.info("The study is in %s, and what was planted is in %s.", folder, folder / TRUTH)


def _assign_groups(names: Sequence[str], participants: int) -> list[str]:
    legal = all(re.fullmatch(r"[A-Za-z]\w*", name) and name != "all" for name in names)
    if not legal or len(set(names)) < len(names):
        raise UsageError("--groups needs different words that start with a letter, and none can be `all`.")
    return [names[k * len(names) // participants] for k in range(participants)]


def members_of(who: str, groups: Sequence[str], rng: np.random.Generator) -> list[int]:
    """The participants, counted from 0, that one value of --partial stands for."""
    members: set[int] = set()
    for part in who.split(","):
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", part)
        share = re.fullmatch(r"(\w+)(?:=(0?\.\d+|0|1|1\.0+))?", part)
        if span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(groups):
            members.update(range(int(span[1]) - 1, int(span[2] or span[1])))
        elif share and share[1] in (*groups, "all"):
            pool = [k for k, group in enumerate(groups) if share[1] in (group, "all")]
            members.update(rng.choice(pool, int(float(share[2] or 1) * len(pool) + 0.5), False).tolist())
        else:
            raise UsageError(
                f"--partial {who}: {part!r} is not understood. Give a group "
                f"({listed(dict.fromkeys([*groups, 'all']))}), perhaps with a share from 0 to 1 as in "
                f"all=0.5, or numbers from 1 to {len(groups)} as in 1-3,7."
            )
    return sorted(members)


if __name__ == "__main__":
    sys.exit(main())
