"""Each feature by the command line and from Python, beside a baseline."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.speed import inputs, scripts
from benchmarks.speed.measuring import Cost, measure, measure_command, ratio

HEADER = ("Feature", "Command line", "Python", "Baseline", "Ratio")


class Size(NamedTuple):
    participants: int
    volumes: int
    sources: int
    voxel_size: float
    parcels: int

    def __str__(self) -> str:
        return (
            f"{self.participants} people with {self.volumes} volumes and {self.sources} shared sources, "
            f"at {self.voxel_size:g} mm or on fsaverage5; or {self.parcels} parcels"
        )


SIZES = {"small": Size(6, 60, 5, 8, 100), "large": Size(20, 150, 10, 5, 400)}


class Routes(NamedTuple):
    command_line: Cost | None
    python: Cost


Result = tuple[Routes, str, Cost]  # ours, and the baseline with its name


@dataclass
class Bench:
    """The studies of one size. Every run tests the difference between the groups, with default options."""

    top: Path
    size: Size

    def study(self, options: str = "", runs: int = 1) -> Path:
        size = self.size
        design = f"--participants {size.participants} --volumes {max(size.volumes // runs, 50)} --runs {runs}"
        design += f" --joint {size.sources - 2} --individual 0 --voxel-size {size.voxel_size:g}"
        return inputs.simulated(self.top, f"{design} --shift 1 {options}")

    def output(self, route: str, name: str = "output") -> Path:
        return self.top / name / route

    def run(self, study: Path, levels: tuple[str, ...], **options: object) -> Routes:
        options = {"group_column": "group"} | options
        words = []
        for name, value in options.items():
            words += [f"--{name}"] if value is True else [f"--{name}", value]
        costs = [measure_command(study, self.output("command"), level, *words) for level in levels]
        call = partial(scripts.call_analyse, study, self.output("python"), **options)
        return Routes(sum(costs, Cost(0, 0)), measure(call))

    def afresh(self, study: Path, **options: object) -> Routes:
        shutil.rmtree(self.top / "output", ignore_errors=True)
        return self.run(study, ("participant", "group"), **options)

    @cached_property
    def plain(self) -> Routes:
        """Both levels on volumes. Their output is kept as the finished analysis."""
        costs = self.afresh(self.study())
        shutil.rmtree(self.top / "finished", ignore_errors=True)
        (self.top / "output").rename(self.top / "finished")
        return costs

    def finished(self) -> Path:
        self.plain  # noqa: B018 (it runs on first use)
        return self.output("command", "finished")

    def again(self, **options: object) -> Routes:
        """The group level on the finished analysis, whose decomposition is reused."""
        finished = self.finished().parent
        shutil.rmtree(self.top / "output", ignore_errors=True)
        shutil.copytree(finished, self.top / "output", symlinks=True)
        return self.run(self.study(), ("group",), **options)

    @cached_property
    def plain_again(self) -> Routes:
        return self.again()


def _volumes(bench: Bench) -> Result:
    return bench.plain, "The bare script", measure(partial(scripts.bare_script, bench.study()))


def _beside_script(bench: Bench, study: Path) -> Result:
    return bench.afresh(study), "The bare script", measure(partial(scripts.bare_script, study))


def _parcels(bench: Bench) -> Path:
    return inputs.simulated_parcels(
        bench.top, bench.size.participants, bench.size.volumes, bench.size.parcels
    )


def _templates(bench: Bench) -> Result:
    (maps,) = bench.finished().glob("group/*jpji_components.nii.gz")
    script = measure(partial(scripts.bare_script, bench.study(), templates=maps))
    return bench.afresh(bench.study(), templates=bench.finished()), "The bare script without its ICA", script


def _beside_plain(bench: Bench, study: Path, **options: object) -> Result:
    return bench.afresh(study, **options), "Our run on volumes", bench.plain.command_line


def _tasks(bench: Bench) -> Result:
    study = bench.study("--task")
    return _beside_plain(bench, study, task_contrast="active - control", raw_dir=study)


def _added(bench: Bench, **options: object) -> Result:
    return bench.again(**options), "Our group level again, without it", bench.plain_again.command_line


def _second_hypothesis(bench: Bench) -> Result:
    return bench.again(group_column="age"), "Our run on volumes", bench.plain.command_line


def _load(bench: Bench) -> Result:
    ours = measure(partial(scripts.call_load, bench.finished()))
    return Routes(None, ours), "nibabel and pandas", measure(partial(scripts.read_results, bench.finished()))


def _network_measures(bench: Bench) -> Result:
    ours = measure(partial(scripts.call_network_measures, _parcels(bench)))
    script = measure(partial(scripts.tangent_connectivity, _parcels(bench)))
    return Routes(None, ours), "Group ICA and nilearn's tangent connectivity", script


FEATURES = {
    "volumes": ("Volumes", _volumes),
    "cifti": ("CIFTI", lambda bench: _beside_script(bench, bench.study("--format cifti"))),
    "gifti": ("GIFTI", lambda bench: _beside_script(bench, bench.study("--format gifti"))),
    "parcels": ("Parcels", lambda bench: _beside_script(bench, _parcels(bench))),
    "templates": ("`--templates`", _templates),
    "unit-run": (
        "`--unit run`, two runs",
        lambda bench: _beside_plain(bench, bench.study(runs=2), unit="run"),
    ),
    "tasks": ("`--task-contrast`", _tasks),
    "second-hypothesis": ("A second hypothesis", _second_hypothesis),
    "dynamics": ("`--dynamics`", lambda bench: _added(bench, dynamics=True)),
    "figures": ("`--figures`", lambda bench: _added(bench, figures=True)),
    "tfce": ("`--inference tfce`", lambda bench: _added(bench, inference="tfce")),
    "compare-with": ("`--compare-with`", lambda bench: _added(bench, compare_with=bench.finished())),
    "load": ("`load`, with everybody's maps", _load),
    "network-measures": ("`NetworkMeasures`, on parcels", _network_measures),
}


def rows(top: Path, size: Size, names: list[str]) -> Iterator[tuple[object, ...]]:
    """The ratio is the command line's, if there is one."""
    bench = Bench(top, size)
    for name in names:
        title, feature = FEATURES[name]
        ours, baseline, cost = feature(bench)
        first = ours.command_line or ours.python
        yield title, ours.command_line or "", ours.python, f"{baseline}: {cost}", ratio(first, cost)
