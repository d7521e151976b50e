"""python -m benchmarks.cohort: the group level with a contrast on Dask, and each process's time and memory.

For Linux. It checks that the joint sources are found, and that just the groups' own differ in who holds them.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

from benchmarks.speed.inputs import kept, write_reduced

# It waits at its end, so that its memory can still be read.
APP = "import sys; from jpji_bids.cli import main; code = main(); sys.exit(code or sys.stdin.read() or 0)"
STEPS = {  # by the words in the log with which each ends
    "Decomposing": "checking",
    "Writing the maps": "decomposing",
    "The maps to test": "writing and labelling",
    "Writing the report": "testing",
    "The group level is done": "report and pages",
}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SOURCES = {"few": (3, 1, 1), "many": (13, 3, 4)}  # joint, of each group, of each participant


def status(process: subprocess.Popen) -> tuple[float, float]:
    """Processor seconds, and the peak of its memory in MB, so far."""
    top = Path(f"/proc/{process.pid}")
    ticks = sum(map(int, (top / "stat").read_text().rpartition(")")[2].split()[11:13]))
    words = (top / "status").read_text().partition("VmHWM:")[2].split()
    return ticks / os.sysconf("SC_CLK_TCK"), int(words[0]) / 1024 if words else 0


def run_group(study: Path, cluster: dict[str, subprocess.Popen], options: list[str]) -> None:
    """Prints, for each step, each process's processor seconds in it, and the peak of its memory so far."""
    command = [sys.executable, "-c", APP, study / "bids", study / "output", "group", *options]
    app = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    processes, steps, rows = {"first machine": app} | cluster, dict(STEPS), {}
    before = dict.fromkeys(processes, 0.0)
    for line in app.stderr:
        print(line, end="", file=sys.stderr)
        if ending := next((words for words in steps if words in line), None):
            now = {name: status(process) for name, process in processes.items()}
            rows[steps.pop(ending)] = {
                name: f"{seconds - before[name]:.0f} s, {peak:.0f} MB"
                for name, (seconds, peak) in now.items()
            }
            before = {name: seconds for name, (seconds, _) in now.items()}
        if not steps:
            break
    print(app.communicate()[1], pd.DataFrame(rows).T.to_string(), sep="\n", flush=True)
    assert app.returncode == 0


def on_dask(study: Path, workers: int, options: list[str]) -> None:
    """On fresh processes, so that their peaks are this run's."""
    address = study / "scheduler.json"
    address.unlink(missing_ok=True)
    commands = {"scheduler": ["scheduler", "--port", "0"]}
    commands |= {f"worker {n + 1}": ["worker", "--nthreads", "1", "--no-nanny"] for n in range(workers)}
    cluster = {
        name: subprocess.Popen(
            [sys.executable, "-m", "dask", *words, "--scheduler-file", address, *LOOPBACK],
            stderr=subprocess.DEVNULL,
        )
        for name, words in commands.items()
    }
    try:
        while not address.exists() and cluster["scheduler"].poll() is None:
            time.sleep(0.1)
        run_group(study, cluster, [*options, "--scheduler", str(address), "--nprocs", "1"])
    finally:
        for process in cluster.values():
            process.kill()
            process.wait()


def check(study: Path, joint: int, each_group: int) -> None:
    sources, tests = (
        pd.read_csv(next(study.glob(f"output/group/*jpji_{kind}.tsv")), sep="\t")
        for kind in ("sources", "tests")
    )
    differing = tests.query("test == 'membership' and p_corrected <= 0.05 and abs(effect) > 0.9")
    print(f"{len(sources)} shared sources, of which {len(differing)} are held by one group.")
    assert (sources["type"] == "joint").sum() == joint and len(differing) == 2 * each_group


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--datasets", type=int, default=10_000, help="one for each participant")
    parser.add_argument(
        "--voxel-size", type=float, default=12, help="12 gives 1,100 voxels, 3.15 gives 60,000"
    )
    parser.add_argument("--sources", choices=SOURCES, default="few", help="5 or 20 in a dataset")
    parser.add_argument("--permutations", default="199", help="of the contrast")
    parser.add_argument("--workers", type=int, default=2, help="of one thread each")
    parser.add_argument("--folder", type=Path, default=Path("build/cohort"), help="keeps the studies")
    asked = parser.parse_args()
    counts = SOURCES[asked.sources]
    study = asked.folder.absolute() / f"{asked.datasets}-{asked.sources}-{asked.voxel_size * 100:.0f}"
    kept(
        study, lambda folder: write_reduced(folder, asked.datasets, asked.voxel_size, counts, scattered=True)
    )
    shutil.rmtree(study / "output" / "group", ignore_errors=True)
    on_dask(study, asked.workers, ["--group-column", "group", "--n-permutations", asked.permutations])
    check(study, *counts[:2])


if __name__ == "__main__":
    main()
