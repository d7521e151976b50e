"""Who belongs together: families, and sessions that the sites name differently."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import bold_of, write_run

from jpji_bids.errors import BadData
from jpji_bids.inputs.column_types import BLOCKS
from jpji_bids.inputs.participants import read_variables
from jpji_bids.workflows.design import in_one_spelling


@pytest.mark.parametrize(
    ("cells", "alone"),
    [
        ("f1 f1 f2 none None", "none None"),
        ("f1 f1 f2 0 0 unrelated not_known", "0 0 unrelated not_known"),
        ("1 1 2 3 -9999 -9999 -1 999 999.0", "-9999 -9999 -1 999 999.0"),
        ("1 1 2 2 0 0 0", "0 0 0"),
        ("0 0 1 1 2 2", ""),
        ("96 96 97 97 98 99 99 100", ""),
        ("Novak Novak Noel Noel", ""),
    ],
)
def test_people_without_a_family_are_none(tmp_path, cells, alone):
    cells = cells.split()
    rows = "".join(f"sub-{number}\t{cell}\n" for number, cell in enumerate(cells))
    (tmp_path / "participants.tsv").write_text(f"participant_id\tfamily\n{rows}")
    visits = [(f"sub-{number}", None) for number in range(len(cells))]
    read = read_variables([tmp_path], ["family"], visits, {"family": BLOCKS})
    assert np.array(cells)[read.values["family"].isna()].tolist() == alone.split()
    assert "the blocks" in read.accounts[0]


def scores(folder, *rows):
    (folder / "phenotype").mkdir()
    (folder / "phenotype/tests.tsv").write_text("\n".join(["participant_id,session_id,iq", *rows]))
    visits = [(f"sub-{k}", "scan") for k in (1, 2, 3)]
    return read_variables([folder], ["iq"], visits, {"iq": "amount"}).values["iq"].fillna(-1).tolist()


def test_a_score_from_the_only_visit_that_has_it_is_used(tmp_path, caplog):
    assert scores(tmp_path, "1,ses-intake,90", "1,ses-scan,n/a", "2,ses-intake,95") == [90, 95, -1]
    assert "ses-intake" in caplog.text


def test_another_visit_does_not_fill_a_gap(tmp_path, caplog):
    assert scores(tmp_path, "1,ses-scan,90", "2,ses-later,95", "3,ses-scan,99") == [90, -1, 99]
    assert "of sub-2 only at ses-later" in caplog.text


def test_scores_from_two_visits_without_scans_are_refused(tmp_path):
    with pytest.raises(BadData, match="ses-a, ses-b"):
        scores(tmp_path, "1,ses-a,90", "1,ses-b,95")


@pytest.mark.parametrize(
    ("sessions", "expected"), [("V01 v1 V01", "V01 V01 V01"), ("10 1 100", "10 1 100"), ("1 01 1", None)]
)
def test_spellings_of_a_session_are_one_unless_somebody_has_both(sessions, expected):
    people = pd.Series(list("abc" if expected else "aab"))
    assert " ".join(in_one_spelling(pd.Series(sessions.split()), people, [])) == (expected or sessions)


def test_a_contrast_has_both_sites_and_names_who_is_absent(app, caplog):
    rng = np.random.default_rng(0)
    for person, sessions in enumerate(["01 02", "01 02", "01 02", "1 2", "01"], 1):
        for session in sessions.split():
            write_run(app.bids, f"sub-0{person}_ses-{session}_task-x", bold_of([0], rng, 20))
    app.both("--n-sources", 1, "--unit", "run", "--contrast", "ses-1", "vs", "ses-2")
    (contrast,) = json.loads(app.one("group/*statistics.json").read_text())["Contrasts"]
    assert contrast["Participants"] == ["sub-01", "sub-02", "sub-03", "sub-04"]
    assert "ses-2, which they lack: sub-05" in caplog.text
    assert app.run("group", "--dry-run", "--session-label", "01") == 0
    assert "ses-1 of sub-04 is left out" in caplog.text
