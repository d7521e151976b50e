"""Which of the engine's constants matter: each is halved and doubled, on simulated and real studies.

    python -m benchmarks.constants CLONE [NAME ...]

CLONE is that of github.com/trendscenter/coinstac-mancova. A share near 1 has its distance from 1 halved and
doubled. A row lists the studies that change: in the number of sources, in the answers `lacks`, in more than
1% of the answers `undecided`, or in their maps (the mean correlation with the usual ones).
"""

import argparse
import ast
import importlib
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import jpji_bids
from benchmarks import engine_accuracy
from benchmarks.real import absences, cohorts
from jpji_bids.estimator import reduce_datasets

PACKAGE = Path(jpji_bids.__file__).parent
FILES = ("jpji/*.py", "presence/*.py", "halves.py", "projections.py")
CASES = ("broad-clean", "networks-lifelike", "uneven-noise", "several-runs", "nothing-shared")
# These set the size of a batch or a limit on memory, which these studies do not reach.
SIZES = {"BLOCK", "DATASETS_AT_ONCE", "LINKS_AT_ONCE", "MOST_CANDIDATES", "MOST_SOURCES", "SMALL_MASK"}
SIZES |= {"SORTINGS", "PEAK_VOXELS", "BLOCK_MAPS", "FEWEST_TO_HALVE", "MOST_UNSEEN", "MOST_ROUNDS"}


def studies(clone: Path) -> Iterator[tuple[str, tuple]]:
    """Each one's principal components, their orders, whose they are, and their mask."""
    for name in CASES:
        case = engine_accuracy.CASES[name]
        data = engine_accuracy.simulate(case, 0)[0]
        mask = np.ones(engine_accuracy.GRID, bool)
        mask[::2] = False  # half the voxels, for speed
        reduced = reduce_datasets([own[:, mask.ravel()] for own in data], None, mask)
        yield name, (*reduced, np.arange(len(data)) // case.runs, mask)
    rng, cohort = np.random.default_rng(0), cohorts.forty(clone)
    networks, steady = absences.steady_networks(cohort)
    cohort = absences.rescaled(cohort, networks, steady[-1], rng.permutation(40) >= 12)
    cohort = absences.with_new_network(cohort, 1.5 * (rng.permutation(40) < 5), rng)[0]
    scans = [scan[: 90 if k % 3 == 0 else None] for k, scan in enumerate(cohort.scans)]
    yield (
        "real",
        (*reduce_datasets(cohort.having(scans).scans, None, cohort.mask), np.arange(40), cohort.mask),
    )


def constants() -> Iterator[tuple[Path, str, ast.Constant]]:
    for path in sorted(path for pattern in FILES for path in PACKAGE.glob(f"decomposition/{pattern}")):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Assign):
                names, values = (getattr(own, "elts", [own]) for own in (node.targets[0], node.value))
                for name, value in zip(names, values, strict=True) if len(names) == len(values) else ():
                    if isinstance(getattr(value, "value", None), int | float) and name.id not in SIZES:
                        yield path, name.id, value


def scaled(value: float, factor: float) -> float:
    if 0.5 <= value < 1:
        return round(1 - (1 - value) * factor, 6) or 0.25
    return max(1, round(value * factor)) if isinstance(value, int) else value * factor


def decomposed(package: Path, prepared: dict[str, tuple]) -> dict[str, Any]:
    """By the copy of the package in this folder."""
    for module in [name for name in sys.modules if name.startswith("jpji_bids.decomposition")]:
        del sys.modules[module]
    jpji_bids.__path__[:] = [str(package)]
    importlib.invalidate_caches()
    decompose = importlib.import_module("jpji_bids.decomposition.decompose").decompose
    pool = importlib.import_module("jpji_bids.parallel.pool").LocalPool
    return {
        name: decompose(pool(reduced, orders), "jpji", 0, False, None, people, mask)
        for name, (reduced, orders, people, mask) in prepared.items()
    }


def with_value(path: Path, place: ast.Constant, value: float, prepared: dict[str, tuple]) -> dict[str, Any]:
    lines = path.read_text().splitlines()
    line = lines[place.lineno - 1]
    lines[place.lineno - 1] = f"{line[: place.col_offset]}{value}{line[place.end_col_offset :]}"
    with TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, "copy"), ignore=shutil.ignore_patterns("__pycache__"))
        (copy / path.relative_to(PACKAGE)).write_text("\n".join(lines))
        return decomposed(copy, prepared)


def changes(usual: Any, found: Any) -> list[str]:
    said = []
    if len(found.shared_maps) != len(usual.shared_maps):
        said.append(f"sources {len(usual.shared_maps)} to {len(found.shared_maps)}")
    for answer, least in (("lacks", 0), ("undecided", 0.01 * usual.presence.size)):
        before, after = (np.sum(one.presence == answer) for one in (usual, found))
        said += [f"{answer} {before} to {after}"] if abs(after - before) > least else []
    if usual.shared_maps.size and found.shared_maps.size:
        likeness = np.abs(usual.shared_maps @ found.shared_maps.T).max(axis=1) / usual.shared_maps.shape[1]
        said += [f"r {likeness.mean():.3f}"] if likeness.mean() < 0.995 else []
    return said


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clone", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    options = parser.parse_args()
    prepared = dict(studies(options.clone))
    usual = decomposed(PACKAGE, prepared)
    for path, name, place in constants():
        for factor in (0.5, 2) if name in options.names or not options.names else ():
            found = with_value(path, place, value := scaled(place.value, factor), prepared)
            each = {study: changes(usual[study], found[study]) for study in prepared}
            said = "; ".join(f"{study}: {', '.join(own)}" for study, own in each.items() if own)
            print(f"{path.stem}.{name} {place.value:g} to {value:g} | {said or 'no change'}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
