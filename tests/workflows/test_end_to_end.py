"""Both levels on a study with a planted truth, and the files that they write."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout
from nilearn.maskers import NiftiMapsMasker
from studies import AFFINE, CENTRES, MASK, PATIENT_SOURCE, SPACE, blob, bold_of, save, source_map, write_run

import jpji_bids
from jpji_bids.cli import main
from jpji_bids.outputs.stored import StoredDataset

TOP = Path(__file__).parents[2]
PATIENTS = {f"sub-{number:02d}" for number in range(2, 13, 2)}


def test_orders_and_ranks_are_the_planted_ones(finished):
    for number in range(1, 13):
        record = finished.record(f"{number:02d}")
        assert record["ModelOrder"] == (2 if number % 2 else 3)
        assert record["Rank"] == 80 - 26 - 4  # less the confounds, the mean, the trend and two cosines
        assert record["FormatVersion"] == 4


def test_sources_and_their_members_are_the_planted_ones(finished):
    sources, membership = finished.table("jpji_sources"), finished.table("jpji_membership")
    assert sources["type"].tolist() == ["joint", "joint", "partial"]
    assert sources["n_datasets"].tolist() == [12, 12, 6]
    assert {finished.found(0), finished.found(1)} == {0, 1}
    assert (
        set(membership.loc[membership["source"] == finished.found(PATIENT_SOURCE), "participant_id"])
        == PATIENTS
    )


def test_the_membership_table_points_at_the_right_volumes(finished):
    planted = {finished.found(source): source for source in range(3)}
    for row in finished.table("jpji_membership").itertuples():
        maps = finished.maps(f"{row.participant_id}/func/{row.dataset}_desc-jpji_components.nii.gz")[MASK]
        assert np.corrcoef(maps[:, row.component], source_map(planted[row.source])[MASK])[0, 1] > 0.85
        assert maps[:, row.component].std() == pytest.approx(1, abs=1e-3)


def test_time_courses_are_the_planted_ones(app):
    rng = np.random.default_rng(1)
    courses = rng.standard_normal((4, 80, 2))
    for number, series in enumerate(courses, 1):
        write_run(app.bids, f"sub-0{number}_task-rest", bold_of([0, 5], rng, courses=series))
    app.both()
    planted = {app.found(0): 0, app.found(5): 1}
    for row in app.table("jpji_membership").itertuples():
        mixing = pd.read_csv(app.one(f"*/func/{row.dataset}_desc-jpji_mixing.tsv"), sep="\t")
        truth = courses[int(row.participant_id[-1]) - 1][:, planted[row.source]]
        assert np.corrcoef(mixing.iloc[:, row.component], truth)[0, 1] > 0.9
        networks = pd.read_csv(app.one(f"*/func/{row.dataset}_desc-networks_mixing.tsv"), sep="\t")
        assert np.corrcoef(networks[f"source_{row.source:02d}"], truth)[0, 1] > 0.9


def test_volume_s_of_everybodys_networks_is_source_s(finished):
    for number in range(1, 13):
        maps = finished.maps(f"sub-{number:02d}/func/*desc-networks_components.nii.gz")[MASK].T
        assert maps.std(axis=1) == pytest.approx([1, 1, 1], abs=1e-3)
        for source in range(2 if number % 2 else 3):
            assert np.corrcoef(maps[finished.found(source)], source_map(source)[MASK])[0, 1] > 0.9


def test_the_patients_source_is_the_only_finding(finished):
    tests, source = finished.table("jpji_tests"), finished.found(PATIENT_SOURCE)
    significant = tests[tests["p_corrected"] <= 0.05]
    assert set(significant["source"]) == {source}
    assert set(significant["test"]) == {"membership", "map"}
    assert (significant["effect"] < 0).all()  # control minus patient
    assert tests.dropna(subset="p").eval("p_corrected >= p").all()
    assert finished.table("jpji_types")["spatial_type"].tolist() == ["joint", "joint", "partial"]


def test_the_cluster_lies_on_the_planted_blob(finished):
    cluster = finished.table("Patient_clusters").iloc[0]
    centre = nib.affines.apply_affine(AFFINE, CENTRES[PATIENT_SOURCE])
    assert np.linalg.norm(cluster[["centre_x", "centre_y", "centre_z"]].to_numpy(float) - centre) < 8


def test_every_table_has_a_dictionary_of_its_columns(finished):
    for path in finished.output.glob("**/*.tsv"):
        columns = list(pd.read_csv(path, sep="\t"))
        if path.parent.name == "group":
            assert list(json.loads(path.with_suffix(".json").read_text())) == columns
        else:  # a dataset's table inherits the dictionary of its kind
            dictionary = finished.output / f"desc-{path.stem.partition('_desc-')[2]}.json"
            described = json.loads(dictionary.read_text())
            is_numbered = all(re.fullmatch(r"\w+_\d+", column) for column in columns)
            assert list(described) == (["Description"] if is_numbered else columns)


def test_pybids_queries_and_nilearn_loads_the_output(finished):
    layout = BIDSLayout(finished.output, validate=False, is_derivative=True)
    (file,) = layout.get(subject="02", desc="jpji", suffix="components", extension=".nii.gz")
    bold = next(finished.bids.glob("sub-02/func/*bold.nii.gz"))
    assert NiftiMapsMasker(file.path, standardize=None).fit_transform(bold).shape == (80, 3)
    assert np.allclose(nib.load(file.path).affine, AFFINE)


def test_the_group_level_reads_no_bold_and_repeats_itself(copied, finished):
    for path in [*copied.bids.glob("**/*bold.nii.gz"), *copied.output.glob("sub-*/func/*jpji*")]:
        path.unlink()
    shutil.rmtree(copied.output / "group")
    assert copied.run("group", "--group-column", "group", "--nprocs", 2) == 0
    shutil.rmtree(copied.output / "derivatives")  # with what was left of the first analysis
    assert copied.contents("**/*.tsv") == finished.contents("**/*.tsv")
    assert copied.contents("**/*.nii.gz") == finished.contents("**/*.nii.gz")


def test_another_contrast_keeps_the_decomposition_and_the_earlier_maps(copied):
    before = {path: path.stat().st_mtime_ns for path in copied.output.glob("**/*_components.nii.gz")}
    assert copied.run("group", "--group_column=age") == 0
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert set(copied.table("jpji_tests")["contrast"]) == {"age"}
    assert len(copied.table("Patient_summary")) == 16  # four tests of three sources, three pairs, the brain


def test_another_order_needs_no_participant_level_and_leaves_nothing_stale(copied):
    assert (
        copied.run("group", "--n-components", 6, "--participant-label", *range(10, 13), "sub-01", "02") == 0
    )
    assert copied.table("jpji_membership").groupby("dataset").size().tolist() == [6] * 5
    assert copied.table("jpji_sources")["n_datasets"].tolist() == [5, 5, 3]
    assert not list(copied.output.glob("group/*Patient*"))
    assert all(
        "desc-pca" in path.name or "desc-quality" in path.name for path in copied.output.glob("sub-03/func/*")
    )


def test_too_low_an_order_is_pointed_out_and_changes_no_answer(copied, caplog):
    assert copied.run("group", "--n-components", "min", "--group-column", "group") == 0
    flagged = copied.table("jpji_datasets").dropna(subset="flags")
    assert flagged["flags"].eq("order").all()
    assert len(flagged) and set(flagged["participant_id"]) <= PATIENTS
    assert "--n-components 4" in caplog.text
    assert copied.table("jpji_sources")["n_datasets"].tolist() == [12, 12, 6]
    tests = copied.table("jpji_tests")
    assert set(tests.loc[tests["p_corrected"] <= 0.05, "source"]) == {copied.found(PATIENT_SOURCE)}


@pytest.mark.parametrize("algorithm", ["jpji-paper", "ji-thica", "cobe", "cnfe", "jive"])
def test_every_algorithm_finds_the_joint_sources(small_copy, algorithm):
    assert small_copy.run("group", "--algorithm", algorithm) == 0
    assert (
        small_copy.table("jpji_sources")["type"][[small_copy.found(0), small_copy.found(1)]].eq("joint").all()
    )


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("algorithm", ["jpji", "jpji-paper"])
def test_one_two_and_three_participants(copied, size, algorithm):
    labels = ["01", "03", "05"][:size]
    assert copied.run("group", "--algorithm", algorithm, "--participant-label", *labels) == 0
    assert set(copied.table("jpji_membership")["type"]) == {"joint" if size > 1 else "individual"}


def test_nothing_shared_gives_empty_tables_and_a_report(app):
    rng = np.random.default_rng(2)
    for number in range(4):
        write_run(app.bids, f"sub-{number}_task-rest", bold_of([2 * number, 2 * number + 1], rng))
    (app.bids / "participants.tsv").write_text("participant_id\tgroup\n0\ta\n1\ta\n2\tb\n3\tb\n")
    app.both("--group-column", "group")
    assert app.table("jpji_sources").empty and app.table("jpji_tests").empty
    assert "No source is shared" in app.one("group/*report.html").read_text()


def test_streaming_from_disk_gives_the_same_result(small_copy, small, monkeypatch, caplog):
    monkeypatch.setattr("jpji_bids.workflows.group.memory_budget_mb", lambda limit: 0)
    shutil.rmtree(small_copy.output / "group")
    assert small_copy.run("group", "--group-column", "group") == 0
    assert "streamed from" in caplog.text
    assert small_copy.contents("group/*.tsv") == small.contents("group/*.tsv")
    assert not list(small_copy.output.glob(".scratch*"))


def test_components_that_fit_in_memory_are_decoded_once(small_copy, monkeypatch):
    decoded, scores = [], StoredDataset.scores
    monkeypatch.setattr(
        StoredDataset, "scores", lambda self, space: decoded.append(self.name) or scores(self, space)
    )
    shutil.rmtree(small_copy.output / "group")
    assert small_copy.run("group", "--group-column", "group") == 0
    assert len(decoded) == len(set(decoded)) == 4


def test_clusters_are_named_by_the_users_atlas_or_the_inputs_own(copied, tmp_path):
    labels = np.where(source_map(PATIENT_SOURCE) > 0.01, 7, 3).astype(np.int16)
    for subject in ("01", "02"):
        save(
            copied.bids / f"sub-{subject}/func/sub-{subject}_task-rest_{SPACE}_desc-aparcaseg_dseg.nii.gz",
            labels,
        )
    (copied.bids / "desc-aparcaseg_dseg.tsv").write_text("index\tname\n3\telsewhere\n7\tctx-lh-planted\n")
    assert copied.run("group", "--group-column", "group", "--atlas", tmp_path / "absent.nii") == 0
    assert copied.table("Patient_clusters")["peak_region"][0] == "ctx-lh-planted"

    flipped = AFFINE @ [[-1, 0, 0, 13], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    atlas = save(tmp_path / "mine.v2.nii", labels[::-1], flipped)
    (tmp_path / "mine.v2.tsv").write_text("Index;Name\n7;=my region\n")
    assert copied.run("group", "--group-column", "group", "--atlas", atlas) == 0
    assert copied.table("Patient_clusters")["peak_region"][0] == "'=my region"


def test_a_cached_templateflow_atlas_names_clusters(copied, tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "cache"))
    subprocess.run([sys.executable, "-c", "import templateflow"], check=True)  # unpacks empty placeholders
    assert copied.run("group", "--group-column", "group") == 0
    assert copied.table("Patient_clusters")["peak_region"][0] == "roughly left medial temporal"
    (image,) = tmp_path.glob("cache/*2009cAsym/*res-02*400Parcels17Networks_dseg.nii.gz")
    save(image, np.full(MASK.shape, 2, np.int16))
    assert copied.run("group", "--group-column", "group") == 0
    assert copied.table("Patient_clusters")["peak_region"][0] == "left visual"


def test_jobs_run_at_once_into_one_folder_and_leave_the_input_alone(finished, tmp_path):
    before = sorted(finished.bids.glob("**/*"))
    command = [sys.executable, TOP / "run.py", finished.bids, tmp_path, "participant", "--nprocs", "1"]
    jobs = [subprocess.Popen([*command, "--participant_label", label]) for label in ("01", "sub-02")]
    assert [job.wait() for job in jobs] == [0, 0]
    for path in tmp_path.glob("sub-*/func/*"):
        assert path.read_bytes() == (finished.output / path.relative_to(tmp_path)).read_bytes()
    assert len(list(tmp_path.glob("sub-*/func/*_components.nii.gz"))) == 2
    assert sorted(finished.bids.glob("**/*")) == before


def test_help_and_import_load_nothing_heavy():
    code = (
        "import sys, jpji_bids.cli; print({'numpy', 'bids', 'templateflow', 'matplotlib'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=TOP, text=True).strip() == "set()"


def test_the_version_comes_from_its_file(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert (
        capsys.readouterr().out.split()[-1] == (TOP / "version").read_text().strip() == jpji_bids.__version__
    )


def test_a_difference_on_top_of_an_unevenly_held_source_is_pointed_out(app):
    """The patients' map of source 0 has half of source 2's blob, and that of source 1 a blob of its own."""
    rng, half = np.random.default_rng(0), blob(np.add(CENTRES[2], (1, 0, 0)), 0.7)
    for number in range(16):
        courses = rng.standard_normal((80, 3))
        bold = bold_of([0, 1, 2] if number % 2 else [0, 1], rng, courses=courses[:, : 2 + number % 2])
        bold += number % 2 * 2 * np.stack([half, source_map(9)], axis=-1) @ courses[:, :2].T
        write_run(app.bids, f"sub-{number}_task-rest", bold)
    rows = "".join(f"sub-{number}\t{'ab'[number % 2]}\n" for number in range(16))
    (app.bids / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")
    app.both("--group-column", "group", "--smoothing-fwhm", 0)
    largest = app.table("VsB_clusters").query("cluster == 1").set_index("source")["lies_on"]
    assert largest[app.found(0)] == app.found(2)
    assert largest[[app.found(1), app.found(2)]].isna().all()
    assert f"may be source {app.found(2)}" in app.one("group/*report.html").read_text()
    maps = (
        app.table("jpji_tests")
        .query("test == 'map'")
        .set_index("source")
        .loc[[app.found(n) for n in range(3)]]
    )
    assert list(maps["finding"]) == [1, 2, 1]
    assert list(maps["caution"].fillna("")) == [
        f"may be explained by overlap with source {app.found(2)}",
        "",
        "",
    ]
