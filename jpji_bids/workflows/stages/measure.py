"""What the tests need of every dataset, from one pass over its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from jpji_bids.networks.activity import tested_activity, window_shift
from jpji_bids.networks.broad import FEWEST_SOURCES, BroadNetworks, broad_networks
from jpji_bids.networks.regression import above_background, regression_weights
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.stored import Stored, read_mixing
from jpji_bids.parallel.threads import with_progress
from jpji_bids.runtime.scratch import InFiles, InMemory
from jpji_bids.runtime.workspace import Workspace
from jpji_bids.spaces.interface import Space
from jpji_bids.stats.values import BroadMeasures, Measures
from jpji_bids.workflows.stages.events import Effects

ENOUGH_DATASETS = 500  # for the broad networks

Window = int | None  # the length at which datasets are measured, if not at their own


@dataclass(frozen=True)
class Entry:
    """A dataset, with what the group's tables say of each shared source in it."""

    stored: Stored
    lacks: np.ndarray
    likely: np.ndarray
    amplitudes: np.ndarray
    effects: Effects | None


@dataclass(frozen=True)
class Values:
    """One dataset's: by window, its amplitudes and its connectivity; by trial type, its effects."""

    activity: dict[Window, tuple[np.ndarray, np.ndarray]]
    broad: dict[Window, tuple[np.ndarray, np.ndarray]]  # the same of the broad networks, if there are any
    task: dict[str, np.ndarray]


@dataclass(frozen=True)
class Reader:
    """It may work on another machine. A dataset's map is zero if it lacks the source."""

    space: Space
    sources: list[int]  # all that enter the regressions
    mapped: Mapping[Window, Sequence[int]]  # the sources whose maps are kept
    measured: Sequence[Window]
    connectivity: str
    broad: BroadNetworks | None = None

    @property
    def layers(self) -> list[tuple[Window, int]]:
        return [(window, source) for window, sources in self.mapped.items() for source in sources]

    def batch(self, entries: Sequence[Entry], store: InMemory | InFiles, start: int) -> list[Values]:
        maps, values = np.empty((len(self.layers), len(entries), self.space.size), np.float32), []
        for n, entry in enumerate(entries):
            stored, lacks = entry.stored, entry.lacks[self.sources]
            courses = read_mixing(stored.outputs["networks_mixing"], (stored.volumes, len(entry.lacks)))
            courses, mixing = courses[:, self.sources], stored.mixing()
            maps[:, n] = self.maps(courses, mixing, self.space.read(stored.components()), lacks)
            logs, activity, broad = np.log(np.maximum(entry.amplitudes[self.sources], 1e-6)), {}, {}
            for window in self.measured:
                shift = window_shift(courses, mixing, window) if window else 0
                activity[window] = tested_activity(courses, logs + shift, lacks, self.connectivity, window)
                if self.broad:
                    used = np.isin(self.sources, self.broad.sources)
                    own = courses[:, used], (logs + shift)[used]
                    broad[window] = self.broad.activity(*own, self.connectivity, window)
            task = entry.effects(courses * entry.likely[self.sources]) if entry.effects else {}
            values.append(Values(activity, broad, task))
        store.put(start, maps)
        return values

    def maps(
        self, courses: np.ndarray, mixing: np.ndarray, components: np.ndarray, lacks: np.ndarray
    ) -> np.ndarray:
        parts = []
        for window, kept in self.mapped.items():
            weights = regression_weights(courses, window) * ~lacks[:, None]
            # All rows, so that rounding does not depend on which are kept.
            own = (weights @ mixing).astype(np.float32) @ components
            parts.append(above_background(own[np.isin(self.sources, kept)]))
        return np.vstack(parts)


def read_datasets(
    reader: Reader, cohort: Cohort, results: Results, task: Sequence[Effects], workspace: Workspace
) -> dict[Window, Measures]:
    """The maps go into the workspace's store."""
    count, sources, store = len(cohort.datasets), reader.sources, workspace.store
    rows = zip(cohort.datasets, results.lacks, results.likely, results.matrix("amplitude"), strict=True)
    entries = [Entry(*row, task[k] if task else None) for k, row in enumerate(rows)]
    jobs = [
        partial(reader.batch, entries[k : k + store.batch], store, k) for k in range(0, count, store.batch)
    ]
    values: list[Values] = list(
        with_progress("Measured dataset", chain.from_iterable(workspace.run(jobs)), count)
    )
    terms, absent = sorted({term for one in values for term in one.task}), np.full(len(sources), np.nan)
    effects = {term: np.array([one.task.get(term, absent) for one in values]) for term in terms}
    held, strength = results.decided[:, sources], results.matrix("strength")[:, sources]
    cut, measures = cohort.datasets[0].condition is not None, {}
    for window in reader.measured:
        sizes, pairs = map(np.array, zip(*(one.activity[window] for one in values), strict=True))
        broad = None
        if reader.broad:
            both = zip(*(one.broad[window] for one in values), strict=True)
            broad = BroadMeasures(reader.broad.parts, *map(np.array, both))
        measures[window] = Measures(sources, held, strength, sizes, pairs, effects, cut, broad)
    return measures


def find_broad_networks(cohort: Cohort, results: Results, sources: Sequence[int]) -> BroadNetworks | None:
    """Of those `sources` that nobody lacks, if there are many."""
    joint = np.array(sources, int)[~results.lacks[:, sources].any(axis=0)]
    if len(joint) < FEWEST_SOURCES:
        return None
    some = cohort.datasets[:: -(-len(cohort.datasets) // ENOUGH_DATASETS)]
    courses = (read_mixing(one.outputs["networks_mixing"], (one.volumes, len(results.maps))) for one in some)
    return broad_networks(joint, results.maps[joint], (own[:, joint] for own in courses))
