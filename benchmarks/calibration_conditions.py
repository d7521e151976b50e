"""The family-wise error between conditions of unequal length, through both levels of the app.

    python -m benchmarks.calibration_conditions [--studies 200]

No source follows the events. One condition has 84 volumes and the other 42.
"""

import argparse
import logging
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.calibration import print_rate
from benchmarks.calibration_study import ALPHA, PERMUTATIONS
from jpji_bids.cli import main
from jpji_bids.simulation import Design
from jpji_bids.simulation.layout import write_study

DESIGN = Design(datasets=12, partial=[range(6)], voxel_size=12, volumes=130, snr_db=-3, shift=2)
EVENTS = pd.DataFrame({"onset": [0, 84, 168], "duration": 84, "trial_type": ["long", "short", "long"]})


def has_finding(folder: Path, seed: int) -> bool:
    study, output = folder / "study", folder / "output"
    write_study(study, DESIGN, ["all"] * DESIGN.datasets, seed=seed)
    EVENTS.to_csv(study / "task-rest_events.tsv", sep="\t", index=False)
    options = f"--unit condition --nprocs 1 --n-permutations {PERMUTATIONS} --random-seed {seed}".split()
    for level in ("participant", "group"):
        if main([str(study), str(output), level, *options]):
            raise SystemExit(f"The {level} level failed with the seed {seed}.")
    tests = pd.read_csv(next(output.glob("group/*longVsShort_summary.tsv")), sep="\t")
    return bool(tests["p_corrected"].min() <= ALPHA)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", type=int, default=200)
    studies, errors = parser.parse_args().studies, 0
    logging.disable(logging.WARNING)
    for seed in range(studies):
        with TemporaryDirectory() as scratch:
            errors += has_finding(Path(scratch), seed)
    print_rate("conditions of 84 and 42 volumes", errors, studies)
