"""The methods that the paper compares, each on cases whose answers are known."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from jpji_bids import JpJIICA
from jpji_bids.decomposition.published import PUBLISHED, subspaces
from jpji_bids.decomposition.published.subspaces import thin_ica
from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.simulation import Design, score, simulate

OTHERS = ["ji-thica", "cobe", "cnfe", "jive"]


def planted(**design):
    study = simulate(Design(**{"space": "slice", "volumes": 60, "snr_db": None} | design))
    return study, [
        principal_components(d, len(ids)) for d, ids in zip(study.datasets, study.source_ids, strict=True)
    ]


def scores_of(study, reduced, found):
    return score(
        study,
        [w @ dataset.maps for w, dataset in zip(found.unmixing, reduced, strict=True)],
        found.source_ids,
    )


def joint_count(found):
    return len(set.intersection(*(set(ids) for ids in found.source_ids)))


@pytest.mark.parametrize("algorithm", OTHERS)
@pytest.mark.parametrize(("snr_db", "least_jsir"), [(None, 18), (3, 10)])
def test_joint_and_individual_sources_come_back_from_the_estimator(algorithm, snr_db, least_jsir):
    study, _ = planted(datasets=6, joint=2, individual=[1, 2, 0, 1, 2, 1], snr_db=snr_db)
    model = JpJIICA([len(ids) for ids in study.source_ids], algorithm).fit(study.datasets)
    scores = score(study, model.components_, model.source_ids_)
    assert scores.members == 1
    assert scores.jsir > least_jsir
    if snr_db is None:
        np.testing.assert_allclose(model.mixing_[1] @ model.components_[1], study.datasets[1], atol=1e-2)


@pytest.mark.parametrize("algorithm", OTHERS)
@pytest.mark.parametrize(("datasets", "joint"), [(1, 0), (2, 0), (2, 1), (3, 2), (6, 0)])
def test_small_studies_and_nothing_shared(algorithm, datasets, joint):
    study, reduced = planted(datasets=datasets, joint=joint, individual=2, snr_db=3)
    assert scores_of(study, reduced, PUBLISHED[algorithm](reduced, np.random.default_rng(0))).members == 1


@pytest.mark.parametrize("algorithm", OTHERS)
def test_sources_of_half_the_datasets_are_not_called_joint(algorithm):
    _, reduced = planted(datasets=10, joint=2, partial=[range(5), range(5, 10)], snr_db=3)
    found = PUBLISHED[algorithm](reduced, np.random.default_rng(0))
    assert joint_count(found) == 2
    assert len(np.unique(np.concatenate(found.source_ids))) == 2 + 10 * 2


@pytest.mark.parametrize("algorithm", OTHERS)
def test_the_same_seed_gives_the_same_result(algorithm):
    _, reduced = planted(datasets=4, joint=2, snr_db=3)
    first, again = (PUBLISHED[algorithm](reduced, np.random.default_rng(5)) for _ in range(2))
    np.testing.assert_array_equal(first.unmixing, again.unmixing)


def test_thin_ica_separates_skewed_peaked_and_flat_signals():
    rng = np.random.default_rng(0)
    sources = standardise(np.array([rng.exponential(size=9000), rng.laplace(size=9000), rng.random(9000)]))
    whitened = principal_components(rng.standard_normal((3, 3)) @ sources).maps
    unmixing, changes = thin_ica(whitened)
    assert np.abs(unmixing @ whitened @ sources.T / 9000).max(axis=0).min() > 0.995
    assert changes[-1] < 1e-4


def test_cobe_fails_under_noise_only_with_a_fixed_threshold():
    _, reduced = planted(datasets=8, joint=2, snr_db=-5)
    assert joint_count(subspaces.separate_cobe(reduced, np.random.default_rng(0), epsilon=0.03)) == 0
    assert joint_count(subspaces.separate_cobe(reduced, np.random.default_rng(0))) == 2


def test_cobe_does_not_call_a_source_joint_that_one_dataset_lacks():
    _, reduced = planted(datasets=12, joint=1, partial=[range(11)], snr_db=3)
    assert joint_count(subspaces.separate_cobe(reduced, np.random.default_rng(0))) == 1


def test_cnfe_undoes_a_rotation_of_non_negative_maps():
    rng = np.random.default_rng(0)
    maps = np.kron(np.eye(3), rng.random(50))  # they do not overlap, so the answer is unique
    rotated = np.linalg.qr(rng.standard_normal((3, 3)))[0] @ maps
    found = subspaces.factorise(rotated, rng)[0] @ rotated
    np.testing.assert_allclose(found[np.argsort(found.argmax(axis=1))], maps, atol=1e-3)


def test_jive_finds_the_joint_subspace_from_a_poor_start():
    rng = np.random.default_rng(0)
    joint = rng.standard_normal((2, 40))
    blocks = [
        rng.standard_normal((4, 4)) @ np.vstack([joint, rng.standard_normal((2, 40))]) for _ in range(8)
    ]
    start = joint.T + 0.5 * rng.standard_normal((40, 2))
    basis, converged = subspaces.joint_basis(blocks, start)
    assert converged
    assert subspace_angles(basis, joint.T).max() < 1e-4 < 0.3 < subspace_angles(start, joint.T).max()
