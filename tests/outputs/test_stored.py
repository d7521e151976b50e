"""What is stored for each dataset stays small, and loses nothing that matters."""

import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout

from jpji_bids.files.writing import matrix_lines
from jpji_bids.outputs.stored import rounded
from jpji_bids.spaces.parcels import Parcels


@pytest.mark.parametrize("unit", [1e-7, 0.31, 1, 4e5])
def test_rounding_adds_under_a_millionth_to_the_variance_in_any_unit(unit):
    rows = unit * np.random.default_rng(0).standard_normal((3, 1000)) * [[1], [0.01], [0]]
    lines = matrix_lines(rounded(rows, Parcels.named(["a", "b"])))
    assert np.all(np.var(np.loadtxt(lines) - rows, axis=1) <= 1e-6 * np.var(rows, axis=1))
    assert len("".join(lines)) < 0.8 * len("".join(matrix_lines(rows)))


def test_every_table_of_a_dataset_inherits_a_dictionary(small):
    layout = BIDSLayout(small.output, validate=False, is_derivative=True)
    tables = list(small.output.glob("sub-01/func/*.tsv"))
    assert len(tables) == 6
    for path in tables:
        dictionary = layout.get_metadata(path)
        assert "Description" in dictionary or set(dictionary) == set(pd.read_csv(path, sep="\t"))


def test_people_of_the_templates_study_keep_its_answers(small, small_copy):
    """They are part of the templates, which would raise their strengths."""
    for path in small_copy.output.glob("group/*"):
        path.unlink()
    assert small_copy.run("group", "--templates", small.output, "--participant-label", "02", "03") == 0
    earlier = small.table("jpji_strength").query("participant_id in ('sub-02', 'sub-03')")
    for column in ("strength", "confidence", "presence"):
        assert small_copy.table("jpji_strength")[column].tolist() == earlier[column].tolist()


def test_numbers_are_written_as_python_would_round_them():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((50, 40)) * 10.0 ** rng.integers(-14, 14, (50, 40))
    values[0, :4] = np.nan, 0, 1, -100
    lines = matrix_lines(values)
    assert lines[0].startswith("n/a\t0\t1\t-100\t")
    expected = [[float(f"{value:.7g}") for value in row] for row in values[1:]]
    assert np.allclose(np.loadtxt(lines[1:], delimiter="\t"), expected, rtol=1e-12, atol=0)
