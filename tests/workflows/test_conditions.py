"""Designs with events: --unit condition, contrasts within people, and the task test."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma
from studies import App, bold_of, write_run

BLOCKS = [(10, "Sad music"), (50, "happy"), (90, "Sad music"), (130, "happy")]  # 30 s each


def boxcar(name, delay):
    times = 2.0 * np.arange(80) - delay
    return sum((times >= onset) & (times < onset + 30) for onset, kind in BLOCKS if kind == name)


@pytest.fixture(scope="module")
def blocks(tmp_path_factory):
    """Source 0 rises with `happy`; source 4 exists only during `Sad music`. Events are in the raw folder."""
    raw, rng = tmp_path_factory.mktemp("raw"), np.random.default_rng(0)
    response = np.convolve(boxcar("happy", 0), 2 * gamma.pdf(np.arange(0, 30, 2), 6))[:80]
    for number in range(10):
        for run in (1, 2):
            courses = rng.standard_normal((80, 3))
            courses[:, 0] += 1.5 * response
            courses[:, 2] *= boxcar("Sad music", 5)
            name = f"sub-{number}_task-music_run-{run}"
            write_run(raw / "derivatives/fmriprep", name, bold_of([0, 1, 4], rng, courses=courses))
    events = pd.DataFrame(BLOCKS, columns=["onset", "trial_type"]).assign(duration=30)
    events.to_csv(raw / "task-music_events.tsv", sep="\t", index=False)
    return raw


def test_volumes_allow_for_the_delay_dropped_volumes_and_the_end_of_the_run(blocks, tmp_path):
    app = App(blocks, tmp_path)
    assert app.run("participant", "--unit", "condition", "--participant-label", 0, "--dummy-scans", 10) == 0
    sad, happy = (
        json.loads(app.one(f"sub-0/func/*_cond-{label}_desc-pca_decomposition.json").read_text())
        for label in ("sadMusic", "happy")
    )
    assert sad["Condition"] == "Sad music"
    assert [run["Volumes"] for run in sad["Runs"]] == [[*range(10, 23), *range(48, 63)]] * 2
    assert [run["Volumes"] for run in happy["Runs"]] == [[*range(28, 43), *range(68, 80)]] * 2


def test_a_source_of_one_condition_is_found_within_people(blocks, tmp_path):
    app = App(blocks, tmp_path)
    app.both("--unit", "condition", "--high-pass", 0, "--no-despike")
    tests = app.table("jpji_tests").query("p_corrected <= 0.05 and comparison == 'Sad music vs happy'")
    assert tests.query("test == 'membership'")[["source", "effect"]].to_numpy().tolist() == [
        [app.found(4), 1]
    ]
    assert tests.query("test == 'task'")["source"].tolist() == [app.found(0)]
    assert set(tests["n_participants"]) == {10}
    assert app.run("group", "--contrast", "happy", "vs", "sad music") == 0
    assert app.table("happyVsSadMusic_summary").query("test == 'membership'")["effect"].min() == -1


def test_the_task_test_finds_the_source_that_follows_the_events_of_joined_runs(blocks, tmp_path):
    app = App(blocks, tmp_path)
    app.both("--high-pass", 0.005)
    tests = app.table("jpji_tests").query("p_corrected <= 0.05 and test == 'task'")
    assert tests[["source", "term", "n_participants"]].to_numpy().tolist() == [[app.found(0), "happy", 10]]
    assert tests["effect"].item() > 0


def test_an_unknown_condition_names_the_known_ones(blocks, tmp_path, caplog):
    assert App(blocks, tmp_path).run("participant", "--conditions", "angry") == 18
    assert "Sad music, happy" in caplog.text


def test_events_that_are_elsewhere_need_the_raw_folder(app, blocks, caplog):
    write_run(app.bids, "sub-0_task-music_run-1", bold_of([0], np.random.default_rng(0)))
    assert app.run("participant", "--unit", "condition") == 66
    assert "--raw-dir" in caplog.text
    assert app.run("participant", "--unit", "condition", "--raw-dir", blocks) == 0
