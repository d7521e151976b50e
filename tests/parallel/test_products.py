"""Products with maps, against NumPy's."""

import numpy as np
import pytest

from jpji_bids.parallel.pool import BATCH, LocalPool, batches


@pytest.mark.parametrize("voxels", [7, 5000])
def test_products_by_blocks_are_numpys(voxels):
    rng = np.random.default_rng(0)
    datasets = [rng.standard_normal((rows, voxels), np.float32) for rows in 4 * (3, 70, 10, 60, 1)]
    weights = [rng.standard_normal((4, len(maps))) for maps in datasets]
    alone, together = (
        LocalPool(datasets, [1] * 20, cores).sum(lambda maps, rows: (rows, maps), weights) for cores in (1, 2)
    )
    assert np.array_equal(alone, together)
    assert np.allclose(alone, np.hstack(weights) @ np.vstack(datasets), atol=1e-3)


def test_batches_take_every_dataset_once_and_are_of_like_sizes():
    for count in range(1, 100):
        sizes = [len(batch) for batch in batches(count)]
        assert [k for batch in batches(count) for k in batch] == list(range(count))
        assert min(sizes) > 0 and max(sizes) <= min(BATCH, min(sizes) + 1)
