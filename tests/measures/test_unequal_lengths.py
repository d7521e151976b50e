"""A long scan that is measured in windows gives what its parts would give as short scans."""

from dataclasses import replace

import designs
import numpy as np
import pytest
from designs import activity_of
from scipy.signal import butter, filtfilt, lfilter

from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.measures.amplitude import amplitudes
from jpji_bids.measures.definition import equal_stretches
from jpji_bids.measures.maps import fitted_maps, maps_to_test
from jpji_bids.measures.measuring import in_windows, with_window_amplitudes
from jpji_bids.signal.components import reduce_array


def regressed(dataset, maps, **others):
    courses = dataset.mixing @ dataset.maps @ np.linalg.pinv(maps)
    return activity_of(courses, dataset=dataset, shared_maps=maps, **others)


def test_windows_cover_the_dataset():
    assert [(stretch.start, stretch.stop) for stretch in equal_stretches(148, 60)] == [
        (0, 60),
        (44, 104),
        (88, 148),
    ]
    assert equal_stretches(50, 60) == equal_stretches(50, None) == [slice(0, 50)]


def test_windows_give_a_long_scan_the_bias_of_a_short_one():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((250, 170, 3)) @ np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]])
    maps = standardise(rng.standard_normal((3, 200)))
    scans = lfilter([1], [1, -0.7], noise, axis=1)[:, 50:]

    def mean(volumes, window):
        each = []
        for courses in scans[:, :volumes]:
            dataset = principal_components(courses @ maps + rng.standard_normal((volumes, 200)))
            sizes = np.log(amplitudes(dataset, courses, maps))
            each.append(activity_of(courses, dataset=dataset, shared_maps=maps, log_amplitude=sizes))
        found = designs.measured(each, "amplitude", "connectivity", window=window)
        return np.array([values.table[:, 0].mean() for values in found])

    assert np.all(mean(120, None) - mean(20, None) > 0.1)
    assert mean(120, 20) == pytest.approx(mean(20, 20), abs=0.04)


@pytest.mark.parametrize("cutoff", [0.35, 0.99])
def test_amplitudes_in_windows_are_those_of_a_short_scan_even_if_it_is_filtered(cutoff):
    """At the lower cutoff, the short scans have hardly more dimensions than sources."""
    rng = np.random.default_rng(0)
    maps, differences = standardise(rng.laplace(size=(30, 300))), []
    for _ in range(12):
        personal = maps + 0.5 * rng.standard_normal(maps.shape)
        data = rng.standard_normal((300, 30)) @ personal + 3 * rng.standard_normal((300, 300))
        data = filtfilt(*butter(5, cutoff), data, axis=0)[50:250]
        sizes = []
        for scan in (data, data[:100], data[100:]):
            dataset = principal_components(scan - scan.mean(axis=0), 100)
            sizes.append(with_window_amplitudes(regressed(dataset, maps), 100).log_amplitude)
        differences.append(sizes[0] - np.mean(sizes[1:], axis=0))
    assert np.mean(differences) == pytest.approx(0, abs=0.02)


def test_maps_in_windows_are_as_large_as_a_short_scans_though_less_of_their_noise_is_stored():
    rng = np.random.default_rng(0)
    maps = standardise(rng.laplace(size=(5, 2000)))
    data = rng.standard_normal((400, 5)) @ maps + 8 * rng.standard_normal((400, 2000))

    def height(scan):
        activity = regressed(principal_components(scan - scan.mean(axis=0), 100), maps)
        return np.mean(maps_to_test(in_windows(activity, 100)) * maps)

    assert height(data) == pytest.approx(np.mean([height(part) for part in np.split(data, 4)]), rel=0.02)


@pytest.mark.parametrize("measure", [maps_to_test, fitted_maps])
def test_parcels_in_windows_do_not_depend_on_the_estimate_of_their_noise(measure):
    rng = np.random.default_rng(0)
    maps = standardise(rng.exponential(size=(20, 200)) ** 2)
    data = rng.standard_normal((260, 20)) @ maps + rng.standard_normal((260, 200))
    data = filtfilt(*butter(5, 0.35), data, axis=0)[50:210]

    def measured(scan):
        dataset = reduce_array(scan, np.ones(200, bool), 0)[1]
        return measure(in_windows(regressed(dataset, maps), 80))

    short = np.mean([measured(half) for half in np.split(data, 2)], axis=0)
    assert np.sum(measured(data) * maps) == pytest.approx(np.sum(short * maps), rel=0.02)
    assert np.std(measured(data) - short) < 0.15 * short.std()


def test_voxels_in_windows_are_put_on_the_studys_scale():
    rng = np.random.default_rng(0)
    maps, noise = standardise(rng.laplace(size=(4, 1500))), rng.uniform(0.5, 2, (1, 1500))
    data = rng.standard_normal((60, 4)) @ maps + rng.standard_normal((60, 1500))
    data -= data.mean(axis=0)
    scaled = replace(principal_components(data / noise), relative_noise=noise)
    found = with_window_amplitudes(regressed(scaled, maps), 60)
    plain = regressed(principal_components(data), maps)
    assert found.courses == pytest.approx(data @ np.linalg.pinv(maps), abs=1e-3)
    assert np.exp(found.log_amplitude) == pytest.approx(
        amplitudes(plain.dataset, plain.courses, maps), rel=1e-3
    )
    assert maps_to_test(found) == pytest.approx(maps_to_test(plain), abs=1e-3)
