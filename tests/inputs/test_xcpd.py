"""XCP-D's output, as its releases name and write it."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import SPACE, bold_of, save

from jpji_bids.errors import BadData, Problems
from jpji_bids.parser import parse_settings
from jpji_bids.settings import Settings
from jpji_bids.workflows.runs import plan_jobs

DATA = bold_of([0], np.random.default_rng(0), 90) - 1000
MOVED, BETWEEN = np.isin(np.arange(30), [5, 8]), np.isin(np.arange(30), [6, 7])


def add_run(app, name, volumes=slice(30), desc="denoised", **sidecar):
    path = save(app.bids / f"sub-01/func/sub-01_{name}_{SPACE}_desc-{desc}_bold.nii", DATA[..., volumes])
    path.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2.0} | sidecar))


def add_table(app, ending, **columns):
    path = app.bids / f"sub-01/func/sub-01_{ending}"
    pd.DataFrame(columns).astype(float).to_csv(path, sep="," if path.suffix == ".csv" else "\t", index=False)


def runs_of(app, **options):
    problems = Problems()
    runs = plan_jobs([app.bids], Settings(app.bids, app.output, "participant", **options), problems)[1]
    problems.raise_any()
    return runs


@pytest.mark.parametrize(
    ("real", "copies"),
    [
        ({"dir-AP": (0, 30), "dir-PA_run-1": (30, 60), "dir-PA_run-2": (60, 90)}, {"": (0, 90)}),
        ({"dir-AP_run-1": (0, 30), "dir-PA_run-1": (30, 60)}, {"dir-AP": (0, 30), "dir-PA": (30, 60)}),
        ({"": (0, 30), "run-2": (30, 60)}, {}),
        ({"": (0, 30), "run-2": (30, 60), "run-3": (60, 90)}, {}),
        ({"run-2": (30, 60)}, {"": (0, 60)}),
    ],
)
def test_joined_copies_are_told_from_scans_without_a_number(app, real, copies):
    for name, span in (real | copies).items():
        add_run(app, f"task-x_{name}".rstrip("_"), slice(*span))
    found = {run.files.bold.name.partition("_space")[0] for run in runs_of(app)}
    assert found == {f"sub-01_task-x_{name}".rstrip("_") for name in real}


@pytest.mark.parametrize(("source", "count"), [("task-x_desc-preproc", 2), ("task-x_run-2_desc-denoised", 1)])
def test_the_sidecar_says_what_a_file_was_made_from(app, source, count):
    add_run(app, "task-x_run-2")
    add_run(app, "task-x", slice(30, 90), Sources=[f"bids::sub-01/func/sub-01_{source}_bold.nii.gz"])
    assert len(runs_of(app)) == count


@pytest.mark.parametrize(("name", "end"), [("task-x_dir-AP_rec-a", ""), ("hash-1a+2b_task-x", "_hash-1a+2b")])
@pytest.mark.parametrize("cut", [np.zeros(30, bool), MOVED, MOVED | BETWEEN])
def test_censored_volumes_are_left_out_and_the_rest_keep_their_times(app, name, end, cut):
    add_run(app, name, np.flatnonzero(~cut))
    flags = {"framewise_displacement": MOVED, "denoising": MOVED | BETWEEN, "exact_10": np.arange(30) > 13}
    add_table(app, f"{name}_outliers.tsv", **{column + end: marks for column, marks in flags.items()})
    motion = {
        f"framewise_displacement{end}": np.ones(30),
        f"framewise_displacement_filtered{end}": MOVED + 0.1,
    }
    add_table(app, f"{name}_motion.tsv", **motion)
    (run,) = runs_of(app)
    kept = run.kept_volumes(0)
    assert run.times(kept).tolist() == (2 * np.flatnonzero(~MOVED & ~BETWEEN)).tolist()
    assert run.repetition_time == 2 and np.array_equal(np.flatnonzero(~cut)[run.image_rows[kept]], kept)
    assert run.confounds.displacement[kept].tolist() == [0.1] * 26


@pytest.mark.parametrize(
    ("desc", "sidecar", "options", "expected"),
    [
        ("denoisedSmoothed", {}, [], (0, 0, False)),
        ("denoisedSmoothed", {}, ["--smoothing-fwhm", "6", "--high-pass", "0.009"], (6, 0.009, False)),
        ("denoised", {"SoftwareFilters": {"Bandpass filter": {}}}, [], (6, 0, False)),
        ("denoised", {"SoftwareFilters": None}, [], (6, 0.009, False)),
        (
            "preproc",
            {"Setting": {"Smoothing": {"FWHM": 6}, "BandpassFilter": {"Low": 1}}},
            [],
            (0, 0, True),
        ),
        ("unsmoothed", {}, [], (6, 0.009, True)),
    ],
)
def test_the_defaults_do_not_repeat_what_the_runs_say_was_done(app, desc, sidecar, options, expected):
    add_run(app, "task-x", desc=desc, **sidecar)
    asked = parse_settings([str(app.bids), str(app.output), "participant", *options])
    used = plan_jobs([app.bids], asked, Problems())[2]
    assert (used.smoothing_fwhm, used.high_pass, used.despike) == expected


def test_runs_that_were_cleaned_differently_are_refused(app):
    add_run(app, "task-x", FWHM=6)
    add_run(app, "task-y")
    with pytest.raises(BadData, match="say otherwise of --smoothing-fwhm"):
        runs_of(app)


def test_older_releases_without_censoring(app):
    for desc in ("denoised", "denoisedSmoothed", "interpolated"):
        add_run(app, "task-x", desc=desc)
    add_table(app, "task-x_desc-filtered_motion.tsv", framewise_displacement=MOVED + 0.1)
    (run,) = runs_of(app, fd_threshold=0.3)
    assert run.files.entities["desc"] == "denoised" and np.array_equal(run.confounds.usable, ~MOVED)


def test_events_count_from_before_the_dropped_volumes(app):
    add_run(app, "task-x")
    add_table(app, f"task-x_{SPACE}_desc-linc_qc.tsv", mean_fd=[0.1], num_dummy_volumes=[4])
    (app.bids / "task-x_events.tsv").write_text("onset\tduration\ttrial_type\n15\t20\tgo\n")
    assert app.run("participant", "--unit", "condition") == 0
    assert app.record()["Runs"][0]["Volumes"] == list(range(6, 16))  # from 20 s, which was volume 10


def test_finished_work_is_redone_only_if_other_volumes_are_censored(app, caplog):
    add_run(app, "task-x")
    for outliers, again in ((MOVED, 0), (MOVED, 0), (BETWEEN, 1)):
        add_table(app, "task-x_outliers.tsv", framewise_displacement=outliers)
        assert app.run("participant") == 0 and caplog.text.count("is made again") == again
    assert app.record()["Runs"][0]["Volumes"] == np.flatnonzero(~BETWEEN).tolist()
