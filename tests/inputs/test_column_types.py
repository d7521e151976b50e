"""What a column of participants.tsv is taken for, from its values and its JSON."""

import json

import numpy as np
import pytest
from studies import words_of

from jpji_bids.errors import BadData
from jpji_bids.inputs.participants import read_variables

NAN = np.nan


def read(folder, name, cells, described=None, kind=None):
    rows = "".join(f"sub-{number}\t{cell}\n" for number, cell in enumerate(cells))
    (folder / "participants.tsv").write_text(f"participant_id\t{name}\n{rows}")
    (folder / "participants.json").write_text(json.dumps({name: described or {}}))
    visits = [(f"sub-{number}", None) for number in range(len(cells))]
    return read_variables([folder], [name], visits, {name: kind} if kind else {})


@pytest.mark.parametrize(
    ("name", "cells", "described", "expected"),
    [
        ("age", "025Y 031Y 047Y 060Y", None, [25, 31, 47, 60]),
        ("age", "018M 002Y 026W 3", None, [1.5, 2, 26 * 7 / 365.25, 3]),
        ("age", "25 31 89+ >90", None, [25, 31, 89, 90]),
        ("dose", "5mg 7,5mg 10mg 0", None, [5, 7.5, 10, 0]),
        ("iq", "95 101 -9999 120", None, [95, 101, NAN, 120]),
        ("iq", "95 101 999.0 120 888", None, [95, 101, NAN, 120, NAN]),
        ("iq", "95 101 99 120 88 77", None, [95, 101, 99, 120, 88, 77]),
        ("bdi", "0 14 -9 31 5", None, [0, 14, NAN, 31, 5]),
        ("change", "-9 -1 4 -3 7", None, [-9, -1, 4, -3, 7]),
        ("age", "25 . 31 unknown 40 #NULL! 52 44", None, [25, NAN, 31, NAN, 40, NAN, 52, 44]),
        ("age", "25 31 70 99", {"Levels": {"99": "Not reported"}}, [25, 31, 70, NAN]),
        ("age", "25 31 70 0", {"Annotations": {"MissingValues": ["0"]}}, [25, 31, 70, NAN]),
        ("age", "25 31 70 99", {"Description": "Age at 3 visits; 99 means missing."}, [25, 31, 70, NAN]),
        ("age", "25 31 70 -1", {"Minimum": 0}, [25, 31, 70, NAN]),
        ("pain", "1 4 99 2", {"Maximum": 100}, [1, 4, 99, 2]),
        ("pain", "0 3 5 10 7", {"Levels": {"0": "none", "10": "worst"}}, [0, 3, 5, 10, 7]),
        ("age_at_diagnosis", "12 30 41 30", None, [12, 30, 41, 30]),
        ("years_of_study", "12 16 9 12", None, [12, 16, 9, 12]),
        ("km_to_site", "12 16 9 12", None, [12, 16, 9, 12]),
        ("age_dx", "12 16 9 12", None, [12, 16, 9, 12]),
        ("onset", "12 16 9 12", {"Description": "Age at first diagnosis"}, [12, 16, 9, 12]),
        ("group", "10 20 40 10", {"Units": "mg"}, [10, 20, 40, 10]),
    ],
)
def test_amounts(tmp_path, name, cells, described, expected):
    values = read(tmp_path, name, cells.split(), described).values[name]
    assert values.to_numpy() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "cells", "described", "expected"),
    [
        ("site", "1 2 3 4 5 6 7 8", None, "1 2 3 4 5 6 7 8"),
        ("age_group", "1 2 3 1", None, "1 2 3 1"),
        ("site_of_scan", "1 2 3 1", None, "1 2 3 1"),
        ("type_of_diagnosis", "1 2 3 1", None, "1 2 3 1"),
        ("Scanner ID", "101 205 330 101", None, "101 205 330 101"),
        ("place", "1 2 3 1", {"Description": "Acquisition site"}, "1 2 3 1"),
        ("kind", "1 2 3 9", {"Levels": {"1": "a", "2": "b", "3": "c", "9": "missing"}}, "1 2 3 -"),
        ("smokes", "0 1 1.0 -9999", None, "0 1 1 -"),
        ("field", "3T 7T 3T", None, "3T 7T 3T"),
        ("age", "22-25 26-30 36+ 22-25", None, "22-25 26-30 36+ 22-25"),
        ("sex", "F. F M male female M", None, "F F M M F M"),
        ("arm", "P C patient", {"Levels": {"P": "patient", "C": "control"}}, "P C P"),
        ("blood", "A+ A- A", None, "A+ A- A"),
        ("region", "NA EU n/a", {"Levels": {"NA": "North America", "EU": "Europe"}}, "NA EU -"),
        ("drug", "none SSRI NA", None, "none SSRI -"),
    ],
)
def test_levels(tmp_path, name, cells, described, expected):
    values = read(tmp_path, name, cells.split(), described).values[name]
    assert values.dtype == "category" and list(values.astype(object).fillna("-")) == expected.split()


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("1 2 3 4 5 6 7 8 " * 2, "may name groups"),
        ("20 41 65 24 -1", "-1 counts as a value"),
        ("1 2 5 999", "999 is out"),
    ],
)
def test_a_guess_gets_a_warning(tmp_path, caplog, cells, words):
    read(tmp_path, "x", cells.split())
    assert words in caplog.text and "--column-types x=amount" in caplog.text


def test_the_user_has_the_last_word(tmp_path, caplog):
    assert list(read(tmp_path, "site", [1, 2, 999], kind="amount").values["site"]) == [1, 2, 999]
    assert read(tmp_path, "x", [1.5, 2, 3], kind="levels").values["x"].dtype == "category"
    assert not caplog.text
    with pytest.raises(BadData, match="line 3: 'old'"):
        read(tmp_path, "x", [1, "old"], kind="amount")


def test_how_columns_were_read_is_in_the_dry_run_and_the_report(copied, caplog):
    ages, hands = [*range(20, 30), "89+", -9999], ["right"] * 11
    rows = zip(range(1, 13), ["control", "patient"] * 6, ages, ["rihgt", *hands], strict=True)
    text = "".join("\t".join(map(str, row)) + "\n" for row in rows)
    (copied.bids / "participants.tsv").write_text(f"participant_id\tgroup\tage\thand\n{text}")
    options = "--group-column", "group", "--covariates", "age", "hand"
    account = (
        "'age' of participants.tsv: an amount from 20 to 89; 89+ counts as 89; missing for sub-12 (-9999)."
    )
    assert copied.run("group", *options, "--dry-run") == 0
    assert account in caplog.text and "level of 'hand' with sub-01 (rihgt)" in caplog.text
    assert copied.run("group", *options) == 0
    assert account in words_of(copied) and "the levels control (6), patient (6)" in words_of(copied)
    assert copied.run("group", *options, "--column-types", "agee=amount") == 64


def test_numbers_with_thousands_separators_are_not_taken_for_levels(tmp_path):
    with pytest.raises(BadData, match="plain number"):
        read(tmp_path, "icv", ["1,512,300", "1,407,914", "1,640,249"])
