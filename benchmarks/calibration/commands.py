"""Studies with nothing to find that go through the command line."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.calibration.nulls import Found
from benchmarks.calibration.study import ALPHA, PERMUTATIONS
from benchmarks.speed.measuring import command_line
from jpji_bids import load
from jpji_bids.parser import parse_settings
from jpji_bids.simulation import cli as simulator

STUDY = "--participants 12 --partial 1-6 --voxel-size 12 --volumes 130 --shift 2"
EVENTS = pd.DataFrame({"onset": [0, 84, 168], "duration": 84, "trial_type": ["long", "short", "long"]})


def _findings(output: Path) -> dict[str, list[str]]:
    """By comparison, its significant tests."""
    return {
        comparison: list(rows["test"][rows["p_corrected"] <= ALPHA])
        for comparison, rows in load(output).tests.groupby("comparison")
    }


def unequal_conditions(rng: np.random.Generator) -> Iterator[Found]:
    """Without end. No source follows the events."""
    while True:
        seed = ["--random-seed", str(rng.integers(2**31))]
        with TemporaryDirectory() as folder:
            study, output = Path(folder, "study"), Path(folder, "output")
            simulator.run([str(study), *STUDY.split(), *seed])
            EVENTS.to_csv(study / "task-rest_events.tsv", sep="\t", index=False)
            options = ["--unit", "condition", "--nprocs", 1, "--n-permutations", PERMUTATIONS, *seed]
            for level in ("participant", "group"):
                command_line(study, output, level, *options)
            yield [("conditions of 84 and 42 volumes", _findings(output)["long vs short"])]


def shuffled_column(
    command: Sequence[str], column: str, within: str | None, rng: np.random.Generator
) -> Iterator[Found]:
    """Without end, on a copy of the analysis. Both columns are of participants.tsv."""
    settings = parse_settings(command)
    raw = settings.raw_dir or settings.bids_dir
    people = pd.read_csv(raw / "participants.tsv", sep="\t", dtype=str)
    strata = people[column].groupby(people[within] if within else np.zeros(len(people)), dropna=False)
    with TemporaryDirectory() as folder:
        output, shuffled = shutil.copytree(settings.output_dir, Path(folder, "output")), Path(folder, "raw")
        shuffled.mkdir()
        for path in raw.iterdir():
            if path.name != "participants.tsv":
                (shuffled / path.name).symlink_to(path.absolute())
        while True:
            table = people.assign(**{column: strata.transform(rng.permutation)})
            table.to_csv(shuffled / "participants.tsv", sep="\t", index=False, na_rep="n/a")
            command_line(command[0], output, *command[2:], "--raw-dir", shuffled)
            yield _findings(output).items()
            shutil.rmtree(output / "derivatives", ignore_errors=True)  # the results that were replaced
