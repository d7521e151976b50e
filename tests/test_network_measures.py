"""`NetworkMeasures` in scikit-learn's hands."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jpji_bids import NetworkMeasures
from jpji_bids.network_measures import MEASURES

MAPS = np.equal.outer(range(3), np.arange(300) // 20).astype(float)
PATIENTS = np.arange(16) % 2 == 1
WIDER = slice(200, 210)


def scan_of(rng, is_patient):
    """In patients the first two networks go together, and the third is louder and wider."""
    courses, maps = rng.standard_normal((rng.integers(60, 90), 3)), MAPS.copy()
    if is_patient:
        courses[:, 1] = 0.6 * courses[:, 0] + 0.8 * courses[:, 1]
        courses[:, 2] *= 1.6
        maps[2, WIDER] = 0.5
    return courses @ maps + 0.5 * rng.standard_normal((len(courses), 300))


SCANS = [scan_of(np.random.default_rng(k), is_patient) for k, is_patient in enumerate(PATIENTS)]


@pytest.fixture(scope="module")
def fitted():
    return NetworkMeasures(MEASURES).set_output(transform="pandas").fit(SCANS[:10])


def test_a_classifier_follows_it_under_cross_validation():
    pipeline = make_pipeline(NetworkMeasures(), StandardScaler(), LogisticRegression())
    assert cross_val_score(pipeline, SCANS, PATIENTS, cv=2, error_score="raise").mean() > 0.9


def test_the_named_columns_hold_the_planted_differences(fitted):
    table = fitted.transform(SCANS[10:])
    gain = table[PATIENTS[10:]].mean() - table[~PATIENTS[10:]].mean()
    *pair, loud = np.corrcoef(MAPS, fitted.ica_.shared_maps_)[:3, 3:].argmax(axis=1)
    for kind in ("tangent", "connectivity"):
        assert gain.filter(like=kind).idxmax() == "{}_{:02d}_{:02d}".format(kind, *sorted(pair))
    assert gain[f"log_amplitude_{loud:02d}"] == pytest.approx(np.log(1.6), abs=0.2)
    widest = gain.filter(like="map_").nlargest(10).index
    assert set(widest) == {f"map_{loud:02d}_{voxel}" for voxel in range(300)[WIDER]}
    assert np.isfinite(table.to_numpy()).all() and table.columns.is_unique


def test_tangent_connectivity_is_that_at_the_training_datasets_mean(fitted):
    from nilearn.connectome import ConnectivityMeasure

    def scored(scans):
        return [
            (courses - courses.mean(0)) / courses.std(0)
            for courses in fitted.ica_.transform(scans).personal_courses
        ]

    theirs = ConnectivityMeasure(kind="tangent", standardize=False).fit(scored(SCANS[:10]))
    expected = theirs.transform(scored(SCANS[10:]))[:, *np.triu_indices(3, 1)]
    assert np.allclose(fitted.transform(SCANS[10:]).filter(like="tangent"), expected, atol=1e-3)


def test_a_row_depends_on_no_other_new_dataset_and_survives_copying(fitted):
    together = fitted.transform(SCANS[9:]).to_numpy()
    assert np.array_equal(pickle.loads(pickle.dumps(fitted)).transform(SCANS[-1:]), together[-1:])
    assert np.allclose(clone(fitted).fit_transform(SCANS[:10], PATIENTS[:10]).iloc[9], together[0])


def test_bad_arguments_are_named(fitted):
    with pytest.raises(ValueError, match="choose among strength"):
        NetworkMeasures(["tangents"]).fit(SCANS)
    with pytest.raises(ValueError, match="Dataset 0 has 299 columns"):
        fitted.transform([SCANS[0][:, 1:]])
