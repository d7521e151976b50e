"""How well the default engine recovers planted sources of many shapes, and who holds them.

    python -m benchmarks.engine_accuracy [CASE ...] [--runs 10] [--first-seed 0]

jSIR     the paper's measure of the maps in dB, beside the best that each dataset's subspace allows
members  the share of planted maps that are found with exactly their set of datasets
exact    the share of runs in which all are, and nothing else is shared
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, shift

from jpji_bids import JpJIICA
from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.simulation import Study, score
from jpji_bids.simulation.scores import holders, jsir

GRID = (24, 26, 22)
CELLS = np.indices(GRID).reshape(3, -1).T
Shape = Callable[[np.random.Generator], np.ndarray]


def blob(rng: np.random.Generator, low: float = 1.2, high: float = 2.0) -> np.ndarray:
    centre = rng.uniform(2, np.array(GRID) - 3)
    return np.exp(-0.5 * np.sum(((CELLS - centre) / rng.uniform(low, high, 3)) ** 2, axis=1))


def broad(rng: np.random.Generator) -> np.ndarray:
    return blob(rng, 2.5, 4.5)


def network(rng: np.random.Generator) -> np.ndarray:
    return np.sum([rng.uniform(0.5, 1) * blob(rng, 1.5, 3.0) for _ in range(4)], axis=0)


def two_signed(rng: np.random.Generator) -> np.ndarray:
    return np.sum([sign * blob(rng, 1.8, 3.2) for sign in (1, -1, 1, -1)], axis=0)


def field(rng: np.random.Generator) -> np.ndarray:
    """Smooth, spread over the whole grid, and only a little heavier in the tails than a Gaussian."""
    gaussian = standardise(gaussian_filter(rng.standard_normal(GRID), 1.5, mode="wrap").ravel())
    return np.sign(gaussian) * np.abs(gaussian) ** 1.5


def laplace(rng: np.random.Generator) -> np.ndarray:
    return rng.laplace(size=len(CELLS))


def uniform(rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(size=len(CELLS))


@dataclass(frozen=True)
class Case:
    shape: Shape = blob
    datasets: int = 20
    shared: Sequence[int] = (20, 20, 19, 12, 8, 5, 2)  # how many datasets hold each source
    individual: int = 1
    snr_db: tuple[float, float] = (3, 3)  # each dataset's is drawn from this range
    jitter: float = 0.0  # s.d. of each map's shift, in voxels
    overlap: float = 0.3  # the largest correlation between two different sources
    runs: int = 1  # datasets of one person, who has `individual` sources in all of them
    order_factor: int = 1


CASES = {
    "blobs": Case(),
    "broad": Case(broad, overlap=0.5),
    "broad-clean": Case(broad, overlap=0.5, snr_db=(120, 120)),
    "networks": Case(network, overlap=0.45),
    "networks-lifelike": Case(network, overlap=0.4, snr_db=(-3, -3), jitter=0.7),
    "two-signed": Case(two_signed, overlap=0.45),
    "two-signed-clean": Case(two_signed, overlap=0.45, snr_db=(120, 120)),
    "fields": Case(field),
    "laplace": Case(laplace),
    "uniform": Case(uniform),
    "uneven-noise": Case(snr_db=(-6, 10)),
    "twice-the-order": Case(network, overlap=0.4, snr_db=(0, 0), order_factor=2),
    "many-partial": Case(datasets=30, shared=[30, *[6] * 20]),
    "several-runs": Case(datasets=48, shared=[48, 48, 48, 24], individual=2, runs=3, jitter=0.3),
    "two-datasets": Case(network, datasets=2, shared=[2, 2, 2], individual=2),
    "three-datasets": Case(network, datasets=3, shared=[3, 3, 2], individual=2),
    "nothing-shared": Case(network, shared=[], individual=3, overlap=0.45, snr_db=(0, 0), order_factor=2),
}


def distinct_maps(case: Case, count: int, rng: np.random.Generator) -> np.ndarray:
    maps = np.empty((0, len(CELLS)))
    while len(maps) < count:
        new = standardise(case.shape(rng))
        if np.all(np.abs(maps @ new) < case.overlap * len(new)):
            maps = np.vstack([maps, new])
    return maps


def draw_study(case: Case, seed: int) -> Study:
    """The noise is smooth, as after preprocessing."""
    rng = np.random.default_rng(seed)
    members = [rng.choice(case.datasets, size, replace=False) for size in case.shared]
    members += case.individual * list(np.arange(case.datasets).reshape(-1, case.runs))
    ids = [np.flatnonzero([k in held for held in members]) for k in range(case.datasets)]
    sources = distinct_maps(case, len(members), rng)
    study = Study([], [], [], ids, np.ones(GRID, bool), np.eye(4))
    for held in ids:
        moved = [shift(sources[s].reshape(GRID), rng.normal(0, case.jitter, 3), order=1) for s in held]
        study.components.append(standardise(np.reshape(moved, (len(held), -1))))
        study.mixing.append(rng.standard_normal((80, len(held))) * rng.uniform(0.7, 1.3, len(held)))
        signal = study.mixing[-1] @ study.components[-1]
        noise = gaussian_filter(rng.standard_normal((80, *GRID), np.float32), (0, 0.8, 0.8, 0.8), mode="wrap")
        noise *= signal.std() / noise.std() * 10 ** (-rng.uniform(*case.snr_db) / 20)
        study.datasets.append((signal + noise.reshape(80, -1)).astype(np.float32))
    return study


def _accuracy(case: Case, seed: int) -> tuple[float, float, float, bool]:
    study = draw_study(case, seed)
    orders = [case.order_factor * len(ids) for ids in study.source_ids]
    model = JpJIICA(orders).fit(study.datasets, mask=study.mask)
    scores = score(study, model.components_, model.source_ids_)
    best = [
        jsir(np.linalg.norm(truth @ principal_components(data, order).maps.T / len(CELLS), axis=1)).mean()
        for truth, data, order in zip(study.components, study.datasets, orders, strict=True)
    ]
    shared = sum(len(members) > 1 for members in holders(study.source_ids).values())
    exact = scores.members == 1 and shared == len(model.shared_maps_)
    return scores.jsir, float(np.mean(best)), scores.members, exact


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CASE", default=list(CASES))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.names:
        rows = [_accuracy(CASES[name], options.first_seed + run) for run in range(options.runs)]
        found, best, members, exact = np.mean(rows, axis=0)
        print(
            f"{name:18} jSIR {found:4.1f} of {best:4.1f}  members {members:.3f}  exact {exact:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
