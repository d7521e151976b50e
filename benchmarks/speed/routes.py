"""The main routes at their real size, and how time grows with the input."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.speed import inputs, scripts
from benchmarks.speed.measuring import Cost, command_line, measure, measure_command, ratio
from jpji_bids import JpJIICA
from jpji_bids.simulation import Design, simulate

HEADER = ("Work", "Ours", "Compared with", "Ratio")
Rows = Iterator[tuple[object, ...]]

STUDY = "--participants 20 --volumes 105 --repetition-time 3 --joint 12 --individual 2 --shift 1"
STUDY += " --partial control patient patient all=0.3 --voxel-size 2"
TINY = "--participants 1 --partial --volumes 60 --voxel-size 10"


def _both_levels(study: Path, output: Path, *options: str) -> tuple[Cost, Cost]:
    shutil.rmtree(output, ignore_errors=True)
    participant = measure_command(study, output, "participant", *options)
    return participant, measure_command(study, output, "group", *options)


def _one_run(top: Path, study: Path) -> Cost:
    """The first participant, without start-up."""
    shutil.rmtree(top / "output", ignore_errors=True)
    label = min(study.glob("sub-*")).name
    work = partial(command_line, study, top / "output/timed", "participant", "--participant-label", label)
    warm_up = partial(command_line, inputs.simulated(top, TINY), top / "output/warm-up", "participant")
    return measure(work, warm_up)


def _size(folder: Path) -> str:
    sizes = [path.stat().st_size for path in folder.rglob("*") if path.is_file()]
    return f"{sum(sizes) / 1e6:,.0f} MB in {len(sizes):,} files"


def abide(top: Path, clone: Path) -> Rows:
    study, terms = inputs.abide(top, clone, 300), ("diagnosis", "age", "sex")
    model = ("--model", "diagnosis + age + sex + site + motion", "--test", *terms)
    participant, group = _both_levels(study, top / "output", *model)
    work = "Both levels on 300 people of ABIDE, with three hypotheses and 5,000 permutations"
    ours = f"{participant}, then {group}"
    for permutations in (5000, 500):
        script = measure(partial(scripts.bare_script, study, 50, terms, permutations))
        baseline = f"The bare script at order 50, with {permutations:,} permutations: {script}"
        yield work, ours, baseline, ratio(participant + group, script)
        work = ours = ""
    yield "Its output", _size(top / "output"), f"The input: {_size(study)}", ""


def both_levels(top: Path) -> Rows:
    study = inputs.simulated(top, STUDY)
    participant, group = _both_levels(study, top / "output", "--group-column", "group")
    peer = measure(partial(scripts.canica_and_dual_regression, study))
    work = "Both levels on 20 runs of 105 volumes at 2 mm, with a contrast"
    baseline = f"CanICA and dual regression: {peer.seconds:.0f} s"
    yield work, f"{participant}, then {group}", baseline, ratio(participant + group, peer)


def participant_level(top: Path) -> Rows:
    for work, study in (
        ("One run of 105 volumes at 2 mm", inputs.simulated(top, STUDY)),
        ("One run of 2,000 volumes in 400 parcels", inputs.simulated_parcels(top, 1, 2000, 400)),
    ):
        ours = _one_run(top, study)
        warm_up = partial(scripts.clean_and_reduce, inputs.simulated(top, TINY))
        peer = measure(partial(scripts.clean_and_reduce, study), warm_up)
        yield work, ours, f"nilearn's cleaning and a PCA: {peer}", ratio(ours, peer)


def scaling(top: Path) -> Rows:
    run = "--participants 1 --repetition-time 0.8 --joint 0 --partial --individual 20 --voxel-size 3"
    short, long = (_one_run(top, inputs.simulated(top, f"{run} --volumes {count}")) for count in (200, 2000))
    yield "One run of 2,000 volumes at 3 mm", long, f"200 volumes: {short}", ratio(long, short)

    costs = []
    for count in (20, 200):
        halves = [range(0, count, 2), range(1, count, 2)]
        study = simulate(Design(datasets=count, joint=7, partial=3 * halves, individual=0, volumes=40))
        costs.append(measure(partial(JpJIICA().fit, study.datasets, mask=study.mask)))
    few, many = costs
    yield "`JpJIICA` on 200 datasets of 10 sources at 5 mm", many, f"20 datasets: {few}", ratio(many, few)
