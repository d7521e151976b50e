"""The short cuts for long runs, against the full computation."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.ndimage import gaussian_filter
from scipy.signal import butter, filtfilt, lfilter

from jpji_bids.decomposition.order import criteria
from jpji_bids.decomposition.reduction import covariance, principal_axes, principal_components
from jpji_bids.parallel.threads import blas, read_ahead
from jpji_bids.signal import cleaning, components, noise

MASK = np.ones((90, 90), bool)


def recorded(volumes, sources, seed=0):
    """Sources that fade into smooth, autocorrelated noise, as those of real scans do."""
    rng = np.random.default_rng(seed)
    maps = gaussian_filter(rng.laplace(size=(sources, *MASK.shape)) ** 3, (0, 1, 1)).reshape(sources, -1)
    sizes = 0.3 / np.arange(1, sources + 1) / maps.std()
    smooth = gaussian_filter(rng.standard_normal((volumes, *MASK.shape)), (0, 0.5, 0.5)).reshape(volumes, -1)
    loudness = rng.uniform(0.5, 1.5, MASK.size)
    return rng.standard_normal((volumes, sources)) * sizes @ maps + loudness * lfilter(
        [1], [1, -0.4], smooth, 0
    )


def reduced(data):
    data, volumes = data.astype(np.float32), np.arange(len(data))
    drifts = cleaning.drift_regressors(len(data), 0.8, 0.009)
    runs = [
        components.CleanRun(
            data, MASK, volumes, *cleaning.clean(data, drifts, np.empty((len(data), 0)), True)
        )
    ]
    data = components.concatenate_runs(runs, MASK)
    noises, scale = components.scale_to_noise(data, runs)
    joined = components.select_volumes(data, runs, noises, [volumes >= 0])
    return *components.reduce_dataset(joined, MASK, scale, "er-fm", 0), joined.filtered


def test_the_short_cuts_stay_within_the_stated_tolerance(monkeypatch):
    data = recorded(820, 40)
    estimate, quick, _ = reduced(data)
    monkeypatch.setattr(noise, "SEGMENT_VOLUMES", 10_000)
    monkeypatch.setattr(criteria, "LEADING", 10_000)
    monkeypatch.setattr(cleaning, "ABOVE_ROUNDING", 10.0)  # float64 throughout
    full_estimate, full, _ = reduced(data)
    order, rank = full_estimate.order, full_estimate.rank
    assert 5 < order < 40
    assert (estimate.order, estimate.rank) == (order, rank)
    assert np.mean(quick.maps[:order] * full.maps[:order], axis=1).min() > 0.999
    assert np.allclose(quick.variances[:rank], full.variances[:rank], rtol=0.01)


def test_an_order_beyond_the_components_that_are_all_read(monkeypatch):
    monkeypatch.setattr(criteria, "LEADING", 5)
    monkeypatch.setattr(criteria, "SPACED", 15)
    rng = np.random.default_rng(1)
    data = rng.standard_normal((150, 30)) @ rng.laplace(size=(30, MASK.size))
    assert reduced(data + 3 * rng.standard_normal(data.shape))[0].order == 30


def test_a_filter_is_noticed_in_the_pieces_of_a_run(monkeypatch):
    monkeypatch.setattr(noise, "SEGMENT_VOLUMES", 60)
    assert reduced(filtfilt(*butter(5, 0.4), recorded(180, 5), axis=0))[2]
    assert not reduced(recorded(180, 5))[2]


def test_a_filter_is_noticed_in_a_short_run():
    assert reduced(filtfilt(*butter(2, 0.4), recorded(40, 3), axis=0))[2]


@pytest.mark.parametrize(("confounds", "filtered"), [(6, False), (9, False), (9, True), (36, True)])
def test_the_order_of_a_run_that_was_cleaned_without_a_word(confounds, filtered):
    rng = np.random.default_rng(confounds)
    data = rng.standard_normal((150, 8)) @ rng.laplace(size=(8, MASK.size))
    data += 2 * lfilter([1], [1, -0.3], rng.standard_normal(data.shape), 0)
    regressors = np.cumsum(rng.standard_normal((150, confounds)), axis=0)
    if filtered:
        data, regressors = (filtfilt(*butter(2, 0.35), series, axis=0) for series in (data, regressors))
    data -= regressors @ np.linalg.lstsq(regressors, data)[0]
    assert reduced(data)[0].order == pytest.approx(8, abs=2)


@pytest.mark.parametrize("autocorrelation", [-0.3, 0, 0.6])
def test_planted_noise_is_found_and_whitened_across_gaps(monkeypatch, autocorrelation):
    monkeypatch.setattr(noise, "SEGMENT_VOLUMES", 40)
    volumes = np.delete(np.arange(130), [7, 8, 9, 60, 100])
    removed = np.linalg.qr(np.random.default_rng(0).standard_normal((len(volumes), 6)))[0]
    basis = null_space(removed.T)
    projector = basis @ basis.T
    truth = projector @ (3 * autocorrelation ** np.abs(volumes[:, None] - volumes)) @ projector
    fitted = noise.fit_noise(noise.Segment(truth, removed, volumes))
    assert np.allclose(fitted.covariance, truth, atol=0.01)
    whitener = fitted.whitener(volumes >= 0)
    assert np.allclose(principal_axes(whitener @ truth @ whitener.T)[0], np.ones(len(volumes) - 6), atol=0.01)


@pytest.mark.parametrize(("loudness", "rank"), [(1, 60), (1e-3, 60), (0, 4)])
def test_float32_neither_adds_nor_blurs_weak_directions(loudness, rank):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((60, 4)) @ rng.standard_normal((4, 3000))
    data = (data + loudness * rng.standard_normal(data.shape)).astype(np.float32)
    scale = rng.uniform(1, 2, 3000).astype(np.float32)
    variances = principal_axes(cleaning.cleaned_covariance(data, np.empty((60, 0)), scale))[0]
    expected = np.linalg.eigvalsh(np.cov(data / scale.astype(float), bias=True))[::-1]
    assert np.allclose(variances, expected[:rank], rtol=1e-4, atol=0)
    assert np.allclose(covariance(data), np.cov(data, bias=True))


def test_a_small_residual_keeps_its_digits():
    rng = np.random.default_rng(0)
    courses = np.linalg.qr(rng.standard_normal((50, 3)))[0]
    data = courses @ rng.standard_normal((3, 4)) * [1, 10, 100, 3000] + rng.standard_normal((50, 4))
    found = components.residual_squares(courses.astype(np.float32), data.astype(np.float32))
    assert np.allclose(found, np.linalg.lstsq(courses, data)[1], rtol=1e-3)


def test_a_second_core_changes_nothing():
    results = []
    for cores in (1, 2):
        with blas().limit(limits=cores):
            results.append(reduced(recorded(80, 5)))
    assert results[0][0].order == results[1][0].order
    assert np.allclose(results[0][1].maps[:5], results[1][1].maps[:5], atol=1e-4)


def test_reading_ahead_keeps_the_order_and_passes_errors_on():
    def stream():
        yield from np.arange(9)[:, None]
        raise EOFError

    seen = []
    with blas().limit(limits=2), read_ahead(stream()) as arrays, pytest.raises(EOFError):
        seen.extend(arrays)
    assert np.ravel(seen).tolist() == list(range(9))


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize(("length", "parcels"), [(300, 60), (90, 200)])
def test_the_noise_of_parcels_is_what_the_covariance_of_all_volumes_gives(filtered, length, parcels):
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -0.4], rng.standard_normal((length, parcels)), 0)
    series += rng.standard_normal((length, 4)) @ rng.laplace(size=(4, parcels))
    volumes = np.delete(np.arange(length), [7, 8, 60])
    series = (filtfilt(*butter(5, 0.4), series, axis=0) if filtered else series)[volumes]
    whole = noise.Segment(np.cov(series, bias=True), np.empty((len(series), 0)), volumes)
    expected, found = noise.fit_noise(whole, denoised=True), noise.fit_parcel_noise(series, volumes)
    assert found.filtered == expected.filtered and found.filtered >= filtered
    assert np.allclose(found.covariance, expected.covariance, atol=1e-4)


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_principal_components_are_those_of_an_svd(shape):
    data = np.random.default_rng(0).standard_normal(shape)
    courses, sizes, maps = np.linalg.svd(data - data.mean(axis=1, keepdims=True))
    found = principal_components(data, 5)
    assert np.allclose(found.variances, sizes[: found.rank] ** 2 / shape[1])
    assert np.allclose(found.mixing @ found.maps, courses[:, :5] * sizes[:5] @ maps[:5], atol=1e-5)


@pytest.mark.parametrize("sources", [0, 35, 55])
def test_slow_sources_that_fill_a_piece_do_not_bias_the_noise(monkeypatch, sources):
    rng, volumes = np.random.default_rng(0), np.arange(150)
    courses = lfilter([0.1], [1, -0.9], rng.standard_normal((len(volumes), sources)), 0)
    truth = 0.3 ** np.abs(volumes[:, None] - volumes)
    run = noise.Segment(truth + courses @ courses.T, np.empty((len(volumes), 0)), volumes)
    whole = noise.fit_noise(run).covariance
    monkeypatch.setattr(noise, "SEGMENT_VOLUMES", 50)
    assert np.allclose(noise.fit_noise(run).covariance, whole, atol=0.005)
