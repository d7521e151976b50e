"""--templates: new people against an earlier study, or against an image of maps."""

import shutil
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import zoom
from studies import AFFINE, MASK, App, bold_of, save, source_map, words_of, write_run, write_two_groups

from jpji_bids import JpJIICA

HELD = np.array([[True, True, number % 2 == 0] for number in range(1, 7)])


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    top = tmp_path_factory.mktemp("new")
    write_two_groups(top / "bids", size=6, seed=1)
    app = App(top / "bids", top / "output")
    assert app.run("participant") == 0
    return app


@pytest.fixture
def new(reduced, tmp_path):
    """Six other people, after the participant level."""
    return App(reduced.bids, shutil.copytree(reduced.output, tmp_path / "new"))


def matrix(app, column):
    return app.table("jpji_strength").pivot(index="dataset", columns="source", values=column).to_numpy()


def cleaned(app):
    mixings = sorted(app.output.glob("sub-*/func/*pca_mixing.tsv"))
    maps = (
        nib.load(str(path).replace("mixing.tsv", "components.nii.gz")).get_fdata()[MASK] for path in mixings
    )
    return [
        np.loadtxt(path, skiprows=1) @ components.T + np.c_[app.record(path.name[4:6])["GlobalSignal"]]
        for path, components in zip(mixings, maps, strict=True)
    ]


def test_new_people_are_measured_as_transform_does(copied, new):
    assert copied.run("group", "--n-components", 3) == 0
    table, before = copied.table("jpji_sources"), copied.contents()
    assert new.run("group", "--templates", copied.output, "--n-components", 3, "--group-column", "group") == 0
    expected = JpJIICA(3).fit(cleaned(copied), mask=MASK).transform(cleaned(new))
    planted = [copied.found(source) for source in range(3)]
    assert (matrix(new, "presence")[:, planted] == np.where(HELD, "holds", "lacks")).all()
    assert (matrix(new, "presence") == expected.presence).all()
    assert matrix(new, "strength") == pytest.approx(expected.strengths, abs=1e-3)
    assert matrix(new, "confidence") == pytest.approx(expected.confidences, abs=1e-3)
    assert (
        pytest.approx(expected.personal_maps[1], abs=0.01)
        == new.maps("sub-02/func/*networks_components.nii.gz")[MASK].T
    )
    courses = np.loadtxt(new.one("sub-02/func/*networks_mixing.tsv"), skiprows=1)
    assert courses == pytest.approx(expected.personal_courses[1], abs=0.01 * courses.std())
    kept = ["source", "type", "label", "kind"]
    assert new.table("jpji_sources")[kept].equals(table[kept])
    assert set(new.table("jpji_tests")["source"].dropna()) == {0, 1, 2}
    assert copied.contents() == before


def test_one_person_on_another_grid_is_told_what_they_lack(finished, app):
    finer = zoom(
        bold_of([0, 1], np.random.default_rng(5)), (2, 2, 2, 1), order=1, grid_mode=True, mode="nearest"
    )
    affine = AFFINE @ [[-0.5, 0, 0, 13.25], [0, 0.5, 0, -0.25], [0, 0, 0.5, -0.25], [0, 0, 0, 1]]
    write_run(app.bids, "sub-new_task-rest", finer[::-1], affine=affine, mask=zoom(MASK, 2, order=0))
    app.both("--templates", finished.output)
    assert list(matrix(app, "presence")[0, [finished.found(n) for n in range(3)]]) == [
        "holds",
        "holds",
        "lacks",
    ]
    assert app.table("jpji_sources")["low_frequency_share"].isna().tolist() == [
        source == finished.found(2) for source in range(3)
    ]
    assert "Of 3 templates, this participant holds 2 and lacks 1." in words_of(app)


def test_a_study_of_format_1_serves(new, tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "data/format-1.zip").extractall(tmp_path / "old")
    (group,) = tmp_path.glob("old/**/group")
    old = App(new.bids, group.parent)
    assert new.run("group", "--templates", old.output) == 0
    planted = [old.found(source) for source in range(3)]
    assert (matrix(new, "presence")[:, planted] == np.where(HELD, "holds", "lacks")).all()


def test_an_image_of_maps_keeps_its_order_and_names(new, tmp_path, caplog):
    maps = np.stack([source_map(source) for source in (2, 7, 0, 1)], axis=-1)
    image = save(tmp_path / "mine.nii", np.where(MASK[..., None], maps, np.nan))
    names = ["patients'", "nobody's", "first", "second"]
    pd.DataFrame({"index": [1, 2, 3, 4], "name": names}).to_csv(tmp_path / "mine.tsv", sep="\t", index=False)
    assert new.run("group", "--templates", image) == 0
    presence = matrix(new, "presence")
    assert (presence[:, [2, 3, 0]] == np.where(HELD, "holds", "lacks")).all()
    assert set(presence[:, 1]) == {"undecided"} and "Nobody shows these sources" in caplog.text
    assert list(new.table("jpji_sources")["label"]) == names
    assert "1 is in only some and 1 is not clearly shown by any participant" in words_of(new)
    assert new.run("group") == 0  # and the sources can still be found anew
    assert len(new.table("jpji_sources")) == 3


def test_what_cannot_serve_is_refused(copied, new, tmp_path, caplog):
    elsewhere = save(tmp_path / "space-MNI152NLin6Asym_maps.nii", source_map(0))
    regions = save(
        tmp_path / "regions.nii", sum((n + 1) * (source_map(n) > 0.3) for n in range(3)).astype(np.int16)
    )
    empty = save(tmp_path / "empty.nii", np.stack([source_map(0), 1.0 * ~MASK], axis=-1))
    save(copied.one("group/*probes_components.nii.gz"), source_map(0))
    for path, code, words in [
        (elsewhere, 65, "is in the space MNI152NLin6Asym"),
        (regions, 65, "looks like a label image"),
        (empty, 65, "are empty within the datasets' mask: 1"),
        (copied.output, 65, "probes_components.nii.gz is damaged"),
        (new.bids, 66, "holds no group-level results"),
        (tmp_path / "absent.nii", 66, "absent.nii cannot be read"),
    ]:
        assert new.run("group", "--templates", path) == code
        assert words in caplog.text
    assert copied.run("group", "--templates", copied.output) == 64
    assert not list(new.output.glob("group/*"))
