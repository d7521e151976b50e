"""The options, whose help is in parser.toml. Nothing slow is imported, so that `--help` answers at once."""

import argparse
import math
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn

from jpji_bids._version import __version__
from jpji_bids.decomposition import ALGORITHMS, ORDER_METHODS
from jpji_bids.errors import UnknownLevel, UsageError
from jpji_bids.settings import DENOISE_STRATEGIES, UNITS, Settings

HELP = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
FOLLOWING_INPUT = ("smoothing_fwhm", "high_pass", "despike")  # their defaults yield to earlier cleaning


class Parser(argparse.ArgumentParser):
    """Takes long options with hyphens or underscores, and leaves the exit code to the caller."""

    def error(self, message: str) -> NoReturn:
        kind = UnknownLevel if message.startswith("argument analysis_level: invalid") else UsageError
        raise kind(f"{message}. See `{self.prog} --help`.")

    def parse(self, arguments: Sequence[str]) -> dict[str, Any]:
        return vars(self.parse_args([_with_hyphens(argument) for argument in arguments]))


def _with_hyphens(argument: str) -> str:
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


def _component_count(text: str) -> str | int:
    if text in ("auto", "min"):
        return text
    if text.isdecimal() and int(text) > 0:
        return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not auto, min or a positive whole number")


def _column_type(text: str) -> tuple[str, str]:
    column, _, kind = text.rpartition("=")
    if not column or kind not in ("amount", "levels"):
        raise argparse.ArgumentTypeError(f"{text!r} is not like age=amount or site=levels")
    return column, kind


def _reference_level(text: str) -> tuple[str, str]:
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
        ("selection", _add_selection),
        ("cleaning (participant level)", _add_cleaning),
        ("decomposition", _add_decomposition),
        ("statistics (group level)", _add_statistics),
        ("resources", _add_resources),
    ):
        add_options(partial(_add_option, parser.add_argument_group(title)))
    parser.set_defaults(**{field.name: field.default for field in fields(Settings)[3:]} | {"contrast": []})
    parser.set_defaults(n_components=None, **dict.fromkeys(FOLLOWING_INPUT))
    return parser


def _add_option(group: Any, *flags: str, **keywords: Any) -> None:
    action = group.add_argument(*flags, **keywords)
    action.help = HELP[action.dest.replace("_", "-")].replace(
        "{default}", str(getattr(Settings, action.dest, ""))
    )


def _add_selection(add: Callable[..., Any]) -> None:
    add("--participant-label", nargs="+", metavar="LABEL")
    add("--session-label", nargs="+", metavar="LABEL")
    add("--task-id", "-t", nargs="+", metavar="TASK")
    add("--bids-filter-file", type=Path, metavar="JSON")
    add("--bids-database-dir", type=Path, metavar="DIR")
    add("--space")
    add("--surfaces", nargs=2, type=Path, metavar=("LEFT", "RIGHT"))
    add("--parcels", metavar="ATLAS")
    add("--raw-dir", type=Path)
    add("--skip-bids-validation", "--skip-bids-validator", action="store_true")


def _add_cleaning(add: Callable[..., Any]) -> None:
    add("--mask", type=Path)
    add("--denoise-strategy", choices=DENOISE_STRATEGIES)
    add("--global-signal", action="store_true")
    add("--fd-threshold", "--fd-thresh", type=number(float, 0.001, 50), metavar="MM")
    add("--smoothing-fwhm", type=number(float, 0, 50), metavar="MM")
    add("--high-pass", type=number(float, 0, 1), metavar="HZ")
    add("--despike", action=argparse.BooleanOptionalAction)
    add("--dummy-scans", type=number(int, 0, word="auto"), metavar="N")
    add("--voxel-size", type=number(float, 0.05, 50), metavar="MM")


def _add_decomposition(add: Callable[..., Any]) -> None:
    add("--unit", choices=UNITS)
    add("--conditions", nargs="+", metavar="TRIAL_TYPE")
    add("--hemodynamic-delay", type=number(float, 0, 30), metavar="S")
    add("--order-method", choices=ORDER_METHODS)
    add("--n-components", type=_component_count, metavar="{auto,min,N}")
    add("--n-sources", type=number(int, 1, word="auto"), metavar="{auto,N}")
    add("--algorithm", choices=ALGORITHMS)
    add("--n-splits", type=number(int, 0), metavar="N")
    add("--templates", type=Path, metavar="PATH")
    add("--networks", type=Path, metavar="ATLAS")
    add("--labels", type=Path, metavar="TSV")


def _add_statistics(add: Callable[..., Any]) -> None:
    add("--group-column", metavar="COLUMN")
    add("--covariates", nargs="+", metavar="COLUMN")
    add("--model", metavar="FORMULA")
    add("--test", nargs="+", metavar="TERM")
    add("--reference", nargs="+", type=_reference_level, metavar="COLUMN=LEVEL")
    add("--baseline", metavar="SESSION")
    add("--task-contrast", nargs="+", metavar="EXPRESSION")
    add("--compare-with", nargs="+", type=Path, metavar="OUTPUT_DIR")
    add("--column-types", nargs="+", type=_column_type, metavar="COLUMN=TYPE")
    add("--contrast", nargs="+", action="append", metavar="CONDITION")
    add("--sources", nargs="+", metavar="{all,networks,N}")
    add("--blocks", metavar="COLUMN")
    add("--inference", choices=("voxel", "tfce"))
    add("--connectivity", choices=("partial", "correlation"))
    add("--dynamics", action="store_true")
    add("--n-states", type=number(int, 2, 20, word="auto"), metavar="{auto,N}")
    add("--window-seconds", type=number(float, 4, 600), metavar="S")
    add("--n-permutations", type=number(int, 1), metavar="N")
    add("--alpha", type=number(float, 1e-09, 0.5))
    add("--atlas", type=Path)
    add("--figures", action="store_true")


def _add_resources(add: Callable[..., Any]) -> None:
    add("--random-seed", type=number(int, 0), metavar="N")
    add("--nprocs", "--n-cpus", "--nthreads", type=number(int, 1), metavar="N")
    add("--mem-mb", type=number(int, 1), metavar="MB")
    add("--work-dir", "-w", type=Path)
    add("--scheduler", metavar="ADDRESS")
    add("--dry-run", action="store_true")
    add("-v", "--verbose", action="count")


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
