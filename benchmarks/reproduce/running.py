"""Runs an experiment, keeping every result on disk so that the work resumes where it stopped."""

import hashlib
import json
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jpji_bids
from benchmarks.reproduce.experiments import Experiment, Setting
from benchmarks.reproduce.trials import Row
from jpji_bids.simulation import simulate


def fingerprint() -> str:
    """Of the code that the results depend on."""
    package, here = Path(jpji_bids.__file__).parent, Path(__file__).parent
    paths = [path for part in ("decomposition", "simulation") for path in (package / part).rglob("*.py")]
    paths += [here / f"{name}.py" for name in ("experiments", "peers", "running", "trials")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:12]


def read_records(path: Path) -> dict[tuple[str, int], Row]:
    """By setting and seed. A line that a killed job cut short is left out, and so is run again."""
    records = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue
        records[json.dumps(record["labels"]), record["seed"]] = record
    return records


def run_experiment(
    experiment: Experiment, folder: Path, runs: int, wanted: Collection[str] | None
) -> pd.DataFrame:
    """Every row of the first `runs` seeds. Only the `wanted` methods are run; the others are looked up."""
    folder.mkdir(parents=True, exist_ok=True)
    done = {method: read_records(folder / f"{method}.jsonl") for method in experiment.methods}
    code, rows = fingerprint(), []
    for setting in experiment.settings:
        print(
            f"{folder.name}: {', '.join(f'{key} {value}' for key, value in setting.labels.items())}",
            flush=True,
        )
        for seed in range(min(runs, setting.most_runs or runs)):
            key = json.dumps(setting.labels), seed
            methods = [method for method in done if seed < experiment.most_runs.get(method, runs)]
            missing = [
                name for name in methods if key not in done[name] and (wanted is None or name in wanted)
            ]
            for method, measured in run_trials(experiment, setting, seed, missing).items():
                done[method][key] = {"labels": setting.labels, "seed": seed, "code": code, "rows": measured}
                with (folder / f"{method}.jsonl").open("a") as file:
                    file.write("\n" + json.dumps(done[method][key], default=lambda value: value.item()))
            for method in (method for method in methods if key in done[method]):
                about = setting.labels | {"method": method, "seed": seed, "code": done[method][key]["code"]}
                rows += [about | row for row in done[method][key]["rows"]]
    return pd.DataFrame(rows)


def run_trials(
    experiment: Experiment, setting: Setting, seed: int, methods: list[str]
) -> dict[str, list[Row]]:
    """All methods meet the same study."""
    if not methods:
        return {}
    # One thread makes the times comparable. A method that does not converge is scored as it stands.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        # The design has a stream of its own, or a method could redraw the classes as its order of visits.
        study = simulate(setting.design(np.random.default_rng([seed, 1])), seed)
        orders = setting.orders(study)
        results = {}
        for method in methods:
            try:
                results[method] = experiment.methods[method](study, orders, seed)
            except np.linalg.LinAlgError as error:
                if not method.startswith("iva"):  # the package can meet a singular matrix in noise-free data
                    raise
                print(f"{method} is left out of run {seed}: {error}", flush=True)
        return results
