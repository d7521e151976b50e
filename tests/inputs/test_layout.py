"""Finding runs with pybids, and filters that mean what they mean to it. The files are empty."""

import json
import shutil

import pytest
from bids import BIDSLayout
from bids.layout import Query
from studies import SPACE

from jpji_bids.errors import BadData, Problems
from jpji_bids.inputs import layout
from jpji_bids.inputs.selection import find_runs, selection_of

ENDING = f"{SPACE}_desc-preproc_bold.nii.gz"


def touch(root, *names):
    for name in names:
        folders = (part for part in name.split("_") if part[:4] in ("sub-", "ses-"))
        (folder := root.joinpath(*folders, "func")).mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return root


def selection(folder, query, **labels):
    (folder / "filter.json").write_text(json.dumps({"bold": query}))
    return selection_of(labels, None, folder / "filter.json")


def found(root, query=None, database=None, **labels):
    problems = Problems()
    runs = find_runs(root, selection(root.parent, query or {}, **labels), False, problems, database)
    problems.raise_any()
    return runs


def names(runs):
    return [run.bold.name.removesuffix(f"_{ENDING}") for run in runs]


def test_a_participants_files_include_links_and_nobody_elses(tmp_path):
    root, elsewhere = tmp_path / "bids", tmp_path / "elsewhere" / "func"
    wanted = ["func/sub-01_task-x_bold.nii.gz", "ses-a/func/sub-01_ses-a_task-x_bold.nii"]
    others = ["anat/sub-01_T1w.nii", "sub-01_scans.tsv", "../sub-010/func/sub-010_task-x_bold.nii"]
    hidden = ["func/._sub-01_task-x_bold.nii.gz", ".git/func/sub-01_task-x_bold.nii"]
    for path in [*(root / "sub-01" / name for name in wanted + others + hidden), elsewhere / "linked.nii"]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    (root / "sub-01/ses-b").symlink_to(elsewhere.parent)
    (root / "sub-01/func/sub-01_task-y_bold.nii").symlink_to("absent")
    wanted += ["ses-b/func/linked.nii", "func/sub-01_task-y_bold.nii"]
    assert list(layout.index_of(root, ["01"]).files()) == sorted(root / "sub-01" / name for name in wanted)


@pytest.mark.parametrize("parent", ["sub-study/anat/my_task-foo", "derivatives/a [1] #2?%41", ".x/é::y"])
@pytest.mark.parametrize("stored", [False, True])
def test_the_folders_above_do_not_matter(tmp_path, parent, stored, caplog):
    root = touch(tmp_path / parent / "bids", f"sub-01_task-x_{ENDING}", f"sub-02_task-x_{ENDING}")
    assert names(found(root, database=tmp_path / "index" if stored else None, sub=["02"])) == [
        "sub-02_task-x"
    ]
    assert "WARNING" not in caplog.text


def test_a_description_that_stops_pybids_does_not_matter(tmp_path):
    root = touch(tmp_path / "bids", f"sub-01_task-x_{ENDING}")
    description = {"DatasetType": "derivative", "GeneratedBy": {"Name": "mine"}}
    (root / "dataset_description.json").write_text(json.dumps(description))
    assert names(found(root)) == ["sub-01_task-x"]


def test_a_stored_index_is_reused_but_never_believed(tmp_path, monkeypatch, caplog):
    root, index = tmp_path / "bids", tmp_path / "index"
    touch(root, *(f"sub-0{k}_task-x_run-1_{ENDING}" for k in (1, 2, 3)))
    assert len(found(root, database=index, sub=["01"])) == 1
    assert BIDSLayout(database_path=index, validate=False).get_subjects() == ["01", "02", "03"]
    with monkeypatch.context() as patch:
        patch.delattr(layout, "layout_of")
        assert len(found(root, database=index)) == 3 and "WARNING" not in caplog.text
    touch(root, f"sub-02_task-x_run-2_{ENDING}", f"sub-04_task-x_{ENDING}")
    shutil.rmtree(root / "sub-03/func")
    expected = ["sub-01_task-x_run-1", "sub-02_task-x_run-1", "sub-02_task-x_run-2", "sub-04_task-x"]
    assert names(found(root, database=index)) == expected
    assert "out of date for sub-02, sub-03, sub-04" in caplog.text


def test_pybids_own_index_serves_and_a_foreign_or_broken_one_does_not(tmp_path, caplog):
    root, other = (touch(tmp_path / name, f"sub-01_task-{name}_{ENDING}") for name in "ab")
    BIDSLayout(root, validate=False, database_path=(index := tmp_path / "index"))
    assert names(found(root, database=index)) == ["sub-01_task-a"] and "WARNING" not in caplog.text
    assert names(found(other, database=index)) == ["sub-01_task-b"] and f"that of {root}" in caplog.text
    (index / layout.DATABASE_FILE).write_text("no database")
    assert names(found(root, database=index)) == ["sub-01_task-a"]


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    endings = [ENDING, "space-fsLR_den-91k_bold.dtseries.nii", "hemi-L_space-fsaverage5_bold.func.gii"]
    starts = ["sub-01_task-rest_run-01", "sub-01_task-rest2_acq-mb_run-02", "sub-12_ses-a_task-nback"]
    root = touch(tmp_path_factory.mktemp("varied") / "bids", *(f"{a}_{b}" for a in starts for b in endings))
    return (
        root,
        layout.index_of(root, ["01", "12"]).runs(),
        BIDSLayout(root, validate=False, is_derivative=True),
    )


