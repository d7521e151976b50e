"""Connections: whether the plain correlations within and between networks rise or fall along a contrast.

This describes a widespread difference in the terms that other studies use. It is no further test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from jpji_bids.measures.connectivity import MEASURE, network_correlations
from jpji_bids.networks.naming import network_of
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.stored import Stored
from jpji_bids.runtime.workspace import for_each
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.stats.family import refitted
from jpji_bids.stats.tester import Tester
from jpji_bids.stats.values import Question, Values

LEAST_Z = 1.0  # a voxel belongs to the source that is highest there, if that is so high


@dataclass(frozen=True)
class Connections:
    cohort: Cohort
    results: Results
    sources: Sequence[int]  # those that were tested
    settings: Settings

    @cached_property
    def networks(self) -> tuple[np.ndarray, list[str]]:
        """Each voxel's network from 0, or -1; and their names. Sources of one name but for the side join."""
        table = self.results.sources.loc[list(self.sources)]
        table = table[table["kind"] != "noise"] if (table["kind"] != "noise").any() else table
        maps = self.results.maps[table["source"]]
        labels = table["label"].map(network_of).to_numpy(object)
        numbers, names = pd.factorize(np.where(maps.max(axis=0) > LEAST_Z, labels[maps.argmax(axis=0)], None))
        return numbers, list(names)

    @cached_property
    def correlations(self) -> np.ndarray:
        """Datasets x networks x networks."""
        work = partial(_of_dataset, space=self.cohort.space, networks=self.networks[0])
        return np.array(for_each("Correlated dataset", work, self.cohort.datasets, self.settings))

    def table(self, tester: Tester) -> pd.DataFrame:
        """The means within and between all networks come first, and have no names."""
        names = np.array(self.networks[1], object)
        first, second = np.triu_indices(len(names))
        values, is_within = self.correlations[:, first, second], first == second
        means = [np.ma.masked_invalid(values[:, side]).mean(axis=1) for side in (is_within, ~is_within)]
        values = np.column_stack([*(np.ma.filled(mean, np.nan) for mean in means), values])
        tests = tester.untested(Values(MEASURE, [Question(MEASURE, None)] * values.shape[1], values))
        contrast = tester.contrast
        estimates = refitted(contrast, tests, contrast.model, np.ones(len(contrast.model.tested), bool))
        about = {
            "connection": np.where([True, False, *is_within], "within", "between"),
            "network": [None, None, *names[first]],
            "other_network": [None, None, *names[second]],
        }
        return pd.DataFrame(about).join(pd.DataFrame(estimates))


def _of_dataset(stored: Stored, space: Space, networks: np.ndarray) -> np.ndarray:
    """Without the global signal, which centring took off, the mean correlation would always be near zero."""
    mixing, components = stored.mixing(), stored.maps(space)
    if stored.record.global_signal is not None:  # from format 4
        mixing = np.column_stack([mixing, stored.record.global_signal])
        components = np.pad(components, ((0, 1), (0, 0)), constant_values=1)
    return network_correlations(mixing, components, networks)
