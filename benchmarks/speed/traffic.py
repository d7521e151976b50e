"""What the default engine would send between machines, and how its work divides."""

import pickle
import time
from collections import Counter

from threadpoolctl import threadpool_limits

from benchmarks.speed.engines import study
from jpji_bids.decomposition.decompose import decompose
from jpji_bids.parallel.pool import LocalPool

COMPONENTS, VOXELS = 20, 60_000


def megabytes(*things: object) -> float:
    return len(pickle.dumps(things)) / 2**20


class CountingPool(LocalPool):
    """On Dask, the shared arguments go once to each worker, and each worker returns one float64 sum."""

    def __init__(self, datasets: list) -> None:
        super().__init__(datasets, [COMPONENTS] * len(datasets))
        self.counts = Counter()

    def map(self, function, *each, **shared):
        results = self.counted(super().map, function, each, shared)
        self.counts["MB for all datasets"] += megabytes(results)
        return results

    def sum(self, function, *each, **shared):
        result = self.counted(super().sum, function, each, shared)
        self.counts["MB for each worker"] += 8 * result.size / 2**20
        return result

    def counted(self, call, function, each, shared):
        start = time.process_time()
        result = call(function, *each, **shared)
        self.counts["s on workers"] += time.process_time() - start
        self.counts["rounds"] += 1
        self.counts["MB for each worker"] += megabytes(shared)
        self.counts["MB for all datasets"] += megabytes(each)
        return result


def traffic(_folder: object) -> None:
    for datasets in (100, 400):
        pool = CountingPool(study(datasets, COMPONENTS, VOXELS))
        with threadpool_limits(1):
            start = time.process_time()
            decompose(pool, "jpji", 0)
            pool.counts["s in all"] = time.process_time() - start
        print(
            f"traffic: {datasets} datasets:", "; ".join(f"{n:.1f} {what}" for what, n in pool.counts.items())
        )
