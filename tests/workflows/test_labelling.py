"""--networks and --sources."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from studies import AFFINE, MASK, PATIENT_SOURCE, save, source_map, words_of

from jpji_bids import fetch_atlases
from jpji_bids.files.content import cached_template

GROUPS = ("--group-column", "group")


def write_atlas(folder, names, file="atlas-mine_dseg"):
    labels = sum((source + 1) * (source_map(source) > 0.1) for source in range(3)).astype(np.int16)
    pd.DataFrame({"index": [1, 2, 3], "name": names}).to_csv(folder / f"{file}.tsv", sep="\t", index=False)
    return save(folder / f"{file}.nii.gz", labels)


def in_another_space(app):
    """Where no tissue is known, so that the planted places decide nothing."""
    for path in app.bids.glob("sub-*/func/*space-*"):
        path.rename(path.with_name(path.name.replace("MNI152NLin2009cAsym", "study")))
    app.output = app.output.with_name("study")


def test_another_atlas_renames_the_sources_and_keeps_the_decomposition(copied, tmp_path):
    in_another_space(copied)
    copied.both()
    assert set(copied.table("jpji_sources")["kind"]) == {"unclear"}
    written = copied.one("group/*jpji_components.nii.gz").stat().st_mtime_ns
    for names in (["one", "two", "three"], ["<b>bold", "=1+1", "患者"]):
        assert copied.run("group", *GROUPS, "--networks", write_atlas(tmp_path, names)) == 0
    table = copied.table("jpji_sources").loc[[copied.found(source) for source in range(3)]]
    assert list(table["label"]) == ["<b>bold", "'=1+1", "患者"]
    assert set(table["kind"]) == {"network"}
    assert copied.one("group/*jpji_components.nii.gz").stat().st_mtime_ns == written
    assert f"Source {copied.found(PATIENT_SOURCE)}, 患者. It is held by" in words_of(copied)
    for page in (copied.one("group/*report.html"), copied.output / "sub-01.html"):
        assert "&lt;b&gt;bold" in page.read_text() and "<b>bold" not in page.read_text()


@pytest.mark.parametrize(
    ("file", "damage", "words"),
    [
        ("space-T1w_dseg", None, "is in the space T1w"),
        ("mine", "", "mine.tsv"),
        ("mine", "index\tname\n1\tone\n1\tuno\n", "index 1 two names"),
        ("mine", "index\tname\n9\tnine\n", "names none of the labels"),
    ],
)
def test_a_bad_atlas_is_refused_before_anything_is_lost(
    small_copy, small, tmp_path, caplog, file, damage, words
):
    atlas = write_atlas(tmp_path, ["a", "b", "c"], file)
    if damage is not None:
        (tmp_path / f"{file}.tsv").write_text(damage)
    assert small_copy.run("group", "--networks", atlas) == 65
    assert words in caplog.text
    assert small_copy.contents() == small.contents()


def test_only_the_chosen_sources_are_tested(small_copy, caplog):
    kinds = small_copy.table("jpji_sources")["kind"]
    assert 0 < (kinds == "noise").sum() < 3  # one blob lies in the white matter
    assert small_copy.run("group", *GROUPS, "--sources", "networks") == 0
    assert set(small_copy.table("jpji_tests")["source"]) == set(np.flatnonzero(kinds != "noise"))
    assert "not classed as noise" in words_of(small_copy)
    assert small_copy.run("group", *GROUPS, "--sources", 1) == 0
    assert set(small_copy.table("jpji_tests")["source"]) == {1}
    assert len(small_copy.table("jpji_sources")) == 3
    assert (
        small_copy.run("group", *GROUPS, "--sources", 3)
        == small_copy.run("group", "--sources", "all", 1)
        == 64
    )
    assert "there are 3 shared sources" in caplog.text


def test_templateflows_atlases_name_sources_and_deep_clusters(copied, tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "cache"))
    # The queries of the download must each find their one placeholder.
    code = "from jpji_bids.fetch_atlases import *; from templateflow import api\n"
    code += "for space, ending in FILES: print(*api.ls(space, **query_of(ending)))"
    found = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert [line.rpartition("/")[2] for line in found] == [f"tpl-{a}_{b}" for a, b in fetch_atlases.FILES]
    planted, cache = source_map(PATIENT_SOURCE) > 0.01, tmp_path / "cache/tpl-MNI152NLin6Asym"
    save(next(cache.glob("*res-02*400Parcels17Networks_dseg.nii.gz")), 390 * MASK.astype(np.int16), AFFINE)
    save(next(cache.glob("*res-02*HOSPA_desc-th25_dseg.nii.gz")), np.where(planted, 9, 2).astype(np.int16))
    assert copied.run("group", *GROUPS) == 0
    assert copied.table("Patient_clusters")["peak_region"][0] == "left hippocampus"
    assert "left default" in set(copied.table("jpji_sources")["label"])


@pytest.mark.parametrize("home", ["xdg", ".cache"])
def test_the_cache_is_found_where_old_and_new_releases_keep_it(tmp_path, monkeypatch, home):
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    path = tmp_path / home / "templateflow/tpl-A/tpl-A_dseg.tsv"
    path.parent.mkdir(parents=True)
    path.touch()
    assert cached_template("A", "dseg.tsv") is None
    path.write_text("index")
    assert cached_template("A", "dseg.tsv") == path
