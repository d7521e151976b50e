"""The studies that are timed. Each is written once and kept."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.real.cohorts import read_abide
from jpji_bids.simulation import cli


def _kept(folder: Path, write: Callable[[], object]) -> Path:
    done = folder.with_name(f"{folder.name}.done")
    if not done.exists():
        shutil.rmtree(folder, ignore_errors=True)
        write()
        done.touch()
    return folder


def simulated(top: Path, options: str) -> Path:
    """By `jpji-simulate` with these options."""
    folder = top / "_".join(word.lstrip("-") for word in options.split())
    return _kept(folder, lambda: cli.run([str(folder), *options.split()]))


def simulated_parcels(top: Path, participants: int, volumes: int, parcels: int) -> Path:
    """Each network has a twentieth of the parcels on average, and there is one for every 20 parcels."""
    folder = top / f"parcels_{participants}_{volumes}_{parcels}"

    def write() -> None:
        rng = np.random.default_rng(0)
        maps = rng.gamma(4, 0.25, (parcels // 20, parcels)) * (rng.random((parcels // 20, parcels)) < 0.05)
        scans = [
            rng.standard_normal((volumes, len(maps))) @ maps + rng.standard_normal((volumes, parcels))
            for _ in range(participants)
        ]
        _write_tables(folder, scans, pd.DataFrame({"group": np.resize(["a", "b"], participants)}))

    return _kept(folder, write)


def abide(top: Path, clone: Path, participants: int) -> Path:
    """A random part of the cohort."""
    folder = top / f"abide_{participants}"

    def write() -> None:
        scans, people = read_abide(clone)
        chosen = people.dropna().sample(participants, random_state=0).sort_index()
        _write_tables(folder, [scans[row] for row in chosen.index], chosen)

    return _kept(folder, write)


def _write_tables(folder: Path, scans: list[np.ndarray], people: pd.DataFrame) -> None:
    names = [f"sub-{number:03d}" for number in range(1, len(scans) + 1)]
    for name, scan in zip(names, scans, strict=True):
        path = folder / name / "func" / f"{name}_task-rest_seg-Atlas_timeseries.tsv"
        path.parent.mkdir(parents=True)
        pd.DataFrame(scan).add_prefix("parcel").to_csv(path, sep="\t", index=False, float_format="%.6g")
        path.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2.0}))
    people.set_axis(names).to_csv(folder / "participants.tsv", sep="\t", index_label="participant_id")
