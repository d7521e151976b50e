"""The demo finds what it planted, and says so only when that is true."""

import shutil
from contextlib import redirect_stdout
from io import StringIO

import pandas as pd
import pytest

from jpji_bids.simulation import demo
from jpji_bids.simulation.scores import compare_with_truth


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with redirect_stdout(StringIO()) as printed:
        assert demo.main([str(folder)]) == 0
    return folder, printed.getvalue()


def test_every_planted_source_is_found(finished):
    folder, printed = finished
    rows = [line.split() for line in printed.splitlines() if line.startswith(("source", "nothing", "20 ind"))]
    assert [row[-2] for row in rows] == ["yes"] * 7
    assert min(float(row[-1]) for row in rows) > 0.85
    assert printed.count("partial: 10/10 patient") == 2
    assert str(next((folder / "output" / "group").glob("*_report.html"))) in printed


def test_a_wrong_membership_is_shown_as_wrong(finished, tmp_path):
    output = shutil.copytree(finished[0] / "output", tmp_path / "output")
    path = next((output / "group").glob("*_membership.tsv"))
    table = pd.read_csv(path, sep="\t")
    table.loc[table.index[(table["type"] == "joint")][0], "type"] = "individual"
    table.to_csv(path, sep="\t", index=False)
    text = compare_with_truth(finished[0] / "study", output)
    assert "partial: 9/10 control, 10/10 patient" in text
    assert "21 individual" in text
    assert "joint NO, partial NO, individual NO" in text


def test_the_demo_leaves_other_data_alone(tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "notes.txt").write_text("mine")
    assert demo.main([str(tmp_path)]) == 64
    assert [path.name for path in tmp_path.rglob("*")] == ["study", "notes.txt"]
