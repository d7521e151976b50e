"""The default engine, against planted sources."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from jpji_bids import JpJIICA
from jpji_bids.decomposition.cumulants import cost_matrix, cross_cumulants
from jpji_bids.decomposition.jpji import sweeps
from jpji_bids.decomposition.jpji.membership import split
from jpji_bids.decomposition.jpji.templates import projection, strengths_without
from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.simulation import Design, score, simulate

OVERLAPPING = [range(9), range(4, 12), range(0, 12, 2), [1, 5, 11], [3, 8]]


def study_of(seed=0, **design):
    return simulate(Design(**{"space": "slice", "datasets": 12, "volumes": 60, "snr_db": 3} | design), seed)


def fit(study, factor=1):
    return JpJIICA([factor * len(own) for own in study.source_ids]).fit(study.datasets)


def scores_of(study, model):
    return score(study, model.components_, model.source_ids_)


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_and_rare_subgroups_with_estimated_orders(seed):
    study = study_of(seed, partial=OVERLAPPING)
    model = JpJIICA().fit(study.datasets, mask=study.mask)
    scores = scores_of(study, model)
    assert scores.members == 1
    assert all(scores.counts.values())
    assert model.converged_


def test_clean_maps_are_recovered_beyond_what_uncorrelated_maps_allow():
    study = study_of(partial=OVERLAPPING[:3], snr_db=None)
    assert scores_of(study, fit(study)).jsir > 35


def test_maps_that_vary_between_people_in_smooth_noise():
    study = study_of(partial=OVERLAPPING[:3], snr_db=-3, noise_fwhm=6, shift=2, spread=0.1)
    assert scores_of(study, fit(study)).members == 1


@pytest.mark.parametrize("factor", [1, 2])
def test_nothing_is_shared_when_nothing_was_planted(factor):
    model = fit(study_of(joint=0, individual=2, snr_db=0, noise_fwhm=6), factor)
    assert model.shared_maps_.shape[0] == 0
    assert set(np.concatenate(model.source_types_)) == {"individual"}
    assert not model.subgroups_.any()


def test_twice_the_order_adds_only_individual_sources():
    study = study_of(partial=OVERLAPPING, noise_fwhm=6)
    true, twice = fit(study), fit(study, 2)
    assert scores_of(study, twice).members == 1
    assert len(twice.shared_maps_) == len(true.shared_maps_) == 8
    assert np.corrcoef(true.shared_maps_, twice.shared_maps_)[:8, 8:].max(axis=1).min() > 0.99


@pytest.mark.parametrize("datasets", [1, 2, 3])
def test_very_small_studies(datasets):
    study = study_of(datasets=datasets, joint=2, individual=2)
    assert scores_of(study, fit(study)).members == 1


def test_one_dataset_that_lacks_a_source_is_left_out():
    study = study_of(partial=[range(1, 12)])
    assert scores_of(study, fit(study)).members == 1


def test_stopping_early_is_reported(monkeypatch):
    monkeypatch.setattr(sweeps, "SETTLED_CHANGE", 0)
    with pytest.warns(ConvergenceWarning, match="Not settled"):
        model = fit(study_of(datasets=4))
    assert not model.converged_
    assert model.n_iter_ == sweeps.MOST_SWEEPS


def test_a_direction_maximises_the_papers_cost():
    study = study_of(datasets=2)
    dataset, template = principal_components(study.datasets[0], 4), study.components[1][:1]
    best = np.linalg.eigh(cost_matrix(cross_cumulants(dataset.maps, template)))[1][:, -1]
    assert abs(sweeps.match(dataset, template)[1][0] @ best) == pytest.approx(1, abs=1e-6)


def test_a_strength_is_the_multiple_correlation_with_the_others_template():
    study = study_of(datasets=2, snr_db=-10)
    dataset, others = principal_components(study.datasets[0], 4), study.components[1][0]
    own = np.array([0.6, 0, 0.8, 0])
    template = others + own @ dataset.maps
    scale = template.std()
    found = strengths_without(projection(dataset, template[None] / scale), own / scale)
    fitted = np.linalg.lstsq(dataset.maps.T, standardise(others))[0] @ dataset.maps
    assert found == pytest.approx(np.corrcoef(fitted, others)[0, 1], abs=1e-4)


def test_one_population_of_strengths_is_never_cut_in_two():
    rng = np.random.default_rng(0)
    assert not any(split(rng.normal(0.7, 0.07, 40)).partial for _ in range(200))


def test_two_populations_of_strengths_are_cut_between():
    rng = np.random.default_rng(0)
    strengths = np.append(rng.normal(0.67, 0.04, 14), rng.normal(0.33, 0.04, 26))
    assert list(strengths >= split(strengths).cut) == 14 * [True] + 26 * [False]


def test_a_faint_likeness_is_no_source():
    assert split(np.random.default_rng(0).uniform(0.05, 0.35, 40)) is None


@pytest.mark.parametrize("overlap", [0, 0.2, 0.35])
@pytest.mark.parametrize("joint", [0, 2])
def test_two_subgroups_sources_are_never_blended_into_a_joint_one(joint, overlap):
    rng, line = np.random.default_rng(0), np.arange(2000)
    for _ in range(8):
        widths = rng.uniform(15, 25, 4)
        apart = np.sqrt(-2 * np.log(max(overlap, 1e-9)) * (widths[0] ** 2 + widths[1] ** 2))
        centres = np.array([500, 500 + apart, 1200, 1600])
        maps = standardise(np.exp(-0.5 * ((line - centres[:, None]) / widths[:, None]) ** 2))
        held = [np.vstack([maps[k % 2], maps[2 : 2 + joint], rng.laplace(size=2000)]) for k in range(10)]
        model = JpJIICA(2 + joint).fit([rng.standard_normal((20, len(own))) @ own for own in held])
        assert [list(own) for own in model.source_types_] == 10 * [
            [*joint * ["joint"], "partial", "individual"]
        ]
