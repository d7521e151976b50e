"""Whatever is written comes back: tables, events and file names, drawn at random from fixed seeds."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jpji_bids.errors import BadData
from jpji_bids.files.names import distinct_labels, parse_name, prefix_of
from jpji_bids.files.tables import read_numbers, read_table
from jpji_bids.inputs.events import read_events

PIECES = ["a", "B", "7", "é", '"', "'", ",", ";", " ", "+", "-", "null", "NA", "\\", "|", "#"]


def text_of(rng, pieces=PIECES):
    return " ".join("".join(["x", *rng.choice(pieces, rng.integers(5))][:: rng.choice([1, -1])]).split())


@pytest.mark.parametrize("seed", range(40))
def test_a_table_that_a_program_quoted_comes_back(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "table.tsv"
    words = [text_of(rng) + "\nmore" * (rng.random() < 0.2) for _ in range(12)]
    frame = pd.DataFrame({"id": range(12), "word": words, "number": rng.normal(size=12).round(3)})
    delimiter, quoting = rng.choice(list("\t,;")), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]).item()
    frame[rng.permutation(frame.columns)].to_csv(path, sep=delimiter, quoting=quoting, index=bool(seed % 2))
    table = read_table(path, ["id"])
    assert table.verbatim("word") == [" ".join(word.split()) for word in words]
    assert np.array_equal(table.numbers("number"), frame["number"])


@pytest.mark.parametrize("seed", range(40))
def test_no_event_is_lost_to_what_was_typed_beside_it(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "events.tsv"
    kinds = rng.choice(["null", "NA", "None", "CS+", "CS-", "0"], 20)
    columns = {"onset": np.arange(20), "duration": np.ones(20), "trial_type": kinds}
    columns |= {name: [text_of(rng, ['"', " ", ",", "a"]) for _ in kinds] for name in ("RT", "rt")}
    names = rng.permutation(list(columns))
    rows = [names, *zip(*(columns[name] for name in names), strict=True)]
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    events = read_events(path, 100)
    found = {events.spellings[key]: list(trials[:, 0]) for key, trials in events.timings.items()}
    assert found == {kind: list(np.flatnonzero(kinds == kind)) for kind in kinds} and not events.lost


@pytest.mark.parametrize("seed", range(20))
def test_names_and_labels_come_back(seed):
    rng = np.random.default_rng(seed)
    texts = list(dict.fromkeys(text_of(rng, ["+", "-", " ", "X", "é", "_"]) for _ in range(30)))
    labels = distinct_labels(texts)
    assert len({label.casefold() for label in labels.values()}) == len(texts)
    keys = rng.permutation(["sub", "ses", "task", "reg", "space", "cond", "desc"])
    entities = dict(zip(keys, labels.values(), strict=False))
    assert all(label.isascii() and label.isalnum() for label in labels.values())
    assert parse_name(Path(f"{prefix_of(entities)}_bold.nii.gz")).entities == entities


@pytest.mark.parametrize(
    "content",
    [
        '"id" "trial.type"\n"1" "a" "say \\"no\\""\n"2" "b" NA\n',
        '"id"\t"trial.type"\n"7"\t"a"\t"say \\"no\\""\n"9"\t"b"\tNA\n',
        '"","id","trial.type"\n"1","a","say ""no"""\n"2","b",NA\n',
        '\ufeffid\ttrial_type\r\na\tsay "no"\r\nb\t \r\n',
    ],
    ids=["R's write.table", "the same with tabs", "R's write.csv", "SPSS"],
)
def test_tables_as_statistics_programs_save_them(tmp_path, content):
    (tmp_path / "table.tsv").write_text(content, newline="")
    table = read_table(tmp_path / "table.tsv", ["id"])
    assert (table.text("id"), table.text("trial_type")) == (["a", "b"], ['say "no"', None])


@pytest.mark.parametrize(
    ("content", "header", "empty_rows"),
    [
        ("My study\t\n\t\n{rows}", None, 0),
        ("\t\n\t\n{rows}\t\n", None, 2),
        ("\t\na\tb\n\t\n{rows}", ["a", "b"], 1),
        ("# made today by a script\n# a,b\n{rows}", ["a", "b"], 0),
    ],
)
def test_empty_rows_are_volumes_only_within_the_table(tmp_path, content, header, empty_rows):
    (tmp_path / "table.tsv").write_text(content.format(rows="0.5\t1\n2.5\t3\n4.5\t5\n"))
    names, values = read_numbers(tmp_path / "table.tsv", 10)
    assert names == header and values[empty_rows:].tolist() == [[0.5, 1], [2.5, 3], [4.5, 5]]


@pytest.mark.parametrize("row", ["#DIV/0!\t2", "scrubbed\t"])
def test_no_row_between_the_numbers_is_passed_over(tmp_path, row):
    (tmp_path / "table.tsv").write_text(f"a\tb\n0.5\t1\n{row}\n1.5\t3\n")
    with pytest.raises(BadData, match="line 3"):
        read_numbers(tmp_path / "table.tsv", 10)


def test_a_cell_without_a_header_is_no_row_name(tmp_path):
    (tmp_path / "table.tsv").write_text("onset\tduration\n0\t1\ta\n20\t1\tb\n")
    with pytest.raises(BadData, match="more cells than columns"):
        read_table(tmp_path / "table.tsv", ["onset"])


def test_columns_alike_in_name_matter_only_if_they_are_used(tmp_path):
    (tmp_path / "table.tsv").write_text("id\tRT\trt\na\t1\t2\n")
    table = read_table(tmp_path / "table.tsv", ["id"])
    assert (table.text("RT"), table.text("rt")) == (["1"], ["2"])
    with pytest.raises(BadData, match="'Rt' twice"):
        table.text("Rt")
