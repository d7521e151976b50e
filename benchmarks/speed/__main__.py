"""python -m benchmarks.speed [ROW ...]: run it on an idle machine. It needs 20 GB under --folder.

The row hundred-sources needs 65 GB more, and runs only if it is named.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed import contenders, engines, inputs
from benchmarks.speed.measuring import CORES, Cost, measure
from benchmarks.speed.traffic import traffic
from jpji_bids.spaces import open_image


def first_participant(top: Path, study: Path, repeats: int, *options: object) -> Cost:
    work, warm_up = (
        partial(
            contenders.quietly, bids, top / "output", "participant", "--participant-label", "01", *options
        )
        for bids in (study, inputs.simulated(top, 20, 10))
    )
    return measure(work, warm_up, repeats)


def beside_nilearn(name: str, top: Path, study: Path, repeats: int) -> None:
    own = first_participant(top, study, repeats)
    work, warm_up = (
        partial(contenders.masker_and_pca, bids) for bids in (study, inputs.simulated(top, 20, 10))
    )
    peer, decoding = (
        measure(work, warm_up, repeats),
        measure(partial(contenders.decode, study), None, repeats),
    )
    print(f"{name}: ours {own}; nilearn {peer}; gzip alone {decoding.seconds:.2f} s")
    print(f"  {peer.seconds / own.seconds:.1f} times as fast (target: 4)")
    print(f"  {own.megabytes / peer.megabytes:.2f} of its memory (target: 0.5)")


def participant(top: Path) -> None:
    beside_nilearn("participant", top, inputs.simulated(top, 20, 2), 5)


def multiband(top: Path) -> None:
    """The peer needs about 17 GB."""
    beside_nilearn("multiband", top, inputs.multiband(top, 1200, 2), 1)


def length(top: Path) -> None:
    short, long = (first_participant(top, inputs.multiband(top, volumes, 3), 3) for volumes in (200, 2000))
    print(f"length: 200 volumes {short}; 2,000 volumes {long} (target: 1,200 MB)")
    print(f"  {long.seconds / short.seconds:.1f} times as long (target: at most 12)")


def second_core(top: Path) -> None:
    one, two = (first_participant(top, inputs.simulated(top, 20, 2), 3, "--nprocs", n) for n in (1, 2))
    print(f"second-core: one core {one}; two {two}; {one.seconds / two.seconds:.1f} times as fast")


def joined(top: Path) -> None:
    own = first_participant(top, inputs.multiband(top, 1200, 2, runs=4), 1, "--mem-mb", 8000)
    print(f"joined: {own} (target: within 8,000 MB)")


def both_levels(top: Path) -> None:
    study = inputs.simulated(top, 20, 2)
    first, tested, untested = (
        measure(partial(contenders.quietly, study, top / "output", *words))
        for words in (["participant"], ["group", "--group-column", "group"], ["group"])
    )
    print(
        f"both-levels: participant {first}; group {tested}, and without the contrast {untested}", flush=True
    )
    peer = measure(partial(contenders.canica_and_dual_regression, study, CORES))
    print(f"  CanICA and dual regression {peer}, not counting its worker processes")
    print(f"  {peer.seconds / (first.seconds + tested.seconds):.1f} times as fast (target: 3)")
    print(f"  {peer.seconds / (first.seconds + untested.seconds):.1f} times as fast without the contrast")


def thousand(top: Path) -> None:
    study = inputs.kept(top / "reduced-1000", partial(inputs.write_reduced, participants=1000))
    options = ("--group-column", "group", "--mem-mb", 4000, "--nprocs", 2)
    own = measure(partial(contenders.app, study / "bids", study / "output", "group", *options))
    print(f"thousand: {own} (target: within 4,000 MB)")


def hundred_sources(top: Path) -> None:
    """Each dataset stores only 30 components, or the study would need twice the disk."""
    write = partial(inputs.write_reduced, participants=1000, counts=(94, 3, 1), order=20)
    study = inputs.kept(top / "reduced-1000x100", write)
    options = ("--group-column", "group", "--n-sources", 100, "--n-components", 20, "--mem-mb", 4000)
    own = measure(partial(contenders.app, study / "bids", study / "output", "group", *options, "--nprocs", 2))
    image = open_image(next(study.glob("output/group/*_desc-jpji_components.nii.gz")))
    found = image.space.within(next(image.stream()) != 0).read(image)
    likeness = np.abs(np.load(study / "planted.npy") @ found.T).max(axis=1) / found.shape[1]
    print(f"hundred-sources: {own} (target: within 4,000 MB)")
    print(f"  planted maps: median r {np.median(likeness):.2f}, lowest {likeness.min():.2f}")


def tfce(top: Path) -> None:
    study, output = inputs.ten_maps(top), top / "output"
    measure(partial(contenders.quietly, study, output, "participant"))
    options = ("--group-column", "group", "--n-sources", 10, "--nprocs", 1, "--inference")
    enhanced, plain = (
        measure(partial(contenders.quietly, study, output, "group", *options, kind))
        for kind in ("tfce", "voxel")
    )
    print(f"tfce: the group level with it {enhanced} (target: 300 s); without it {plain}")


def finding(top: Path) -> None:
    costs = []
    for size in (10, 1000):
        folder = inputs.kept(top / f"names-{size}", partial(inputs.write_empty_files, participants=size))
        work = partial(contenders.find_one_participant, folder)
        costs.append(measure(work, work, 21))
    print(
        f"finding: among 10, {1000 * costs[0].seconds:.0f} ms; among 1000, {1000 * costs[1].seconds:.0f} ms"
    )
    print(f"  {costs[1].seconds / costs[0].seconds:.2f} times as long (target: at most 2)")


APP_ROWS = (
    participant,
    multiband,
    length,
    second_core,
    joined,
    both_levels,
    tfce,
    thousand,
    hundred_sources,
    finding,
)
ROWS = {row.__name__.replace("_", "-"): row for row in (*APP_ROWS, traffic)}
ROWS |= {name: partial(engines.compare, name) for name in engines.ROWS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name in ROWS if name != "hundred-sources"]
    parser.add_argument("rows", nargs="*", metavar="ROW", default=usual, help=", ".join(ROWS))
    parser.add_argument("--folder", type=Path, default=Path("build/speed"), help="default: %(default)s")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no row {unknown.pop()}")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.rows:
        ROWS[name](options.folder.absolute())
        sys.stdout.flush()