@pytest.mark.parametrize(
    "query",
    [
        {"extension": "dtseries.nii"},
        {"extension": [".nii", ".nii.gz"], "datatype": "func", "suffix": "bold"},
        {"hemi": "L"},
        {"hemi": None, "session": "*"},
        {"task": [], "run": [1, None]},
        {"acquisition": [None, "*"], "run": "2"},
        {"task": "rest", "regex_search": False},
        {"task": "^REST", "subject": "1$", "regex_search": True},
        {"space": ["^fs.R", "5"], "acquisition": None, "regex_search": True},
        {"suffix": "sbref"},
        {"colour": "red", "invalid_filters": "drop", "task": "nback"},
    ],
    ids=str,
)
def test_a_filter_selects_what_pybids_does(varied, tmp_path, query):
    def as_in_fmriprep(value):
        if isinstance(value, list):
            return list(map(as_in_fmriprep, value))
        return {None: Query.NONE, "*": Query.ANY}.get(value, value)

    _, runs, pybids = varied
    expected = pybids.get(
        return_type="filename", **{key: as_in_fmriprep(value) for key, value in query.items()}
    )
    assert sorted(map(str, filter(selection(tmp_path, query).admits, runs))) == sorted(expected)


@pytest.mark.parametrize(
    ("query", "ending"), [({"extension": ".dtseries.nii"}, ".nii"), ({"hemi": "R"}, ".gii")]
)
def test_a_filter_chooses_the_format(tmp_path, query, ending):
    pair = [f"sub-01_task-x_hemi-{side}_space-fsaverage5_bold.func.gii" for side in "LR"]
    root = touch(
        tmp_path / "bids", f"sub-01_task-x_{ENDING}", "sub-01_task-x_space-fsLR_bold.dtseries.nii", *pair
    )
    assert [run.bold.suffix for run in found(root, query)] == [ending]


@pytest.mark.parametrize(
    "query", [{"acquistion": None}, {"acquistion": "mb"}, {"sesion": []}, {"EchoTime": None}]
)
def test_a_mistyped_entity_is_refused(varied, query):
    with pytest.raises(BadData, match="is not a BIDS entity"):
        found(varied[0], query)


def test_a_pipelines_own_entity_may_be_absent_from_one_participant(tmp_path):
    root = touch(tmp_path / "bids", f"sub-01_task-x_{ENDING}", f"sub-02_task-x_reg-a_{ENDING}")
    assert (
        names(found(root, {"reg": None}, sub=["01"]))
        == names(found(root, {"reg": None}))
        == ["sub-01_task-x"]
    )


@pytest.mark.parametrize(
    ("query", "labels", "words"),
    [
        ({"task": ["rest", "nbak"]}, {}, "task-nbak: no runs"),
        ({"subject": ["01", "1"]}, {}, "sub-1: no runs"),
        ({"run": [1, 2, 3]}, {}, "run-3: no runs"),
        ({"session": ["A", None]}, {}, "ses-a of sub-12 is left out"),
        ({}, {"task": ["rest", "rest02"], "sub": ["01"]}, "task-rest2 of sub-01 is left out"),
    ],
)
def test_no_label_shrinks_the_study_in_silence(varied, caplog, query, labels, words):
    assert found(varied[0], query, **labels) and words in caplog.text


def test_companions_under_other_names(tmp_path):
    root = touch(tmp_path / "bids", *(f"sub-01_task-{task}_{ENDING}" for task in "xy"))
    touch(root, *(f"sub-01_task-x_{SPACE}_label-{label}_mask.nii" for label in ("brain", "WM")))
    (root / "sub-01/func/sub-01_task-x_timeseries.tsv").write_text("CSF\tWhiteMatter\n1\t2\n")
    (root / "sub-01/func/sub-01_task-y_timeseries.tsv").write_text("x\ty\tpupil\n1\t2\t3\n")
    first, second = found(root)
    assert "label-brain" in first.mask.name and first.confounds.name == "sub-01_task-x_timeseries.tsv"
    assert second.mask is second.confounds is None


def test_the_surface_runs_of_old_fmriprep(tmp_path):
    root = touch(
        tmp_path / "bids", *(f"sub-01_task-x_space-fsaverage5_hemi-{side}.func.gii" for side in "LR")
    )
    assert [run.entities for run in found(root)] == [{"sub": "01", "task": "x", "space": "fsaverage5"}]
