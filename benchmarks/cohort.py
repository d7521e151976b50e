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

from benchmarks.speed.inputs import simulated
from benchmarks.speed.measuring import command_line, in_fresh_process, print_table
from jpji_bids import load

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def _usage(process: int) -> str:
    """Its processor time and the peak of its memory so far."""
    top = Path(f"/proc/{process}")
    ticks = sum(map(int, (top / "stat").read_text().rpartition(")")[2].split()[11:13]))
    kilobytes = int((top / "status").read_text().partition("VmHWM:")[2].split()[0])
    return f"{ticks / os.sysconf('SC_CLK_TCK'):.0f} s, {kilobytes / 1024:,.0f} MB"


def _group_level_on_dask(study: Path, output: Path, workers: int, *options: object) -> None:
    address = output.with_name("scheduler.json")
    address.unlink(missing_ok=True)
    commands = {"The scheduler": ["scheduler", "--port", "0"]}
    commands |= {f"Worker {n + 1}": ["worker", "--nthreads", "1", "--no-nanny"] for n in range(workers)}
    cluster = {
        name: subprocess.Popen(
            [sys.executable, "-m", "dask", *words, "--scheduler-file", address, *LOOPBACK],
            stderr=subprocess.DEVNULL,
        )
        for name, words in commands.items()
    }
    try:
        while not address.exists() and cluster["The scheduler"].poll() is None:
            time.sleep(0.1)
        command_line(study, output, "group", *options, "--scheduler", address, "--nprocs", 1)
        processes = [os.getpid(), *(process.pid for process in cluster.values())]
        print_table(["The machine that starts the app", *cluster], [list(map(_usage, processes))])
    finally:
        for process in cluster.values():
            process.kill()
            process.wait()


def _prepare(top: Path, design: str, output: Path) -> Path:
    shutil.rmtree(output, ignore_errors=True)
    study = simulated(top, design)
    command_line(study, output, "participant")
    return study


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--datasets", type=int, default=200, help="one for each participant")
    parser.add_argument("--voxel-size", default="5", help="12 gives 1,100 voxels, 3.15 gives 60,000")
    parser.add_argument("--joint", type=int, default=10, help="sources, beside one for each of two groups")
    parser.add_argument("--permutations", default="5000", help="of the contrast")
    parser.add_argument("--workers", type=int, default=2, help="of one thread each")
    parser.add_argument("--folder", type=Path, default=Path("build/cohort"), help="keeps the studies")
    options = parser.parse_args()
    top = options.folder.absolute()
    design = f"--participants {options.datasets} --voxel-size {options.voxel_size} --joint {options.joint}"
    # In another process, so that this one's time and memory are the group level's.
    study = in_fresh_process(_prepare, top, f"{design} --individual 0 --volumes 80", top / "output")
    contrast = ("--group-column", "group", "--n-permutations", options.permutations)
    _group_level_on_dask(study, top / "output", options.workers, *contrast)

    analysis = load(top / "output")
    differing = analysis.tests.query("test == 'membership' and p_corrected <= 0.05 and abs(effect) > 0.9")
    print(f"{len(analysis.sources)} shared sources, of which {len(differing)} are held by one group.")
    assert (analysis.sources["type"] == "joint").sum() == options.joint and len(differing) == 2


if __name__ == "__main__":
    main()
