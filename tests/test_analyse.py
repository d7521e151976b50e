"""`analyse`, against the command line and the planted truth, and the manual's Python page."""

import json
import logging
import os
import re
import subprocess
import sys

import cortices
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.surface import SurfaceImage
from scipy.io import savemat
from studies import AFFINE, MASK, PATIENT_SOURCE, App, bold_of, save, source_map

from docs.pictures import DOCS
from jpji_bids import analyse, load
from jpji_bids.from_scans import _arguments
from jpji_bids.parser import parse_settings

MAPS = np.equal.outer(range(3), np.arange(120) // 12).astype(float)
GROUPS = ["control", "patient"] * 6
QUICK = {"repetition_time": 2.0, "nprocs": 1, "n_permutations": 500}
EXAMPLES = re.findall("```python\n(.*?)```", (DOCS / "python.md").read_text(), re.DOTALL)


def series_of(seed, is_patient):
    """Only patients have the last network."""
    rng = np.random.default_rng(seed)
    maps = MAPS[: 2 + is_patient]
    return rng.standard_normal((80 + seed, len(maps))) @ maps + 0.4 * rng.standard_normal((80 + seed, 120))


SERIES = [series_of(k, group == "patient") for k, group in enumerate(GROUPS)]


def holders(analysis):
    source = np.argmax(MAPS[2] @ analysis.maps.to_numpy())
    return (analysis.presence[source] == "holds").tolist()


def laid_out(output, pattern="sub-*/**/*_bold.nii*"):
    return sorted((output / "sourcedata/scans").glob(pattern))


def test_a_pipelines_files_give_the_command_lines_results(finished, tmp_path):
    scans = sorted(finished.bids.glob("**/*_bold.nii.gz"))[::-1]
    people = pd.read_csv(finished.bids / "participants.tsv", sep="\t")[::-1].drop(columns="participant_id")
    analyse(scans, people, tmp_path, group_column="group", nprocs=1, n_permutations=500)
    ours = App(None, tmp_path)
    for pattern in ("group/*.tsv", "group/*.nii.gz", "sub-*/**/*.tsv", "sub-*/**/*.nii.gz"):
        assert ours.contents(pattern) == finished.contents(pattern) != {}
    assert [link.readlink() for link in laid_out(tmp_path)] == scans[::-1]


def test_files_in_another_order_than_their_people_are_refused(finished, tmp_path):
    people = pd.read_csv(finished.bids / "participants.tsv", sep="\t").sort_values("group")
    with pytest.raises(ValueError, match="same order"):
        analyse(sorted(finished.bids.glob("**/*_bold.nii.gz")), people, tmp_path)


def test_surface_files_give_the_command_lines_maps(on_surface, tmp_path):
    scans = [path for path in sorted(on_surface.bids.glob("**/*_bold.*ii")) if "hemi-R" not in path.name]
    meshes = cortices.save_meshes(tmp_path)
    ours, theirs = (
        analyse(scans, None, tmp_path, surfaces=meshes, nprocs=1).maps,
        load(on_surface.output).maps,
    )
    if isinstance(ours, dict):
        mesh = dict(zip(("left", "right"), meshes, strict=True))
        assert np.array_equal(SurfaceImage(mesh, ours).data.parts["right"], theirs["right"])
    else:
        assert np.array_equal(ours.dataobj, theirs.dataobj)


def test_the_manual_goes_from_images_to_a_finding_and_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, names = np.random.default_rng(0), [f"{number:02d}" for number in range(12, 0, -1)]
    people = pd.DataFrame({"participant_id": [f"sub-{name}" for name in names], "group": GROUPS})
    people.to_csv("people.csv", index=False)
    for name, group in people.to_numpy():
        save(
            tmp_path / f"scans/{name}.nii.gz",
            bold_of([0, 1, PATIENT_SOURCE][: 2 + (group == "patient")], rng),
        )
    shown = {}
    exec(EXAMPLES[0] + EXAMPLES[2], shown)
    analysis, source = shown["analysis"], shown["source"]
    for maps in (analysis.maps, shown["maps"]):
        assert np.corrcoef(maps.get_fdata()[MASK][:, source], source_map(PATIENT_SOURCE)[MASK])[0, 1] > 0.8
    assert (analysis.presence[source] == "holds").tolist() == [True, False] * 6
    assert len(analysis.findings) and (tmp_path / "source.png").stat().st_size > 10_000


def test_the_manual_goes_from_a_mat_file_to_a_finding(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ages = np.random.default_rng(0).uniform(20, 60, 12)
    savemat("study.mat", {"series": np.array(SERIES, object), "group": np.array(GROUPS, object), "age": ages})
    shown = {}
    exec(EXAMPLES[1], shown)
    analysis = shown["analysis"]
    assert set(analysis.maps[shown["source"]].nlargest(12).index) == {f"column {n}" for n in range(25, 37)}
    assert holders(analysis) == [False, True] * 6
    assert len(analysis.findings) and (tmp_path / "parcels.png").exists()


def test_the_manuals_estimators_print_what_it_says(capsys):
    exec(EXAMPLES[3] + EXAMPLES[4], {})
    assert capsys.readouterr().out.splitlines()[:2] == re.findall("  # (.*)", EXAMPLES[3])


def test_rows_go_by_position_and_columns_by_name_and_a_second_call_has_only_its_own_scans(tmp_path, capsys):
    rng = np.random.default_rng(0)
    frames = [pd.DataFrame(series).add_prefix("roi") for series in SERIES]
    frames[1:] = [frame.iloc[:, rng.permutation(120)] for frame in frames[1:]]
    table = pd.DataFrame({"participant_id": [f"p_{k}" for k in range(12)], "group": GROUPS})
    table = table.assign(scan=pd.Series(frames)).sort_values("group")
    first = analyse(table["scan"], table.drop(columns="scan"), tmp_path, group_column="group", **QUICK)
    assert holders(first) == [False, True] * 6
    courses = first.personal_courses("p_3")
    assert len(courses) == len(SERIES[3])

    table = table.drop(index=[0, 1])
    second = analyse(table["scan"], table.drop(columns="scan"), tmp_path, **QUICK)
    assert second.datasets["participant_id"].tolist() == [f"sub-p{k}" for k in range(2, 12)]
    assert "10 of them already done" in capsys.readouterr().err
    assert first.personal_courses("p_3").equals(courses)  # from where they were moved to


def test_a_column_that_changes_between_sessions_is_compared_within_people(tmp_path):
    people = pd.DataFrame({"participant_id": np.repeat(np.arange(1.0, 7), 2), "drug": GROUPS})
    people["session"] = [1, 2, 2, 1] * 3
    analysis = analyse(SERIES, people, tmp_path, group_column="drug", **QUICK)
    assert holders(analysis) == [False, True, True, False] * 3
    assert set(analysis.tests["n_participants"].dropna()) <= set(range(7))
    assert len(analysis.personal_courses(2, session=1)) == len(SERIES[3])
    with pytest.raises(ValueError, match="names 2 datasets"):
        analysis.personal_maps("sub-2")


def test_only_images_that_differ_from_their_files_are_copied_and_a_new_link_is_new_input(tmp_path):
    rng, output = np.random.default_rng(0), tmp_path / "output"
    paths = [save(tmp_path / f"{k}.nii", bold_of([0, 1], rng, volumes=40)) for k in range(4)]
    for path in paths:
        os.utime(path, (1e9, 1e9))
    nib.save(nib.Nifti1Pair(nib.load(paths[3]).get_fdata(), AFFINE), tmp_path / "pair.img")
    changed = nib.Nifti1Image(bold_of([0, 1], rng, volumes=40), AFFINE)
    changed.to_filename(tmp_path / "changed.nii")
    changed.dataobj[..., 5] += 1
    scans = [paths[0], nib.load(paths[1]), changed, tmp_path / "pair.img"]
    options = QUICK | {"mask": nib.Nifti1Image(MASK.astype(np.uint8), AFFINE)}
    first = analyse(scans, None, output, **options).personal_courses("01")
    assert [path.is_symlink() for path in laid_out(output)] == [True, True, False, False]
    assert np.array_equal(nib.load(laid_out(output)[2]).dataobj, changed.dataobj)

    originals = [path.read_bytes() for path in paths]
    again = analyse([paths[1], paths[0], paths[2], paths[3]], None, output, **options)
    assert np.abs(np.corrcoef(first.T, again.personal_courses("02").T)[0, 2:]).max() > 0.99
    analyse([changed, *paths[1:]], None, output, **options)  # a copy takes the place of a link
    assert [path.read_bytes() for path in paths] == originals
    with pytest.raises(ValueError, match="give the original"):
        analyse(laid_out(output), None, output, **options)


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"scans": SERIES[:5]}, ValueError, "5 scans, and participants has 12 rows"),
        ({"scans": "scans/*.nii"}, ValueError, "give a list of scans"),
        ({"scans": ["absent.nii"] * 12}, FileNotFoundError, "absent.nii"),
        ({"scans": [series.T for series in SERIES]}, ValueError, "transpose"),
        ({"scans": [*SERIES[:11], SERIES[0][:3]]}, ValueError, r"scans\[11\] is too short"),
        ({"scans": [*SERIES[:11], nib.Nifti1Image(np.ones((2,) * 4), AFFINE)]}, ValueError, "one kind"),
        ({"scans": [pd.DataFrame(SERIES[0]).assign(eyes="open")] * 12}, ValueError, "real numbers: eyes"),
        ({"participants": pd.DataFrame({"subject": [1, None] * 6})}, ValueError, "no subject"),
        ({"repetition_time": None}, ValueError, "give repetition_time"),
        ({"repetition_time": 2000}, ValueError, "in seconds"),
        ({"n_source": 3}, TypeError, "Is n_sources meant"),
        ({"n_sources": -1}, ValueError, "n_sources"),
        ({"mask": MASK}, ValueError, "a path or an image"),
        ({"dynamics": "no"}, ValueError, "True or False"),
        ({"group_column": "grup"}, ValueError, "Is 'group' meant"),
    ],
)
def test_bad_input_is_named(tmp_path, change, kind, message):
    given = {"scans": SERIES, "participants": pd.DataFrame({"group": GROUPS}), "output_dir": tmp_path}
    with pytest.raises(kind, match=message):
        analyse(**given | QUICK | change)
    assert not logging.getLogger("jpji_bids").handlers


