"""The search on every second voxel gives what the whole grid does."""

import numpy as np
from scipy.ndimage import gaussian_filter

from jpji_bids import JpJIICA
from jpji_bids.decomposition import sampling
from jpji_bids.decomposition.reduction import principal_components

MASK = np.ones((28, 28, 28), bool)


def blob(centre, width):
    point = np.zeros(MASK.shape)
    point[centre] = 1
    image = gaussian_filter(point, width).ravel()
    return image / image.max()


def scan_of(maps, rng):
    return rng.standard_normal((30, len(maps))) @ maps + 0.1 * rng.standard_normal((30, MASK.size))


def test_the_sample_gives_the_sources_and_holders_of_the_whole_grid(monkeypatch):
    monkeypatch.setattr("jpji_bids.decomposition.jpji.counting.SMALL_MASK", 0)
    rng = np.random.default_rng(0)
    maps = np.array([blob(centre, 2.5) for centre in [(7, 7, 7), (20, 8, 19), (9, 21, 16)]])
    scans = [scan_of(maps[: 2 + k % 2], rng) for k in range(8)]
    whole = JpJIICA().fit(scans, mask=MASK)
    monkeypatch.setattr(sampling, "FINE_GRID", MASK.size)
    sampled = JpJIICA().fit(scans, mask=MASK)
    assert not np.array_equal(sampled.shared_maps_, whole.shared_maps_)
    assert np.all(np.corrcoef(maps, sampled.shared_maps_)[:3, 3:].max(axis=1) > 0.98)
    assert np.all(np.corrcoef(whole.shared_maps_, sampled.shared_maps_)[:3, 3:].max(axis=1) > 0.999)
    assert sampled.presence_.tolist() == [["holds", "holds", ("lacks", "holds")[k % 2]] for k in range(8)]


def test_a_source_that_falls_between_the_sampled_voxels_rules_the_sample_out(monkeypatch):
    monkeypatch.setattr(sampling, "FINE_GRID", MASK.size)
    rng = np.random.default_rng(1)
    wide = blob((7, 7, 7), 2.5)
    narrow = 10 * blob((21, 21, 21), 0.4)
    sample = sampling.lattice_sample(principal_components(scan_of(np.array([wide]), rng)), MASK)
    assert np.allclose(sample @ sample.T / sample.shape[1], np.eye(30), atol=1e-4)
    assert sampling.lattice_sample(principal_components(scan_of(np.array([wide, narrow]), rng)), MASK) is None
