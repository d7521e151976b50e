"""From events files to estimates: one scale, the right times, and contrasts as people write them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor
from scipy.stats import gamma

from jpji_bids.errors import BadData, UsageError
from jpji_bids.inputs.events import find_events, trial_key
from jpji_bids.networks.time_courses import expected_response
from jpji_bids.outputs.records import RunRecord
from jpji_bids.stats.task_contrasts import contrast_weights
from jpji_bids.workflows.task import read_task, task_of

TRIALS = pd.DataFrame({"onset": 10.0 + 14 * np.arange(16), "duration": 2.0, "trial_type": ["1", "2"] * 8})


def dataset_of(root, person, events, step):
    path = root / f"sub-{person}/func/sub-{person}_task-x_events.tsv"
    path.parent.mkdir(parents=True)
    events.to_csv(path, sep="\t", index=False, na_rep="n/a")
    count = round(240 / step)
    timing = {
        "repetition_time": step,
        "start_time": 0,
        "number_of_volumes": count,
        "volumes": [*range(count)],
    }
    run = RunRecord(file="bold.nii", confound_regressors=0, framewise_displacement=None, **timing)
    return SimpleNamespace(
        name=f"sub-{person}",
        participant=f"sub-{person}",
        condition=None,
        run_entities=[{"sub": str(person), "task": "x"}],
        record=SimpleNamespace(runs=[run]),
        removed=lambda: np.ones((count, 1)),
    )


def estimates(root, files, steps=(2.0, 2.0, 2.0)):
    """Of `1 - 2`, where each trial of the first type evokes the response to 2 s of a stimulus of size 3."""
    datasets = [dataset_of(root, n, *pair) for n, pair in enumerate(zip(files, steps, strict=True))]
    task = task_of(SimpleNamespace(datasets=datasets), read_task(datasets, [root], ["1 - 2"]))
    found = []
    for dataset, model in zip(datasets, task.effects, strict=True):
        lags = dataset.record.runs[0].times[:, None, None] - TRIALS["onset"].to_numpy()[::2, None]
        lags = lags - np.linspace(0.01, 1.99, 100)
        course = 3 * 0.02 * np.sum(1.2 * gamma.pdf(lags, 6) - 0.2 * gamma.pdf(lags, 16), axis=(1, 2))
        found.append(model(course[:, None]).get("1 - 2", [np.nan])[0])
    return np.array(found)


def test_the_response_to_blocks_is_nilearns():
    timings, times = np.array([[10.0, 20], [70, 4]]), np.arange(0, 120, 1.5)
    theirs = compute_regressor([*timings.T, np.ones(2)], "spm", times)[0][:, 0]
    assert expected_response(timings, times) == pytest.approx(theirs, abs=0.02)


def test_instant_events_have_one_scale_at_any_repetition_time(tmp_path):
    found = estimates(tmp_path, [TRIALS.assign(duration=0)] * 3, steps=(0.5, 1.0, 2.0))
    assert found == pytest.approx(found[0], rel=0.01) and found[0] == pytest.approx(6, rel=0.15)


@pytest.mark.parametrize(
    "events",
    [
        TRIALS.assign(duration=np.nan),
        TRIALS.assign(duration=0),
        TRIALS.assign(duration=[2, 2, np.nan, np.nan] * 4),
        pd.concat([TRIALS, TRIALS]),
        TRIALS.assign(trial_type=[1.0, 2.0] * 8),
        TRIALS.assign(trial_type=["01", "2."] * 8),
    ],
)
def test_one_persons_odd_file_gives_the_same_estimate(tmp_path, events):
    assert estimates(tmp_path, [TRIALS, TRIALS, events]) == pytest.approx(3, rel=0.01)


def test_brief_durations_in_milliseconds_are_told_by_the_other_files(tmp_path, caplog):
    found = estimates(tmp_path, [TRIALS.assign(duration=length) for length in (0.05, 0.05, 50)])
    assert found == pytest.approx(found[0]) and "sub-2_task-x_events.tsv" in caplog.text


@pytest.mark.parametrize(
    "events",
    [
        TRIALS.assign(duration=2000),
        TRIALS.assign(onset=1000 * TRIALS["onset"]),
        pd.concat([TRIALS[::2], TRIALS[1:2].assign(onset=236.5)]),
        TRIALS.assign(onset=TRIALS["onset"] - [0, 13.99] * 8),
    ],
)
def test_events_that_give_no_estimate_are_named_and_left_out(tmp_path, caplog, events):
    assert estimates(tmp_path, [TRIALS, TRIALS, events]) == pytest.approx([3, 3, np.nan], 0.01, nan_ok=True)
    assert "sub-2" in caplog.text


def test_too_many_trial_types_are_refused(tmp_path):
    events = pd.DataFrame({"onset": range(101), "duration": 1, "trial_type": range(101)})
    with pytest.raises(BadData, match="101 trial types, and the limit is 100"):
        read_task([dataset_of(tmp_path, 0, events, 2.0)], [tmp_path], [])


def test_a_parcel_run_finds_the_events_of_its_only_acquisition(tmp_path):
    run, folder = {"sub": "1", "task": "x", "seg": "A"}, tmp_path / "sub-1/func"
    folder.mkdir(parents=True)
    for name in ("task-x_acq-mb_dir-AP", "task-y_acq-sb", "task-y_acq-mb"):
        (folder / f"sub-1_{name}_events.tsv").touch()
    assert find_events(run, [tmp_path]).name == "sub-1_task-x_acq-mb_dir-AP_events.tsv"
    assert find_events(run | {"task": "y"}, [tmp_path]) is None


@pytest.mark.parametrize(
    ("expression", "weights"),
    [
        ("1 - (2 + 3) / 2", [1, -0.5, -0.5, 0]),
        ("'1' - ('2' + '3') / 2", [1, -0.5, -0.5, 0]),
        ("2 * '1' - 2.0 - 03", [2, -1, -1, 0]),
        ("1/2 * (1 + 2) - 3", [0.5, 0.5, -1, 0]),
        ("0.5*1 + 2*.5 - 3", [0.5, 0.5, -1, 0]),
        ("+Low\N{EN DASH}high \N{MINUS SIGN} 1", [-1, 0, 0, 1]),
        ("low-high > 2", [0, -1, 0, 1]),
        ("1 vs 2", [1, -1, 0, 0]),
    ],
)
def test_contrasts_of_numbered_trial_types(expression, weights):
    assert contrast_weights(expression, ["1", "2", "3", "low\N{EN DASH}high"], trial_key).tolist() == weights


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("1 - 0", "no trial type '0'"),
        ("2 * 1 - 3", "trial types in quotes"),
        ("1 > 2 + 3", "weighted sum"),
        ("1 / 0", "weighted sum"),
        ("-" * 5000 + "1", "the limit"),
        ("(" * 300 + "1", "weighted sum"),
    ],
    ids=range(6),
)
def test_unclear_contrasts_are_refused(expression, words):
    with pytest.raises(UsageError, match=words):
        contrast_weights(expression, ["1", "2", "3"], trial_key)
