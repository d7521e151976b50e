"""Tables as people and spreadsheets save them."""

import numpy as np
import pytest
from studies import confounds_of

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.inputs.confounds import read_confounds
from jpji_bids.inputs.events import read_events
from jpji_bids.inputs.participants import read_variables

PEOPLE = ["sub-01", "sub-02", "sub-03", "sub-10"]
HEADER = "participant_id\tgroup\tage\n"
TABLE = (
    HEADER + "sub-01\tcontrôle\t21.5\nsub-02\tlow mood\t30\nsub-03\tcontrôle\tn/a\nsub-10\tlow mood\t44.25\n"
)
SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Latin-1": lambda text: text.encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "commas": lambda text: text.replace("\t", ",").encode(),
    "decimal commas": lambda text: text.replace("\t", ";").replace(".", ",").encode(),
    "stray spaces": lambda text: text.replace("\t", " \t ").replace("\n", " \n").encode(),
    "capitals": lambda text: (text.partition("\n")[0].upper() + "\n" + text.partition("\n")[2]).encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\t\t\n")).encode(),
    "full-width letters": lambda text: text.replace("a", "\N{FULLWIDTH LATIN SMALL LETTER A}").encode(),
    "empty cells": lambda text: text.replace("n/a", "").encode(),
}


def variables_of(folder, content, columns=("group", "age"), people=PEOPLE, kinds=None):
    (folder / "participants.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_variables(
        [folder], columns, [(person, None) for person in people], kinds or {}
    ).values.set_axis(people)


@pytest.mark.parametrize(
    "content",
    [
        *(saved(TABLE) for saved in SAVED_AS.values()),
        TABLE.replace("sub-0", "").replace("sub-", ""),
        TABLE.replace("sub-02", "SUB-02").replace("10\tlow mood", "10\tLow  Mood"),
        TABLE + "sub-02\tlow mood\t30\nsub-99\tother\told\n",
    ],
    ids=[*SAVED_AS, "ids that lost their zeros", "letter case", "repeated and surplus rows"],
)
def test_participants(tmp_path, content):
    variables = variables_of(tmp_path, content)
    assert variables["group"].tolist() == ["contrôle", "low mood", "contrôle", "low mood"]
    np.testing.assert_array_equal(variables["age"], [21.5, 30, np.nan, 44.25])


@pytest.mark.parametrize("saved", SAVED_AS.values(), ids=SAVED_AS)
def test_events(tmp_path, saved):
    path = tmp_path / "events.tsv"
    path.write_bytes(
        saved("onset\tduration\ttrial_type\n1.5\t2\tgai é\n4\tn/a\tb\n9\t0.5\tGai é\n12\t1\tn/a\n")
    )
    timings = read_events(path, 100).timings
    assert {name: np.nan_to_num(trials).tolist() for name, trials in timings.items()} == {
        "gai é": [[1.5, 2], [9, 0.5]],
        "b": [[4, 0]],
    }


@pytest.mark.parametrize("saved", SAVED_AS.values(), ids=SAVED_AS)
def test_confounds(tmp_path, saved):
    table, path = confounds_of(np.random.default_rng(0), 10), tmp_path / "confounds.tsv"
    path.write_bytes(saved(table.to_csv(sep="\t", index=False, na_rep="n/a")))
    regressors = read_confounds(path, "simple", 10).regressors
    assert regressors.shape == (10, 26)
    assert np.array_equal(regressors[:, [0, -1]], table[["trans_x", "csf"]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TABLE.replace("sub-03", "sub-04"), "no row for sub-03"),
        (TABLE + "sub-02\tcontrôle\t30\n", "lines 3, 6: sub-02 has several values"),
        (TABLE.replace("n/a", "old"), r"line 4: 'old'"),
        (TABLE.replace("group", "diagnosis"), "no column 'group'"),
        (TABLE.replace("30", "30\tsurplus"), "line 3: more cells"),
        (HEADER + "1\ta\t900\n2\tb\t1,200\n3\ta\t950\n10\tb\t800\n", "line 3: '1,200'"),
        ("", "no header row"),
    ],
)
def test_ambiguous_participants_are_refused(tmp_path, content, words):
    with pytest.raises(BadData, match=f"participants.tsv.*{words}"):
        variables_of(tmp_path, content)


def test_an_id_without_zeros_is_not_given_to_two_people(tmp_path):
    with pytest.raises(BadData, match="no row for sub-01, sub-001"):
        variables_of(tmp_path, HEADER + "1\ta\t1\n", people=["sub-01", "sub-001"])


def test_numbers_are_levels_if_they_are_two_or_the_sidecar_says_so(tmp_path):
    table = HEADER + "1\t1\t1\n2\t2\t2\n3\t1.0\t3\n10\t2\t1\n"
    assert variables_of(tmp_path, table).dtypes.astype(str).tolist() == ["category", "float64"]
    (tmp_path / "participants.json").write_text('{"age": {"Levels": {"1": "a", "2": "b", "3": "c"}}}')
    assert variables_of(tmp_path, table)["age"].tolist() == ["1", "2", "3", "1"]


def test_a_missing_table_points_to_the_raw_folder(tmp_path):
    with pytest.raises(MissingInput, match="--raw-dir"):
        read_variables([tmp_path], ["group"], [("sub-01", None)], {})


def test_a_participant_without_a_value_is_left_out_and_named(copied):
    path = copied.bids / "participants.tsv"
    path.write_text(path.read_text().replace("sub-03\tcontrol", "sub-03\tn/a"))
    assert copied.run("group", "--group-column", "Group", "--covariates", "age") == 0
    assert copied.table("jpji_tests")["n_participants"].max() == 11
    assert "missing value of Group: sub-03" in copied.one("group/*report.html").read_text()
