"""The tables of docs/speed.md. Run it on an idle machine. It keeps about 5 GB of inputs under --folder.

A part is a route or a feature, or `routes` or `features` for all of them. Times by the command line include
its start-up, except for single runs. Python is `analyse` unless the row names another call, and is timed
after its imports, as the baselines are. The bare script is benchmarks/group_ica.py after nilearn's cleaning.
"""

import argparse
import logging
import os
from functools import partial
from pathlib import Path

from benchmarks.speed import features, routes
from benchmarks.speed.measuring import print_table

ROUTES = {
    "abide": routes.abide,
    "both-levels": routes.both_levels,
    "participant": routes.participant_level,
    "scaling": routes.scaling,
}


def main() -> None:
    parts = ["routes", *ROUTES, "features", *features.FEATURES]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} (default: all)")
    parser.add_argument("--sizes", nargs="+", choices=features.SIZES, default=list(features.SIZES))
    parser.add_argument("--abide", type=Path, metavar="CLONE", help="of github.com/hanzh346/BrainGNN_Pytorch")
    parser.add_argument("--folder", type=Path, default=Path("build/speed"), help="default: %(default)s")
    options = parser.parse_args()
    asked, top = set(options.parts or parts), options.folder.absolute()
    if unknown := asked - set(parts):
        parser.error(f"There is no part {unknown.pop()}.")
    logging.disable(logging.INFO)
    os.environ["PYTHONWARNINGS"] = "ignore"  # or the timed processes write into the tables

    chosen = {name: route for name, route in ROUTES.items() if asked & {name, "routes"}}
    if "abide" in chosen and options.abide:
        chosen["abide"] = partial(routes.abide, clone=options.abide)
    elif chosen.pop("abide", None):
        print("ABIDE is left out. To include it, give --abide.")
    if chosen:
        print_table(routes.HEADER, (row for route in chosen.values() for row in route(top)))

    if names := [name for name in features.FEATURES if asked & {name, "features"}]:
        for size in options.sizes:
            print(f"\n{size.capitalize()}: {features.SIZES[size]}.")
            print_table(features.HEADER, features.rows(top, features.SIZES[size], names))


if __name__ == "__main__":
    main()
