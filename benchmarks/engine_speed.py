"""The default engine's speed as ratios to its peers in the same run, with peak memory.

    python benchmarks/engine_speed.py [iva-g] [paper-156] [paper-48] [scaling] [--clock cpu]

Every method starts from the same whitened datasets, and runs in a process of its own. Peak memory is
that process's, data included. `iva-g` needs the package independent-vector-analysis.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

from jpji_bids.decomposition.decompose import decompose
from jpji_bids.decomposition.pool import pool_of
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components, standardise

CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


class Job(NamedTuple):
    method: str
    datasets: int
    components: int
    voxels: int


# The ratio is the first job's time over the second's.
ROWS = {
    "iva-g": (Job("iva-g", 40, 10, 20_000), Job("jpji", 40, 10, 20_000), "at least 10"),
    "paper-156": (Job("jpji-paper", 156, 10, 60_000), Job("jpji", 156, 10, 60_000), "at least 10"),
    "paper-48": (Job("jpji-paper", 40, 48, 60_000), Job("jpji", 40, 48, 60_000), "at least 10"),
    "scaling": (Job("jpji", 400, 10, 60_000), Job("jpji", 40, 10, 60_000), "at most 12"),
}


def sparse_maps(count: int, voxels: int, rng: np.random.Generator) -> np.ndarray:
    values = rng.gamma(2, size=(count, voxels)) * (rng.random((count, voxels)) < 0.05)
    return standardise(values).astype(np.float32)


def study(datasets: int, components: int, voxels: int) -> list[PrincipalComponents]:
    """Half of a dataset's sources are joint, three tenths its subgroup's, and the rest its own."""
    rng = np.random.default_rng(0)
    joint = sparse_maps(components // 2, voxels, rng)
    partial = [sparse_maps(3 * components // 10, voxels, rng) for _ in range(2)]
    reduced = []
    for k in range(datasets):
        own = sparse_maps(components - len(joint) - len(partial[0]), voxels, rng)
        sources = np.vstack([joint, partial[k % 2], own])
        sources += 0.5 * rng.standard_normal(sources.shape, np.float32)
        reduced.append(
            principal_components(
                rng.standard_normal((2 * components, components), np.float32) @ sources, components
            )
        )
    return reduced


def run(job: Job, clock: str, cores: int) -> tuple[float, float, str]:
    """Seconds, peak megabytes, and what was found."""
    datasets = study(*job[1:])
    if job.method == "iva-g":
        from independent_vector_analysis import iva_g

        stacked = np.stack([own.maps for own in datasets], axis=-1, dtype=float)
        start = CLOCKS[clock]()
        found = f"{len(iva_g(stacked, whiten=False)[1])} iterations"
    else:
        start = CLOCKS[clock]()
        found = f"{len(decompose(pool_of(datasets, cores), job.method, 0).shared_maps)} shared sources"
    return CLOCKS[clock]() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", default=list(ROWS))
    parser.add_argument("--clock", choices=CLOCKS, default="wall", help="cpu suits a busy machine")
    parser.add_argument("--cores", type=int, default=1, help="for jpji; give BLAS as many for the peers")
    options = parser.parse_args()
    for name in options.rows:
        *jobs, target = ROWS[name]
        seconds = []
        for job in jobs:
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                taken, megabytes, found = process.submit(run, job, options.clock, options.cores).result()
            seconds.append(taken)
            size = " x ".join(map(str, job[1:]))
            print(f"  {job.method:10} {size:18} {taken:7.1f} s {megabytes:6.0f} MB  {found}", flush=True)
        print(f"{name}: ratio {seconds[0] / seconds[1]:.1f} (target: {target})", flush=True)


if __name__ == "__main__":
    main()
