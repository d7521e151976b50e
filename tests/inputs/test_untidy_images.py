"""Untidy images and names give the tidy result, or one message with the file and the cure."""

import gzip
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from studies import AFFINE, MASK, SPACE, App, bold_of, confounds_of, save, source_map, write_run

from jpji_bids.errors import Problems
from jpji_bids.inputs.runs import Denoising, read_run
from jpji_bids.inputs.selection import Selection, find_runs

NAME = "sub-01_task-rest"


def only_run(app):
    (files,) = find_runs(app.bids, Selection(), False, Problems())
    return read_run(files, [app.bids], Denoising("none", False, None), None, (), events=False)


@pytest.fixture
def bold():
    return bold_of([0, 5, 9], np.random.default_rng(0))


def assert_recovered(app):
    assert app.run("participant") == 0
    assert app.record()["ModelOrder"] == 3
    leading = app.maps("sub-01/**/*pca_components.nii.gz")[MASK][:, :3]
    for source in (0, 5, 9):
        truth = source_map(source)[MASK] - source_map(source)[MASK].mean()
        assert np.linalg.lstsq(leading, truth)[1].item() < 0.08 * truth @ truth


@pytest.mark.parametrize(
    ("dtype", "extension"), [(">f4", ".nii"), (">i2", ".nii.gz"), ("<u2", ".nii"), ("<f8", ".nii.gz")]
)
def test_byte_orders_scaled_integers_and_plain_nifti(app, bold, dtype, extension):
    path = write_run(app.bids, NAME, bold)
    path.unlink()
    image = nib.Nifti1Image(bold, AFFINE, nib.Nifti1Header(endianness=dtype[0]))
    image.set_data_dtype(dtype)
    nib.save(image, path.with_name(path.name.replace(".nii.gz", extension)))
    assert_recovered(app)


@pytest.mark.parametrize("mask", [MASK, None])
def test_nan_and_constant_voxels_leave_the_mask(app, bold, mask):
    bold[6, 6, 5, 40], bold[7, 7, 6], bold[7, 6, 6, 0] = np.nan, 1000, np.inf
    write_run(app.bids, NAME, bold, mask=mask)
    assert_recovered(app)
    assert np.argwhere(app.maps("sub-01/func/*pca_mask.nii.gz") != MASK).tolist() == [
        [6, 6, 5],
        [7, 6, 6],
        [7, 7, 6],
    ]


def with_header_time(path, step, unit):
    image = nib.load(path)
    image = nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)
    image.header["pixdim"][4] = step
    image.header.set_xyzt_units("mm", unit)
    nib.save(image, path)


@pytest.mark.parametrize(("step", "unit"), [(2500, "msec"), (2500, "sec"), (2.5, "sec")])
def test_the_headers_repetition_time_is_read_in_either_unit(app, bold, step, unit):
    with_header_time(write_run(app.bids, NAME, bold, repetition_time=None), step, unit)
    assert only_run(app).repetition_time == 2.5


def test_a_header_time_of_zero_needs_a_sidecar_which_may_be_inherited(app, bold, caplog):
    with_header_time(write_run(app.bids, NAME, bold, repetition_time=None), 0, "sec")
    assert app.run("participant") == 65
    assert "RepetitionTime" in caplog.text
    (app.bids / "task-rest_bold.json").write_text('{"RepetitionTime": 1.5}')
    assert only_run(app).repetition_time == 1.5


def truncate(path):
    path.write_bytes(path.read_bytes()[:50_000])


def claim_absurd_size(path):
    header = nib.load(path).header
    header.set_data_shape((30_000, 30_000, 30_000, 80))
    path.write_bytes(gzip.compress(header.binaryblock + bytes(100)))


