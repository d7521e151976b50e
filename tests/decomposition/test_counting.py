"""How many sources there are, and how well each repeats."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.signal import detrend

from jpji_bids import JpJIICA
from jpji_bids.decomposition.decompose import decompose
from jpji_bids.decomposition.halves import principal_maps, quarters, sketch
from jpji_bids.decomposition.jpji.counting import count_repeating
from jpji_bids.decomposition.jpji.group_ica import sparse_and_uneven, unevenness
from jpji_bids.decomposition.jpji.witnesses import confirmed, without_unconfirmed_absences
from jpji_bids.decomposition.order import estimate_order
from jpji_bids.decomposition.presence.decoys import decoys_of
from jpji_bids.decomposition.presence.evidence import weigh
from jpji_bids.decomposition.projections import imitated_products, prominence, summed
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components, standardise, whitened
from jpji_bids.decomposition.source_curve import MOST_FAILING, SourceCurve
from jpji_bids.decomposition.stacking import imitating_weights, stack_of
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
    return LocalPool([principal_components(own) for own in scans], len(scans) * [order])


def best_matches(truth, found):
    return np.abs(truth @ found.T).max(axis=1) / truth.shape[1]


def test_more_people_give_more_sources_than_one_scan_has_dimensions():
    maps = blobs(40)
    scans = scans_of(maps, np.geomspace(0.5, 0.05, 40), 60, volumes=24)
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
    assert len(JpJIICA().fit(simulate(design).datasets).shared_maps_) == joint


@pytest.mark.parametrize("count", [30, 60])
def test_many_equally_strong_sources_are_all_found(count):
    maps = blobs(count, 3000)
    model = JpJIICA().fit(scans_of(maps, 0.5, people=6, volumes=150))
    assert len(model.shared_maps_) == count and best_matches(maps, model.shared_maps_).min() > 0.9


def test_the_order_is_where_the_allowed_number_of_maps_fail():
    tried = np.array([10, 20, 30, 40])
    assert SourceCurve(tried, tried - np.array([0, 1, 1, 3]) * MOST_FAILING).chosen == 30
    assert SourceCurve(tried, tried - np.array([0, 0, 0, 2]) * MOST_FAILING).chosen == 35
    assert SourceCurve(tried, tried - 1.0).chosen == 40
    assert SourceCurve(tried[:0], tried[:0]).chosen == 0


def test_maps_of_one_parcel_do_not_count_as_repeating():
    maps = standardise(np.vstack([np.eye(5, 200), np.repeat(np.eye(40)[10:13], 5, axis=1)]))
    assert count_repeating(maps, -maps[::-1]) == 3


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
    scans = scans_of(blobs(2, 300), 1, 3, volumes=8)
    with pytest.raises(ValueError, match="n_sources is 13, but these datasets allow at most 12"):
        JpJIICA(2, n_sources=13).fit(scans)
    assert len(JpJIICA(2, n_sources=12).fit(scans).shared_maps_) == 12
    for bad in ({"n_sources": 0}, {"n_sources": 2.5}, {"n_sources": 2, "algorithm": "jive"}):
        with pytest.raises(ValueError, match="n_sources"):
            JpJIICA(2, **bad).fit(scans)


def test_stability_is_that_of_halves_fitted_apart_and_is_low_for_noise():
    maps = blobs(3)
    scans = scans_of(maps, np.array([0.5, 0.1, 0.075]), 24)
    model = JpJIICA(3, n_sources=8).fit(scans)
    halves = [JpJIICA(3, n_sources=8).fit(scans[start::2]).shared_maps_ for start in (0, 1)]
    first, second = (own[np.abs(maps @ own.T).argmax(axis=1)] for own in halves)
    expected, planted = np.abs(np.mean(first * second, axis=1)), np.abs(maps @ model.shared_maps_.T).argmax(1)
    assert np.ptp(expected) > 0.1
    assert model.stability_[planted] == pytest.approx(expected, abs=0.1)
    assert np.delete(model.stability_, planted).max() < 0.3


def test_a_persons_datasets_stay_in_one_quarter():
    people = np.repeat(np.arange(8), 3)
    dealt = quarters(people, np.random.default_rng(0).random(24)).reshape(8, 3)
    assert not np.ptp(dealt, axis=1).any()
    assert np.bincount(dealt[:, 0]).tolist() == [2, 2, 2, 2]


def test_the_stack_and_a_halfs_sketch_of_it_are_the_principal_components():
    pool = pool_of(scans_of(blobs(5), np.linspace(1, 0.3, 5), 8))
    stack = stack_of(pool, 20)
    half = principal_maps(pool.subset([0, 1, 2, 3]).sum(sketch, maps=stack.maps, step=1))
    for found, datasets in ((stack.maps, pool.datasets), (half, pool.datasets[:4])):
        rows = np.vstack([own.maps * np.sqrt(prominence(own))[:, None] for own in datasets])
        exact = standardise(np.linalg.svd(rows, full_matrices=False)[2][:5])
        assert np.linalg.svd(exact @ found[:5].T / 1500, compute_uv=False).min() > 0.99


def test_a_source_that_is_faint_in_some_is_kept_whole_where_the_maps_cannot_tell():
    rng = np.random.default_rng(0)
    maps = whitened(rng.standard_normal((6, 20_000)))[0]  # Gaussian, so that every rotation is as sparse
    sizes = np.ones((30, 1, 6))
    sizes[:14, :, 0] = 0.5
    datasets = [PrincipalComponents(maps, np.zeros((8, 6)), own[0] ** 2) for own in sizes]
    mixed = np.linalg.qr(rng.standard_normal((6, 6)))[0].astype(np.float32) @ maps
    found = sparse_and_uneven(mixed, np.array([imitated_products(own, mixed) for own in datasets])) @ mixed
    assert best_matches(maps[:1], mixed) < 0.8
    assert best_matches(maps[:1], found) > 0.98


def test_the_gradient_of_unevenness():
    rng = np.random.default_rng(0)
    factors, rows = rng.standard_normal((7, 3, 5)), rng.standard_normal((3, 3))
    products = factors @ factors.transpose(0, 2, 1)
    slopes = approx_fprime(rows.ravel(), lambda flat: unevenness(flat.reshape(3, 3), products)[0])
    assert unevenness(rows, products)[1].ravel() == pytest.approx(slopes, abs=1e-4)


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
    datasets = [principal_components(own) for own in scans_of(maps, sizes, 12)]
    datasets[:2] = [
        PrincipalComponents(own.maps, own.mixing, own.variances, np.arange(400)) for own in datasets[:2]
    ]
    found = decompose(LocalPool(datasets, 12 * [3]), "jpji", 0)
    answers = found.presence[:, np.argmax(found.shared_maps @ maps[0])]
    assert answers.tolist() == 2 * ["undecided"] + 2 * ["lacks"] + 8 * ["holds"]


def test_the_runs_of_one_person_do_not_vouch_for_a_source_of_several():
    """Three people hold the first candidate. The second is a blend of three people's own sources."""
    maps, people = blobs(7), np.repeat(np.arange(12), 2)
    sizes = np.zeros((12, 1, 7))
    sizes[:, :, :3], sizes[:3, :, 3], sizes[[4, 5, 6], :, [4, 5, 6]] = 1, 1, 1
    pool = pool_of(scans_of(maps, sizes[people], 24), 4)
    study = decompose(pool, "jpji", 0).evidence.presence
    both = standardise(np.array([maps[3], maps[4:].sum(axis=0)]))
    candidates = summed(pool, pool.map(imitating_weights, maps=both))
    assert len(confirmed(pool, np.arange(24), candidates, study).maps) == 2
    assert best_matches(confirmed(pool, people, candidates, study).maps, maps[3:4]) == pytest.approx(
        [1], abs=0.02
    )
    evidence = weigh(pool, candidates, decoys_of(pool))
    confidences = 1.0 * np.transpose([people < 3, np.isin(people, [4, 5, 6])])  # as if both were partial
    evidence = replace(evidence, presence=replace(study, confidences=confidences))
    checked = without_unconfirmed_absences(pool, people, candidates, evidence, first_common=0)
    assert [np.sum(own.presence.confidences <= 0.05, axis=0).tolist() for own in (evidence, checked)] == [
        [18, 18],
        [18, 0],
    ]


@pytest.mark.parametrize(("repeating", "chosen"), [([4, 3.7, 0.3, 0, 0, 0], 5), ([3, 6, 9, 11, 8, 7], 23)])
def test_a_curve_that_collapses_is_followed_only_to_its_height(repeating, chosen):
    assert SourceCurve(np.arange(4, 25, 4), np.array(repeating)).chosen == chosen


def test_halves_that_cannot_give_the_sources_asked_for_still_give_stability():
    rng = np.random.default_rng(0)
    maps = rng.laplace(size=(2, 300))
    scans = [rng.standard_normal((5, 2)) @ maps + rng.standard_normal((5, 300)) for _ in range(5)]
    model = JpJIICA(2, n_sources=11, n_splits=1).fit(scans)
    assert model.stability_.shape == (11,) and np.isfinite(model.stability_).all()
