"""python -m benchmarks.report FOLDER: the report's size, and the time until its viewer shows a map.

It needs Chromium on the PATH. A study that is already in the folder is used again.
"""

import argparse
import shutil
import statistics
import time
from pathlib import Path

import pandas as pd
from playwright.sync_api import sync_playwright

from jpji_bids import cli
from jpji_bids.simulation import cli as simulator

REPEATS = 5


def analysed(folder: Path, participants: int, sources: int, voxel_size: float) -> Path:
    study, output = folder / "study", folder / "output"
    design = (
        f"--participants {participants} --joint {sources - 2} --voxel-size {voxel_size} --snr-db 6 --shift 1"
    )
    if not study.exists():
        assert simulator.main([str(study), *design.split()]) == 0
    options = f"--group-column group --n-permutations 200 --n-components {sources + 1} --smoothing-fwhm 0"
    for level in ("participant", "group"):
        assert cli.main([str(study), str(output), level, *options.split()]) == 0
    return output / "group"


def seconds_to_open(report: Path) -> list[float]:
    times = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        for _ in range(REPEATS):
            page = browser.new_page(offline=True)  # each has a cache of its own
            start = time.perf_counter()
            page.goto(report.absolute().as_uri())
            page.wait_for_selector("#viewer[data-showing]")
            times.append(time.perf_counter() - start)
            page.close()
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--participants", type=int, default=200)
    parser.add_argument("--sources", type=int, default=50)
    parser.add_argument("--voxel-size", type=float, default=5)
    group = analysed(**vars(parser.parse_args()))
    report = next(group.glob("*_report.html"))
    sources, times = pd.read_csv(next(group.glob("*_sources.tsv")), sep="\t"), seconds_to_open(report)
    print(f"{len(sources)} sources: {report.stat().st_size / 1e6:.1f} MB", end=", ")
    print(f"open in {statistics.median(times):.1f} s (at most {max(times):.1f} s in {REPEATS} tries)")


if __name__ == "__main__":
    main()
