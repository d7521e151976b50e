"""`jpji-simulate`: the files that it writes hold what their truth says."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from jpji_bids.simulation import layout
from jpji_bids.simulation.cli import main, members_of

SMALL = ["--participants", "4", "--voxel-size", "10", "--volumes", "60"]
RUN = "sub-03/func/sub-03_task-blocks_run-2"
SPACE = "space-MNI152NLin2009cAsym"


def table(path):
    return pd.read_csv(path, sep="\t")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "study"
    options = ["--joint", "1", "--partial", "patient", "1-3", "--task", "--runs", "2", "--snr-db", "none"]
    assert main([str(folder), *SMALL, *options]) == 0
    return folder


def test_the_tables_say_who_holds_what(study):
    assert table(study / "participants.tsv")["group"].tolist() == ["control", "control", "patient", "patient"]
    truth = table(study / layout.TRUTH / "membership.tsv")
    assert truth.groupby("participant_id")["source"].agg(list).tolist() == [
        [0, 2, 3],
        [0, 2, 4],
        [0, 1, 2, 5],
        [0, 1, 6],
    ]
    assert truth.groupby("source")["type"].first().tolist() == [
        "joint",
        *["partial"] * 2,
        *["individual"] * 4,
    ]


def test_the_mask_is_a_brain_in_mni_space(study):
    image = nib.load(study / f"{RUN}_{SPACE}_desc-brain_mask.nii.gz")
    positions = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata()))
    assert 1.7 < len(positions) / 1000 < 2.1  # litres
    np.testing.assert_allclose(positions.mean(axis=0), [0, -22, 9], atol=4)


def test_bold_is_the_true_mixture_plus_a_trend_and_the_confounds(study):
    mask = nib.load(study / f"{RUN}_{SPACE}_desc-brain_mask.nii.gz").get_fdata() > 0
    bold = nib.load(study / f"{RUN}_{SPACE}_desc-preproc_bold.nii.gz").get_fdata()[mask].T
    maps = nib.load(study / layout.TRUTH / "sub-03_components.nii.gz").get_fdata()[mask].T
    courses = table(study / layout.TRUTH / "sub-03_task-blocks_run-2_mixing.tsv")
    confounds = table(study / f"{RUN}_desc-confounds_timeseries.tsv").filter(
        regex="^(.*_[xyz]|csf|white_matter)$"
    )
    design = np.column_stack([courses, confounds - confounds.mean(), np.ones(60), np.arange(60)])
    weights = np.linalg.lstsq(design, bold)[0]
    assert np.abs(bold - design @ weights).max() < 1e-3
    np.testing.assert_allclose(weights[:4] / weights[:4].std(), maps, atol=1e-3)
    assert (confounds.to_numpy() @ weights[4:12]).std(axis=0).mean() > 2  # the nuisance is really there


def test_source_0_follows_the_active_blocks(study):
    events = table(study / f"{RUN}_events.tsv").query("trial_type == 'active'")
    times = 2 * np.arange(60) - 5  # less the haemodynamic delay
    active = np.any(
        [(times >= row.onset) & (times < row.onset + row.duration) for row in events.itertuples()], 0
    )
    courses = table(study / layout.TRUTH / "sub-03_task-blocks_run-2_mixing.tsv")
    assert np.corrcoef(active, courses["source_0"])[0, 1] > 0.7
    assert json.loads((study / f"{RUN}_{SPACE}_desc-preproc_bold.json").read_text())["RepetitionTime"] == 2


def test_the_header_has_the_repetition_time(study):
    header = nib.load(study / f"{RUN}_{SPACE}_desc-preproc_bold.nii.gz").header
    assert (header.get_zooms(), header.get_xyzt_units()) == ((10, 10, 10, 2), ("mm", "sec"))


def test_shares_of_groups():
    members = np.array(members_of("b=0.8,a=0.2", ["a"] * 10 + ["b"] * 10, np.random.default_rng(0)))
    assert (np.sum(members < 10), np.sum(members >= 10)) == (2, 8)


def test_nothing_is_overwritten(tmp_path, capsys):
    (tmp_path / "participants.tsv").write_text("mine")
    assert main([str(tmp_path), *SMALL]) == 64
    assert "choose a new folder" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_interrupted_study_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(layout, "_describe_study", interrupt)
    assert main([str(tmp_path), *SMALL]) == 130
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--partial", "nobody"], "control, patient, all"),
        (["--partial", "3-9"], "from 1 to 4"),
        (["--partial", "all"], "held by 4 of 4"),
        (["--groups", "a", "a"], "different words"),
        (["--repetition-time", "2000"], "from 0.1 to 6"),
    ],
)
def test_bad_options_name_their_cure(tmp_path, capsys, options, message):
    assert main([str(tmp_path / "study"), *SMALL, *options]) == 64
    assert message in capsys.readouterr().err
    assert not (tmp_path / "study").exists()


def test_comparing_needs_a_group_result(study, tmp_path, capsys):
    assert main([str(study), "--compare", str(tmp_path)]) == 66
    assert "one group analysis" in capsys.readouterr().err
