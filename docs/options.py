"""Print options.md from the command line's parser. `make manual` saves it."""

import argparse

from jpji_bids.parser import build_parser

START = """# Options

    jpji-bids bids_dir output_dir {participant,group} [options]

One option list serves both levels, and long options take hyphens or underscores. This page is made from the
parser, like `--help`. [Running an analysis](usage.md) explains the steps.
"""


def row(action: argparse.Action) -> str:
    choices = action.choices and "{" + ",".join(action.choices) + "}"
    value = action.metavar or choices or action.dest.upper()
    value = " ".join(value) if isinstance(value, tuple) else value + " ..." * (action.nargs == "+")
    name = " / ".join(action.option_strings) + f" {value}" * (action.nargs != 0)
    meaning = (action.help or "") % {"default": action.default}
    return f"| `{name if action.option_strings else action.dest}` | {meaning} |"


def page() -> str:
    parts = [START]
    for group in build_parser()._action_groups:
        rows = "\n".join(map(row, group._group_actions))
        title = "General" if group.title == "options" else str(group.title).capitalize()
        parts.append(f"## {title}\n\n| Argument | Meaning |\n| --- | --- |\n{rows}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    print(page(), end="")
