"""Each dataset's maps and time courses of the shared sources, and the flags."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import activity_of, measured
from nilearn.connectome import ConnectivityMeasure
from scipy.signal import lfilter
from scipy.stats import zscore
from sklearn.covariance import EmpiricalCovariance, LedoitWolf
from sklearn.linear_model import Ridge

from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components, standardise
from jpji_bids.measures.amplitude import amplitudes
from jpji_bids.measures.connectivity import connectivity, network_correlations
from jpji_bids.measures.maps import fitted_maps, maps_to_test
from jpji_bids.measures.spectrum import spectra
from jpji_bids.networks.noise import edge_shares, source_flags
from jpji_bids.networks.time_courses import expected_response, motion_correlations
from jpji_bids.quality.comparison import build_reference, relative_noise
from jpji_bids.spaces.volume import Volume


def test_the_maps_to_test_are_ridge_regressions_above_their_background():
    rng = np.random.default_rng(9)
    courses = rng.standard_normal((100, 3)) @ np.array([[3, 1, 0], [0, 1, 0], [0, 0.2, 0.4]])
    data = courses @ rng.laplace(size=(3, 500)) + rng.standard_normal((100, 500))
    activity = activity_of(courses, dataset=principal_components(data), presence=np.array([1, np.nan, 0]))
    data -= data.mean(axis=1, keepdims=True)
    white_courses, white_data = (lfilter([1, -0.3], 1, series, axis=0)[1:] for series in (courses, data))
    expected = zscore(Ridge(99 * 0.1).fit(zscore(white_courses), white_data).coef_).T
    expected -= np.median(expected, axis=1, keepdims=True)
    assert maps_to_test(activity) == pytest.approx(expected * [[1], [1], [0]], abs=1e-4)


def test_network_correlations_are_the_means_of_the_voxels():
    rng = np.random.default_rng(0)
    mixing, components, networks = (
        rng.normal(size=(40, 5)),
        rng.normal(size=(5, 7)),
        np.array([0, 1, -1, 0, 1, 0, 2]),
    )
    voxels = np.corrcoef((mixing @ components).T)
    found = network_correlations(mixing, components, networks)
    assert found[0, 0] == pytest.approx(voxels[[0, 0, 3], [3, 5, 5]].mean(), abs=1e-5)
    assert found[0, 1] == pytest.approx(voxels[np.ix_([0, 3, 5], [1, 4])].mean(), abs=1e-5)
    assert np.isnan(found[2, 2])


def test_an_amplitude_is_in_units_of_the_noise_whatever_the_other_sources_do():
    rng = np.random.default_rng(1)
    maps, courses = standardise(rng.standard_normal((2, 3000))), standardise(rng.standard_normal((2, 150))).T
    noise = 2 * rng.standard_normal((150, 3000))
    for sizes in ([1, 3], [1, 9]):
        dataset = principal_components(courses * sizes @ maps + noise, 100)
        assert amplitudes(dataset, courses * sizes, maps) == pytest.approx(np.divide(sizes, 2), rel=0.02)


def test_an_amplitude_counts_the_part_of_a_map_that_the_group_lacks():
    rng = np.random.default_rng(1)
    (shared, individual), course = (
        standardise(rng.standard_normal((2, 3000))),
        standardise(rng.standard_normal(150))[:, None],
    )
    dataset = principal_components(
        course * (0.8 * shared + 0.6 * individual) + rng.standard_normal((150, 3000))
    )
    rest = np.sqrt(1 + 0.6**2 * np.median(individual**2))
    assert amplitudes(dataset, 0.8 * course, shared[None]) == pytest.approx(1 / rest, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "theirs"), [("partial", "partial correlation"), ("correlation", "correlation")]
)
def test_connectivity_is_nilearns(kind, theirs):
    rng = np.random.default_rng(2)
    courses = rng.standard_normal((80, 6)) @ rng.standard_normal((6, 6))
    estimator = LedoitWolf() if kind == "partial" else EmpiricalCovariance()
    expected = ConnectivityMeasure(estimator, theirs).fit_transform([zscore(courses)])[0]
    assert np.allclose(connectivity(courses, kind), expected)


def test_a_spectrum_has_a_waves_variance_at_its_frequency_despite_gaps_and_two_rates():
    runs = [(np.delete(np.arange(200), range(50, 56)).tolist(), 2.0), (list(range(400)), 1.0)]
    times = np.concatenate([np.multiply(*run) for run in runs])
    power = spectra(np.sin(2 * np.pi * np.outer(times, [0.035, 0.155])), runs)
    assert power.shape == (50, 2) and power.sum(axis=0) == pytest.approx([1, 1])
    assert min(power[3, 0], power[15, 1]) > 0.95


def test_the_expected_response_peaks_five_seconds_after_an_event():
    times = np.arange(0, 40.0)
    assert times[expected_response(np.array([[10.0, 0]]), times).argmax()] == pytest.approx(15, abs=1)


def test_sources_on_the_edge_or_following_motion_are_flagged():
    mask = np.pad(np.ones((20, 20, 20), bool), 1)
    edge = Volume(mask, np.diag([6.0, 6, 6, 1])).edge(6)
    assert edge.sum() == 20**3 - 18**3
    rng = np.random.default_rng(10)
    displacement = rng.exponential(size=200)
    courses = np.column_stack(
        [rng.standard_normal((200, 2)), np.cumsum(displacement * rng.choice([-1, 1], 200))]
    )
    sources = pd.DataFrame(
        {
            "edge_share": edge_shares(np.array([edge, ~edge, ~edge], float), edge),
            "motion_correlation": np.abs(motion_correlations(courses, displacement)).max(axis=0),
            "stability": 1.0,
        }
    )
    assert source_flags(sources, edge.mean()) == ["edge", None, "motion"]


def test_tangent_connectivity_is_nilearns():
    rng = np.random.default_rng(0)
    scans = [zscore(rng.standard_normal((60, 4)) @ (np.eye(4) + rng.random((4, 4)))) for _ in range(8)]
    expected = ConnectivityMeasure(LedoitWolf(), "tangent", standardize=False).fit_transform(scans)
    (values,) = measured(list(map(activity_of, scans)), "tangent")
    assert values.table == pytest.approx(expected[:, *np.triu_indices(4, 1)], abs=1e-3)


def test_an_overestimated_noise_leaves_no_dent_in_the_maps_to_test():
    rng = np.random.default_rng(2)
    courses = rng.standard_normal((100, 2))
    data = courses @ rng.laplace(size=(2, 300)) + rng.standard_normal((100, 300))
    images = np.ones((5, 2, 300))
    images[0, 1, :30] = 1.6
    space = Volume(np.ones((10, 10, 3), bool), np.eye(4))
    noise = relative_noise(images[0], build_reference(images, space))
    whole, dented = (
        PrincipalComponents(data / scale, np.eye(100), np.ones(100), np.zeros(100))
        for scale in images[1::-1, 1]
    )
    expected = maps_to_test(activity_of(courses, dataset=whole))
    assert np.abs(maps_to_test(activity_of(courses, dataset=dented)) - expected).max() > 0.5
    restored = replace(dented, relative_noise=noise)
    assert maps_to_test(activity_of(courses, dataset=restored)) == pytest.approx(expected, abs=1e-4)


def scan_of(networks, sizes, rng, volumes=120):
    courses = rng.standard_normal((volumes, len(networks))) * sizes
    data = courses @ networks + rng.standard_normal((volumes, networks.shape[1]))
    return courses, data - data.mean(axis=0)


def test_a_fit_is_two_ridge_regressions_of_the_groups_map_on_the_volumes():
    rng = np.random.default_rng(0)
    networks = zscore(rng.laplace(size=(3, 400)), axis=1)
    courses, data = scan_of(networks, [0.5, 0.2, 0.1], rng)
    activity = activity_of(courses, dataset=principal_components(data), shared_maps=networks)
    volumes = (data - data.mean(axis=1, keepdims=True)).T
    left = volumes - networks.T @ np.linalg.lstsq(networks.T, volumes)[0]
    expected = networks.T
    for _ in range(2):
        expected = Ridge(4 * np.sum(left**2) / len(data)).fit(volumes, expected).predict(volumes)
    assert fitted_maps(activity) == pytest.approx(expected.T, abs=1e-3)


def test_a_fit_does_not_follow_another_sources_size_nor_the_scans_length():
    rng = np.random.default_rng(1)
    networks = zscore(rng.laplace(size=(2, 2000)), axis=1)

    def mean_size(other, volumes, window=None):
        scans = (scan_of(networks, [0.3, other], rng, volumes) for _ in range(8))
        each = (
            activity_of(courses, dataset=principal_components(data, 100), shared_maps=networks, window=window)
            for courses, data in scans
        )
        return np.mean([fitted_maps(activity)[0] @ networks[0] / 2000 for activity in each])

    usual = mean_size(0.3, 100)
    assert mean_size(2, 100) == pytest.approx(usual, abs=0.04)
    assert mean_size(0.3, 300) > usual + 0.15
    assert mean_size(0.3, 300, window=100) == pytest.approx(usual, abs=0.04)


def test_a_fit_does_not_take_in_an_overlapping_source_that_only_some_hold():
    rng = np.random.default_rng(1)
    joint, apart = zscore(rng.laplace(size=(2, 2000)), axis=1)
    networks = zscore([joint, apart + 0.4 * joint], axis=1)

    def mean_fits(size, lacked_by_some):
        each = []
        for seed in range(8):
            courses, data = scan_of(networks, [0.15, size], np.random.default_rng(seed))
            activity = activity_of(courses, dataset=principal_components(data), shared_maps=networks)
            each.append(fitted_maps(replace(activity, learnt={"fit": lacked_by_some})))
        return np.mean(each, axis=0)

    assert np.std(mean_fits(0.6, [])[0] - mean_fits(0.001, [])[0]) > 0.2
    holders, others = mean_fits(0.6, [1]), mean_fits(0.001, [1])
    assert np.std(holders[0] - others[0]) < 0.05
    assert holders[1] == pytest.approx(mean_fits(0.6, [])[1])