def leave_unfetched(path):
    path.unlink()
    path.symlink_to("../../.git/annex/objects/absent")


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("ending", "damage", "code", "cure"),
    [
        ("bold.nii.gz", truncate, 65, "copy it again"),
        ("bold.nii.gz", flip_a_byte, 65, "copy it again"),
        ("bold.nii.gz", lambda path: path.write_bytes(b""), 65, "copy it again"),
        ("bold.nii.gz", claim_absurd_size, 65, "the limits are"),
        ("bold.nii.gz", lambda path: save(path, MASK.astype(np.float32)), 65, "3-D image"),
        ("bold.nii.gz", lambda path: save(path, np.ones((*MASK.shape, 80), np.float32)), 65, "that vary"),
        ("bold.nii.gz", leave_unfetched, 66, "datalad get"),
        ("bold.json", lambda path: path.write_text('{"RepetitionTime": 2000}'), 65, "in seconds"),
        ("bold.json", lambda path: path.write_text("{"), 65, "not valid JSON"),
        ("mask.nii.gz", lambda path: save(path, np.zeros(MASK.shape, np.uint8)), 65, "is empty"),
        ("mask.nii.gz", lambda path: save(path, np.ones((5, 5, 5), np.uint8)), 65, "--mask"),
        ("timeseries.tsv", leave_unfetched, 66, "datalad get"),
        ("timeseries.tsv", lambda path: path.write_text("csf\n1\n2\n"), 65, "2 rows"),
    ],
)
def test_a_bad_file_is_named_with_its_cure(app, bold, caplog, ending, damage, code, cure):
    write_run(app.bids, NAME, bold, confounds_of(np.random.default_rng(0), 80))
    (path,) = app.bids.glob(f"sub-01/func/*{ending}")
    damage(path)
    assert app.run("participant") == code
    assert path.name in caplog.text and cure in caplog.text
    assert not list(app.output.glob("sub-*/func/*"))


def test_all_problems_come_together_before_any_work(copied, caplog, capsys):
    shutil.rmtree(copied.output)
    truncate(next(copied.bids.glob("sub-03/func/*bold.nii.gz")))
    next(copied.bids.glob("sub-05/func/*timeseries.tsv")).unlink()
    shifted = AFFINE + np.outer([1, 0, 0, 0], [0, 0, 0, 4])
    write_run(copied.bids, "sub-07_task-rest", bold_of([0], np.random.default_rng(0)), affine=shifted)
    for options in ((), ("--dry-run",)):
        caplog.clear()
        assert copied.run("participant", *options) in (65, 66)
        assert all(
            words in caplog.text for words in ("3 problems", "sub-03", "sub-05", "sub-07", "another grid")
        )
        assert not copied.output.exists()
    listing = capsys.readouterr().out
    assert f"sub-12_task-rest_{SPACE}\t1 run\t80 volumes" in listing and "Memory needed" in listing


def test_too_few_volumes_after_scrubbing(app, bold, caplog):
    confounds = confounds_of(np.random.default_rng(0), 80)
    confounds.loc[20:, "framewise_displacement"] = 2
    write_run(app.bids, NAME, bold, confounds)
    assert app.run("participant", "--denoise-strategy", "scrubbing") == 65
    assert "20 of its 80 volumes" in caplog.text


@pytest.mark.parametrize("level", ["participant", "group"])
def test_more_components_than_the_rank(small_copy, caplog, level):
    assert small_copy.run(level, "--n-components", 51, "--participant-label", "01") == 65
    assert "ask for 50 or fewer" in caplog.text


def test_raw_data_are_sent_to_fmriprep(app, bold, caplog):
    save(app.bids / "sub-01/func/sub-01_task-rest_bold.nii.gz", bold)
    assert app.run("participant") == 66
    assert "fMRIPrep" in caplog.text


@pytest.mark.parametrize(
    ("space", "options"), [("", ()), ("space-T1w", ()), ("space-T1w", ("--space", "T1w"))]
)
def test_native_spaces_are_refused(app, bold, caplog, space, options):
    for name in (NAME, "sub-02_task-rest"):
        bold = bold[..., ::-1]  # a copy would be left out
        write_run(app.bids, name, bold, space=space)
    assert app.run("participant", *options) == 65
    assert "do not correspond" in caplog.text


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"affine": AFFINE + np.outer([1, 1, 1, 0], [1e-5, 0, 0, 1e-3])}, 0, "3 problems"),
        ({"affine": AFFINE @ np.diag([-1, 1, 1, 1])}, 65, "in their grid"),
        ({"mask": MASK & (np.indices(MASK.shape)[2] < 5)}, 65, "shrink everybody's mask"),
    ],
)
def test_one_odd_dataset_at_the_group_level(small_copy, caplog, change, code, words):
    write_run(small_copy.bids, "sub-03_task-rest", bold_of([0, 1], np.random.default_rng(0)), **change)
    assert small_copy.run("participant", "--participant-label", "03") == 0
    caplog.clear()
    assert small_copy.run("group", "--n-sources", 3) == code
    assert (words in caplog.text and "sub-03_task-rest" in caplog.text) == bool(code)


