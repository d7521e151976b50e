"""Print the Boutiques descriptor of the command line. `make descriptor` saves it."""

import argparse
import json
from pathlib import Path
from typing import Any

from jpji_bids import __version__
from jpji_bids.parser import build_parser

# The ids that the BIDS execution specification asks for.
IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "analysis_level": "AnalysisLevel",
    "help": "Help",
    "version": "ToolVersion",
}
WRITTEN = ("output_dir", "work_dir", "bids_database_dir")  # Boutiques wants a File to exist already


def input_of(action: argparse.Action) -> dict[str, Any]:
    name, type_name = IDS.get(action.dest, action.dest), getattr(action.type, "__name__", "")
    entry: dict[str, Any] = {
        "id": name,
        "name": action.dest.replace("_", " "),
        "description": (action.help or "") % {"default": action.default},
        "type": "String",
        "value-key": f"[{name.upper()}]",
        "optional": bool(action.option_strings),
    }
    if action.option_strings:
        entry["command-line-flag"] = next(flag for flag in action.option_strings if flag.startswith("--"))
    if isinstance(action, argparse.BooleanOptionalAction):  # on by default, so the switch turns it off
        flag = action.option_strings[1]
        entry |= {"id": f"no_{name}", "name": f"no {name}", "command-line-flag": flag}
        entry["description"] = f"do not {entry['description']}".partition(" (default")[0]
    if action.nargs == 0:
        entry["type"] = "Flag"
    elif action.type is Path and action.dest not in WRITTEN:
        entry["type"] = "File"
    elif type_name in ("int", "float"):
        entry |= {"type": "Number", "integer": type_name == "int"}
    if action.nargs:
        entry["list"] = True
    if isinstance(action.nargs, int) and action.nargs:
        entry |= {"min-list-entries": action.nargs, "max-list-entries": action.nargs}
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


def descriptor() -> dict[str, Any]:
    parser = build_parser()
    inputs = [
        input_of(action) for action in sorted(parser._actions, key=lambda action: bool(action.option_strings))
    ]
    return {
        "name": "jpji-bids",
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["jpji-bids", *(entry["value-key"] for entry in inputs)]),
        "container-image": {"type": "docker", "image": "jpji-bids", "container-opts": ["--entrypoint="]},
        "inputs": inputs,
        "output-files": [{"id": "derivatives", "name": "derivatives", "path-template": "[OUTPUTLOCATION]"}],
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
