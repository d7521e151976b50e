"""CIFTI and GIFTI studies through the command line."""

import shutil

import cortices
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import studies
from cortices import (
    CIFTI,
    GIFTI,
    MODELS,
    PATIENT_SOURCE,
    group_maps,
    number_of,
    save_meshes,
    series_of,
    source_maps,
    write_run,
)
from nibabel import cifti2
from scipy.signal import butter, sosfiltfilt
from studies import App

from jpji_bids.simulation.cli import main as simulate

ONE = "sub-01_task-rest"
UNSMOOTHED = ("--smoothing-fwhm", 0)


@pytest.fixture
def study(on_surface, tmp_path):
    return App(on_surface.bids, shutil.copytree(on_surface.output, tmp_path / "output"))


def one_run(number=0, maps=None, volumes=60):
    return series_of(source_maps() if maps is None else maps, np.random.default_rng(number), volumes)


def test_the_planted_subgroup_is_found(study):
    strength, tests = study.table("strength"), study.table("jpji_tests")
    source = number_of(study, PATIENT_SOURCE)
    assert strength["presence"][strength["source"] == source].tolist() == ["lacks", "holds"] * 6
    assert tests.query("test == 'membership' and source == @source")["p_corrected"].item() < 0.05


def test_a_wider_source_gives_a_cluster_with_its_area_and_place(study):
    clusters = study.table("Patient_clusters")
    largest = clusters[clusters["source"] == number_of(study, 0)].iloc[0]
    assert largest["structure"] == "left cortex"
    assert np.linalg.norm(largest[["centre_x", "centre_y", "centre_z"]] - cortices.CENTRES[0]) < 10
    assert 10 < largest["area_mm2"] / largest["n_voxels"] < 25
    words = studies.words_of(study).partition("A JSON beside each table")[0]  # the scripts follow
    assert f"{largest['area_mm2']:,.0f} mm²" in words and "voxel" not in words.lower()


def test_a_second_run_redoes_only_what_is_missing_and_leaves_nothing_of_the_old(study, tmp_path, caplog):
    before = study.contents("sub-*/**/*pca*")
    max(study.output.glob("sub-02/func/*pca_components*")).unlink()
    assert study.run("participant", "-v", "--surfaces", *save_meshes(tmp_path)) == 0
    assert study.contents("sub-*/**/*pca*") == before
    assert "11 of them already done" in caplog.text
    assert study.run("group", "--participant-label", "01", "02", "03") == 0
    assert not [*study.output.glob("group/*tfce*"), *study.output.glob("sub-05/func/*jpji*")]


def test_one_person_is_measured_with_templates_and_named_by_a_label_file(on_surface, study, tmp_path):
    """Each hemisphere of the atlas counts from 1, as FreeSurfer's do."""
    numbers = source_maps(cortices.VERTEX_POSITIONS)[:3].argmax(axis=0) % 2 + 1
    atlas = cortices.save_labels(tmp_path / "hemi-L_a.label.gii", numbers, ["front", "back"], ["side"])
    options = "--participant-label", "02", "--templates", on_surface.output, "--networks", atlas
    assert study.run("group", *options) == 0
    sources = [number_of(on_surface, source) for source in range(3)]
    assert study.table("sources")["label"][sources].tolist() == ["left front", "left back", "right side"]
    assert study.table("strength")["presence"][sources].tolist() == ["holds"] * 3


def test_the_same_numbers_give_the_same_result_as_a_volume_and_without_a_mesh(tmp_path, caplog):
    surface, volume = (App(tmp_path / name, tmp_path / f"{name}-output") for name in ("surface", "volume"))
    cortices.write_two_groups(surface.bids, size=8, widened=0.4)
    for name, data in cortices.two_groups(8, widened=0.4):
        studies.write_run(volume.bids, f"{name}_task-rest", data.T.reshape(8, 10, 16, -1), mask=None)
    assert surface.run("participant") == 66
    assert "--surfaces LEFT RIGHT" in caplog.text and "--smoothing-fwhm 0" in caplog.text
    surface.both(*UNSMOOTHED, "--n-components", 4, "--group-column", "group")
    labels = surface.table("sources")["label"][[number_of(surface, source) for source in range(4)]]
    assert labels.tolist() == ["left cortex", "left cortex", "right cortex", "left thalamus"]
    volume.both(*UNSMOOTHED, "--n-components", 4)
    assert surface.table("strength")["presence"].tolist() == volume.table("strength")["presence"].tolist()
    assert "lacks" in set(volume.table("strength")["presence"])
    expected = volume.maps("group/*jpji_components.nii.gz").reshape(len(MODELS), -1).T
    assert np.allclose(group_maps(surface), expected, atol=1e-3)
    assert "tables of clusters are left out" in studies.words_of(surface)
    assert list(surface.output.glob("group/*statmap.dscalar.nii"))
    assert not list(surface.output.glob("group/*clusters*"))
    assert surface.run("group", "--inference", "tfce") == 66


