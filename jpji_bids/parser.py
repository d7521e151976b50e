"""The command line's options. Nothing slow is imported here, so that `--help` answers at once."""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn

from jpji_bids._version import __version__
from jpji_bids.decomposition import ALGORITHMS, ORDER_METHODS
from jpji_bids.errors import UnknownLevel, UsageError
from jpji_bids.settings import DENOISE_STRATEGIES, UNITS, Settings

FOLLOWING_INPUT = ("smoothing_fwhm", "high_pass", "despike")  # their defaults yield to earlier cleaning


class Parser(argparse.ArgumentParser):
    """Takes long options with hyphens or underscores, and leaves the exit code to the caller."""

    def error(self, message: str) -> NoReturn:
        kind = UnknownLevel if message.startswith("argument analysis_level: invalid") else UsageError
        raise kind(f"{message}. See `{self.prog} --help`.")

    def parse(self, arguments: Sequence[str]) -> dict[str, Any]:
        return vars(self.parse_args([with_hyphens(argument) for argument in arguments]))


def with_hyphens(argument: str) -> str:
    option, equals, value = argument.partition("=")
    return option.replace("_", "-") + equals + value if option.startswith("--") else argument


def number(kind: type, least: float, most: float = math.inf, word: str = "") -> Callable[[str], Any]:
    """An argument type for a number within bounds; `word` stands for "decide automatically"."""

    def convert(text: str) -> Any:
        if word and text == word:
            return None
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (least <= value <= most and value < math.inf):
            bounds = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
            noun = "whole number" if kind is int else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {noun} {bounds}")
        return value

    convert.__name__ = kind.__name__
    return convert


def component_count(text: str) -> str | int:
    if text in ("auto", "min"):
        return text
    if text.isdecimal() and int(text) > 0:
        return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not auto, min or a positive whole number")


def column_type(text: str) -> tuple[str, str]:
    column, _, kind = text.rpartition("=")
    if not column or kind not in ("amount", "levels"):
        raise argparse.ArgumentTypeError(f"{text!r} is not like age=amount or site=levels")
    return column, kind


def reference_level(text: str) -> tuple[str, str]:
    column, _, level = text.partition("=")
    if not column or not level:
        raise argparse.ArgumentTypeError(f"{text!r} is not like dx=control")
    return column, level


def build_parser() -> Parser:
    parser = Parser(
        prog="jpji-bids",
        description="Find the joint, partially joint and individual spatial sources of an fMRI study.",
        epilog="Long options take hyphens or underscores. One option list serves both levels.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "bids_dir", type=Path, help="preprocessed derivatives, or a raw data set with them under derivatives/"
    )
    parser.add_argument("output_dir", type=Path, help="where results go; the same folder for both levels")
    parser.add_argument("analysis_level", choices=("participant", "group"), help="participant, then group")
    parser.add_argument("--version", action="version", version=f"jpji-bids {__version__}")
    for title, add_options in (
        ("selection", add_selection),
        ("cleaning (participant level)", add_cleaning),
        ("decomposition", add_decomposition),
        ("statistics (group level)", add_statistics),
        ("resources", add_resources),
    ):
        add_options(parser.add_argument_group(title).add_argument)
    parser.set_defaults(**{field.name: field.default for field in fields(Settings)[3:]} | {"contrast": []})
    parser.set_defaults(n_components=None, **dict.fromkeys(FOLLOWING_INPUT))
    return parser


def add_selection(add: Callable[..., Any]) -> None:
    add("--participant-label", nargs="+", metavar="LABEL", help="with or without sub- (default: all)")
    add("--session-label", nargs="+", metavar="LABEL", help="with or without ses- (default: all)")
    add("--task-id", "-t", nargs="+", metavar="TASK", help="tasks to use (default: all)")
    add(
        "--bids-filter-file",
        type=Path,
        metavar="JSON",
        help='entities to select under "bold", as in fMRIPrep',
    )
    add(
        "--bids-database-dir",
        type=Path,
        metavar="DIR",
        help="a pybids index of the derivatives, which is made if it is not there (default: index the "
        "selected participants each time)",
    )
    add(
        "--space",
        help="NAME, NAME:res-2, or for surfaces fsLR, fsLR:den-91k or fsaverage5 (default: the only standard "
        "space present, else MNI152NLin2009cAsym; surfaces only if there are no volumes)",
    )
    add(
        "--surfaces",
        nargs=2,
        type=Path,
        metavar=("LEFT", "RIGHT"),
        help="midthickness meshes (.surf.gii) for CIFTI or GIFTI runs (default: from the derivatives, "
        "TemplateFlow or nilearn)",
    )
    add(
        "--parcels",
        metavar="ATLAS",
        help="read this atlas's parcel time series (default: only if there are no images, and one atlas)",
    )
    add("--raw-dir", type=Path, help="where participants.tsv and events are, if not beside the derivatives")
    add(
        "--skip-bids-validation",
        "--skip-bids-validator",
        action="store_true",
        help="accepted as in other BIDS Apps; the files that are used are always checked",
    )


