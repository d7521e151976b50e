"""The default engine, against planted sources."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from benchmarks.reproduce.experiments import classed
from jpji_bids import JpJIICA
from jpji_bids.decomposition import ica
from jpji_bids.decomposition.ica import ica_rotation
from jpji_bids.decomposition.jpji import refinement
from jpji_bids.decomposition.jpji.partial import _distinct_candidates, empty_directions, holders_less_others
from jpji_bids.decomposition.presence.evidence import decoys_of, project_templates
from jpji_bids.decomposition.projections import ridge_coefficients, sum_templates, unit_rows
from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.parallel.pool import LocalPool
from jpji_bids.simulation import Design, score, simulate

OVERLAPPING = [range(9), range(4, 12), range(0, 12, 2), [1, 5, 11], [3, 8]]


def study_of(seed=0, **design):
    return simulate(Design(**{"space": "slice", "datasets": 12, "volumes": 60, "snr_db": 3} | design), seed)


def fit(study, factor=1):
    return JpJIICA([factor * len(ids) for ids in study.source_ids]).fit(study.datasets)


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


def test_a_dataset_with_many_sources_puts_none_into_the_decoys():
    study = study_of(partial=OVERLAPPING, snr_db=None)
    reduced = [principal_components(data) for data in study.datasets]
    assert len({dataset.rank for dataset in reduced}) > 2
    assert not decoys_of(LocalPool(reduced, [dataset.rank for dataset in reduced])).maps.any()


@pytest.mark.parametrize(("seed", "datasets", "classes"), [(16, 24, 2), (42, 16, 3)])
def test_a_subgroup_with_several_sources_gets_no_more_and_no_fewer(seed, datasets, classes):
    study = simulate(classed(np.random.default_rng([seed, 1]), datasets, classes, snr_db=None), seed)
    assert scores_of(study, fit(study)).members == 1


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


def test_unmixing_from_some_voxels_gives_the_maps_of_all(monkeypatch):
    study = simulate(Design(datasets=8, partial=[range(4)], volumes=60, voxel_size=6), 0)
    whole = JpJIICA(n_components=5).fit(study.datasets)
    monkeypatch.setattr(ica, "ICA_VOXELS", whole.shared_maps_.shape[1] // 3)
    thinned = JpJIICA(n_components=5).fit(study.datasets)
    assert np.array_equal(thinned.presence_, whole.presence_)
    pairs = zip(thinned.components_, whole.components_, strict=True)
    likeness = np.array([np.max(a @ b.T, axis=1) / a.shape[1] for a, b in pairs])
    assert likeness.min() > 0.995 and not np.array_equal(thinned.shared_maps_, whole.shared_maps_)


def test_stopping_early_is_reported(monkeypatch):
    monkeypatch.setattr(refinement, "REFINED_CHANGE", 0)
    with pytest.warns(ConvergenceWarning, match="Not settled"):
        model = fit(study_of(datasets=4))
    assert not model.converged_
    assert model.n_iter_ == refinement.MOST_ROUNDS


def test_a_sum_and_a_difference_of_like_sources_are_unmixed():
    first = np.exp(-0.5 * ((np.arange(2000) - 500) / 20) ** 2)
    mixed = standardise(np.array([first + first[::-1], first - first[::-1]])).astype(np.float32)
    assert np.abs(ica_rotation(mixed)) == pytest.approx(np.full((2, 2), 0.5**0.5), abs=0.02)


@pytest.mark.parametrize("count", [2, 8])
def test_the_search_finds_the_direction_that_some_datasets_lack(count):
    rng = np.random.default_rng(0)
    lacked = unit_rows(rng.standard_normal(20))
    samples = rng.standard_normal((30, 20, 100))
    samples[:count] -= lacked[:, None] * (lacked @ samples[:count])[:, None]
    directions, excess = empty_directions(samples @ samples.transpose(0, 2, 1), np.ones(30, bool))
    best = np.abs(directions @ lacked).argmax()
    assert abs(directions[best] @ lacked) > 0.95
    assert set(np.argsort(excess[:, best])[:count]) == set(range(count))


@pytest.mark.parametrize("order", [2, 40])
def test_the_order_given_changes_no_answer_even_in_a_small_smooth_mask(order):
    study = study_of(datasets=8, joint=2, partial=[range(4)], individual=0, voxel_size=6, noise_fwhm=9)
    model = JpJIICA(order).fit(study.datasets, mask=study.mask)
    assert [len(components) for components in model.components_] == 8 * [order]
    assert model.presence_.T.tolist() == [8 * ["holds"], 8 * ["holds"], 4 * ["holds"] + 4 * ["lacks"]]


def test_poor_datasets_take_no_source_from_the_group():
    study = study_of(joint=8, individual=0)
    model = JpJIICA([8, 1] * 6).fit(study.datasets)
    assert model.presence_.tolist() == 12 * [8 * ["holds"]]


@pytest.mark.parametrize("fwhm", [0, 6])
def test_noise_and_short_scans_make_no_absence_and_hide_none(fwhm):
    study, rng = study_of(partial=[range(6)], volumes=120, noise_fwhm=fwhm, shift=1), np.random.default_rng(0)
    datasets = list(study.datasets)
    datasets[::3] = [scan + 2.5 * scan.std() * rng.standard_normal(scan.shape) for scan in datasets[::3]]
    datasets[1::3] = [scan[:25] for scan in datasets[1::3]]
    model = JpJIICA().fit(datasets, mask=study.mask)
    assert model.presence_[:, 3].tolist() == 6 * ["holds"] + 6 * ["lacks"]
    assert not np.any(model.presence_[:, :3] == "lacks") and np.sum(model.presence_ == "undecided") <= 1
    assert model.quality_[::3].max() < model.quality_[2::3].min() / 2


@pytest.mark.parametrize("fwhm", [0, 6])
def test_a_dataset_of_noise_alone_is_undecided(fwhm):
    study = study_of(partial=[range(6)], noise_fwhm=fwhm)
    noise = study_of(1, datasets=1, snr_db=-60, noise_fwhm=fwhm).datasets
    model = JpJIICA().fit([*study.datasets, *noise], mask=study.mask)
    assert list(model.presence_[-1]) == 4 * ["undecided"]
    assert list(model.source_types_[0][:4]) == 3 * ["joint"] + ["partial"]
    assert model.subgroups_[-1] == 0 < model.subgroups_[:-1].min()
    assert list(JpJIICA().fit(study.datasets).transform(noise).presence[0]) == 4 * ["undecided"]


def test_a_template_whose_sides_cancel_does_not_cut_a_joint_source_in_two():
    study = study_of(datasets=30, volumes=40)
    pool = LocalPool([principal_components(data) for data in study.datasets], 30 * [4])
    fits = pool.map(ridge_coefficients, maps=study.components[0][:1].astype(np.float32))
    held = (np.arange(30) < 3)[:, None]
    sides = holders_less_others(1.0 * held)
    template = sum_templates(pool, [fit * side for fit, side in zip(fits, sides, strict=True)])
    projections = project_templates(pool, np.arange(30), template)
    strengths = projections.reproduced()
    assert strengths[held].min() > 1.5 * np.median(strengths[~held])  # which leaving one out makes up
    assert _distinct_candidates(template.maps, projections, strengths, held, np.array([0]))[0] == []


def test_a_clear_dataset_lacks_the_only_shared_source():
    model = fit(study_of(joint=0, partial=[range(7)], individual=2))
    assert list(model.presence_[:, 0]) == 7 * ["holds"] + 5 * ["lacks"]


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
        model = JpJIICA(2 + joint).fit(
            [rng.standard_normal((20, len(sources))) @ sources for sources in held]
        )
        assert [list(types) for types in model.source_types_] == 10 * [
            [*joint * ["joint"], "partial", "individual"]
        ]