def test_volumes_come_first_then_cifti_unless_a_space_is_chosen(app):
    studies.write_run(app.bids, ONE, studies.bold_of([0, 1], np.random.default_rng(0)))
    write_run(app.bids, ONE, one_run())
    write_run(app.bids, ONE, one_run(maps=source_maps(cortices.VERTEX_POSITIONS)), GIFTI)
    spaces = ([], ["--space", "fsLR"], ["--space", "fsLR:den-32k"])
    for options, count, ending in zip(
        spaces, (1, 2, 4), ("*.nii.gz", "*.dscalar.nii", "*hemi-R*.gii"), strict=True
    ):
        assert app.run("participant", *UNSMOOTHED, *options) == 0
        made = list(app.output.glob("sub-01/func/*pca_components*"))
        assert len(made) == count and any(path.match(ending) for path in made)


def test_own_meshes_are_used_and_must_be_everybodys(app, caplog):
    name = "sub-0{}_hemi-{{}}_space-fsLR_den-32k_midthickness.surf.gii"
    for number in (1, 2):
        write_run(app.bids, f"sub-0{number}_task-rest", one_run(number))
    save_meshes(app.bids / "sub-01" / "anat", name.format(1))
    save_meshes(app.bids / "sub-02" / "anat", "sub-02_hemi-{}_midthickness.surf.gii")  # native space
    assert app.run("participant") == 65
    assert "another kind of mesh" in caplog.text
    save_meshes(app.bids / "sub-02" / "anat", name.format(2), lambda points: 2 * points)
    app.both()
    stored = nib.load(app.one("sub-02/func/*hemi-R*mesh.surf.gii")).darrays[0].data
    assert np.allclose(stored, 2 * cortices.hemisphere("R")[0], atol=1e-4)
    assert "only roughly MNI" in caplog.text


def other_models(root):
    write_run(root, "sub-03_task-rest", one_run(), models=cortices.brain_models(cortices.CORTEX[::-1]))


def one_hemisphere(root):
    shutil.rmtree(root)
    write_run(root, ONE, one_run()[:, :1000], GIFTI).unlink()


def parcellated(root, ending=CIFTI):
    parcels = cifti2.ParcelsAxis.from_brain_models([("a", MODELS[:9]), ("b", MODELS[9:30])])
    cortices.save_cifti(root / f"sub-03/func/sub-03_task-rest_{ending}", one_run()[:, :2], parcels)


def scalar(root, ending=CIFTI):
    rows = cifti2.ScalarAxis(list(map(str, range(60))))
    cortices.save_cifti(root / f"sub-03/func/sub-03_task-rest_{ending}", one_run(), rows=rows)


@pytest.mark.parametrize(
    ("spoil", "options", "code", "words"),
    [
        (other_models, [], 65, "have other brain models"),
        (one_hemisphere, [], 66, "lacks its left hemisphere"),
        (parcellated, [], 65, "is parcellated"),
        (lambda root: parcellated(root, CIFTI.replace("dtseries", "ptseries")), [], 65, "is parcellated"),
        (scalar, [], 65, "not a time series"),
        (lambda root: scalar(root, CIFTI.replace("dtseries", "dscalar")), [], 65, "not a time series"),
        (lambda root: None, ["--voxel-size", 4], 64, "--voxel-size resamples volumes"),
    ],
)
def test_what_cannot_be_analysed_is_refused(app, caplog, spoil, options, code, words):
    for number in (1, 2):
        write_run(app.bids, f"sub-0{number}_task-rest", one_run())
    spoil(app.bids)
    assert app.run("participant", *UNSMOOTHED, *options) == code
    assert words in caplog.text
    assert not list(app.output.glob("sub-*"))


