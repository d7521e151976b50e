"""The simulator and the paper's scores, against independent computations."""

import numpy as np
import pytest
from scipy.stats import kurtosis

from jpji_bids.simulation import Design, score, simulate
from jpji_bids.simulation.canvas import slice_canvas
from jpji_bids.simulation.sources import Blobs, render_blobs, vary


def on_a_slice(seed=0, **design):
    return simulate(Design(**{"space": "slice", "volumes": 40, "datasets": 4, "snr_db": None} | design), seed)


def noise_of(study):
    return study.datasets[0] - study.mixing[0] @ study.components[0]


def test_overlapping_subgroups_and_unequal_orders():
    study = on_a_slice(joint=1, partial=[[0, 1, 2], [2, 3]], individual=[0, 2, 1, 0])
    assert [ids.tolist() for ids in study.source_ids] == [[0, 1], [0, 1, 3, 4], [0, 1, 2, 5], [0, 2]]
    np.testing.assert_array_equal(study.components[2][2], study.components[3][1])
    assert [np.linalg.matrix_rank(data, 1e-2) for data in study.datasets] == [2, 4, 4, 2]
    assert np.abs(noise_of(study)).max() < 1e-4


def test_many_sources_are_standardised_peaked_and_unlike_each_other():
    study = on_a_slice(datasets=20, joint=0, individual=3)
    maps = np.concatenate(study.components)
    assert study.mask.shape == (64, 64)
    np.testing.assert_allclose(maps.mean(axis=1), 0, atol=1e-5)
    np.testing.assert_allclose(maps.std(axis=1), 1, atol=1e-5)
    assert kurtosis(maps, axis=1).min() > 5
    assert np.abs(np.corrcoef(maps) - np.eye(60)).max() < 0.301


@pytest.mark.parametrize(("snr_db", "noise_fwhm"), [(3, 0), (-10, 0), (0, 9)])
def test_noise_has_the_stated_power_and_smoothness(snr_db, noise_fwhm):
    study = on_a_slice(snr_db=snr_db, noise_fwhm=noise_fwhm)
    noise = noise_of(study)
    signal = study.datasets[0] - noise
    assert 10 * np.log10(np.mean(signal**2) / np.mean(noise**2)) == pytest.approx(snr_db, abs=0.02)
    neighbours = np.corrcoef(noise[:, 1:].ravel(), noise[:, :-1].ravel())[0, 1]
    assert neighbours == pytest.approx(2 ** (-2 * (3 / noise_fwhm) ** 2) if noise_fwhm else 0, abs=0.03)


def test_time_courses_are_slow_like_bold():
    courses = np.concatenate(on_a_slice(volumes=150).mixing, axis=1).T
    assert 0.65 < np.median([np.corrcoef(row[1:], row[:-1])[0, 1] for row in courses]) < 0.9


def test_shift_and_spread_have_the_stated_sizes():
    rng = np.random.default_rng(0)
    blob = Blobs(np.zeros((1, 2)), np.eye(2)[None] / 8, np.ones(1))
    positions = slice_canvas(3).positions
    maps = np.array([render_blobs(vary(blob, 2, 0, 0.1, rng), positions) for _ in range(300)])
    maps -= maps.min(axis=1, keepdims=True)
    np.testing.assert_allclose((maps @ positions / maps.sum(axis=1, keepdims=True)).std(axis=0), 2, rtol=0.15)
    areas = maps.sum(axis=1) / maps.max(axis=1)
    assert np.log(np.sqrt(areas)).std() == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("variability", [{"rotation": 30}, {"spread": 0.2}])
def test_variability_changes_a_source_and_leaves_it_recognisable(variability):
    study = on_a_slice(datasets=8, **variability)
    assert 0.7 < np.corrcoef([maps[0] for maps in study.components]).mean() < 0.999


