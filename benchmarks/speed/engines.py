"""The engine against its peers. All start from the same whitened datasets, and get one core."""

import time
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.measuring import Cost, in_fresh_process, peak_megabytes
from jpji_bids.decomposition.decompose import decompose
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components, standardise
from jpji_bids.parallel.pool import LocalPool


class Job(NamedTuple):
    method: str
    datasets: int
    components: int
    voxels: int


# The ratio is the first job's time over the second's.
ROWS = {
    "iva-g": (Job("iva-g", 40, 10, 20_000), Job("jpji", 40, 10, 20_000), "at least 20"),
    "paper-156": (Job("jpji-paper", 156, 10, 60_000), Job("jpji", 156, 10, 60_000), "at least 10"),
    "paper-48": (Job("jpji-paper", 40, 48, 60_000), Job("jpji", 40, 48, 60_000), "at least 10"),
    "scaling": (Job("jpji", 400, 10, 60_000), Job("jpji", 40, 10, 60_000), "at most 11"),
    "scaling-3000": (Job("jpji", 3000, 10, 20_000), Job("jpji", 300, 10, 20_000), "at most 11"),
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


def run(job: Job) -> tuple[Cost, str]:
    """The processor time, and what was found. Peak memory includes the data."""
    if job.method == "iva-g":
        from independent_vector_analysis import iva_g
    datasets = study(*job[1:])
    with threadpool_limits(1):
        decompose(LocalPool(study(4, 10, 2000), [10] * 4), "jpji", 0)  # sets late imports aside
        pool, start = LocalPool(datasets, [job.components] * job.datasets), time.process_time()
        if job.method == "iva-g":
            stacked = np.stack([own.maps for own in datasets], axis=-1, dtype=float)
            found = f"{len(iva_g(stacked, whiten=False)[1])} iterations"
        else:
            found = f"{len(decompose(pool, job.method, 0).shared_maps)} shared sources"
        return Cost(time.process_time() - start, peak_megabytes()), found


def compare(name: str, _folder: object) -> None:
    *jobs, target = ROWS[name]
    seconds = []
    for job in jobs:
        cost, found = in_fresh_process(run, job)
        seconds.append(cost.seconds)
        print(f"{name}: {job.method} on {' x '.join(map(str, job[1:]))}: {cost}; {found}", flush=True)
    print(f"  ratio {seconds[0] / seconds[1]:.1f} (target: {target})")
