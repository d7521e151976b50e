"""What cleaning took out of a task's runs is stored, for the model of their events."""

import numpy as np
from studies import bold_of, confounds_of, write_run

from jpji_bids.outputs.stored import read_stored


def test_the_removed_time_courses_span_the_confounds_and_none_of_the_data(app):
    rng = np.random.default_rng(0)
    tables = [confounds_of(rng, volumes) for volumes in (60, 90)]
    for run, table in enumerate(tables, 1):
        write_run(app.bids, f"sub-01_task-x_run-{run}", bold_of([0], rng, len(table)), table)
    assert app.run("participant") == 0
    stored = read_stored(app.one("sub-01/func/*desc-pca_decomposition.json"))
    parts = (np.split(courses, [60]) for courses in (stored.removed(), stored.mixing()))
    for removed, mixing, table in zip(*parts, tables, strict=True):
        assert np.abs(removed.T @ mixing).max() < 1e-3
        assert np.allclose(removed @ (removed.T @ table["csf"]), table["csf"], atol=1e-3)