def add_cleaning(add: Callable[..., Any]) -> None:
    add("--mask", type=Path, help="the voxels to use (default: each run's brain mask, else a computed one)")
    add(
        "--denoise-strategy",
        choices=DENOISE_STRATEGIES,
        help="the confounds to regress; auto (the default) is simple if all runs have confounds, and none "
        "if none has or if they say that they are denoised",
    )
    add("--global-signal", action="store_true", help="also regress the brain's mean signal")
    add(
        "--fd-threshold",
        "--fd-thresh",
        type=number(float, 0.001, 50),
        metavar="MM",
        help="leave out the volumes with more framewise displacement (default: 0.5 with --denoise-strategy "
        "scrubbing, else no limit)",
    )
    add(
        "--smoothing-fwhm",
        type=number(float, 0, 50),
        metavar="MM",
        help=f"0 for none (default: {Settings.smoothing_fwhm}, or 0 if the runs say that they are smoothed)",
    )
    add(
        "--high-pass",
        type=number(float, 0, 1),
        metavar="HZ",
        help=f"0 for none (default: {Settings.high_pass}, or 0 if the runs say that they are filtered)",
    )
    add(
        "--despike",
        action=argparse.BooleanOptionalAction,
        help="clip outlying values (default: on, unless the runs say that they are denoised)",
    )
    add(
        "--dummy-scans",
        type=number(int, 0, word="auto"),
        metavar="N",
        help="leading volumes to drop (default: the non-steady ones)",
    )
    add(
        "--voxel-size",
        type=number(float, 0.05, 50),
        metavar="MM",
        help="resample volumes (default: keep the grid)",
    )


def add_decomposition(add: Callable[..., Any]) -> None:
    add(
        "--unit",
        choices=UNITS,
        help="what one dataset is (default: subject, its runs joined in time, unless the statistics "
        "options compare sessions, tasks or conditions)",
    )
    add("--conditions", nargs="+", metavar="TRIAL_TYPE", help="for --unit condition (default: all)")
    add(
        "--hemodynamic-delay",
        type=number(float, 0, 30),
        metavar="S",
        help="from an event to its volumes, for --unit condition (default: %(default)s)",
    )
    add("--order-method", choices=ORDER_METHODS, help="how model orders are estimated (default: %(default)s)")
    add(
        "--n-components",
        type=component_count,
        metavar="{auto,min,N}",
        help="each dataset's own order, the smallest of them, or a number (default: as at the participant "
        "level, else auto)",
    )
    add(
        "--n-sources",
        type=number(int, 1, word="auto"),
        metavar="{auto,N}",
        help="how many shared sources there are (default: auto, as many as the cohort reproduces)",
    )
    add("--algorithm", choices=ALGORITHMS, help="how sources are separated (default: %(default)s)")
    add(
        "--n-splits",
        type=number(int, 0),
        metavar="N",
        help="measure stability by running the whole algorithm on two halves of the participants, N times; "
        "each takes about as long as the whole (default: 0, which repeats the group's PCA and ICA alone)",
    )
    add(
        "--templates",
        type=Path,
        metavar="PATH",
        help="measure known sources instead of finding them: an earlier output folder, or an image of maps",
    )
    add(
        "--networks",
        type=Path,
        metavar="ATLAS",
        help="a label image that names the sources, with a TSV of the same name beside it, or a dlabel.nii "
        "or hemi-L label.gii (default: TemplateFlow's Schaefer atlas, else where they lie)",
    )
    add(
        "--labels",
        type=Path,
        metavar="TSV",
        help="overrule the sources' names and kinds: a table of `source`, with `label`, `kind` or both",
    )


