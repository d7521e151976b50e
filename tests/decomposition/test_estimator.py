"""What `JpJIICA` promises of its attributes, of `transform`, and of bad input."""

import pickle

import numpy as np
import pytest
from scipy.stats import kurtosis, skew
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from jpji_bids import JpJIICA
from jpji_bids.simulation import Design, simulate

FITTED = 8
PATIENTS = range(0, 12, 2)


@pytest.fixture(scope="module")
def study():
    return simulate(Design(space="slice", datasets=12, partial=[PATIENTS] * 2, volumes=60, snr_db=3))


@pytest.fixture(scope="module")
def model(study):
    return JpJIICA().fit(study.datasets[:FITTED], mask=study.mask)


def planted(study, maps):
    """For each of the maps, the planted shared source that it is."""
    return np.argmax(maps @ study.components[0][:5].T, axis=1)


def maps_of(model, source):
    return np.concatenate(
        [m[ids == source] for m, ids in zip(model.components_, model.source_ids_, strict=True)]
    )


def test_maps_are_standardised_and_have_the_planted_sign_and_courses(study, model):
    for k, maps in enumerate(model.components_):
        np.testing.assert_allclose([maps.mean(axis=1), maps.var(axis=1) - 1], 0, atol=1e-4)
        likeness = study.components[k] @ maps.T / maps.shape[1]
        assert likeness.max(axis=1).min() > 0.9
        for true, found in enumerate(likeness.argmax(axis=1)):
            assert np.corrcoef(study.mixing[k][:, true], model.mixing_[k][:, found])[0, 1] > 0.97


def test_courses_times_maps_are_the_best_approximation_of_the_data(study, model):
    centred = study.datasets[0] - study.datasets[0].mean(axis=1, keepdims=True)
    left, values, right = np.linalg.svd(centred, full_matrices=False)
    best = left[:, :6] * values[:6] @ right[:6]
    assert np.std(model.mixing_[0] @ model.components_[0] - best) < 0.01 * best.std()


def test_types_and_subgroups(model):
    assert list(model.source_types_[0]) == 3 * ["joint"] + 2 * ["partial"] + ["individual"]
    assert list(model.source_types_[1]) == 3 * ["joint"] + ["individual"]
    assert set(zip(model.subgroups_[::2], model.subgroups_[1::2], strict=True)) in ({(1, 2)}, {(2, 1)})


def test_strengths_and_confidences_cover_non_members(model):
    held = np.array([np.isin(range(5), ids) for ids in model.source_ids_])
    assert model.strengths_[held].min() > 0.8 > 0.4 > model.strengths_[~held].max() > 0
    assert np.array_equal(model.presence_, np.where(held, "holds", "lacks"))
    assert model.confidences_[held].min() > 0.99 > 0.01 > model.confidences_[~held].max()


def test_a_borderline_dataset_has_a_borderline_strength_and_confidence(study):
    source, course = study.components[0][3], study.mixing[0][:, 3]
    changed = 0.45 * source + 0.9 * np.random.default_rng(0).permutation(source)
    datasets = [study.datasets[0] + np.outer(course, changed - source), *study.datasets[1:]]
    model = JpJIICA([len(ids) for ids in study.source_ids]).fit(datasets)
    (column,) = np.flatnonzero(planted(study, model.shared_maps_) == 3)
    assert model.strengths_[0, column] == pytest.approx(0.42, abs=0.05)
    assert model.presence_[0, column] == "undecided"


def test_refitted_stability_is_the_agreement_of_halves_and_low_for_a_source_of_three():
    study = simulate(Design(space="slice", datasets=12, partial=[[0, 5, 9]], volumes=60, snr_db=3, shift=2))
    model = JpJIICA(n_splits=2).fit(study.datasets, mask=study.mask)
    halves = [JpJIICA().fit(study.datasets[start::2], mask=study.mask).shared_maps_[:3] for start in (0, 1)]
    expected = np.abs(halves[0] @ halves[1].T / study.mask.sum()).max(axis=1).mean()
    assert model.stability_[:3].mean() == pytest.approx(expected, abs=0.02)
    assert model.stability_[3] < 0.3  # one half has at most one of its holders
    assert np.isnan(JpJIICA(4, n_splits=1).fit(study.datasets[:3]).stability_).all()


def test_personal_maps_and_courses_are_each_persons_own():
    study = simulate(Design(space="slice", datasets=10, volumes=80, snr_db=0, shift=3))
    model = JpJIICA().fit(study.datasets, mask=study.mask)
    truth = np.argmax(model.shared_maps_ @ study.components[0][:3].T, axis=1)
    personal, group = [], []
    for k, maps in enumerate(study.components):
        personal += list(np.mean(model.personal_maps_[k] * maps[truth], axis=1))
        group += list(np.mean(model.shared_maps_ * maps[truth], axis=1))
        assert np.corrcoef(model.personal_courses_[k].T, study.mixing[k].T[truth]).diagonal(3).min() > 0.95
    assert np.mean(personal) > 0.95 > 0.93 > np.mean(group)


def test_variance_explained_is_the_planted_share(study, model):
    for found, source in enumerate(planted(study, model.shared_maps_)):
        members = [k for k in range(FITTED) if source in study.source_ids[k]]
        shares = [np.mean(study.mixing[k][:, source] ** 2) / study.datasets[k].var() for k in members]
        assert model.variance_explained_[found] == pytest.approx(np.mean(shares), abs=0.025)