def test_confounds_and_events_apply_to_surface_runs(app):
    confounds = studies.confounds_of(np.random.default_rng(1), 80)
    artefact = np.outer(300 * confounds["trans_x"], source_maps()[3])
    path = write_run(app.bids, ONE, (one_run(0, source_maps()[:3], 80) + artefact).astype(np.float32))
    confounds.to_csv(
        path.with_name(f"{ONE}_desc-confounds_timeseries.tsv"), sep="\t", index=False, na_rep="n/a"
    )
    path.with_name(f"{ONE}_events.tsv").write_text("onset\tduration\ttrial_type\n15\t100\tgo\n")
    assert app.run("participant", *UNSMOOTHED, "--unit", "condition") == 0
    assert (app.record()["ModelOrder"], app.record()["Runs"][0]["Volumes"]) == (3, list(range(10, 60)))


def test_xcp_d_runs_count_once_and_keep_their_times(app):
    """It cut the outliers out of the first run, and interpolated them in the second."""
    outliers = np.isin(np.arange(63), [5, 6, 30])
    runs = [one_run(1) - 1000, one_run(2, volumes=63) - 1000]
    for desc in ("denoised", "denoisedSmoothed"):
        ending = CIFTI.replace("_bold", f"_desc-{desc}_bold")
        for name, data in ((f"{ONE}_run-1", runs[0]), (f"{ONE}_run-2", runs[1]), (ONE, np.vstack(runs))):
            folder = write_run(app.bids, name, data, ending).parent
    for suffix, values in (("outliers", outliers.astype(int)), ("motion", 0.1 + outliers)):
        table = pd.DataFrame({"framewise_displacement": values})
        for run in (1, 2):
            table.to_csv(folder / f"{ONE}_run-{run}_{suffix}.tsv", sep="\t", index=False)
    assert app.run("participant", *UNSMOOTHED) == 0
    first, second = app.record()["Runs"]
    assert "run-2" in second["File"] and "desc-denoised_" in second["File"]
    assert first["RepetitionTime"] == 2 and first["Volumes"] == np.flatnonzero(~outliers).tolist()
    assert np.take(first["FramewiseDisplacement"], first["Volumes"]).tolist() == [0.1] * 60
    assert second["Volumes"] == np.flatnonzero(~outliers).tolist()


def test_runs_that_were_filtered_and_regressed_get_their_order_and_subgroup(app):
    """As XCP-D does it, with filtered confounds that its images say nothing of."""
    rng, ending = np.random.default_rng(0), CIFTI.replace("_bold", "_desc-denoised_bold")
    band = sosfiltfilt(butter(2, [0.01, 0.08], "band", fs=0.5, output="sos"), np.eye(200), axis=0)
    for number in range(8):
        confounds = np.linalg.qr(band @ rng.standard_normal((200, 36)))[0]
        data = band @ (one_run(number, source_maps()[: 3 + number % 2], 200) - 1000)
        write_run(app.bids, f"sub-{number}_task-rest", data - confounds @ (confounds.T @ data), ending)
    app.both(*UNSMOOTHED)
    assert all(2 <= app.record(str(number))["ModelOrder"] <= 10 for number in range(8))
    strength = app.table("strength")
    assert strength["presence"][strength["source"] == number_of(app, 3)].tolist() == ["lacks", "holds"] * 4
    assert (strength["presence"] == "lacks").sum() == 4


@pytest.mark.parametrize("form", ["cifti", "gifti"])
def test_a_simulated_study_brings_its_meshes_and_gives_its_truth_back(app, tmp_path, capsys, form):
    options = "--participants", 4, "--partial", "--volumes", 60, "--snr-db", 5, "--voxel-size", 8
    assert (
        simulate([*map(str, (app.bids, "--format", form, "--surfaces", *save_meshes(tmp_path), *options))])
        == 0
    )
    app.both()
    assert simulate([str(app.bids), "--compare", str(app.output)]) == 0
    assert "exactly their true participants: 100%" in capsys.readouterr().out
