"""Volumes, against SciPy and known shapes."""

import numpy as np
from scipy.ndimage import gaussian_filter
from studies import MASK, SHAPE, bold_of

from jpji_bids.spaces.volume import masks, smoothing


def test_smoothing_is_scipys():
    bold = np.random.default_rng(0).standard_normal((*SHAPE, 3)).astype(np.float32)
    affine = np.diag([2.0, 3, 4, 1])
    data, mask, _ = smoothing.smooth_series(np.moveaxis(bold, -1, 0), 3, MASK, affine, 6, None)
    sigmas = 6 / np.sqrt(8 * np.log(2)) / np.array([2, 3, 4])
    expected = gaussian_filter((bold[..., 2] - bold[..., 0]) * MASK, sigmas, mode="constant")
    assert np.array_equal(mask, MASK)
    assert np.allclose(data[2], expected[MASK], atol=1e-5)


def test_a_mask_is_computed_from_a_whole_head():
    bold = bold_of([0], np.random.default_rng(0)) + np.random.default_rng(1).rayleigh(10, (*SHAPE, 80))
    assert np.array_equal(masks.compute_mask(np.moveaxis(bold, -1, 0), skull_stripped=False), MASK)
