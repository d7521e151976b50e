"""Timing, entities, grids and links as other pipelines and older fMRIPrep leave them."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bidsschematools.schema import load_schema
from nibabel.affines import apply_affine
from studies import AFFINE, MASK, SPACE, bold_of, confounds_of, save, write_run

from jpji_bids.cli import main
from jpji_bids.inputs.folders import raw_folders
from jpji_bids.inputs.sidecars import read_metadata, start_time
from jpji_bids.outputs.paths import STANDARD_SPACE
from jpji_bids.spaces import open_image

RUN = "sub-01_task-x"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def write_json(path, **content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))
    return path


def write_events(folder, onsets, kinds, duration=40):
    table = pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": kinds})
    table.to_csv(folder / "task-x_events.tsv", sep="\t", index=False)


def sidecar(app):
    return next(app.bids.glob("sub-01/func/*bold.json"))


def test_signs_tell_conditions_apart_and_lost_events_are_named(app, rng, caplog):
    write_run(app.bids, RUN, bold_of([0], rng))
    write_events(app.bids, [0, 50, 100, 500], ["CS+", "CS-", "n/a", "CS+"])
    assert app.run("participant", "--unit", "condition") == 0
    for label, name, first in (("csPlus", "CS+", 3), ("csMinus", "CS-", 28)):
        record = json.loads(app.one(f"sub-01/func/*cond-{label}_*decomposition.json").read_text())
        assert (record["Condition"], record["Runs"][0]["Volumes"]) == (name, list(range(first, first + 20)))
    assert "no trial type, and are left out: task-x_events.tsv (line 4)" in caplog.text
    assert "after the run has ended: task-x_events.tsv (line 5)" in caplog.text


def test_volume_timing_cuts_the_conditions_and_shapes_the_drifts(app, rng):
    times = np.cumsum(np.tile([1.0, 9.0], 40)) - 1
    write_run(app.bids, RUN, bold_of([0], rng) + MASK[..., None] * rng.normal(size=(*MASK.shape, 1)) * times)
    write_json(sidecar(app), VolumeTiming=times.tolist())
    write_events(app.bids, [20], ["a"], 200)
    assert app.run("participant", "--unit", "condition", "--high-pass", 0.001, "--dummy-scans", 0) == 0
    assert app.record()["Runs"][0]["Volumes"] == np.flatnonzero((times >= 25) & (times < 225)).tolist()
    assert app.record()["ModelOrder"] == 1  # the trend is linear in time, not in the volume's number
    write_json(sidecar(app), VolumeTiming=times[1:].tolist())
    assert app.run("participant") == 65


@pytest.mark.parametrize(
    ("version", "methods", "slices", "expected"),
    [
        ("20.2.3", None, [0, 0.5, 1, 1.5], 0.75),
        ("1.5.8", "BOLD runs were slice-time\ncorrected using 3dTshift", None, 1),
        ("20.1.0", "No such step.", [0, 1], 0),
        ("20.1.0", None, None, 0),
        ("20.2.4", None, [0, 1], 0),
    ],
)
def test_old_fmriprep_moved_the_volumes_without_saying(app, rng, version, methods, slices, expected):
    bold = write_run(app.bids, RUN, bold_of([0], rng, 20))
    write_json(
        app.bids / "dataset_description.json", PipelineDescription={"Name": "fMRIPrep", "Version": version}
    )
    write_json(app.bids / "sourcedata/task-x_bold.json", **({"SliceTiming": slices} if slices else {}))
    if methods:
        write_json(app.bids / "logs/CITATION.md").write_text(methods)
    metadata = read_metadata(bold, {"sub": "01", "task": "x"}, raw_folders(app.bids, app.bids, None))
    assert start_time(metadata, app.bids, 2.0) == expected


def test_an_unfetched_sidecar_is_refused_only_if_it_is_needed(app, rng, caplog):
    write_run(app.bids, RUN, bold_of([0], rng, 20))
    (app.bids / "task-x_bold.json").symlink_to("absent.json")
    assert app.run("participant") == 0
    write_json(sidecar(app))
    assert app.run("participant") == 66 and "task-x_bold.json is a link" in caplog.text


def test_dataset_links_lead_to_the_raw_data(app, rng, tmp_path):
    write_run(app.bids, RUN, bold_of([0], rng))
    (raw := tmp_path / "my raw").mkdir()
    write_events(raw, [0], ["a"])
    for link in ("../my raw", raw.as_uri()):
        write_json(
            app.bids / "dataset_description.json", DatasetLinks={"templateflow": "https://x", "raw": link}
        )
        assert app.run("participant", "--unit", "condition", "--dry-run") == 0


def test_a_pipelines_own_entity_is_chosen_and_never_pooled_unasked(app, rng, tmp_path, caplog):
    def only(labels):
        return "--bids-filter-file", write_json(tmp_path / "filter.json", bold={"reg": labels})

    for person, label in (("01", "a"), ("01", "b"), ("02", "b")):
        write_run(
            app.bids,
            f"sub-{person}_task-x",
            bold_of([0], rng, 50),
            confounds_of(rng, 50),
            f"{SPACE}_reg-{label}",
        )
    assert app.run("participant") == 65 and "reg-a, reg-b" in caplog.text
    assert app.run("participant", *only("a")) == 0
    assert len(app.record()["Runs"]) == 1 and app.record()["Settings"]["DenoiseStrategy"] == "simple"
    assert app.run("participant", "--participant-label", "02") == 0
    assert app.run("group") == 65
    assert app.run("group", *only(["a", "b"]), "--n-sources", 1) == 0


def test_a_filter_for_other_images_selects_everything(app, rng, tmp_path):
    write_run(app.bids, RUN, bold_of([0], rng, 20))
    for content, code in (({"t1w": {"session": "1"}}, 0), ({"task": "y"}, 65)):
        path = write_json(tmp_path / "filter.json", **content)
        assert app.run("participant", "--dry-run", "--bids-filter-file", path) == code


def test_res_native_is_the_run_without_res(app, rng, capsys):
    for space in (SPACE, f"{SPACE}_res-2"):
        write_run(app.bids, RUN, bold_of([0], rng, 20), space=space)
    assert app.run("participant", "--dry-run", "--space", f"{SPACE}:res-native") == 0
    assert capsys.readouterr().out.startswith(f"{RUN}_{SPACE}\t")


@pytest.mark.parametrize("res", ["", "_res-4"])
def test_aroma_runs_take_a_mask_of_another_resolution(app, rng, res):
    path = write_run(app.bids, RUN, bold_of([0], rng), confounds_of(rng, 80), mask=None)
    path.rename(path.with_name(path.name.replace("preproc", "smoothAROMAnonaggr")))
    half = MASK & (np.arange(14) < 7)[:, None, None]
    finer = AFFINE @ np.array([[0.5, 0, 0, -0.25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    save(
        path.with_name(f"{RUN}_{SPACE}{res}_desc-brain_mask.nii.gz"),
        half.repeat(2, 0).astype(np.uint8),
        finer,
    )
    assert app.run("participant", "--denoise-strategy", "ica_aroma", "--smoothing-fwhm", 0) == 0
    assert np.array_equal(app.maps("sub-01/func/*pca_mask.nii.gz") > 0, half)


@pytest.mark.parametrize(("unit", "factor"), [("meter", 1e-3), ("micron", 1e3), ("meter", 1), ("unknown", 1)])
def test_header_units_become_millimetres_unless_they_are_absurd(tmp_path, unit, factor):
    image = nib.Nifti1Image(MASK.astype(np.uint8), np.diag([factor, factor, factor, 1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    image.to_filename(tmp_path / "image.nii")
    assert np.allclose(open_image(tmp_path / "image.nii").space.affine, AFFINE, atol=1e-3)


def test_sites_with_other_grids_give_a_source_in_one_place(app, rng, caplog):
    """One site has other voxels, another origin and a flipped axis. sub-04 was scanned at both."""
    other = np.array([[-6.0, 0, 0, 61], [0, 6, 0, -83], [0, 0, 6, -43], [0, 0, 0, 1]])
    grids, centre = {"a": (MASK.shape, AFFINE), "b": ((22, 24, 19), other)}, np.array([-20, -28, 4])
    for person, site in zip("123445", "aaaabb", strict=True):
        shape, affine = grids[site]
        places = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
        source = np.exp(-((places - centre) ** 2).sum(axis=-1) / 200)[..., None]
        bold = 1000 + 6 * source * rng.normal(size=50) + rng.normal(size=(*shape, 50))
        write_run(app.bids, f"sub-0{person}_task-x_acq-{site}", bold, affine=affine, mask=np.ones(shape))
    assert app.run("participant") == 65 and "--voxel-size" in caplog.text
    app.both("--voxel-size", 8, "--n-sources", 1)
    assert list(app.table("jpji_sources")["n_datasets"]) == [5]
    assert "interpolated onto the others' grid: sub-05" in caplog.text
    for person in "145":
        peak = app.maps(f"sub-0{person}/func/*networks_components.nii.gz")[..., 0].clip(2) - 2
        middle = np.average(np.argwhere(peak > 0), axis=0, weights=peak[peak > 0])
        assert apply_affine(AFFINE, middle) == pytest.approx(centre, abs=1)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (f"{RUN}_desc-coreg_boldref.nii.gz", "--level full"),
        (f"{RUN}_{SPACE}_desc-preproc_bold.mgz", "convert"),
    ],
)
def test_a_folder_without_runs_gets_its_real_cause(app, caplog, name, words):
    write_json(app.bids / "derivatives/fmriprep/sub-01/func" / name)
    assert app.run("participant") == 66 and words in caplog.text


@pytest.mark.parametrize("name", ["mask.mgz", "mask.hdr"])
def test_a_mask_in_another_format_is_not_called_damaged(app, rng, tmp_path, caplog, name):
    write_run(app.bids, RUN, bold_of([0], rng, 20))
    assert app.run("participant", "--mask", save(tmp_path / name, MASK.astype(np.uint8))) == 65
    assert "convert it to .nii.gz" in caplog.text and "damaged" not in caplog.text


def test_the_dry_run_knows_the_rank(app, rng, caplog):
    write_run(app.bids, RUN, bold_of([0], rng, 45), confounds_of(rng, 45))
    assert app.run("participant") == 0
    rank = app.record()["Rank"]
    assert app.run("participant", "--dry-run", "--n-components", rank) == 0
    assert (
        app.run("participant", "--dry-run", "--n-components", rank + 1) == 65
        and f"rank {rank}" in caplog.text
    )


def test_a_space_that_bids_does_not_know_has_a_reference(app, rng):
    path = write_run(app.bids, RUN, bold_of([0], rng, 20), space="space-MyLab")
    assert app.run("participant") == 0
    reference = json.loads(app.one("sub-01/func/*mask.json").read_text())["SpatialReference"]
    assert reference == f"bids:preprocessed:{path.relative_to(app.bids)}"
    standard = load_schema().objects.enums._StandardTemplateCoordSys.enum
    assert all(map(STANDARD_SPACE.fullmatch, standard))


def test_an_unknown_level_has_its_own_exit_code():
    assert main(["in", "out", "session"]) == 17