def add_statistics(add: Callable[..., Any]) -> None:
    add(
        "--group-column",
        metavar="COLUMN",
        help="two or more levels, or a number; of participants.tsv, sessions.tsv or a table in phenotype/",
    )
    add("--covariates", nargs="+", metavar="COLUMN", help="columns to adjust for, such as age or mean_fd")
    add("--model", metavar="FORMULA", help="a linear model, such as 'dx * session + age + site + mean_fd'")
    add(
        "--test",
        nargs="+",
        metavar="TERM",
        help="the terms of --model to test, such as dx dx:session (default: the first)",
    )
    add(
        "--reference",
        nargs="+",
        type=reference_level,
        metavar="COLUMN=LEVEL",
        help="the level that the others are compared with, or the value at which an amount is centred",
    )
    add(
        "--baseline",
        metavar="SESSION",
        help="adjust each measure for the person's own value in this session, and test the other sessions",
    )
    add(
        "--task-contrast",
        nargs="+",
        metavar="EXPRESSION",
        help="differences between trial types to test, such as 'faces - houses'",
    )
    add(
        "--compare-with",
        nargs="+",
        type=Path,
        metavar="OUTPUT_DIR",
        help="other finished analyses, in which each source and finding is looked for",
    )
    add(
        "--column-types",
        nargs="+",
        type=column_type,
        metavar="COLUMN=TYPE",
        help="read a column as an `amount` or as `levels` (default: by its values and its JSON)",
    )
    add(
        "--contrast",
        nargs="+",
        action="append",
        metavar="CONDITION",
        help="conditions to compare, as `A B vs C D`, or without `vs` to compare the groups in; may be "
        "repeated (default: every pair of up to four conditions)",
    )
    add(
        "--sources",
        nargs="+",
        metavar="{all,networks,N}",
        help="which sources are tested: all (the default), all but the noise, or their numbers",
    )
    add("--blocks", metavar="COLUMN", help="equal for participants who are not independent, such as families")
    add(
        "--inference",
        choices=("voxel", "tfce"),
        help="test maps at each voxel or vertex (default), or by threshold-free cluster enhancement (slow)",
    )
    add(
        "--connectivity",
        choices=("partial", "correlation"),
        help="what is tested between sources (default: %(default)s, a regularised partial correlation)",
    )
    add(
        "--dynamics",
        action="store_true",
        help="also find states of connectivity, and test them and variability",
    )
    add(
        "--n-states",
        type=number(int, 2, 20, word="auto"),
        metavar="{auto,N}",
        help="how many states --dynamics finds (default: auto, from 2 to 8)",
    )
    add(
        "--window-seconds",
        type=number(float, 4, 600),
        metavar="S",
        help="the length of the sliding window of --dynamics (default: %(default)s)",
    )
    add("--n-permutations", type=number(int, 1), metavar="N", help="for p values (default: %(default)s)")
    add("--alpha", type=number(float, 1e-9, 0.5), help="family-wise error rate (default: %(default)s)")
    add(
        "--atlas",
        type=Path,
        help="a label image that names clusters, in the formats of --networks; for parcel time series, "
        "their atlas's image or table",
    )
    add("--figures", action="store_true", help="write figures for a paper, as SVG, PDF and PNG")


def add_resources(add: Callable[..., Any]) -> None:
    add("--random-seed", type=number(int, 0), metavar="N", help="for ICA and tests (default: %(default)s)")
    add("--nprocs", "--n-cpus", "--nthreads", type=number(int, 1), metavar="N", help="cores (default: all)")
    add("--mem-mb", type=number(int, 1), metavar="MB", help="stay within this memory, or refuse to start")
    add("--work-dir", "-w", type=Path, help="for scratch files (default: inside output_dir)")
    add("--scheduler", metavar="ADDRESS", help="a Dask address or scheduler file (default: this machine)")
    add("--dry-run", action="store_true", help="list the datasets, problems and memory needed, and stop")
    add("-v", "--verbose", action="count", help="say more")


def parse_settings(arguments: Sequence[str]) -> Settings:
    options = build_parser().parse(arguments)
    del options["skip_bids_validation"]
    for name, prefix in (("participant_label", "sub-"), ("session_label", "ses-"), ("task_id", "task-")):
        options[name] = [label.removeprefix(prefix) for label in options[name]]
    options["given_defaults"] = [name for name in FOLLOWING_INPUT if options[name] == getattr(Settings, name)]
    options |= {name: getattr(Settings, name) for name in FOLLOWING_INPUT if options[name] is None}
    options["order_given"] = options["n_components"] is not None
    options["n_components"] = options["n_components"] or "auto"
    options["contrast"] = [tuple(words) for words in options["contrast"]]
    if not (options["sources"][0] in ("all", "networks") and len(options["sources"]) == 1) and not all(
        map(str.isdecimal, options["sources"])
    ):
        raise UsageError("--sources takes all, or networks, or the sources' numbers.")
    if options["templates"] and (options["algorithm"] != "jpji" or options["n_splits"]):
        raise UsageError(
            "--templates finds no shared sources, so it takes neither --algorithm nor --n-splits."
        )
    if options["n_sources"] and (options["templates"] or options["algorithm"] != "jpji"):
        raise UsageError("--n-sources needs the default --algorithm, and no --templates: leave one out.")
    if options["inference"] == "tfce" and options["analysis_level"] == "group" and not find_spec("tfce"):
        raise UsageError("--inference tfce needs a package that is not installed: run `pip install tfce`.")
    if options["n_states"] and not options["dynamics"]:
        raise UsageError("--n-states needs --dynamics.")
    if options["conditions"] and options["unit"] is None:
        options["unit"] = "condition"
    if options["conditions"] and options["unit"] != "condition":
        raise UsageError("--conditions needs --unit condition.")
    if options["test"] and options["model"] is None:
        raise UsageError("--test names terms of a --model: give one, or use --group-column.")
    if options["baseline"] and not (options["model"] or options["group_column"]):
        raise UsageError("--baseline adjusts a comparison: give a --model or a --group-column.")
    if options["contrast"] and (options["model"] is not None or options["baseline"]):
        raise UsageError(
            "--contrast goes with neither --model nor --baseline: name session, task or condition in the "
            "model."
        )
    for name in ("surfaces", "compare_with"):
        options[name] = tuple(path.expanduser().absolute() for path in options[name])
    for name, value in options.items():
        if isinstance(value, list):
            options[name] = tuple(dict.fromkeys(value))
        elif isinstance(value, Path):
            options[name] = value.expanduser().absolute()
    return Settings(**options)
