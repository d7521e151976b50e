"""python -m benchmarks.report FOLDER: the report's size, and the time until its viewer shows a map.

The page of a large study is made from the results of a small one, whose people are repeated under new
names. It needs Chromium or Firefox with its driver on the PATH. A study in the folder is used again.
"""

import argparse
import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from docs.browser import PROGRAMS, Browser, programs_of
from jpji_bids import cli
from jpji_bids.errors import Problems
from jpji_bids.outputs.results import read_results
from jpji_bids.outputs.stored import Cohort
from jpji_bids.report.data import ReportData, read_report_data
from jpji_bids.report.findings import hypotheses_of
from jpji_bids.report.group_page import SCRIPTS, page_content
from jpji_bids.report.pages import render
from jpji_bids.report.tables import tables_of
from jpji_bids.settings import Settings
from jpji_bids.simulation import cli as simulator
from jpji_bids.workflows.cohort import form_cohort, select_stored

REPEATS = 5
ENTRY = "return performance.getEntriesByType(arguments[0])[0].toJSON()"
ANALYSED = 20  # participants


def analysed(folder: Path, sources: int, voxel_size: float) -> ReportData:
    study, output = folder / "study", folder / "output"
    design = f"--participants {ANALYSED} --joint {sources - 2} --voxel-size {voxel_size} --snr-db 6 --shift 1"
    if not study.exists():
        assert simulator.main([str(study), *design.split(), "--volumes", str(2 * sources + 50)]) == 0
    options = f"--group-column group --n-permutations 200 --n-components {sources + 1} --smoothing-fwhm 0"
    for level in () if list(output.glob("group/*_report.html")) else ("participant", "group"):
        assert cli.main([str(study), str(output), level, *options.split(), "--n-sources", str(sources)]) == 0
    settings = Settings(study, output, "group")
    cohort = form_cohort(select_stored(settings, Problems()), settings, Problems())
    return read_report_data(cohort, read_results(cohort))


def enlarged(analysis: ReportData, copies: int) -> ReportData:
    """The strengths are jittered, since repeats would make the page's pictures smaller."""

    def repeated(table: pd.DataFrame) -> pd.DataFrame:
        names = table.columns.intersection(["dataset", "participant_id"])
        parts = (table.assign(**{name: table[name] + f"x{n}" for name in names}) for n in range(copies))
        return pd.concat(parts, ignore_index=True)

    kinds = "datasets", "subgroups", "strength", "membership"
    results = replace(analysis.results, **{kind: repeated(getattr(analysis.results, kind)) for kind in kinds})
    results.strength["strength"] *= np.random.default_rng(0).uniform(0.7, 1, len(results.strength))
    old = analysis.cohort
    datasets = [
        replace(one, entities=one.entities | {"sub": f"{one.entities['sub']}x{n}"})
        for n in range(copies)
        for one in old.datasets
    ]
    cohort = Cohort(datasets, [*old.orders] * copies, old.space, [*old.coverage] * copies, old.output_dir)
    groups = {f"{name}x{n}": own for name, own in analysis.statistics.groups.items() for n in range(copies)}
    return replace(
        analysis, cohort=cohort, results=results, statistics=replace(analysis.statistics, groups=groups)
    )


def seconds_to_open(report: Path, name: str) -> list[tuple[float, float]]:
    """By the page's own clock: until the map is drawn, and until all of the page is read."""
    times = []
    with Browser(name) as browser:
        for _ in range(REPEATS):
            browser.driver.get("about:blank")
            browser.open(report)
            browser.until(lambda: browser.run("return performance.getEntriesByType('mark').length"))
            shown, page = (browser.run(ENTRY, kind) for kind in ("mark", "navigation"))
            times.append((shown["startTime"] / 1000, page["domComplete"] / 1000))
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--participants", type=int, default=1000)
    parser.add_argument("--sources", type=int, default=100)
    parser.add_argument("--voxel-size", type=float, default=5)
    asked = parser.parse_args()
    analysis = enlarged(
        analysed(asked.folder, asked.sources, asked.voxel_size), asked.participants // ANALYSED
    )
    report, hypotheses = asked.folder / "large.html", hypotheses_of(analysis)
    content = page_content(analysis, hypotheses, tables_of(analysis, hypotheses, None), [])
    report.write_text(render("group.html", SCRIPTS, **content), encoding="utf-8")
    size = report.stat().st_size / 1e6
    print(f"{len(analysis.datasets)} people and {len(analysis.shown)} sources: {size:.1f} MB")
    for name in filter(programs_of, PROGRAMS):
        shown, read = zip(*seconds_to_open(report, name), strict=True)
        print(
            f"{name}: a map after {statistics.median(shown):.1f} s (at most {max(shown):.1f} s in {REPEATS} "
            f"tries), and the whole page after {statistics.median(read):.1f} s"
        )


if __name__ == "__main__":
    main()
