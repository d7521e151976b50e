"""Strength and coherence, against direct computations and planted losses."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from jpji_bids import JpJIICA
from jpji_bids.decomposition.personal import RIDGE, personal_maps
from jpji_bids.decomposition.presence.evidence import coherence, project_templates
from jpji_bids.decomposition.projections import HALF_WEIGHT, sum_templates
from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.parallel.pool import LocalPool

NETWORKS = np.repeat(np.eye(8, 10), 10, axis=1)


def parcel_scans(rng, people, volumes=150):
    """With a global signal as loud as the networks, and far more volumes than parcels."""
    courses = rng.standard_normal((people, volumes, 8)) * rng.uniform(0.7, 1.3, (people, 1, 8))
    noise = rng.standard_normal((people, volumes, 100)) + rng.standard_normal((people, volumes, 1))
    return list(courses @ NETWORKS + noise)


def disconnected(scan, rng):
    """The first network's parcels are as loud as before, and follow nothing."""
    return np.hstack([rng.permuted(scan[:, :10], axis=0), scan[:, 10:]])


def regressed_out(scan, rng):
    course = scan[:, :10].mean(axis=1) - scan[:, 10:].mean(axis=1)
    return scan - np.outer(course, NETWORKS[0])


def test_a_dataset_reproduces_what_a_ridge_regression_explains_of_other_peoples_template():
    rng, people = np.random.default_rng(0), np.array([0, 0, 1, 2])
    scans = [scan[:30] for scan in parcel_scans(rng, 4)]
    datasets, weights = [principal_components(scan) for scan in scans], list(rng.random((4, 1, 30)))
    pool = LocalPool(datasets, 4 * [8])
    found = project_templates(pool, people, sum_templates(pool, weights)).reproduced()
    parts = np.vstack([rows @ dataset.maps for rows, dataset in zip(weights, datasets, strict=True)])
    for k, scan in enumerate(scans):
        others = standardise(parts[people != people[k]].sum(axis=0))
        fitted = Ridge(HALF_WEIGHT * scan.var(axis=1).mean() * 100).fit(scan.T, others).predict(scan.T)
        assert found[k, 0] ** 2 == pytest.approx(np.mean(fitted * others), abs=1e-4)


def test_coherence_is_the_weighted_mean_correlation_between_different_columns():
    rng = np.random.default_rng(0)
    scan = parcel_scans(rng, 1, volumes=60)[0] * rng.uniform(0.5, 2, 100)
    scan -= scan.mean(axis=0)
    cores = NETWORKS[:3] * rng.random(100)
    pairs = cores[:, :, None] * cores[:, None] * (1 - np.eye(100))
    expected = np.sum(pairs * np.corrcoef(scan.T), axis=(1, 2)) / pairs.sum(axis=(1, 2))
    assert coherence(principal_components(scan), cores.astype(np.float32))[0] == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("loss", [disconnected, regressed_out])
def test_both_kinds_of_loss_are_seen_and_a_weak_network_is_not_one(loss):
    rng = np.random.default_rng(0)
    scans = parcel_scans(rng, 26)
    for k in (0, 1, 2, 3, 24):
        scans[k] = loss(scans[k], rng)
    scans[4] = 0.7 * scans[4] + 0.3 * regressed_out(scans[4], rng)
    model = JpJIICA().fit(scans[:24])
    source = np.argmax(model.shared_maps_ @ NETWORKS[0])
    lacks = np.zeros((24, 8), bool)
    lacks[:4, source] = True
    assert np.array_equal(model.presence_ == "lacks", lacks)
    assert model.transform(scans[24:]).presence[:, source].tolist() == ["lacks", "holds"]


def test_a_person_whose_parcels_hardly_correlate_holds_nothing():
    rng = np.random.default_rng(0)
    scans = parcel_scans(rng, 24)
    scans[:3] = [rng.permuted(scan, axis=0) + 0.2 * scan for scan in scans[:3]]
    presence = JpJIICA().fit(scans).presence_
    assert not np.any(presence[:3] == "holds") and np.all(presence[3:] == "holds")


def test_the_first_person_with_a_disconnected_network_is_told_so_by_a_healthy_study():
    rng = np.random.default_rng(1)
    *scans, patient = parcel_scans(rng, 21)
    model = JpJIICA().fit(scans)
    lost = model.shared_maps_ @ NETWORKS[0] > 10
    assert lost.sum() == 1
    assert np.array_equal(
        model.transform([disconnected(patient, rng)]).presence[0], np.where(lost, "lacks", "holds")
    )


def test_a_personal_map_is_a_ridge_regression_on_the_z_scored_time_courses():
    rng = np.random.default_rng(0)
    scan = parcel_scans(rng, 1, volumes=60)[0]
    scan -= scan.mean(axis=0)
    courses = scan @ NETWORKS.T * rng.uniform(1, 9, 8)
    expected = standardise(Ridge(RIDGE * 60).fit(standardise(courses.T).T, scan).coef_.T)
    assert personal_maps(principal_components(scan), courses) == pytest.approx(expected, abs=1e-4)