def test_overlapping_maps_explain_no_more_than_all_the_variance():
    rng = np.random.default_rng(0)
    first, second = rng.exponential(size=(2, 3000)) ** 2
    sources = np.array([first, 0.6 * first + 0.8 * second])
    courses = [rng.standard_normal((30, 1)) * [1, -1] + 0.3 * rng.standard_normal((30, 2)) for _ in range(4)]
    model = JpJIICA(2).fit([course @ sources for course in courses])
    assert model.variance_explained_.sum() == pytest.approx(1, abs=1e-3)


def test_the_feature_of_a_clean_joint_source_has_its_closed_form():
    model = JpJIICA(4).fit(simulate(Design(space="slice", datasets=6, volumes=30, snr_db=None)).datasets)
    joint = model.components_[0][:3]
    expected = 5 * (0.5 + 0.75 * skew(joint, axis=1) ** 2 + kurtosis(joint, axis=1) ** 2)
    np.testing.assert_allclose(model.features_[0], [*expected, 0], rtol=0.01)


def test_transform_finds_the_sources_of_new_datasets(study, model):
    before = pickle.dumps(model)
    new = model.transform(study.datasets[FITTED:])
    truth = planted(study, model.shared_maps_)
    for n, k in enumerate(range(FITTED, 12)):
        shared = truth[new.source_ids[n][:-1]]
        assert sorted(shared) == list(study.source_ids[k][:-1])
        assert new.source_types[n][-1] == "individual"
        assert list(new.presence[n]) == list(np.where(np.isin(truth, study.source_ids[k]), "holds", "lacks"))
        personal = new.personal_maps[n][new.source_ids[n][:-1]]
        assert np.mean(personal * new.components[n][:-1], axis=1).min() > 0.9
        for found, true in enumerate([*shared, -1]):
            assert np.corrcoef(new.components[n][found], study.components[k][true])[0, 1] > 0.9
            assert np.corrcoef(new.mixing[n][:, found], study.mixing[k][:, true])[0, 1] > 0.97
    assert pickle.dumps(model) == before


def test_the_mask_comes_second_or_by_name_and_labels_are_ignored():
    study = simulate(Design(datasets=4, space="slice", volumes=40, noise_fwhm=8, snr_db=0))
    data, labels = study.datasets, np.array([True, False, True, True])
    by_name, without = JpJIICA().fit(datasets=data, mask=study.mask), JpJIICA().fit(data, None)
    for model, same in [(JpJIICA().fit(data, study.mask), by_name), (JpJIICA().fit(data, labels), without)]:
        assert np.array_equal(model.strengths_, same.strengths_)
        assert (model._columns.mask is None) == (same is without)
    with pytest.raises(ValueError, match="same voxels"):
        JpJIICA().fit(data, study.mask[20:])


def test_a_fitted_dataset_is_still_left_out_of_its_templates_by_transform(study, model):
    again = clone(model).fit_transform(study.datasets[:FITTED], mask=study.mask)
    for new in (again, model.transform(datasets=study.datasets[:FITTED])):
        np.testing.assert_allclose(new.strengths, model.strengths_, atol=1e-3)
        assert np.array_equal(new.presence, model.presence_)


def test_a_pipeline_predicts_who_holds_the_partial_source():
    study = simulate(Design(datasets=12, partial=[range(0, 12, 2)], space="slice", volumes=40))
    strengths = FunctionTransformer(lambda found: found.strengths)
    pipeline = make_pipeline(JpJIICA(5), strengths, LogisticRegression())
    assert list(cross_val_score(pipeline, study.datasets, ["patient", "control"] * 6, cv=2)) == [1, 1]


def test_the_docstring_lists_every_attribute(model):
    assert [name for name in vars(model) if name.endswith("_") and name not in JpJIICA.__doc__] == []


def test_transform_needs_a_fit_on_the_same_voxels(study, model):
    with pytest.raises(NotFittedError):
        clone(model).transform(study.datasets)
    with pytest.raises(ValueError, match="same voxels"):
        model.transform([study.datasets[0][:, 1:]])


NOISE = np.random.default_rng(0).standard_normal((10, 200))


@pytest.mark.parametrize(
    ("options", "datasets", "message"),
    [
        ({}, [], "no datasets"),
        ({}, NOISE, "Dataset 0 has shape"),
        ({}, [NOISE, NOISE.T], "Dataset 1 has 10 columns"),
        ({}, [NOISE, np.where(NOISE > 2, np.nan, NOISE)], "Dataset 1 holds NaN"),
        ({}, [NOISE, 0 * NOISE], "Dataset 1 has rank 0"),
        ({"n_components": 11}, [NOISE], "rank 9"),
        ({"n_components": [2, 2]}, [NOISE], "one for each"),
        ({"n_components": 0}, [NOISE], "positive int"),
        ({"n_splits": -1}, [NOISE], "n_splits"),
        ({"algorithm": "ica"}, [NOISE], "choose from jpji"),
    ],
)
def test_bad_input_is_named(options, datasets, message):
    with pytest.raises(ValueError, match=message):
        JpJIICA(**options).fit(datasets)
