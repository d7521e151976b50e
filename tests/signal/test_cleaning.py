"""Cleaning against independent computations, and planted orders through the whole chain."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds_strategy
from scipy.linalg import subspace_angles
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from studies import AFFINE, MASK, SHAPE, bold_of, confounds_of, source_map, write_run

from jpji_bids.decomposition import ORDER_METHODS
from jpji_bids.decomposition.order import estimate_order
from jpji_bids.inputs.confounds import read_confounds
from jpji_bids.signal import cleaning

SOURCES = [0, 3, 4, 7, 9]


def test_cleaning_is_a_least_squares_residual():
    rng = np.random.default_rng(0)
    data, confounds = rng.standard_normal((60, 500)).astype(np.float32), rng.standard_normal((60, 4))
    drifts = cleaning.drift_regressors(60, 2.0, 0.02)
    design = np.column_stack([drifts, confounds])
    expected = data - design @ np.linalg.lstsq(design, data)[0]
    _, dimensions = cleaning.clean(data, drifts, confounds, despike=False)
    assert dimensions == 60 - design.shape[1]
    assert np.allclose(data, expected, atol=1e-4)


@pytest.mark.parametrize(("hertz", "least", "most"), [(0.004, 0, 0.1), (0.03, 0.97, 1)])
def test_the_high_pass_removes_slow_waves_only(hertz, least, most):
    wave = np.sin(2 * np.pi * hertz * 2.0 * np.arange(200) + 1)
    basis = cleaning.residual_basis(cleaning.drift_regressors(200, 2.0, 0.009), np.empty((200, 0)))
    assert least <= np.linalg.norm(wave @ basis) / np.linalg.norm(wave) <= most


def test_a_spike_is_clipped_and_the_rest_kept():
    series = np.random.default_rng(0).uniform(-1, 1, (100, 1))
    spiked = series.copy()
    spiked[40, 0] = 50
    clipped = cleaning.clip_spikes(spiked)
    assert 2 < clipped[40, 0] < 4
    assert np.array_equal(np.delete(clipped, 40), np.delete(series, 40))


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        ("simple", {}),
        ("scrubbing", {}),
        ("compcor", {}),
        ("simple", {"global_signal": "basic"}),
        ("scrubbing", {"global_signal": "full", "fd_threshold": 0.28}),
    ],
)
def test_confound_strategies_are_nilearns(tmp_path, strategy, options):
    rng = np.random.default_rng(0)
    table = confounds_of(rng, 80).assign(cosine00=np.cos(np.pi * (np.arange(80) + 0.5) / 80))
    table.loc[[20, 23, 50], "framewise_displacement"] = 0.9
    for number in range(4):
        table[f"a_comp_cor_0{number}"] = rng.standard_normal(80)
    bold = write_run(tmp_path, "sub-01_task-rest", bold_of([0], rng), table)
    path = next(bold.parent.glob("*timeseries.tsv"))
    details = {
        f"a_comp_cor_0{n}": {"Mask": "combined" if n < 3 else "CSF", "Retained": True} for n in range(4)
    }
    path.with_suffix(".json").write_text(json.dumps(details))

    theirs, kept = load_confounds_strategy(str(bold), strategy, **options)
    ours = read_confounds(path, strategy, 80, "global_signal" in options, options.get("fd_threshold"))
    theirs = (
        theirs if strategy == "compcor" else theirs.drop(columns="cosine00")
    )  # ours come from --high-pass
    assert ours.regressors.shape == theirs.shape
    spans = (span - span.mean(axis=0) for span in (ours.regressors, theirs.to_numpy()))
    assert subspace_angles(*(span / span.std(axis=0) for span in spans)).max() < 1e-5
    assert np.flatnonzero(ours.usable).tolist() == list(range(80) if kept is None else kept)


@pytest.mark.parametrize("table", [True, False])
def test_the_global_signal_is_regressed(app, table):
    rng = np.random.default_rng(0)
    wave = rng.standard_normal(60)
    bold = bold_of([0], rng, 60) + 150 * (MASK * source_map(7))[..., None] * wave
    confounds = pd.DataFrame({"csf": rng.random(60), "global_signal": wave}) if table else None
    write_run(app.bids, "sub-01_task-x", bold, confounds)
    ranks = []
    for options, least, most in (((), 0.5, 1), (["--global-signal"], 0, 0.01)):
        assert app.run("participant", "--dummy-scans", 0, *options) == 0
        courses = np.loadtxt(app.one("sub-01/func/*pca_mixing.tsv"), skiprows=1)[:, :3]
        assert least <= np.linalg.norm(np.corrcoef(wave, courses.T)[0, 1:]) ** 2 <= most
        ranks.append(app.record()["Rank"])
    assert ranks[1] == ranks[0] - 1
    assert app.record()["Settings"]["DenoiseStrategy"] == ("simple" if table else "none")


def test_a_limit_on_displacement_censors_and_must_be_everybodys(app, caplog):
    rng = np.random.default_rng(0)
    moved = pd.DataFrame({"csf": rng.random(30), "framewise_displacement": 0.3})
    moved.loc[[0, 7, 9], "framewise_displacement"] = np.nan, 0.31, 2
    for person in "12":
        write_run(app.bids, f"sub-0{person}_task-x", bold_of([0], rng, 30), moved)
    assert app.run("participant", "--participant-label", "01") == 0
    assert app.run("participant", "--participant-label", "02", "--fd-threshold", 0.3) == 0
    assert app.record("02")["Runs"][0]["Volumes"] == [n for n in range(30) if n not in (7, 9)]
    assert app.run("group") == 65 and "FDThreshold" in caplog.text
    for path in app.bids.glob("*/func/*.tsv"):
        path.unlink()
    assert app.run("participant", "--fd-threshold", 0.3) == 66


@pytest.mark.parametrize("method", ORDER_METHODS)
def test_every_criterion_finds_the_planted_order_after_cleaning(app, method):
    rng = np.random.default_rng(3)
    write_run(app.bids, "sub-01_task-rest", bold_of(SOURCES, rng), confounds_of(rng, 80))
    assert app.run("participant", "--order-method", method) == 0
    assert (app.record()["ModelOrder"], app.record()["Rank"]) == (5, 50)


@pytest.mark.parametrize(
    "options", [(), ("--high-pass", 0.05), ("--smoothing-fwhm", 12), ("--voxel-size", 10)]
)
def test_the_order_survives_coloured_noise_drift_and_runs_of_unequal_noise(app, options):
    rng = np.random.default_rng(4)
    for run, loudness in enumerate((0.6, 1.5), 1):
        noise = lfilter([1], [1, -0.5], rng.standard_normal((*SHAPE, 80))) * loudness
        drift = rng.normal(0, 5, SHAPE)[..., None] * np.linspace(-1, 1, 80)
        confounds = confounds_of(rng, 80)
        moved = 100 * source_map(11)[..., None] * confounds["trans_x"].to_numpy()
        bold = bold_of(SOURCES, rng, noise=0) + MASK[..., None] * (noise + drift + moved)
        write_run(app.bids, f"sub-01_task-rest_run-{run}", bold.astype(np.float32), confounds)
    assert app.run("participant", *options) == 0
    assert app.record()["ModelOrder"] == 5


@pytest.mark.parametrize("runs", [1, 2])
def test_noise_free_runs_give_their_rank(app, runs):
    rng = np.random.default_rng(5)
    for run in range(runs):
        write_run(
            app.bids, f"sub-01_task-rest_run-{run}", bold_of(SOURCES, rng, noise=0), confounds_of(rng, 80)
        )
    assert app.run("participant") == 0
    assert app.record()["ModelOrder"] == 5


@pytest.mark.parametrize("method", ORDER_METHODS)
def test_noise_free_arrays_give_their_rank(method):
    data = np.random.default_rng(0).standard_normal((40, 5)) @ np.array(
        [source_map(s)[MASK] for s in SOURCES]
    )
    assert estimate_order(data, method, MASK).order == 5


def test_er_fm_is_not_fooled_by_smooth_noise():
    rng = np.random.default_rng(0)
    noise = gaussian_filter(rng.standard_normal((40, 64, 64)), (0, 1.5, 1.5), mode="wrap").reshape(40, -1)
    data = rng.standard_normal((40, 4)) @ rng.laplace(size=(4, 4096)) * 0.1 + noise
    assert estimate_order(data, "er-fm", np.ones((64, 64), bool)).order == 4


@pytest.mark.parametrize("flagged", [True, False])
def test_non_steady_volumes_are_dropped(app, flagged):
    rng = np.random.default_rng(6)
    bold = bold_of(SOURCES, rng) * np.append([1.4, 1.1], np.ones(78)).astype(np.float32)
    flags = {f"non_steady_state_outlier0{n}": np.eye(80, dtype=int)[n] for n in range(2)}
    write_run(app.bids, "sub-01_task-rest", bold, confounds_of(rng, 80).assign(**flags) if flagged else None)
    assert app.run("participant") == 0
    assert app.record()["Runs"][0]["Volumes"] == list(range(2, 80))
    assert app.record()["ModelOrder"] == 5


@pytest.mark.parametrize("noise", [0.3, 0.01, 0])
def test_maps_keep_their_shape_at_any_noise_level(app, noise):
    write_run(app.bids, "sub-01_task-rest", bold_of([0, 5, 9], np.random.default_rng(0), noise=noise))
    assert app.run("participant", "--smoothing-fwhm", 0) == 0
    leading = app.maps("sub-01/func/*pca_components.nii.gz")[MASK][:, :3]
    truth = source_map(5)[MASK] - source_map(5)[MASK].mean()
    assert np.linalg.lstsq(leading, truth)[1].item() < 0.03 * truth @ truth


def test_stored_components_hold_no_confound(small):
    mixing = pd.read_csv(small.one("sub-01/func/*pca_mixing.tsv"), sep="\t")
    confounds = pd.read_csv(next(small.bids.glob("sub-01/func/*timeseries.tsv")), sep="\t")
    assert mixing.corrwith(confounds["rot_y"]).abs().max() < 1e-3


def test_resampling_keeps_a_source_in_its_place(app):
    write_run(app.bids, "sub-01_task-rest", bold_of([5], np.random.default_rng(7)))
    assert app.run("participant", "--voxel-size", 5) == 0
    image = nib.load(app.one("sub-01/func/*pca_components.nii.gz"))
    first = image.get_fdata()[..., 0]
    centre = nib.affines.apply_affine(image.affine, np.argwhere(first > first.max() / 2).mean(axis=0))
    assert image.header.get_zooms()[:3] == (5, 5, 5)
    assert np.linalg.norm(centre - nib.affines.apply_affine(AFFINE, (3, 12, 8))) < 2
