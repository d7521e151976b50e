"""Everybody's map of one source after another, read in as few passes over the files as memory allows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jpji_bids.decomposition.reduction import principal_components
from jpji_bids.networks.lengths import closest_maps
from jpji_bids.networks.source_maps import above_background, source_weights
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.results import Results
from jpji_bids.parallel.resources import maps_mb
from jpji_bids.parallel.threads import in_threads, with_progress
from jpji_bids.spaces import open_image
from jpji_bids.stats.testing import Measures


@dataclass(frozen=True)
class Streams:
    """They yield a source with its datasets x voxels, which are valid until the next."""

    cohort: Cohort
    results: Results
    sources: Sequence[int]
    cores: int
    spare_mb: float

    def own_maps(self) -> Iterator[tuple[int, np.ndarray]]:
        ids, likely = self.results.source_ids(), self.results.likely

        def read(k: int, block: np.ndarray) -> np.ndarray:
            outputs, space = self.cohort.datasets[k].outputs, self.cohort.space
            components = space.read(open_image(outputs["components"]))
            maps = source_weights(components, ids[k], self.results.maps)[block] @ components
            if (unlisted := likely[k, block] & ~np.isin(block, ids[k])).any():
                maps[unlisted] = space.read(open_image(outputs["networks"]))[block[unlisted]]
            return maps

        return self.stream(read, range(len(ids)))

    def matched_maps(
        self, sizes: dict[int, tuple[int, int]], measures: Measures
    ) -> Iterator[tuple[int, np.ndarray]]:
        """From datasets cut to the volumes and order in `sizes`. Strengths are renewed in place."""
        likely = self.results.likely

        def read(k: int, block: np.ndarray) -> np.ndarray:
            stored, (volumes, order) = self.cohort.datasets[k], sizes[k]
            # The triangular factor has the covariance of the first volumes, in few rows.
            start = np.linalg.qr(stored.mixing()[:volumes]).R.astype(np.float32)
            whitened = principal_components(start @ self.cohort.space.read(stored.components()), order).maps
            maps, measures.strength[k, block] = closest_maps(whitened, self.results.maps[block])
            return maps * likely[k, block, None]

        return self.stream(read, list(sizes))

    def stream(
        self, read: Callable[[int, np.ndarray], np.ndarray], datasets: Sequence[int]
    ) -> Iterator[tuple[int, np.ndarray]]:
        if not self.sources:
            return
        shape = len(self.cohort.datasets), self.results.maps.shape[1]
        passes = -(-len(self.sources) // max(1, int(self.spare_mb / maps_mb(*shape))))
        blocks = np.array_split(self.sources, passes)
        maps = np.zeros((len(blocks[0]), *shape), np.float32)
        for block in blocks:

            def fill(k: int, block: np.ndarray = block) -> None:
                maps[: len(block), k] = above_background(read(k, block))

            list(with_progress("Read", in_threads(fill, datasets, self.cores), len(datasets)))
            yield from zip(block.tolist(), maps, strict=False)
