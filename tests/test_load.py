"""`load` gives what the files hold, in every released format."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import MASK, PATIENT_SOURCE, App

from jpji_bids import load


def stored(app, pattern):
    return pd.read_csv(app.one(pattern), sep="\t")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_format_opens(version, finished, tmp_path):
    app = finished if version == 4 else App(None, tmp_path)
    if version < 4:
        shutil.unpack_archive(Path(__file__).parent / "data" / f"format-{version}.zip", tmp_path)
    analysis, strength = load(app.output), app.table("jpji_strength")
    for name in ("sources", "tests", "datasets", *["measures"] * (version > 2)):
        numbers = app.table(f"jpji_{name}").select_dtypes("number").dropna(axis=1, how="all")
        pd.testing.assert_frame_equal(getattr(analysis, name)[list(numbers)], numbers)
    for row in strength.itertuples():
        answer = row.presence if version > 1 else ["lacks", "holds"][row.member]
        assert analysis.presence.loc[row.dataset, row.source] == answer
    assert analysis.measures["strength_01"].tolist() == strength.query("source == 1")["strength"].tolist()
    group = analysis.maps.get_fdata()
    assert np.array_equal(group, app.maps("group/*jpji_components.nii.gz"))
    tested = app.maps(f"group/*-{analysis.tests['contrast'][0]}_stat-t_statmap.nii.gz")
    assert np.array_equal(analysis.statistic_maps().get_fdata(), tested)

    maps, courses = analysis.personal_maps("02").get_fdata(), analysis.personal_courses("sub-02")
    assert maps.shape == group.shape and courses.shape == (analysis.datasets["n_volumes"][1], group.shape[3])
    for source in np.flatnonzero(analysis.presence.iloc[1] == "holds"):
        assert np.corrcoef(maps[..., source].ravel(), group[..., source].ravel())[0, 1] > 0.8
    if version > 1:
        assert np.array_equal(courses, stored(app, "sub-02/**/*networks_mixing.tsv"))
    assert f"{len(analysis.sources)} shared sources" in analysis._repr_html_()


def test_a_notebook_shows_the_findings_as_text(copied):
    path = copied.one("group/*jpji_findings.tsv")
    path.write_text(path.read_text().replace("patient", "<b>patient"))
    page = load(copied.output)._repr_html_()
    assert "&lt;b&gt;patient" in page and "<b>" not in page


def test_a_replaced_analysis_opens_with_its_own_maps(copied):
    before = load(copied.output)
    maps = before.personal_maps("02").get_fdata()
    source = copied.found(PATIENT_SOURCE)
    # This keeps only the group's files.
    assert copied.run("group", "--group-column", "group", "--alpha", 0.01) == 0
    assert copied.run("group", "--n-sources", 2) == 0
    assert len(load(copied.output).sources) == 2
    for earlier in (before, *map(load, copied.output.glob("derivatives/replaced-*"))):
        assert (earlier.presence[source] == "holds").tolist() == [False, True] * 6
        assert np.array_equal(earlier.personal_maps("02").get_fdata(), maps)
        assert earlier.maps.get_fdata()[MASK].shape[1] == 3
    with pytest.raises(FileNotFoundError, match="A later run"):
        before.statistic_maps()


def test_several_analyses_need_a_name_and_none_is_said(small_copy, tmp_path):
    for path in list(small_copy.output.glob("group/task-rest*")):
        shutil.copy(path, path.with_name(path.name.replace("task-rest", "task-other")))
    with pytest.raises(ValueError, match=r"task-other.*task-rest"):
        load(small_copy.output)
    assert load(small_copy.output, "task-other").report.name.startswith("task-other")
    with pytest.raises(FileNotFoundError, match="holds no analysis"):
        load(tmp_path)


def test_surface_maps_have_a_value_for_each_vertex_and_source(on_surface):
    analysis = load(on_surface.output)
    for maps in (analysis.maps, analysis.personal_maps("01"), analysis.statistic_maps(statistic="tfce")):
        count = maps["left"].shape[1] if isinstance(maps, dict) else maps.shape[0]
        assert count == len(analysis.sources)
    if isinstance(analysis.maps, dict):
        right = nib.load(on_surface.one("group/*hemi-R*jpji_components.func.gii"))
        assert np.array_equal(analysis.maps["right"][:, 1], right.darrays[1].data)
    else:
        assert np.array_equal(
            analysis.maps.get_fdata(), on_surface.maps("group/*jpji_components.dscalar.nii")
        )
