"""After the input has changed and both levels have run again, they analyse what it now gives."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import bold_of, copy_of, words_of, write_run


def write_study(app):
    rng = np.random.default_rng(0)
    for name in (f"sub-0{person}_task-x_run-{run}" for person in (1, 2, 3) for run in (1, 2)):
        write_run(app.bids, name, bold_of([0, 4], rng, 40))
    write_events(app, "old")


@pytest.fixture
def study(app):
    write_study(app)
    return app


def write_events(app, second):
    table = pd.DataFrame({"onset": [0, 36], "duration": 30, "trial_type": ["kept", second]})
    table.to_csv(app.bids / "task-x_events.tsv", sep="\t", index=False)


def remove(app, pattern):
    for path in app.bids.glob(pattern):
        path.unlink()


@pytest.mark.parametrize(("unit", "volumes"), [("subject", [80, 40, 80]), ("run", [40] * 5)])
def test_a_removed_run_is_set_aside_whole(study, caplog, unit, volumes):
    study.both("--unit", unit)
    before = study.contents("sub-02/func/*" + "run-2*" * (unit == "run"))
    remove(study, "sub-02/func/*run-2*")
    assert study.run("group") == 0 and "runs that the input no longer has: sub-02" in caplog.text
    assert (
        study.run("participant", "--unit", unit, "--dry-run") == 0 and not (study.output / "stale").exists()
    )
    study.both("--unit", unit)
    assert list(study.table("jpji_datasets")["n_volumes"]) == volumes
    assert study.contents("stale/**/*.*") == {f"stale/1/{name}": content for name, content in before.items()}
    assert f"set aside in {study.output / 'stale/1'}" in caplog.text


@pytest.fixture
def reduced(shared_study, tmp_path):
    """The study after the participant level."""

    def build(app):
        write_study(app)
        assert app.run("participant") == 0

    return copy_of(shared_study("two-runs", build), tmp_path)


def test_a_participant_whose_input_is_gone_stays_and_is_named(reduced):
    shutil.rmtree(reduced.bids / "sub-03")
    reduced.both()
    assert len(reduced.table("jpji_datasets")) == 3 and "The input of sub-03 is gone" in words_of(reduced)


@pytest.mark.parametrize(("listed", "analysed"), [("1 2", 2), ("sub-01 02 3", 3), ("A B", 3)])
def test_somebody_who_is_gone_from_participants_tsv_too_has_withdrawn(reduced, caplog, listed, analysed):
    shutil.rmtree(reduced.bids / "sub-03")
    (reduced.bids / "participants.tsv").write_text("\n".join(["participant_id", *listed.split()]))
    reduced.both()
    assert len(reduced.table("jpji_datasets")) == analysed
    assert (
        ("Left out as withdrawn" in caplog.text) == (analysed == 2) != ("stay in the analysis" in caplog.text)
    )


@pytest.mark.parametrize(
    ("unit", "volumes"),
    [("subject", [80, 40, 80]), ("run", [40] * 5), ("condition", [30, 30, 15, 15, 30, 30])],
)
def test_a_run_that_is_filed_twice_counts_once(study, caplog, unit, volumes):
    first = nib.load(next(study.bids.glob("sub-02/func/*run-1*bold.nii.gz"))).get_fdata(dtype=np.float32)
    write_run(study.bids, "sub-02_task-x_run-2", 1.1 * first)
    study.both("--unit", unit)
    assert list(study.table("jpji_datasets")["n_volumes"]) == volumes
    words = words_of(study)
    assert "the same recording" in words and "No participant-level results" not in words
    caplog.clear()
    assert study.run("participant", "--unit", unit) == 0 and "is made again" not in caplog.text
    remove(study, "sub-02/func/*run-2*")
    study.both("--unit", unit)
    assert list(study.table("jpji_datasets")["n_volumes"]) == volumes
    assert "the same recording" not in words_of(study)


def test_a_renamed_trial_type_leaves_no_old_condition(study, caplog):
    study.both("--unit", "condition")
    write_events(study, "new")
    assert study.run("group") == 0 and "since the participant level ran: task-x_events.tsv" in caplog.text
    study.both("--unit", "condition")
    assert set(study.table("jpji_datasets")["condition"]) == {"kept", "new"}
    assert len(study.contents("stale/1/*/func/*cond-old_desc-pca_decomposition.json")) == 3


def test_other_selections_are_not_stale(study):
    assert study.run("participant", "--unit", "run") == 0
    assert study.run("participant", "--conditions", "kept") == 0
    assert study.run("participant", "--conditions", "old") == 0
    assert study.run("participant") == 0
    assert not (study.output / "stale").exists()


def test_the_group_level_takes_the_participant_levels_latest_order(study):
    for first, second, expected in ((7, [], 7), (9, [], 9), (9, ["--n-components", "auto"], 2)):
        assert study.run("participant", "--n-components", first) == 0 and study.run("group", *second) == 0
        assert set(study.table("jpji_datasets")["n_components"]) == {expected}
    assert json.loads(study.one("group/*decomposition.json").read_text())["NComponents"] == "auto"