def test_other_files_are_never_written_over_and_a_dry_run_writes_nothing(tmp_path, capsys):
    assert analyse(SERIES, None, tmp_path / "new", dry_run=True, **QUICK) is None
    assert "12 datasets" in capsys.readouterr().out and not list(tmp_path.iterdir())
    save(tmp_path / "sourcedata/scans/sub-01/func/sub-01_bold.nii", np.ones((2, 2, 2)))
    with pytest.raises(ValueError, match="holds other files"):
        analyse(SERIES, None, tmp_path, **QUICK)
    (tmp_path / "dataset_description.json").write_text(json.dumps({"Name": "Raw"}))
    with pytest.raises(ValueError, match="another data set"):
        analyse(SERIES, None, tmp_path, **QUICK)


@pytest.mark.parametrize(
    ("options", "command"),
    [
        ({"despike": False, "dynamics": False, "high_pass": 0.009}, "--no-despike --high-pass 0.009"),
        (
            {"covariates": "age", "sources": np.arange(2), "n_cpus": 1},
            "--covariates age --sources 0 1 --nprocs 1",
        ),
        ({"model": "-1+dx", "reference": {"dx": "a=b"}}, "--model=-1+dx --reference dx=a=b"),
        ({"contrast": ["a", "vs", "b"]}, "--contrast a vs b"),
        ({"contrast": ["a vs b", ["c", "d"]]}, "--contrast a vs b --contrast c d"),
    ],
)
def test_keywords_are_the_command_lines_options(options, command):
    start = ["in", "out", "group"]
    assert parse_settings(start + _arguments(options)) == parse_settings(start + command.split())


CALLER = """
import io, logging, os, sys
import numpy as np
import jpji_bids

logging.basicConfig(stream=(mine := io.StringIO()))
def state():
    loggers = logging.getLogger(), logging.getLogger("jpji_bids")
    return [(log.level, log.propagate, list(log.handlers)) for log in loggers]
before = state()
jpji_bids.analyse(list(np.load("scans.npz").values()), None, "out", repetition_time=2, figures=True, nprocs=1)
assert state() == before and not mine.getvalue()
import matplotlib
assert matplotlib.rcParams["font.size"] == 33 and matplotlib.get_backend() == "svg"
assert os.path.samefile(matplotlib.get_cachedir(), "mine")
"""


def test_it_shows_progress_and_leaves_logging_and_matplotlib_alone(tmp_path):
    np.savez(tmp_path / "scans.npz", *SERIES[:4])
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/matplotlibrc").write_text("font.size: 33\nbackend: svg\n")
    environment = os.environ | {"MPLCONFIGDIR": str(tmp_path / "mine"), "PYTHONPATH": str(DOCS.parent)}
    done = subprocess.run(
        [sys.executable, "-c", CALLER], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "[4/4] sub-04" in done.stderr and list(tmp_path.glob("out/group/figures/*.pdf"))