def test_one_seed_gives_one_truth_at_every_noise_level():
    clean, noisy, again, other = (
        on_a_slice(1),
        on_a_slice(1, snr_db=0),
        on_a_slice(1, snr_db=0),
        on_a_slice(2),
    )
    np.testing.assert_array_equal(noisy.datasets, again.datasets)
    np.testing.assert_array_equal(noisy.components, clean.components)
    np.testing.assert_array_equal(noisy.mixing, clean.mixing)
    assert not np.array_equal(other.components, clean.components)


def test_numpy_arrays_can_describe_a_design():
    study = on_a_slice(
        joint=np.int64(1), partial=np.array([[0, 1], [1, 3]]), individual=np.array([0, 0, 1, 0])
    )
    assert [ids.tolist() for ids in study.source_ids] == [[0, 1], [0, 1, 2], [0, 3], [0, 2]]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"partial": [[0]]}, "held by 1 of 4"),
        ({"partial": [[0, 1, 2, 3]]}, "held by 4 of 4"),
        ({"partial": [[0, 4]]}, "from 0 to 3"),
        ({"partial": [0, 1]}, "lists the datasets"),
        ({"individual": [1, 2]}, "give one, or 4"),
        ({"joint": 0, "individual": 0}, "hold no source"),
        ({"joint": 40}, "add volumes"),
        ({"joint": 1.5}, "whole number"),
        ({"snr_db": np.nan}, "snr_db is nan"),
        ({"space": "cube"}, "choose from brain, slice"),
        ({"joint": 0, "task": True}, "needs a shared source"),
        ({"datasets": 100, "individual": 20, "voxel_size": 12}, "smaller voxel size"),
    ],
)
def test_an_impossible_design_is_refused(design, message):
    with pytest.raises(ValueError, match=message):
        on_a_slice(**design)


@pytest.fixture(scope="module")
def study():
    """Datasets 0 and 1 hold sources 0, 1 and one of their own; 2 and 3 hold 0 and one of their own."""
    return on_a_slice(joint=1, partial=[[0, 1]])


def test_jsir_is_the_papers_formula_whatever_the_order_sign_and_scale(study):
    rng = np.random.default_rng(0)
    noisy = [maps + 0.2 * rng.standard_normal(maps.shape) for maps in study.components]
    noisy = [(maps - maps.mean(1, keepdims=True)) / maps.std(1, keepdims=True) for maps in noisy]
    expected = [
        np.mean([10 * np.log10(s @ y / ((s - y) @ (s - y))) for s, y in zip(true, found, strict=True)])
        for true, found in zip(study.components, noisy, strict=True)
    ]
    scores = score(study, [-3 * maps[::-1] for maps in noisy], [ids[::-1] + 100 for ids in study.source_ids])
    assert scores.jsir == pytest.approx(np.mean(expected), abs=1e-3)
    assert all(scores.counts.values())
    assert scores.members == scores.partial_members == 1


def test_a_partial_source_taken_for_individual_ones(study):
    scores = score(study, study.components, [[0, 1, 2], [0, 9, 3], [0, 4], [0, 5]])
    assert scores.counts == {"joint": True, "partial": False, "individual": False}
    assert scores.members == pytest.approx((2 / 3 + 2 / 3 + 1 + 1) / 4)
    assert scores.partial_members == 0


def test_right_counts_on_the_wrong_maps_do_not_earn_membership(study):
    rng = np.random.default_rng(0)
    scores = score(study, [rng.standard_normal(maps.shape) for maps in study.components], study.source_ids)
    assert all(scores.counts.values())
    assert scores.members == 0


def test_a_missing_component_counts_against_the_result(study):
    scores = score(study, [maps[:-1] for maps in study.components], [ids[:-1] for ids in study.source_ids])
    assert scores.counts == {"joint": True, "partial": True, "individual": False}
    assert scores.members == pytest.approx((2 / 3 + 2 / 3 + 1 / 2 + 1 / 2) / 4)


def test_components_of_another_shape_are_refused(study):
    with pytest.raises(ValueError, match="3096 voxels"):
        score(study, [maps.T for maps in study.components], study.source_ids)
