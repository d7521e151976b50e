"""How many sources there are, and how well each repeats."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.optimize import approx_fprime
from scipy.signal import detrend

from jpji_bids import JpJIICA
from jpji_bids.decomposition.decompose import decompose
from jpji_bids.decomposition.jpji.counting import MOST_FAILING, chosen_order
from jpji_bids.decomposition.jpji.group_ica import between_dataset_variance, group_pca, sparse_and_uneven
from jpji_bids.decomposition.order import estimate_order
from jpji_bids.decomposition.projections import reproduced_products, ridge_shrinkage
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components, standardise, whitened
from jpji_bids.decomposition.split_half import nystrom_sketch, partial_stability, principal_maps, quarters
from jpji_bids.parallel.pool import LocalPool
from jpji_bids.simulation import Design, simulate


def blobs(count, columns=1500):
    centres = (np.arange(count)[:, None] + 0.5) * columns / count
    return standardise(np.exp(-0.5 * ((np.arange(columns) - centres) / 4) ** 2))


def scans_of(maps, sizes, people, volumes=30, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((people, volumes, maps.shape[1]))
    return list(rng.standard_normal((people, volumes, len(maps))) * sizes @ maps + noise)


def pool_of(scans, order=3):
    return LocalPool([principal_components(scan) for scan in scans], len(scans) * [order])


def best_matches(truth, found):
    return np.abs(truth @ found.T).max(axis=1) / truth.shape[1]


def test_more_people_give_more_sources_than_one_scan_has_dimensions():
    maps = blobs(40)
    scans = scans_of(maps, np.geomspace(0.5, 0.08, 40), 60, volumes=24)
    few, many = (JpJIICA().fit(scans[:count]) for count in (4, 60))
    assert len(few.shared_maps_) + 8 < len(many.shared_maps_)
    assert len(many.shared_maps_) > 24
    assert best_matches(many.shared_maps_, maps).min() > 0.8
    assert not np.any(many.presence_ == "lacks")
    # No single scan can tell whether it holds the faintest.
    faintest = np.argmax(np.abs(many.shared_maps_ @ maps.T).argmax(axis=1))
    assert set(many.presence_[:, faintest]) == {"undecided"}


@pytest.mark.parametrize("joint", [0, 3])
def test_smooth_noise_adds_no_source_though_many_people_share_its_smoothness(joint):
    design = Design(space="slice", datasets=40, joint=joint, volumes=60, snr_db=0, voxel_size=6, noise_fwhm=9)
    study = simulate(design)
    assert len(JpJIICA().fit(study.datasets, mask=study.mask).shared_maps_) == joint


@pytest.mark.parametrize(("count", "smoothing"), [(0, 0.8), (0, 1.3), (3, 0.9)])
def test_smooth_noise_in_a_small_mask_adds_no_source(count, smoothing):
    rng, shape = np.random.default_rng(0), (14, 14, 14)
    mask = np.linalg.norm(np.indices(shape).T - 6.5, axis=-1).T < 4.3
    peaks = np.zeros((3, *shape))
    peaks[[0, 0, 1, 1, 2, 2], [4, 9, 6, 7, 6, 7], [6, 7, 4, 9, 7, 6], [7, 6, 6, 7, 4, 9]] = 1
    maps = gaussian_filter(peaks, 1.1, axes=(1, 2, 3))[:count, mask] / 0.048
    scans = []
    for _ in range(8):
        noise = gaussian_filter(rng.standard_normal((120, *shape)), smoothing, axes=(1, 2, 3))[:, mask]
        scans.append(noise / noise.std() + 2.5 * rng.standard_normal((120, count)) @ maps)
    assert len(JpJIICA().fit(scans, mask=mask).shared_maps_) == count


@pytest.mark.parametrize(("people", "count", "parcels"), [(4, 7, 68), (12, 4, 40), (12, 0, 60)])
def test_networks_of_few_parcels_are_counted_whatever_the_parcels_units(people, count, parcels):
    rng = np.random.default_rng(0)
    maps = (np.arange(parcels) // 7 == np.arange(count)[:, None]) * rng.uniform(0.8, 1.6, parcels)
    scans = scans_of(maps, 1, people, volumes=150)
    models = [
        JpJIICA().fit(datasets)
        for datasets in (
            scans,
            [standardise(scan.T).T for scan in scans],
            [100 + scan * rng.uniform(0.5, 3, parcels) for scan in scans],
        )
    ]
    for model in models:
        assert model.presence_.tolist() == people * [count * ["holds"]]
        assert model.shared_maps_ == pytest.approx(models[0].shared_maps_, abs=0.01)


@pytest.mark.parametrize("count", [30, 60])
def test_many_equally_strong_sources_are_all_found(count):
    maps = blobs(count, 3000)
    model = JpJIICA().fit(scans_of(maps, 0.5, people=6, volumes=150))
    assert len(model.shared_maps_) == count and best_matches(maps, model.shared_maps_).min() > 0.9


def test_the_order_is_where_the_allowed_number_of_maps_fail():
    tried = np.array([10, 20, 30, 40])
    assert chosen_order(tried, tried - np.array([0, 1, 1, 3]) * MOST_FAILING) == 30
    assert chosen_order(tried, tried - np.array([0, 0, 0, 2]) * MOST_FAILING) == 35
    assert chosen_order(tried, tried - 1.0) == 40
    assert chosen_order(tried[:0], tried[:0]) == 0


def test_a_loud_parcel_is_no_source():
    maps = np.repeat(np.eye(3, 6), 10, axis=1)
    scans = [scan * np.where(np.arange(60) % 10, 1, 5) for scan in scans_of(maps, 1, 12, volumes=150)]
    found = JpJIICA().fit(scans).shared_maps_
    assert len(found) == 3 and best_matches(standardise(maps), found).min() > 0.9


@pytest.mark.parametrize("asked", [1, 4, 12, 100])
def test_a_number_that_is_asked_for_is_given(asked):
    study = simulate(
        Design(space="slice", datasets=8, partial=[range(4)], volumes=40, voxel_size=6, snr_db=3)
    )
    model = JpJIICA(4, n_sources=asked).fit(study.datasets)
    assert len(model.shared_maps_) == model.presence_.shape[1] == model.personal_courses_[0].shape[1] == asked
    assert np.linalg.matrix_rank(model.shared_maps_) == asked
    planted = best_matches(model.shared_maps_, standardise(study.components[0][:4])) > 0.8
    assert planted.sum() == min(asked, 4)
    assert not np.any(model.presence_[:, ~planted] == "lacks")


def test_more_sources_than_the_data_allow_are_refused_with_the_most_that_do():
    scans = scans_of(blobs(2, 300), 1, 3, volumes=9)
    with pytest.raises(ValueError, match="n_sources is 13, but these datasets allow at most 12"):
        JpJIICA(2, n_sources=13).fit(scans)
    assert len(JpJIICA(2, n_sources=12).fit(scans).shared_maps_) == 12
    for bad in ({"n_sources": 0}, {"n_sources": 2.5}, {"n_sources": 2, "algorithm": "jive"}):
        with pytest.raises(ValueError, match="n_sources"):
            JpJIICA(2, **bad).fit(scans)


def test_stability_is_that_of_halves_fitted_apart_and_is_low_for_noise():
    maps = blobs(3)
    scans = scans_of(maps, np.array([0.5, 0.11, 0.085]), 24)
    model = JpJIICA(3, n_sources=8).fit(scans)
    halves = [JpJIICA(3, n_sources=8).fit(scans[start::2]).shared_maps_ for start in (0, 1)]
    first, second = (half[np.abs(maps @ half.T).argmax(axis=1)] for half in halves)
    expected, planted = np.abs(np.mean(first * second, axis=1)), np.abs(maps @ model.shared_maps_.T).argmax(1)
    assert np.ptp(expected) > 0.1
    assert model.stability_[planted[:2]] == pytest.approx(expected[:2], abs=0.1)
    assert model.stability_[planted[2]] < model.stability_[planted[1]]
    assert np.delete(model.stability_, planted).max() < 0.3


def test_a_persons_datasets_stay_in_one_quarter():
    people = np.repeat(np.arange(8), 3)
    dealt = quarters(people, np.random.default_rng(0).random(24)).reshape(8, 3)
    assert not np.ptp(dealt, axis=1).any()
    assert np.bincount(dealt[:, 0]).tolist() == [2, 2, 2, 2]


def test_the_stack_and_a_halfs_sketch_of_it_are_the_principal_components():
    pool = pool_of(scans_of(blobs(5), np.linspace(1, 0.3, 5), 8))
    stack = group_pca(pool, 20)
    half = principal_maps(pool.subset([0, 1, 2, 3]).sum(nystrom_sketch, maps=stack.maps, step=1))
    for found, datasets in ((stack.maps, pool.entries), (half, pool.entries[:4])):
        rows = np.vstack([dataset.maps * np.sqrt(ridge_shrinkage(dataset))[:, None] for dataset in datasets])
        exact = standardise(np.linalg.svd(rows, full_matrices=False)[2][:5])
        assert np.linalg.svd(exact @ found[:5].T / 1500, compute_uv=False).min() > 0.99


def test_a_source_that_is_faint_in_some_is_kept_whole_where_the_maps_cannot_tell():
    rng = np.random.default_rng(0)
    maps = whitened(rng.standard_normal((6, 20_000)))[0]  # Gaussian, so that every rotation is as sparse
    sizes = np.ones((30, 1, 6))
    sizes[:14, :, 0] = 0.5
    datasets = [PrincipalComponents(maps, np.zeros((8, 6)), size[0] ** 2, np.zeros(8)) for size in sizes]
    mixed = np.linalg.qr(rng.standard_normal((6, 6)))[0].astype(np.float32) @ maps
    found = (
        sparse_and_uneven(mixed, np.array([reproduced_products(dataset, mixed) for dataset in datasets]))
        @ mixed
    )
    assert best_matches(maps[:1], mixed) < 0.8
    assert best_matches(maps[:1], found) > 0.98


def test_the_gradient_of_unevenness():
    rng = np.random.default_rng(0)
    factors, rows = rng.standard_normal((7, 3, 5)), rng.standard_normal((3, 3))
    products = factors @ factors.transpose(0, 2, 1)
    slopes = approx_fprime(
        rows.ravel(), lambda flat: between_dataset_variance(flat.reshape(3, 3), products)[0]
    )
    assert between_dataset_variance(rows, products)[1].ravel() == pytest.approx(slopes, abs=1e-4)


def test_directions_that_rounding_leaves_do_not_raise_the_order():
    study = simulate(Design(space="slice", datasets=1, volumes=60, snr_db=0))
    exact = detrend(study.datasets[0].astype(float), axis=0)
    trends = np.linspace(-1, 1, 60)[:, None] ** [0, 1]
    rounded = exact + 1e-3 * exact.std() * trends @ np.random.default_rng(0).standard_normal(
        (2, exact.shape[1])
    )
    assert [estimate_order(data, mask=study.mask).order for data in (exact, rounded)] == [4, 4]


def test_a_scan_without_signal_at_a_source_is_undecided_on_it():
    maps = blobs(3)
    sizes = np.ones((12, 1, 3))
    sizes[:4, :, 0] = 0
    datasets = [principal_components(scan) for scan in scans_of(maps, sizes, 12)]
    datasets[:2] = [replace(dataset, blind=np.arange(400)) for dataset in datasets[:2]]
    found = decompose(LocalPool(datasets, 12 * [3]), "jpji", 0)
    answers = found.presence[:, np.argmax(found.shared_maps @ maps[0])]
    assert answers.tolist() == 2 * ["undecided"] + 2 * ["lacks"] + 8 * ["holds"]


def test_a_source_in_the_runs_of_one_person_is_individual():
    """Three people hold the fourth source, and three have one each of their own."""
    maps, people = blobs(7), np.repeat(np.arange(12), 2)
    sizes = np.zeros((12, 1, 7))
    sizes[:, :, :3], sizes[:3, :, 3], sizes[[4, 5, 6], :, [4, 5, 6]] = 1, 1, 1
    scans = scans_of(maps, sizes[people], 24, volumes=80)
    assert len(JpJIICA().fit(scans).shared_maps_) == 7
    model = JpJIICA().fit(scans, groups=[f"sub-{person}" for person in people])
    assert len(model.shared_maps_) == 4 and best_matches(maps[:4], model.shared_maps_).min() > 0.95
    assert model.presence_[:, 3].tolist() == 6 * ["holds"] + 18 * ["lacks"]
    assert model.source_types_[8][-1] == "individual"
    assert best_matches(maps[4:5], model.components_[8][-1:]) > 0.9


def test_a_partial_source_is_stable_if_its_holders_agree_on_its_map():
    maps, sizes = blobs(4), np.ones((20, 1, 4))
    sizes[6:, :, 3] = 0
    model = JpJIICA().fit(scans_of(maps, sizes, 20))
    assert np.sum(model.presence_[:, 3] == "holds") == 6 and model.stability_[3] > 0.9
    pool, held = pool_of(scans_of(maps, sizes, 20)), (np.arange(20) < 6)[:, None]
    nobodys, everybodys = np.roll(maps[:1], 100), maps[:1]
    for template in (nobodys, everybodys):
        assert partial_stability(pool, np.arange(20), template.astype(np.float32), held) < 0.3


def test_halves_that_cannot_give_the_sources_asked_for_still_give_stability():
    rng = np.random.default_rng(0)
    maps = rng.laplace(size=(2, 300))
    scans = [rng.standard_normal((6, 2)) @ maps + rng.standard_normal((6, 300)) for _ in range(5)]
    model = JpJIICA(2, n_sources=11, n_splits=1).fit(scans)
    assert model.stability_.shape == (11,) and np.isfinite(model.stability_).all()
