"""Which of the engine's constants matter: each is halved and doubled, on simulated and real studies.

    python -m benchmarks.constants CLONE [NAME ...]

CLONE is that of github.com/trendscenter/coinstac-mancova. A share near 1 has its distance from 1 halved and
doubled. A row lists the studies that change: in the number of sources, in the answers `lacks`, in more than
1% of the answers `undecided`, or in their maps (the mean correlation with the usual ones).
"""

import argparse
import ast
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import jpji_bids
from benchmarks import engine_accuracy
from benchmarks.real import absences, cohorts
from benchmarks.speed.measuring import in_fresh_process

PACKAGE = Path(jpji_bids.__file__).parent
OTHER_METHODS = {"published", "order"}
CASES = ("broad-clean", "networks-lifelike", "uneven-noise", "several-runs", "nothing-shared")
# These set the size of a batch or a limit on memory, which these studies do not reach.
SIZES = {"DATASETS_AT_ONCE", "LINKS_AT_ONCE", "MOST_CANDIDATES", "MOST_SOURCES", "SMALL_MASK"}
SIZES |= {"SORTINGS", "PEAK_VOXELS", "BLOCK_MAPS", "FEWEST_TO_HALVE", "MOST_UNSEEN", "MOST_ROUNDS"}


class Study(NamedTuple):
    datasets: list[np.ndarray]
    mask: np.ndarray
    people: np.ndarray  # whose each dataset is


class Result(NamedTuple):
    shared_maps: np.ndarray
    presence: np.ndarray


def studies(clone: Path) -> Iterator[tuple[str, Study]]:
    mask = np.ones(engine_accuracy.GRID, bool)
    mask[::2] = False  # half the voxels, for speed
    for name in CASES:
        case = engine_accuracy.CASES[name]
        datasets = [data[:, mask.ravel()] for data in engine_accuracy.draw_study(case, 0).datasets]
        yield name, Study(datasets, mask, np.arange(len(datasets)) // case.runs)
    rng, cohort = np.random.default_rng(0), cohorts.forty(clone)
    networks, steady = absences.steady_networks(cohort)
    cohort = absences.rescaled(cohort, networks, steady[-1], rng.permutation(40) >= 12)
    cohort = absences.with_new_network(cohort, 1.5 * (rng.permutation(40) < 5), rng)[0]
    scans = [scan[: 90 if k % 3 == 0 else None] for k, scan in enumerate(cohort.scans)]
    yield "real", Study(cohort.having(scans).scans, cohort.mask, np.arange(40))


def constants() -> Iterator[tuple[Path, str, ast.Constant]]:
    for path in sorted(PACKAGE.glob("decomposition/**/*.py")):
        if {path.stem, path.parent.name} & OTHER_METHODS:
            continue
        for node in ast.parse(path.read_text()).body:
            if not isinstance(node, ast.Assign):
                continue
            names, values = (getattr(side, "elts", [side]) for side in (node.targets[0], node.value))
            for name, value in zip(names, values, strict=False):
                if isinstance(getattr(value, "value", None), int | float) and name.id not in SIZES:
                    yield path, name.id, value


def scaled(value: float, factor: float) -> float:
    if 0.5 <= value < 1:
        return round(1 - (1 - value) * factor, 6) or 0.25
    return max(1, round(value * factor)) if isinstance(value, int) else value * factor


def fit_all(prepared: dict[str, Study]) -> dict[str, Result]:
    results = {}
    for name, study in prepared.items():
        model = jpji_bids.JpJIICA().fit(study.datasets, mask=study.mask, groups=study.people)
        results[name] = Result(model.shared_maps_, model.presence_)
    return results


def with_value(
    path: Path, place: ast.Constant, value: float, prepared: dict[str, Study]
) -> dict[str, Result]:
    """By a copy of the package, in which that constant is changed."""
    lines = path.read_text().splitlines()
    line = lines[place.lineno - 1]
    lines[place.lineno - 1] = f"{line[: place.col_offset]}{value}{line[place.end_col_offset :]}"
    with TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, PACKAGE.name), ignore=shutil.ignore_patterns("*.pyc"))
        (copy / path.relative_to(PACKAGE)).write_text("\n".join(lines))
        with patch.object(sys, "path", [folder, *sys.path]):  # which the new process inherits
            return in_fresh_process(fit_all, prepared)


def changes(usual: Result, found: Result) -> list[str]:
    said = []
    if len(found.shared_maps) != len(usual.shared_maps):
        said.append(f"sources {len(usual.shared_maps)} to {len(found.shared_maps)}")
    for answer, least in (("lacks", 0), ("undecided", 0.01 * usual.presence.size)):
        before, after = (np.sum(result.presence == answer) for result in (usual, found))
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
    usual = fit_all(prepared)
    for path, name, place in constants():
        if options.names and name not in options.names:
            continue
        for factor in (0.5, 2):
            found = with_value(path, place, value := scaled(place.value, factor), prepared)
            each = {study: changes(usual[study], found[study]) for study in prepared}
            said = "; ".join(f"{study}: {', '.join(words)}" for study, words in each.items() if words)
            print(f"{path.stem}.{name} {place.value:g} to {value:g} | {said or 'no change'}", flush=True)


if __name__ == "__main__":
    main()
