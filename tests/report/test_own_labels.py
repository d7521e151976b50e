"""--labels, and a sources.tsv that was edited by hand."""

import re

import numpy as np
import pandas as pd
import pytest
from studies import PATIENT_SOURCE, words_of

from jpji_bids.errors import BadData
from jpji_bids.inputs.source_labels import read_labels
from jpji_bids.networks.naming import overruled

GROUPS = ("--group-column", "group")


def written(folder, text):
    (folder / "labels.tsv").write_text(text)
    return folder / "labels.tsv"


def test_the_tests_and_the_pages_follow_the_labels_without_a_new_decomposition(copied, tmp_path):
    before, maps = (
        copied.table("jpji_sources"),
        copied.one("group/*jpji_components.nii.gz").stat().st_mtime_ns,
    )
    patients, freed = copied.found(PATIENT_SOURCE), before.query("kind == 'noise'")["source"].iloc[0]
    dropped = next(n for n in before.query("kind != 'noise'")["source"] if n != patients)
    rows = f"{freed}\t\tnetwork\n{dropped}\tn/a\tNoise\n{patients}\t<b>salience\t\n"
    labels = written(tmp_path, f"source\tlabel\tkind\n{rows}")
    assert copied.run("group", *GROUPS, "--labels", labels, "--sources", "networks") == 0
    table, words = copied.table("jpji_sources"), words_of(copied)
    assert copied.one("group/*jpji_components.nii.gz").stat().st_mtime_ns == maps
    assert table.loc[[freed, dropped, patients], "overruled"].tolist() == ["kind", "kind", "label"]
    assert table["label"][freed] == table["location"][freed] != before["label"][freed]
    assert set(copied.table("jpji_tests")["source"]) == {freed, patients}
    page = copied.one("group/*report.html").read_text()
    pairs = page.partition('id="connectivity-picture"')[2].partition("</figure>")[0]
    assert set(map(int, re.findall(r'href="#source-(\d+)', pairs))) == {freed, patients}
    assert "changed the name of 1 source and the kind of 2 sources by hand" in words
    assert words.count("not tested, since --sources networks leaves it out") == 1
    assert "&lt;b&gt;salience" in (copied.output / "sub-01.html").read_text()


def test_labels_stay_with_their_decomposition_until_they_are_changed(small_copy, tmp_path):
    before = small_copy.table("jpji_sources")

    def run(rows=None, *options):
        labels = ("--labels", written(tmp_path, f"source\tlabel\tkind\n{rows}")) if rows else ()
        assert small_copy.run("group", *labels, *options) == 0
        return small_copy.table("jpji_sources")

    run("0\t=mine\t\n1\tfirst\tunclear\n")
    table = run("1\tsecond\t\n")
    assert table["label"][:2].tolist() == ["'=mine", "second"] and table["kind"][1] == "unclear"
    assert run(None, "--random-seed", 1)["overruled"].isna().all()
    pd.testing.assert_frame_equal(run(), table)
    original = before[["label", "kind"]].to_csv(sep="\t", header=False)
    pd.testing.assert_frame_equal(run(original), before)


def test_a_hand_edit_is_kept_and_serves_as_labels(small_copy, caplog):
    path, maps = small_copy.one("group/*jpji_sources.tsv"), small_copy.one("group/*jpji_components.nii.gz")
    first, made = path.read_bytes(), maps.stat().st_mtime_ns
    table = small_copy.table("jpji_sources").round(2)  # as a spreadsheet may save it
    table.loc[1, "label"] = "mine"
    table.to_csv(path, sep=";", decimal=",", index=False)
    edited = path.read_bytes()
    assert small_copy.run("group") == 0
    kept = small_copy.one("derivatives/replaced-1/group/*")
    assert kept.read_bytes() == edited and path.read_bytes() == first
    assert f"kept in {kept}. Its names and kinds count once you give that file as --labels" in caplog.text
    path.write_bytes(edited)
    assert small_copy.run("group", "--labels", path) == 0
    assert small_copy.table("jpji_sources")["overruled"].fillna("").tolist() == ["", "label", ""]
    assert kept.read_bytes() == edited and maps.stat().st_mtime_ns == made


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("source\tlabel\tdecomposition\n0\tx\tid-0123\n", [], "for another decomposition (0123)"),
        ("source\tlabel\tn_datasets\n0\tx\t40\n", [], "source 0 has another n_datasets"),
        ("source\tlabel\n3\tx\n", [], "names source 3, but there are 3"),
        ("source\tlabel\n0\tx\n", ["--random-seed", 1], "would number them anew"),
    ],
)
def test_labels_of_another_decomposition_are_refused_and_nothing_is_lost(
    small_copy, small, tmp_path, caplog, text, options, words
):
    assert small_copy.run("group", *GROUPS, "--labels", written(tmp_path, text), *options) == 65
    assert words in caplog.text and small_copy.contents() == small.contents()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("source\tname\n0\tx\n", "neither a column 'label' nor 'kind'"),
        ("source\tkind\n0\tnetwrok\n", "line 2: 'netwrok' is no kind"),
        ("source\tlabel\n0\tx\n-1\ty\n", "line 3: '-1' is no source"),
        ("source\tlabel\n\tx\n", "is no source"),
        ("source\tlabel\n0\tx\n0\ty\n", "source 0 is both 'x' and 'y'"),
    ],
)
def test_a_faulty_table_is_explained(tmp_path, text, words):
    with pytest.raises(BadData, match=words):
        read_labels(written(tmp_path, text))


def test_only_what_differs_from_the_apps_answer_overrules_it():
    table = pd.DataFrame(
        {"label": ["edge", "edge", "visual"], "kind": ["noise", "noise", "network"], "evidence": np.nan}
    ).assign(name=["motor", "auditory", "visual"])
    # As in a copy of sources.tsv, in which one kind was changed.
    found = overruled(table, dict(table["label"]), dict(table["kind"]) | {1: "network"})
    assert found["label"].tolist() == ["edge", "auditory", "visual"]
    assert found["overruled"].fillna("").tolist() == ["", "kind", ""]
