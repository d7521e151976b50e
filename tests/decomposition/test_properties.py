"""The result does not depend on what the mathematics says that it should not."""

from functools import cache

import numpy as np
import pytest

from jpji_bids import JpJIICA
from jpji_bids.decomposition.decompose import decompose
from jpji_bids.decomposition.order import estimate_order
from jpji_bids.decomposition.reduction import principal_components
from jpji_bids.parallel.pool import LocalPool
from jpji_bids.simulation import Design, simulate

SIZE = 10


@pytest.fixture(scope="module", params=range(3))
def case(request):
    """A random study, its orders, a generator, and the study's fit by an algorithm."""
    rng = np.random.default_rng(request.param)
    partial = [rng.choice(SIZE, count, replace=False).tolist() for count in (7, 5, 3)]
    design = Design(space="slice", datasets=SIZE, partial=partial, volumes=50, snr_db=0, shift=1.5)
    study = simulate(design, request.param)
    orders = [len(ids) for ids in study.source_ids]
    return study, orders, rng, cache(lambda algorithm: JpJIICA(orders, algorithm).fit(study.datasets))


def assert_same(model, other, datasets=range(SIZE), voxels=slice(None)):
    """Dataset n of `other` is dataset `datasets[n]` of `model`, and likewise for the voxels."""
    pairs = set()
    for n, k in enumerate(datasets):
        maps = model.components_[k][:, voxels]
        likeness = maps @ other.components_[n].T / maps.shape[1]
        assert likeness.max(axis=1).min() > 0.999
        pairs |= set(zip(model.source_ids_[k], other.source_ids_[n][likeness.argmax(axis=1)], strict=True))
    assert len(pairs) == len({first for first, _ in pairs}) == len({second for _, second in pairs})


@pytest.mark.parametrize("algorithm", ["jpji", "jpji-paper"])
def test_scale_sign_offset_and_the_order_of_volumes(case, algorithm):
    study, orders, rng, fitted = case
    factors = rng.choice([-1, 1], SIZE) * 10 ** rng.uniform(-6, 6, SIZE)
    changed = [
        factor * (rng.permutation(data) + rng.normal(0, 10, data.shape[1]))
        for factor, data in zip(factors, study.datasets, strict=True)
    ]
    assert_same(fitted(algorithm), JpJIICA(orders, algorithm).fit(changed))


def test_the_order_of_datasets(case):
    study, orders, rng, fitted = case
    shuffled = rng.permutation(SIZE)
    model = fitted("jpji")
    other = JpJIICA([orders[k] for k in shuffled]).fit([study.datasets[k] for k in shuffled])
    assert_same(model, other, datasets=shuffled)
    np.testing.assert_allclose(other.strengths_, model.strengths_[shuffled], atol=1e-3)


@pytest.mark.parametrize("algorithm", ["jpji", "jpji-paper"])
def test_the_order_of_voxels(case, algorithm):
    study, orders, rng, fitted = case
    shuffled = rng.permutation(study.mask.sum())
    other = JpJIICA(orders, algorithm).fit([data[:, shuffled] for data in study.datasets])
    assert_same(fitted(algorithm), other, voxels=shuffled)


def test_the_seed(case):
    study, orders, _, fitted = case
    assert_same(fitted("jpji"), JpJIICA(orders, random_state=1).fit(study.datasets))


def test_the_number_of_cores(case):
    study, orders, *_ = case
    reduced = [principal_components(*pair) for pair in zip(study.datasets, orders, strict=True)]
    serial, three = (
        decompose(LocalPool(reduced, [len(dataset.maps) for dataset in reduced], cores), "jpji", 0)
        for cores in (1, 3)
    )
    np.testing.assert_array_equal(serial.shared_maps, three.shared_maps)


@pytest.mark.parametrize("method", ["er-fm", "er-ar", "aic", "kic", "mdl"])
def test_the_model_order_under_scale_and_sign(case, method):
    study, orders, *_ = case
    found = [
        estimate_order(factor * study.datasets[0], method, study.mask).order for factor in (1, -1e-6, 1e6)
    ]
    assert found[0] == found[1] == found[2] >= orders[0]