def test_entities_are_kept_whatever_the_folders_above_are_called(tmp_path, bold):
    top = tmp_path / "sub-étude [1] task-old" / "ses-9_res-5"
    app, space = App(top / "my data", top / "résultats"), "space-MNIPediatricAsym_cohort-2_res-02"
    for name in ("sub-01_ses-a_task-rest_acq-mb_dir-AP_run-01", "sub-01_ses-a_task-rest_acq-mb_dir-PA_run-1"):
        bold = bold[..., ::-1]  # a copy would be left out
        write_run(app.bids, name, bold, space=space)
        write_run(app.bids, f"{name}_echo-1", bold[..., :50], space=space)
    other = bold_of([0, 1], np.random.default_rng(1))  # a copy would be left out
    write_run(app.bids, "sub-02_ses-a_task-rest_acq-mb_run-1", other, space=space)
    app.both("--n-sources", 2)
    assert app.one("sub-01/ses-a/func/*pca_mixing.tsv").name.startswith(
        f"sub-01_ses-a_task-rest_acq-mb_run-01_{space}"
    )
    assert app.table("jpji_datasets")["n_volumes"].tolist() == [160, 80]
    assert (
        app.one("group/*_sources.tsv").name == f"ses-a_task-rest_acq-mb_run-01_{space}_desc-jpji_sources.tsv"
    )


def test_two_resolutions_must_be_chosen_between(app, bold, caplog):
    for resolution in (1, 2):
        write_run(app.bids, NAME, bold, space=f"{SPACE}_res-{resolution}")
    assert app.run("participant") == 65
    assert "versions of the same runs" in caplog.text
    assert app.run("participant", "--space", "MNI152NLin2009cAsym:res-02") == 0
    assert "_res-2_" in app.record()["Runs"][0]["File"]


def test_sessions_tasks_and_filter_files_select_at_both_levels(app, tmp_path):
    rng = np.random.default_rng(0)
    for name in (
        "ses-a_task-x_run-1",
        "ses-a_task-x_run-2",
        "ses-a_task-x_run-3",
        "ses-b_task-x_run-1",
        "ses-a_task-y",
    ):
        write_run(app.bids, f"sub-01_{name}", bold_of([0, 5, 9], rng))
    (tmp_path / "filter.json").write_text(json.dumps({"bold": {"run": [1, "03"]}}))
    app.both("--session-label", "ses-a", "--task-id", "x", "--bids-filter-file", tmp_path / "filter.json")
    assert [run["File"].split("_")[3] for run in app.record()["Runs"]] == ["run-1", "run-3"]
    assert app.run("group", "--task-id", "y") == 18


@pytest.mark.parametrize(
    ("bold_name", "confounds_name"),
    [
        (f"bold_{SPACE}_preproc.nii.gz", "bold_confounds.tsv"),
        (f"{SPACE}_desc-preproc_bold.nii.gz", "desc-confounds_regressors.tsv"),
    ],
)
def test_old_fmriprep_names(app, bold, bold_name, confounds_name):
    path = save(app.bids / "fmriprep/sub-01/func" / f"{NAME}_{bold_name}", bold)
    (app.bids / "fmriprep/task-rest_bold.json").write_text('{"RepetitionTime": 2}')
    table = confounds_of(np.random.default_rng(0), 80).iloc[:, :8]
    table.columns = ["X", "Y", "Z", "RotX", "RotY", "RotZ", "WhiteMatter", "CSF"]
    table.to_csv(path.with_name(f"{NAME}_{confounds_name}"), sep="\t", index=False)
    assert_recovered(app)
    assert app.record()["Runs"][0]["ConfoundRegressors"] == 26
