"""The order where the voxels do not far outnumber the volumes."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.signal import butter, detrend, filtfilt

from jpji_bids.decomposition.order import estimate_order
from jpji_bids.signal.components import reduce_array


def test_the_noise_of_a_long_smooth_run_does_not_pass_for_sources():
    rng, grid = np.random.default_rng(0), (24, 24, 24)
    noise = gaussian_filter(rng.standard_normal((400, *grid), np.float32), (0, 1.3, 1.3, 1.3), mode="wrap")
    maps = gaussian_filter(1.0 * (rng.random((10, *grid)) < 0.001), (0, 2, 2, 2)).reshape(10, -1)
    signal = 0.7 * rng.standard_normal((400, 10)) @ (maps / maps.std(axis=1, keepdims=True))
    data = signal + noise.reshape(400, -1) / noise.std()
    assert estimate_order(data, mask=np.ones(grid, bool)).order == 10


def test_filtered_parcels_are_not_taken_for_noise_free_data():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((200, 6)) @ rng.laplace(size=(6, 200)) + rng.standard_normal((200, 200))
    filtered = detrend(filtfilt(*butter(6, 0.4), data, axis=0), axis=0)
    assert reduce_array(filtered, np.ones(200, bool), 0)[0].order == pytest.approx(6, abs=1)
