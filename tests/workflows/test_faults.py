"""Killed jobs, full disks, stale outputs and wrong commands."""

import errno
import json
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from studies import App, bold_of, confounds_of, write_run

from jpji_bids.workflows import group

FEW = ("--participant-label", "01", "02")
OTHER_ORDER = ("--group-column", "group", "--n-components", 4)


@pytest.fixture
def finished(small):
    """No test here needs a finding, so `copied` has four people too."""
    return small


class Killed(BaseException):
    pass


def kill_at(monkeypatch, rename, within=""):
    """As the file of that number, among those with `within` in their path, is to take its place."""
    renames, original = count(), Path.replace

    def failing(path, target):
        if within in str(target) and next(renames) >= rename:
            raise Killed
        return original(path, target)

    monkeypatch.setattr(Path, "replace", failing)


@pytest.mark.parametrize("renames", range(6))
def test_a_participant_job_killed_between_files_is_not_taken_for_complete(
    copied, finished, monkeypatch, renames
):
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_at(patch, renames, within="sub-01/func")
        copied.run("participant", *FEW[:2], "--smoothing-fwhm", 20)
    assert copied.run("group", *FEW) == 18
    assert copied.run("participant", *FEW) == 0
    assert copied.contents("sub-01/func/*pca*") == finished.contents("sub-01/func/*pca*")


@pytest.fixture(scope="module")
def renames_until_the_report(small, tmp_path_factory):
    app = App(small.bids, shutil.copytree(small.output, tmp_path_factory.mktemp("counted") / "output"))
    targets, original = [], Path.replace

    def noting(path, target):
        targets.append(Path(target))
        return original(path, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", noting)
        assert app.run("group", *OTHER_ORDER) == 0
    return targets.index(app.one("group/*report.html"))


@pytest.mark.parametrize("share", [0, 0.05, 0.3, 0.6, 0.8, 1])
def test_a_group_job_killed_between_files_is_done_again(
    copied, finished, monkeypatch, renames_until_the_report, share
):
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_at(patch, round(share * renames_until_the_report))
        copied.run("group", *OTHER_ORDER)
    assert not list(copied.output.glob("group/*report.html"))
    assert copied.run("group", "--group-column", "group") == 0
    for pattern in ("sub-*/**/*.*", "group/*.tsv", "group/*.nii.gz", "group/*decomposition.json"):
        assert copied.contents(pattern) == finished.contents(pattern)
    assert copied.contents("group/*").keys() == finished.contents("group/*").keys()


def test_a_full_disk_keeps_the_earlier_results(copied, finished, monkeypatch, caplog):
    staged, original = count(), Path.open

    def open_until_full(path, *arguments, **options):
        if path.suffix == ".part" and next(staged) >= 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_until_full)
    assert copied.run("participant", *FEW, "--smoothing-fwhm", 20) == 73
    assert "free some space" in caplog.text
    assert copied.contents("*/**/*.*") == finished.contents("*/**/*.*")


def test_a_rerun_does_only_what_is_missing_damaged_or_changed(copied, caplog):
    shutil.rmtree(copied.output / "sub-02")
    copied.one("sub-03/func/*pca_components.nii.gz").write_bytes(b"cut")
    rng = np.random.default_rng(0)
    write_run(copied.bids, "sub-04_task-rest", bold_of([0, 1, 6, 7], rng), confounds_of(rng, 80))
    assert copied.run("group") == 65
    assert "again for sub-03" in caplog.text
    assert copied.run("participant") == 0
    assert "1 of them already done" in caplog.text
    assert copied.record("04")["ModelOrder"] == 4


def test_the_group_level_notices_changed_input_and_failed_jobs(copied):
    shutil.rmtree(copied.output / "sub-02")
    write_run(copied.bids, "sub-04_task-rest", bold_of([0], np.random.default_rng(0)))
    assert copied.run("group", "--smoothing-fwhm", 8) == 0
    report = copied.one("group/*report.html").read_text()
    assert "No participant-level results for sub-02," in report
    assert "since the participant level ran: sub-04_task-rest" in report
    assert "--smoothing-fwhm acts at the participant level only" in report


def test_datasets_with_other_settings_are_named(copied, caplog):
    assert copied.run("participant", "--participant-label", "04", "--high-pass", 0.02) == 0
    caplog.clear()
    assert copied.run("group") == 65
    assert "HighPass (0.009): sub-04_task-rest" in caplog.text


def test_no_run_enters_twice(app):
    rng = np.random.default_rng(0)
    for name in ("sub-1_task-a", "sub-1_task-b", "sub-2_task-a", "sub-2_task-b"):
        write_run(app.bids, name, bold_of([0, 1], rng))
    assert app.run("participant", "--task-id", "a") == 0
    app.both()
    assert app.table("jpji_datasets")["n_volumes"].tolist() == [160, 160]


def test_an_edited_result_is_made_again(copied, finished):
    copied.one("group/*_strength.tsv").write_text("source\n")
    assert copied.run("group", "--group-column", "group") == 0
    assert copied.contents("group/*.tsv") == finished.contents("group/*.tsv")
    assert copied.one("derivatives/replaced-1/group/*_strength.tsv").read_text() == "source\n"


def test_a_later_format_is_refused_and_left_alone(copied, caplog):
    path = copied.one("sub-01/func/*pca_decomposition.json")
    path.write_text(json.dumps(copied.record() | {"FormatVersion": 99}))
    assert copied.run("group") == 65
    assert "FormatVersion 99" in caplog.text


@pytest.mark.parametrize(
    ("options", "code"),
    [
        (("participant", "--smoothing"), 64),
        (("participant", "--n-components", "0"), 64),
        (("participant", "--smoothing-fwhm", "nan"), 64),
        (("participant", "--mem-mb", "10"), 64),
        (("participant", "--participant-label", "01", "99"), 18),
        (("participant", "--task-id", "other"), 18),
        (("participant", "--task-id", "rest", "mistyped"), 18),
        (("participant", "--mask", "absent.nii"), 66),
        (("participant", "--bids-filter-file", "absent.json"), 66),
        (("group",), 66),
        (("session",), 17),
    ],
)
def test_exit_codes(finished, tmp_path, options, code):
    assert App(finished.bids, tmp_path / "new").run(*options) == code
    assert not (tmp_path / "new").exists()


def test_too_little_memory_is_refused_with_the_amount(copied, caplog):
    assert copied.run("group", "--mem-mb", 50) == 64
    assert "needs about" in caplog.text


def test_the_memory_is_checked_again_once_the_sources_are_counted(copied, caplog, monkeypatch):
    monkeypatch.setattr(group, "expected_sources", lambda *arguments: 1)
    monkeypatch.setattr(group, "testing_mb", lambda cohort, sources, *others: 300 + 100 * sources)
    assert copied.run("group", "--mem-mb", 500, "--random-seed", 1) == 64
    assert "Testing 3 sources needs about" in caplog.text
    assert copied.run("group", "--mem-mb", 700, "--random-seed", 1) == 0 and "already done" in caplog.text


def test_output_goes_neither_into_the_input_nor_under_a_file(finished, tmp_path):
    assert App(finished.bids, finished.bids / "out").run("participant") == 64
    (tmp_path / "file").touch()
    assert App(finished.bids, tmp_path / "file" / "out").run("participant") == 73
