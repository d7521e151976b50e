"""What the tests need of every dataset, read in as few passes over the files as memory allows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jpji_bids.networks.activity import tested_activity, window_shift
from jpji_bids.networks.regression import above_background, regression_weights
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.outputs.stored import read_mixing
from jpji_bids.parallel.resources import maps_mb
from jpji_bids.parallel.threads import in_threads, with_progress


@dataclass(frozen=True)
class Streams:
    """A `window` is the length at which datasets are measured, if not at their own."""

    cohort: Cohort
    results: Results
    sources: Sequence[int]
    cores: int
    spare_mb: float

    def courses(self, k: int) -> np.ndarray:
        dataset = self.cohort.datasets[k]
        shape = dataset.volumes, len(self.results.maps)
        return read_mixing(dataset.outputs["networks_mixing"], shape)[:, self.sources]

    def activity(self, kind: str, window: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Datasets x sources of amplitudes, and datasets x pairs of this kind of connectivity."""
        lacks, rows = self.results.lacks[:, self.sources], []
        for k, sizes in enumerate(self.results.matrix("amplitude")[:, self.sources]):
            courses, logs = self.courses(k), np.log(np.maximum(sizes, 1e-6))
            logs += window_shift(courses, self.cohort.datasets[k].mixing(), window) if window else 0
            rows.append(tested_activity(courses, logs, lacks[k], kind, window))
        return np.array([logs for logs, _ in rows]), np.array([z for _, z in rows])

    def maps(self, window: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """A source with its datasets x voxels, which are valid until the next. Zero in those who lack it."""
        count, space, lacks = (
            len(self.cohort.datasets),
            self.cohort.space,
            self.results.lacks[:, self.sources],
        )
        passes = -(-len(self.sources) // max(1, int(self.spare_mb / maps_mb(count, space.size))))
        blocks = np.array_split(np.arange(len(self.sources)), passes)
        maps = np.zeros((len(blocks[0]), count, space.size), np.float32)
        for block in blocks:

            def fill(k: int, block: np.ndarray = block) -> None:
                stored = self.cohort.datasets[k]
                weights = regression_weights(self.courses(k), window) * ~lacks[k, :, None]
                # All rows, so that rounding does not depend on the memory.
                own = (weights @ stored.mixing()).astype(np.float32) @ space.read(stored.components())
                maps[: len(block), k] = above_background(own[block])

            list(with_progress("Read", in_threads(fill, range(count), self.cores), count))
            yield from zip((self.sources[n] for n in block), maps, strict=False)
