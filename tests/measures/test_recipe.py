"""The manual's recipe for a new measure works as it is printed."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from studies import bold_of, words_of, write_run

from jpji_bids import measures


@pytest.fixture
def with_skewness(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "development.md").read_text()
    (tmp_path / "skewness.py").write_text(re.search("```python\n(.*?)```", manual, re.DOTALL)[1])
    monkeypatch.setattr(measures, "__path__", [*measures.__path__, str(tmp_path)])
    yield
    sys.modules.pop("jpji_bids.measures.skewness", None)


def test_a_measure_in_one_new_file_reaches_the_tables_and_the_report(app, with_skewness):
    rng, rows = np.random.default_rng(0), ["participant_id\tgroup"]
    for number, group in enumerate(6 * ["control", "patient"]):
        courses = rng.standard_normal((100, 2))
        if group == "patient":
            courses[:, 0] = rng.exponential(size=100) - 1
        write_run(app.bids, f"sub-{number:02d}_task-rest", bold_of([0, 4], rng, courses=courses))
        rows.append(f"sub-{number:02d}\t{group}")
    (app.bids / "participants.tsv").write_text("\n".join(rows))
    app.both("--group-column", "group", "--no-despike")
    (row,) = app.table("jpji_tests").query("p_corrected <= 0.05").itertuples()
    assert (row.test, row.source) == ("skewness", app.found(0))
    values = app.table("jpji_measures")[f"skewness_{row.source:02.0f}"]
    assert values[1::2].mean() == pytest.approx(1.6, abs=0.5)
    assert row.effect == pytest.approx(values[::2].mean() - values[1::2].mean(), abs=1e-4)
    assert "The skewness of its time course is higher in patient" in words_of(app)
