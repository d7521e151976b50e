"""The experiments: which studies are simulated, and which methods meet them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from benchmarks.reproduce import peers, trials
from jpji_bids.decomposition.order import estimate_order
from jpji_bids.simulation import Design, Study

# SimTB's 27 maps left the paper 11 for sharing among 16 subjects with an individual source each.
MOST_SHARED = 11
MOST_OF_A_TYPE = 8
NOISE = {"clean": None, "3 dB": 3.0}
SLOW_RUNS = 10  # for what takes many seconds a run


@dataclass(frozen=True)
class Setting:
    labels: dict[str, Any]
    design: Callable[[np.random.Generator], Design]
    order: int | str = 0  # added to the true orders; or the criterion that estimates them
    most_runs: int | None = None

    def orders(self, study: Study) -> list[int]:
        if isinstance(self.order, str):
            return [max(1, estimate_order(data, self.order, study.mask).order) for data in study.datasets]
        return [len(ids) + self.order for ids in study.source_ids]


@dataclass(frozen=True)
class Experiment:
    settings: Sequence[Setting]
    methods: dict[str, trials.Trial]
    most_runs: dict[str, int] = field(default_factory=dict)  # by method


def classed(
    rng: np.random.Generator,
    datasets: int = 10,
    classes: int = 2,
    counts: tuple[int, int] | None = None,
    individual: int = 1,
    **options: Any,
) -> Design:
    """The paper's design: `counts` of joint and of partial sources a dataset, random unless given."""
    allowed = [
        (joint, partial_count)
        for joint, partial_count in product(range(MOST_OF_A_TYPE + 1), repeat=2)
        if 0 < joint + classes * partial_count <= MOST_SHARED
    ]
    joint, partial_count = counts or allowed[rng.integers(len(allowed))]
    labels = rng.permutation(np.arange(datasets) % classes)
    members = [np.flatnonzero(labels == label).tolist() for label in range(classes)] * partial_count
    return Design(
        space="slice", datasets=datasets, joint=joint, partial=members, individual=individual, **options
    )


def overlapping(rng: np.random.Generator) -> Design:
    """Subgroups of 8, 6, 4 and 2 among 10. Individual sources make the orders equal, as IVA needs."""
    members = [rng.choice(10, size, replace=False).tolist() for size in (8, 6, 4, 2)]
    held = np.bincount(np.concatenate(members), minlength=10)
    individual = (held.max() - held).tolist()
    return Design(space="slice", datasets=10, joint=2, partial=members, individual=individual, snr_db=3)


def noise_settings(**options: Any) -> list[Setting]:
    return [Setting({"noise": name}, partial(classed, snr_db=snr, **options)) for name, snr in NOISE.items()]


def class_settings(sizes: Sequence[int]) -> list[Setting]:
    return [
        Setting(
            {"datasets": size, "classes": classes, "noise": noise},
            partial(classed, datasets=size, classes=classes, snr_db=NOISE[noise]),
        )
        for size, classes, noise in product(sizes, (2, 3), NOISE)
    ]


OURS = {name: trials.algorithm(name) for name in ("jpji-paper", "jpji")}
COMPARED = {
    **OURS,
    **{name: trials.algorithm(name) for name in ("ji-thica", "cobe", "cnfe", "jive")},
    **{f"cobe-{epsilon}": trials.fixed_cobe(epsilon) for epsilon in (0.01, 0.03)},
    **{name: trials.peer(name) for name in peers.PEERS},
}
SCENARIOS: dict[str, Callable[[np.random.Generator], Design]] = {
    "clean": partial(classed, counts=(2, 2), snr_db=None),
    "3 dB": partial(classed, counts=(2, 2), snr_db=3),
    "overlapping": overlapping,
    "variable": partial(classed, counts=(2, 2), snr_db=-3, noise_fwhm=6, shift=3, rotation=10, spread=0.1),
    "faint": partial(classed, counts=(2, 2), snr_db=-15),
}
WEIGHTS = {
    "all": (0.5, 0.75, 1),
    "equal": (1, 1, 1),
    "2nd": (1, 0, 0),
    "3rd": (0, 1, 0),
    "4th": (0, 0, 1),
}
EXAMPLE = partial(classed, counts=(3, 2), snr_db=3)

EXPERIMENTS = {
    "convergence": Experiment(
        noise_settings(counts=(3, 2)), {"jpji-paper": trials.by_iteration, "jpji": OURS["jpji"]}
    ),
    "threshold": Experiment(class_settings([10]), {"jpji-paper": trials.threshold}),
    "subjects": Experiment(class_settings([10, 16, 24]), OURS),
    "snr": Experiment(
        [Setting({"snr": snr}, partial(classed, snr_db=snr)) for snr in (-15, -10, -5, 0, 10)], OURS
    ),
    "order": Experiment(
        [
            *(Setting({"order": f"{offset:+d}"}, EXAMPLE, offset) for offset in (-2, -1, 0, 1, 3)),
            Setting({"order": "er-fm"}, EXAMPLE, "er-fm"),
            Setting({"order": "bic"}, EXAMPLE, "bic", SLOW_RUNS),
        ],
        OURS,
    ),
    "weights": Experiment(
        noise_settings(counts=(3, 2)), {name: trials.weighted(*weights) for name, weights in WEIGHTS.items()}
    ),
    "kurtosis": Experiment(
        [Setting({"datasets": 16}, partial(classed, datasets=16, counts=(3, 2), individual=0, snr_db=None))],
        {name: trials.feature_and_kurtosis(name) for name in OURS},
    ),
    "comparison": Experiment(
        [Setting({"scenario": name}, design) for name, design in SCENARIOS.items()],
        COMPARED,
        {"iva-g": SLOW_RUNS, "iva-l-sos": SLOW_RUNS},
    ),
}
