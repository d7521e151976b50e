"""What the two reports give away."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from studies import App, bold_of, write_run

from jpji_bids.report.anonymous import without_folders
from jpji_bids.report.tables import demographics

LABELS = [f"Zq{letter}7" for letter in "abcdefghijklmn"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The last person has no group, and the one before has no stored scan."""
    top, rng = tmp_path_factory.mktemp("private") / "Jane Roe", np.random.default_rng(0)
    app = App(top / "her data", top / "her output")
    for number, label in enumerate(LABELS):
        write_run(app.bids, f"sub-{label}_task-rest", bold_of([0, 1, 2][: 2 + number % 2], rng))
    table = {
        "participant_id": [f"sub-{label}" for label in LABELS],
        "group": [*6 * ["control", "patient"], "control", None],
        "load": [f"{73001 + 1000 * (number % 2) + 7 * number}" for number in range(13)] + ["n/a"],
        "family": [f"Fam{max(number - 1, 0)}X" for number in range(14)],
        "age": [*range(20, 33), 83.7],
        "gender": [*"FFMMFFMMFFMMF", "transgender"],
    }
    pd.DataFrame(table).to_csv(app.bids / "participants.tsv", sep="\t", index=False, na_rep="n/a")
    assert app.run("participant", "--participant-label", *LABELS[:12], LABELS[13]) == 0
    assert app.run("group", "--group-column", "group", "--n-sources", 3) == 0
    (top / "labels.tsv").write_text(f"source\tlabel\n0\tweak in sub-{LABELS[3]}\n")
    path = app.one("group/*jpji_sources.tsv")
    path.write_bytes(path.read_bytes() + b"\n")  # which gives a warning with a path
    options = "--blocks", "family", "--labels", top / "labels.tsv", "--n-sources", 3
    assert app.run("group", "--group-column", "load", *options) == 0
    return app


def source_of(app, page):
    """Without the packed pictures and maps, in which any letters may come by chance."""
    return re.sub(r"[A-Za-z0-9+/=]{60,}", "", app.one(f"group/*_{page}.html").read_text())


def test_the_anonymous_page_has_the_findings_and_no_person(study):
    full, anonymous = source_of(study, "report"), source_of(study, "anonymous")
    for private in (
        "Zq",
        "Fam0X",
        "73001",
        "A dot for each",
        'href="../',
        'id="membership-data"',
        "Mean of ",
    ):
        assert private in full and private not in anonymous
    for shared in ("It is held by", "with load", 'id="viewer-data"', 'id="methods"', "weak in"):
        assert shared in full and shared in anonymous
    assert 'class="dots' in full and 'class="dots' not in anonymous
    assert "Warnings can name people" in anonymous


@pytest.mark.parametrize("page", ["report", "anonymous"])
def test_no_page_holds_a_folder_or_describes_one_person(study, page):
    text = source_of(study, page)
    assert ("kept in derivatives/replaced-1/group/" in text) == (page == "report")
    for private in ("Roe", "her data", "her output", study.output.parts[2], "transgender"):
        assert private not in text
    assert "83.7" not in re.sub("<[^>]*>", " ", text.partition('id="demographics"')[2])


@pytest.mark.parametrize(
    ("warning", "left"),
    [
        ("'a' of /home/j r/data/participants.tsv: odd.", "'a' of participants.tsv: odd."),
        (
            "Nothing in /home/j r/data, nor (/home/j r/data/sub-1/x.nii).",
            "Nothing in data, nor (sub-1/x.nii).",
        ),
        ("/opt/cache/tpl/atlas.nii is cut", "atlas.nii is cut"),
        (
            "Write n/a, and/or see https://bids.io/a/b; 1/2/3",
            "Write n/a, and/or see https://bids.io/a/b; 1/2/3",
        ),
    ],
)
def test_folders_are_taken_out_of_warnings(warning, left):
    assert without_folders(warning, [Path("/"), Path("/home/j r"), Path("/home/j r/data")]) == left


def described(groups, **columns):
    people = pd.DataFrame({"participant_id": map(str, range(len(groups))), "group": groups})
    levels = sorted(set(groups) - {None})
    analysis = SimpleNamespace(
        datasets=people.assign(n_volumes=np.nan, mean_fd=np.nan),
        groups={level: ((people["group"] == level).to_numpy(), "") for level in levels},
        statistics=SimpleNamespace(group_column="g", levels=levels, contrasts=[]),
        noun="participant",
    )
    variables = pd.DataFrame(columns)
    variables = variables.astype(dict.fromkeys(variables.select_dtypes(exclude="number"), "category"))
    return demographics(analysis, variables).set_index("Characteristic").T.to_dict("list")


@pytest.mark.parametrize("last", [None, "c"])
def test_a_lone_person_can_be_neither_read_nor_subtracted(last):
    assert described([*"aaabbb", last], age=[1, 2, 3, 4, 5, 6, 80], sex=[*"FFFMMM", "X"]) == {
        "Participants": ["7", "3", "3"],
        "age": ["withheld", "2.00 (1.00)", "5.00 (1.00)"],
        "sex: F": ["withheld", "3 (100%)", "0 (0%)"],
        "sex: M": ["withheld", "0 (0%)", "3 (100%)"],
    }


def test_rare_values_are_not_named_and_few_known_amounts_not_averaged():
    assert described([*"aaaabbbb"], dose=[1, 2, 3, None, 9, None, None, None], hand=[*"RRRLRRRA"]) == {
        "Participants": ["8", "4", "4"],
        "dose": ["withheld", "2.00 (1.00)", "withheld"],
        "dose: not known": ["4", "1", "3"],
        "hand: R": ["6 (75%)", "3 (75%)", "3 (75%)"],
        "hand: rarer values": 3 * ["fewer than 3"],
    }
    assert described([None, None], age=[30, 40]) == {"Participants": ["2"], "age": ["withheld"]}
